import json
import struct
from dataclasses import replace

import laspy
import numpy as np
import pandas as pd
import pytest
import shapely
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer

import dtmgrid
from dtmgrid.cli import main
from tests.stages.evidence.wood import NORTH, OPEN, SIDE, SURFACE, TERRAIN, WEST, WOOD, Threshold, grid, rmse, truth


def survey(count=120, noise=0.0):
    rng = np.random.default_rng(1)
    down, right = rng.uniform(0, SIDE, (2, count))
    return np.column_stack([WEST + right, NORTH - down, truth(down, right) + rng.normal(0, noise, count)])


def extracted(points, dsm=None, **options):
    return dtmgrid.extract(
        grid(SURFACE) if dsm is None else dsm, Threshold(), ground_points=points, **options
    ).compute()


def cells_of(points):
    return (NORTH - points[:, 1]).astype(int), (points[:, 0] - WEST).astype(int)


def test_points_raise_a_hidden_knoll_and_leave_open_ground_alone():
    result, at = extracted(points := survey()), cells_of(survey())
    assert rmse(result) < 0.3 < 3 < rmse(extracted(None))
    assert_allclose(result.dtm.values[at], points[:, 2], atol=0.3)
    assert_allclose(result.dtm[OPEN], 50, atol=0.05)
    assert_allclose(result.ndsm, SURFACE - result.dtm, atol=1e-4)
    assert np.mean(abs(result.dtm - TERRAIN) <= result.uncertainty) > 0.9


def test_a_lone_point_raises_a_dome_and_narrows_the_bound_near_it():
    result = extracted(np.array([[WEST + 160.5, NORTH - 160.5, 60]]))
    assert_allclose(result.dtm[160, 160], 60, atol=0.1)
    assert_allclose(result.dtm[155:166, 155:166], 60, atol=0.3)
    assert result.uncertainty[160, 160] < result.uncertainty[50, 50] / 2


def test_wrong_points_leave_no_dent():
    points = survey()
    wrong = [(160, 150, -20), (100, 210, 12), (220, 120, 60), (150, 10, -6), (250, 15, 8)]
    blunders = [(WEST + right, NORTH - down, truth(down, right) + error) for down, right, error in wrong]
    assert_allclose(extracted(np.vstack([points, blunders])).dtm, extracted(points).dtm, atol=0.3)


def test_noisy_points_do_not_roughen_open_ground():
    result = extracted(survey(400, noise=1))
    assert rmse(result) < 0.7
    assert_allclose(result.dtm[OPEN], 50, atol=0.2)


def test_points_in_the_inputs_datum_overrule_an_engine_that_took_a_canopy_for_ground():
    canopy = 57 + 2.5 * np.outer(*[np.sin(np.arange(SIDE) / 1.7)] * 2)
    result = extracted(survey(200) * (1, 1, 0) + (0, 0, 50), grid(canopy), ground_points_offset=0)
    assert_allclose(result.dtm.mean(), 50, atol=0.5)
    assert (result.mask == 2).all()


@pytest.mark.parametrize(("count", "height"), [(200, 8), (60_000, 4)])
def test_points_that_are_older_than_a_bare_landfill_leave_it_standing(count, height):
    surface = 50 + np.clip(12 - np.hypot(*np.indices((SIDE, SIDE)) - 160) / 8, 0, height)
    with pytest.warns(dtmgrid.DtmgridWarning, match="were left out"):
        result = extracted(survey(count) * (1, 1, 0) + (0, 0, 50), grid(surface))
    assert_allclose(result.dtm, surface, atol=0.3)


@pytest.mark.parametrize("offset", [-31.4, 0.8, 47.25])
def test_another_datum_is_reported_and_taken_out(offset):
    with pytest.warns(dtmgrid.DtmgridWarning, match=f"{abs(offset):.2f} m {'above' if offset > 0 else 'below'}"):
        result = extracted(survey() + np.array([0, 0, offset]))
    assert_allclose(result.dtm, extracted(survey()).dtm, atol=0.15)


def test_points_on_the_surface_are_no_other_datum_than_a_terrain_beneath_it():
    class Sagging(Threshold):
        def run(self, scene):
            estimate = super().run(scene)
            return replace(estimate, terrain=estimate.terrain - 0.4, uncertainty=estimate.uncertainty + 0.5)

    result = dtmgrid.extract(grid(SURFACE), Sagging(), ground_points=survey(noise=0.1))
    assert abs((result.dtm - TERRAIN)[WOOD].mean()) < 0.15


def test_dense_points_give_their_own_detail():
    down, right = np.random.default_rng(0).uniform(0, SIDE, (2, 150_000))
    ditch = 1.5 * np.exp(-(((right - 150.5) / 2.5) ** 2)) * (abs(down - 160) < 100)
    result = extracted(np.column_stack([WEST + right, NORTH - down, truth(down, right) - ditch]))
    assert_allclose((TERRAIN - result.dtm)[80:240, 150].mean(), 1.5, atol=0.25)
    assert result.uncertainty[WOOD].median() < 1


