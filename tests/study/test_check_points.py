import json

import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner
from pyproj import Transformer
from pytest import approx

import dtmgrid
from dtmgrid.cli import main

EAST, SOUTH = np.random.default_rng(0).uniform(5, 95, (2, 40))
LON, LAT = Transformer.from_crs(32631, 4326, always_xy=True).transform(500_000 + EAST, 4_000_000 - SOUTH)
COLUMN = np.indices((100, 100))[1] + 0.5
HEIGHTS = 99.7 + 0.05 * EAST


@pytest.mark.parametrize("form", ["csv", "gpkg", "frame"])
@pytest.mark.filterwarnings("ignore:.*assuming longitude and latitude")
def test_marks_in_degrees_score_a_dtm(raster, save_shapes, tmp_path, form):
    marks = pd.DataFrame({"latitude": [*LAT, 0], "longitude": [*LON, 0], "elevation": [*HEIGHTS, 5]})
    if form == "gpkg":
        marks = save_shapes(shapely.points(marks[["longitude", "latitude", "elevation"]]), crs="EPSG:4326")
    elif form == "csv":
        marks.to_csv(marks := tmp_path / "marks.csv", index=False)
    scores = dtmgrid.evaluate(raster("dtm.tif", 100 + 0.05 * COLUMN), marks)
    assert (scores.heights_scored, scores.heights_unscored, scores.total_error) == (40, 1, None)
    assert (scores.bias, scores.p90) == approx((0.3, 0.3), abs=1e-3)


def test_ellipsoidal_heights_need_an_offset_against_a_geoid(raster, tmp_path):
    dtm, track = raster("dtm.tif", 100 + 0.05 * COLUMN, crs="EPSG:32631+5709"), tmp_path / "gedi.csv"
    pd.DataFrame({"lat_lowestmode": LAT, "lon_lowestmode": LON, "elev_lowestmode": HEIGHTS + 44}).to_csv(track)
    with pytest.raises(dtmgrid.DtmgridError, match="--reference-offset"):
        dtmgrid.evaluate(dtm, track)
    assert dtmgrid.evaluate(dtm, track, reference_offset=-44).bias == approx(0.3, abs=1e-3)


def test_the_error_of_slope_and_the_90th_percentile(raster):
    scores = dtmgrid.evaluate(
        raster("a.tif", np.tan(np.radians(12)) * COLUMN / 100, 0.01), raster("b.tif", 0 * COLUMN, 0.01)
    )
    assert scores.slope_rmse == approx(12, abs=1e-3)
    assert scores.p90 == approx(np.percentile(np.tan(np.radians(12)) * COLUMN / 100, 90))


def test_errors_are_split_by_the_references_slope(raster):
    terrain = np.where(COLUMN < 50, 0, COLUMN - 50)
    paths = raster("a.tif", terrain + np.where(COLUMN < 50, 0.1, 2)), raster("b.tif", terrain)
    by = json.loads(CliRunner().invoke(main, ["evaluate", *map(str, paths), "--by", "slope", "--json"]).stdout)["by"]
    assert (by["0–2°"]["heights_scored"], by["30–90°"]["heights_scored"]) == (4900, 5000)
    assert (by["0–2°"]["rmse"], by["30–90°"]["rmse"]) == approx((0.1, 2))
    assert "30–90°" in CliRunner().invoke(main, ["evaluate", *map(str, paths), "--by", "slope"]).stdout


def test_a_raster_of_heights_is_no_raster_of_classes(raster):
    dtm = raster("a.tif", COLUMN * COLUMN.T)
    with pytest.raises(dtmgrid.DtmgridError, match="a raster of classes"):
        dtmgrid.evaluate(dtm, dtm, by=dtm)
