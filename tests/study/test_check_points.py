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
from dtmgrid.io.vectors.tables import read_table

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


@pytest.fixture
def survey(raster, tmp_path):
    """A terrain that is 0.1 m too high in the open and 0.4 m in the woods. One point is a blunder, and one is away."""
    cover = np.where(EAST < 70, "NVA", "VVA")
    z = 100 + 0.05 * EAST - np.where(EAST < 70, 0.1, 0.4)
    table = pd.DataFrame({"id": [f"{n:03}" for n in range(40)], "x": 500_000 + EAST, "y": 4_000_000 - SOUTH, "z": z})
    table = table.assign(cover=cover)
    table.loc[40], table.loc[41] = ["away", 0.5e6, 3.9e6, 1, "NVA"], ["=<b>", 500_080, 3_999_950, 106, "VVA"]
    table.iloc[::-1].to_csv(tmp_path / "marks.csv", index=False)
    return raster("dtm.tif", 100 + 0.05 * COLUMN), tmp_path / "marks.csv"


def test_each_point_keeps_its_name_beside_its_error(survey, tmp_path):
    dtmgrid.evaluate(*survey, errors=tmp_path / "e.csv")
    listed = pd.read_csv(tmp_path / "e.csv", dtype={"id": str}).set_index("id")
    assert list(listed) == ["x", "y", "z", "cover", "error"] and list(listed.index[:3]) == ["'=<b>", "away", "039"]
    assert list(listed["error"]) == approx([-2, np.nan, *np.where(EAST < 70, 0.1, 0.4)[::-1]], abs=1e-3, nan_ok=True)
    with pytest.raises(dtmgrid.DtmgridError, match="is also an input"):
        dtmgrid.evaluate(*survey, errors=survey[1], overwrite=True)


def test_vector_points_keep_their_fields(raster, save_shapes, tmp_path):
    marks = save_shapes(shapely.points(LON, LAT, HEIGHTS), crs="EPSG:4326", fields={"nr": np.arange(40) + 7})
    dtmgrid.evaluate(raster("dtm.tif", 100 + 0.05 * COLUMN), marks, errors=tmp_path / "e.gpkg")
    listed = read_table(tmp_path / "e.gpkg")
    assert list(listed["nr"]) == list(range(7, 47)) and list(listed["error"]) == approx([0.3] * 40, abs=1e-3)
    assert shapely.get_x(listed["geometry"]).to_numpy() == approx(500_000 + EAST, abs=0.01)


def test_errors_are_split_by_a_column_or_by_polygons(survey, save_shapes):
    halves = [shapely.box(500_000 + west, 3_999_900, 500_000 + east, 4_000_000) for west, east in ((0, 70), (70, 100))]
    areas = save_shapes(halves, fields={"code": [12, 3], "kind": np.array(["NVA", "VVA"], object)})
    for by, names in ("Cover", ["NVA", "VVA"]), (areas, ["NVA", "VVA"]), (f"{areas}@code", ["3", "12"]):
        classes = dtmgrid.evaluate(*survey, by=by).by
        assert list(classes) == names and classes.get("NVA", classes.get("12")).rmse == approx(0.1, abs=1e-3)
    with pytest.raises(dtmgrid.DtmgridError, match="no column soil; give one of id, x, y, z, cover"):
        dtmgrid.evaluate(*survey, by="soil")


def test_the_report_and_the_status_give_the_verdict(survey, tmp_path):
    arguments = ["evaluate", *map(str, survey), "--by", "cover", "--reference-rmse", "0.05", "--max-rmse"]
    assert CliRunner().invoke(main, [*arguments, "0.5"]).exit_code == 0
    assert CliRunner().invoke(main, [*arguments, "0.15", "--report", str(tmp_path / "r.html")]).exit_code == 3
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<b>Failed</b>" in page and ">=&lt;b&gt;</th><td>500080.00</td>" in page
    assert f"Open ground (NVA): RMSE_V is {np.hypot(10, 5):.1f} cm" in page
    assert "class</th><td>11.2 cm</td><td>met" in page and "class</th><td>+10.0 cm</td><td><b>not met" in page