def test_tiles_leave_no_seam():
    wide = np.full((SIDE, 1024 + SIDE), 50.0)
    wide[:, 864 : 864 + SIDE] = SURFACE
    moved = extracted(survey() + np.array([864, 0, 0]), grid(wide))
    assert_allclose(moved.dtm[:, 864 : 864 + SIDE], extracted(survey()).dtm, atol=0.01)


def test_orientation_and_unit_change_nothing():
    feet = grid(SURFACE / 0.3048, unit="ft")[::-1, ::-1]
    result = extracted(survey() / (1, 1, 0.3048), feet)
    assert_allclose(result.dtm[::-1, ::-1] * 0.3048, extracted(survey()).dtm, atol=0.02)


def test_coarse_cells_honour_points_too():
    result = extracted(survey(), grid(SURFACE[5::10, 5::10], cell=10))
    assert abs(result.dtm - TERRAIN[5::10, 5::10])[4:28, 4:28].mean() < 0.3


def in_degrees(points):
    return np.column_stack([*Transformer.from_crs(32631, 4326, always_xy=True).transform(*points.T[:2]), points[:, 2]])


def test_every_kind_of_file_gives_the_same_terrain(tmp_path):
    points = survey()
    np.savetxt(tmp_path / "marks.csv", points, "%.3f", ",", header="x,y,z", comments="")
    np.savetxt(tmp_path / "icesat.csv", in_degrees(points), "%.9f", ",", header="lon,lat,h", comments="")
    features = [
        {"type": "Feature", "properties": {"elevation": z}, "geometry": {"type": "Point", "coordinates": [x, y]}}
        for x, y, z in in_degrees(points).tolist()
    ]
    (tmp_path / "marks.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    las = laspy.create(point_format=6)
    las.header.offsets, las.header.scales = [WEST, NORTH, 0], [0.001] * 3
    las.header.add_crs(CRS(32631))
    las.x, las.y, las.z = np.vstack([points, points - (0, 0, 3), points - (0, 0, 4)]).T
    las.classification = np.repeat([2, 1, 5], len(points))
    las.write(tmp_path / "older.laz")
    right = extracted(points).dtm
    for name, crs in [("marks.csv", None), ("icesat.csv", 4326), ("marks.geojson", None), ("older.laz", None)]:
        assert_allclose(extracted(tmp_path / name, ground_points_crs=crs).dtm, right, atol=0.03, err_msg=name)
    with pytest.warns(dtmgrid.DtmgridWarning, match="longitude and latitude"):
        assert_allclose(extracted(tmp_path / "icesat.csv").dtm, right, atol=0.03)


def test_points_that_miss_the_scene_or_its_data_are_refused():
    with pytest.raises(dtmgrid.DtmgridError, match="none of the 120 ground points"):
        extracted(survey() + np.array([1000, 0, 0]))
    with pytest.raises(dtmgrid.DtmgridError, match="where the input has no data"):
        extracted(np.array([[WEST + 300, NORTH - 10, 50]]), grid(np.where(np.arange(SIDE) < 200, SURFACE, np.nan)))


def test_points_above_the_surface_change_nothing_and_are_reported():
    with pytest.warns(dtmgrid.DtmgridWarning, match="100% of the ground points were left out"):
        result = extracted(np.array([[WEST + 160, NORTH - 160, 88]]))
    assert_array_equal(result.dtm, extracted(None).dtm)


def test_the_command_takes_a_table(tmp_path):
    dtmgrid.write(grid(SURFACE), tmp_path / "dsm.tif")
    np.savetxt(tmp_path / "marks.txt", survey())
    line = f"extract {tmp_path}/dsm.tif {tmp_path}/dtm.tif --engine mrf --ground-points {tmp_path}/marks.txt"
    assert CliRunner().invoke(main, line.split()).exit_code == 0
    assert abs(dtmgrid.open_dsm(tmp_path / "dtm.tif") - TERRAIN)[WOOD].mean() < 0.5


@pytest.mark.parametrize(("factor", "unit"), [(1 / 0.3048, "feet"), (0.3048, "metres")])
def test_points_in_another_unit_are_refused(factor, unit):
    with pytest.raises(dtmgrid.DtmgridError, match=f"as if they were in {unit}"):
        extracted(survey() * [1, 1, factor])


def test_a_data_frame_is_read_by_its_column_names():
    table = pd.DataFrame(survey(), columns=["X", "Y", "Z"]).assign(site="north")
    assert_array_equal(extracted(table[["site", "Z", "Y", "X"]]).dtm, extracted(survey()).dtm)
    with pytest.raises(dtmgrid.DtmgridError, match="columns named x, y and z"):
        extracted(table.drop(columns="Z"))


def in_the_wood(count=60):
    points = survey(4 * count)
    return points[(abs(points[:, :2] - (WEST + 160, NORTH - 160)) < 110).all(axis=1)][:count]


def test_the_result_counts_the_points_and_tells_how_far_they_moved_the_terrain():
    points = survey()
    points[:3, 2], points[3, 0] = -9999, 0
    with pytest.warns(dtmgrid.DtmgridWarning, match="left out 3 point"):
        result = extracted(points)
    effects, moves = result.effect_of_ground_points, abs(result.dtm - extracted(None).dtm).to_numpy()
    assert effects.sel(effect=["used", "left_out"]).to_numpy().tolist() == [116, 4]
    expected = [(moves > 0.1).mean(), np.sqrt(np.mean(moves[moves > 0.1] ** 2)), moves.max()]
    assert_allclose(effects.sel(effect=["moved", "rms", "largest"]), expected, rtol=1e-3)


@pytest.mark.parametrize("void", [-9999, -999, 0, 3.4028235e38])
@pytest.mark.filterwarnings("ignore:.*were left out")
def test_heights_that_stand_for_none_are_left_out(save_shapes, void):
    points = in_the_wood()
    points[::3, 2] = void
    path = save_shapes(shapely.points(points[:, :2]), fields={"elevation": points[:, 2]})
    assert_allclose(extracted(path).dtm, extracted(points[points[:, 2] != void]).dtm, atol=0.01)


def test_heights_that_no_canopy_explains_are_refused():
    with pytest.raises(dtmgrid.DtmgridError, match="too few lie on open ground"):
        extracted(in_the_wood() - (0, 0, 120))


class TestEllipsoidalHeights:
    """PROJ's wheels have no geoid grids, and the tests install none."""

    ON_GEOID = grid(SURFACE, crs="EPSG:32631+5709")

    def table(self, points, tmp_path):
        lon, lat = Transformer.from_crs(32631, 4326, always_xy=True).transform(*points.T[:2])
        path = tmp_path / "atl08.csv"
        pd.DataFrame({"longitude": lon, "latitude": lat, "h_te_best_fit": points[:, 2] - 8}).to_csv(path, index=False)
        return path

    def test_are_refused_without_open_ground(self, tmp_path):
        with pytest.raises(dtmgrid.DtmgridError, match=r"ellipsoid.*--ground-points-offset"):
            extracted(self.table(in_the_wood() - (0, 0, 20), tmp_path), self.ON_GEOID)

    def test_are_refused_however_near_if_their_crs_says_so(self):
        with pytest.raises(dtmgrid.DtmgridError, match=r"ellipsoid.*--ground-points-offset"):
            extracted(in_the_wood(), self.ON_GEOID, ground_points_crs=CRS(32631).to_3d())

    def test_are_used_with_a_warning_if_they_may_have_been_converted(self, tmp_path):
        with pytest.warns(dtmgrid.DtmgridWarning, match="another vertical datum, and too few"):
            assert rmse(extracted(self.table(in_the_wood() - (0, 0, -8), tmp_path), self.ON_GEOID)) < 1

    def test_are_on_the_datum_that_their_crs_states(self, tmp_path):
        table = self.table(in_the_wood() - (0, 0, -8), tmp_path)
        assert rmse(extracted(table, self.ON_GEOID, ground_points_crs="EPSG:4326+5709")) < 1

    def test_take_an_offset_by_hand(self, tmp_path):
        result = extracted(self.table(in_the_wood(), tmp_path), self.ON_GEOID, ground_points_offset=8)
        assert_allclose(result.dtm, extracted(in_the_wood()).dtm, atol=0.02)
        assert result.dtm.attrs["ground_points_offset"] == 8

    def test_are_levelled_on_open_ground(self, tmp_path):
        with pytest.warns(dtmgrid.DtmgridWarning, match="8.00 m below the ground"):
            assert rmse(extracted(self.table(survey(), tmp_path), self.ON_GEOID)) < 1

    def test_are_questioned_if_the_input_states_no_datum(self, tmp_path):
        with pytest.warns(dtmgrid.DtmgridWarning, match="another vertical datum, and too few"):
            extracted(self.table(in_the_wood() - (0, 0, -8), tmp_path))
        with pytest.raises(dtmgrid.DtmgridError, match=r"m below the terrain.*--ground-points-offset"):
            extracted(self.table(in_the_wood(), tmp_path))

    def test_are_converted_by_a_grid_that_proj_has(self, tmp_path):
        geoid = tmp_path / "geoid.gtx"  # -8 m, from 30° to 50° north and from 10° west to 10° east
        geoid.write_bytes(struct.pack(">4d2i9f", 30, -10, 10, 10, 3, 3, *[-8] * 9))
        dsm = grid(SURFACE, crs=f"+proj=utm +zone=31 +datum=WGS84 +geoidgrids={geoid} +vunits=m")
        result = extracted(self.table(in_the_wood(), tmp_path), dsm)
        assert_allclose(result.dtm, extracted(in_the_wood()).dtm, atol=0.02)


def test_a_part_of_the_input_needs_no_points():
    dsm = grid(np.full((40, 3000), 50.0))
    points = np.array([[WEST + right, NORTH - 20, 50] for right in (20, 60, 100)], float)
    result = extracted(points, dsm, bounds=(WEST + 2900, NORTH - 40, WEST + 3000, NORTH), resolution=2)
    assert (result.dtm == 50).all() and result.effect_of_ground_points.sel(effect="left_out") == 3
