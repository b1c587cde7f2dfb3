import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

from dtmgrid import DtmgridError, DtmgridWarning
from dtmgrid.stages.evidence.reading.sources import open_points

LON, LAT, GROUND = 3 + np.arange(6) / 1000, 45 + np.arange(6) / 700, 100 + np.arange(6.0)
FILL = 3.4028235e38
SHOTS = 19640500200000000 + np.arange(6)
TABLES = {
    "ATL08": {"latitude": LAT, "longitude": LON, "h_canopy": GROUND / 5, "h_te_best_fit": [*GROUND[:4], FILL, FILL]},
    "GEDI": {
        "shot_number": SHOTS,
        "lat_lowestmode": LAT,
        "lon_lowestmode": LON,
        "elev_highestreturn": GROUND + 20,
        "elev_lowestmode": GROUND,
        "quality_flag": [1, 1, 1, 1, 0, 1],
        "degrade_flag": [0, 0, 0, 0, 0, 30],
    },
    "ATL03 with classes": {"lon_ph": LON, "lat_ph": LAT, "h_ph": GROUND, "classed_pc_flag": [1, 1, 1, 1, 2, 0]},
}


def read(given):
    source = open_points(given)
    return source, np.concatenate([batch.points for batch in source.batches()])


@pytest.mark.parametrize("form", ["csv", "frame", "gpkg"])
@pytest.mark.parametrize("product", TABLES)
@pytest.mark.filterwarnings("ignore:.*left out 2 point")
def test_a_missions_table_gives_its_sound_ground_heights(tmp_path, save_shapes, product, form):
    given = table = pd.DataFrame(TABLES[product])
    if form == "csv":
        table.to_csv(given := tmp_path / "track.csv", index=False)
    elif form == "gpkg":
        given = save_shapes(shapely.points(LON, LAT), crs="EPSG:4326", fields=TABLES[product])
    source, points = read(given)
    assert_allclose(points, np.column_stack([LON, LAT, GROUND])[:4])
    assert source.is_ellipsoidal and source.crs.is_geographic


def photons(tmp_path, **more):
    columns = {"x": np.tile(LON, 2), "y": np.tile(LAT, 2), "Height (m)": [*GROUND, *GROUND + 12]}
    table = pd.DataFrame(columns | {"Classification": [1] * 6 + [2] * 6} | more)
    table.to_csv(tmp_path / "photons.csv", index=False)
    return tmp_path / "photons.csv"


def test_photons_of_class_1_are_the_ground(tmp_path):
    assert_allclose(read(photons(tmp_path, **{"Signal Confidence": 4}))[1][:, 2], GROUND)


def test_a_class_2_that_lies_above_class_1_is_refused(tmp_path):
    with pytest.raises(DtmgridError, match="classed_pc_flag"):
        read(photons(tmp_path))


def test_photons_without_classes_are_refused():
    with pytest.raises(DtmgridError, match="no classes"):
        read(pd.DataFrame({"lon_ph": LON, "lat_ph": LAT, "h_ph": GROUND}))


@pytest.mark.filterwarnings("ignore:.*left out 6 point")
def test_a_header_of_unknown_names_is_reported(tmp_path):
    pd.DataFrame({"shot": SHOTS, "phi": LAT, "lambda": LON, "zg": GROUND}).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(DtmgridWarning, match="doesn't name its 4 columns"):
        list(open_points(tmp_path / "t.csv").batches())


@pytest.mark.parametrize("first", ["peg 0,#N/A,20,100", "peg 0,#N/A,#N/A,100", "peg 0,,20,100"])
def test_a_bad_first_row_is_reported_like_any_other(tmp_path, first):
    (tmp_path / "t.csv").write_text("\n".join(["name,x,y,z", first, *(f"peg {n},{n},20,100" for n in range(1, 6))]))
    with pytest.warns(DtmgridWarning, match="left out 1 point"):
        assert len(read(tmp_path / "t.csv")[1]) == 5
