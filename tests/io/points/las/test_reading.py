import struct

import numpy as np
import pytest
from pyproj import CRS

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.points.cloud import is_cloud, list_files, open_cloud
from tests.fixtures.clouds import geo_keys

FORMATS = [("1.1", 0), ("1.1", 1), ("1.2", 2), ("1.2", 3), ("1.3", 4), ("1.3", 5), *(("1.4", f) for f in range(11))]
LEGACY = {"version": "1.2", "point_format": 0}
COUNT_AT = 107


def patch(path, position, layout, *values):
    data = bytearray(path.read_bytes())
    struct.pack_into(layout, data, position, *values)
    path.write_bytes(data)


@pytest.mark.parametrize("suffix", ["las", "LAZ"])
@pytest.mark.parametrize(("version", "point_format"), FORMATS)
def test_every_format_gives_its_points_and_flags(scatter, write_las, version, point_format, suffix):
    points = scatter(6)
    flags = {
        "classification": [2, 7, 18, 1, 1, 1],
        "withheld": [0, 0, 0, 1, 0, 0],
        "return_number": [2, 1, 1, 1, 1, 0],
        "number_of_returns": [2, 1, 1, 1, 3, 3],
    }
    cloud = open_cloud(write_las(points, f"a.{suffix}", version=version, point_format=point_format, echo=1.5, **flags))
    (batch,) = cloud.batches()
    np.testing.assert_allclose(np.column_stack([batch.x, batch.y, batch.z]), points, rtol=0, atol=1e-6)
    assert batch.usable.tolist() == [True, False, False, False, False, True]
    assert (cloud.crs.to_epsg(), cloud.z_unit) == (32631, "m")


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize("kept", [0, 3, 100, 300, 0.5, -20])
def test_a_truncated_file_is_refused(scatter, write_las, read_points, name, kept):
    path = write_las(scatter(), name)
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2 if kept == 0.5 else kept])
    with pytest.raises(InputError, match=rf"{name} is (truncated|empty|not the)"):
        read_points(path)


@pytest.mark.parametrize(("name", "claim"), [("a.las", 4 * 10**9), ("a.laz", 4 * 10**9), ("a.laz", 4100)])
def test_a_header_that_claims_too_many_points_is_refused(scatter, write_las, read_points, name, claim):
    path = write_las(scatter(), name, **LEGACY)
    patch(path, COUNT_AT, "<I", claim)
    with pytest.raises(InputError, match="truncated or damaged"):
        read_points(path)


@pytest.mark.parametrize(("point_format", "position", "layout"), [(1, COUNT_AT, "<I"), (6, 247, "<Q")])
def test_a_count_that_would_lose_points_is_refused(scatter, write_las, read_points, point_format, position, layout):
    path = write_las(scatter(), "a.laz", version="1.4" if point_format > 5 else "1.2", point_format=point_format)
    patch(path, position, layout, 3990)
    with pytest.raises(InputError, match="truncated or damaged"):
        read_points(path)


def test_a_header_that_was_never_finished_loses_no_points(scatter, write_las, read_points):
    stored, compressed = (write_las(scatter(), name, **LEGACY) for name in ("a.las", "a.laz"))
    for path in (stored, compressed):
        patch(path, COUNT_AT, "<I", 0)
    with pytest.warns(DtmgridWarning, match="holds 4,000 points"):
        assert len(read_points(stored)) == 4000
    with pytest.raises(InputError, match="claims 0 points"):
        read_points(compressed)


def test_a_header_that_claims_billions_of_records_is_refused(scatter, write_las):
    path = write_las(scatter())
    patch(path, 100, "<I", 4 * 10**9)
    with pytest.raises(InputError, match="damaged"):
        open_cloud(path)


def test_the_height_unit_among_the_keys_is_kept(scatter, write_las):
    keys = geo_keys({1024: 1, 3072: 26910, 4096: 5703, 4099: 9003})
    cloud = open_cloud(write_las(scatter(), crs=None, vlrs=keys, **LEGACY))
    assert ([part.to_epsg() for part in cloud.crs.sub_crs_list], cloud.z_unit) == ([26910, 6360], "us-ft")


def test_a_vertical_crs_among_the_keys_gives_the_height_unit(scatter, write_las):
    cloud = open_cloud(write_las(scatter(), crs=None, vlrs=geo_keys({1024: 1, 3072: 26910, 4096: 6360}), **LEGACY))
    assert ([part.to_epsg() for part in cloud.crs.sub_crs_list], cloud.z_unit) == ([26910, 6360], "us-ft")


def test_a_user_defined_projection_is_not_taken_for_its_degrees(scatter, write_las):
    mercator = {3075: 1, 3076: 9001, 3080: 4.0, 3081: 0.0, 3082: 500_000.0, 3083: 0.0, 3092: 0.9996}
    keys = geo_keys({1024: 1, 2048: 4326, 3072: 32767, 3074: 32767} | mercator)
    crs = open_cloud(write_las(scatter(), crs=None, vlrs=keys, **LEGACY)).crs
    assert crs.is_projected
    assert {p.name: p.value for p in crs.coordinate_operation.params}["Longitude of natural origin"] == 4


def test_a_projection_that_is_not_spelled_out_counts_as_none(scatter, write_las):
    path = write_las(scatter(), crs=None, vlrs=geo_keys({1024: 1, 2048: 4326, 3072: 32767}), **LEGACY)
    with pytest.warns(DtmgridWarning, match="can't be understood"):
        assert open_cloud(path).crs is None


def test_the_horizontal_unit_among_the_keys_wins_over_the_code(scatter, write_las):
    keys = geo_keys({1024: 1, 3072: 32104, 3076: 9003, 4099: 9001})
    cloud = open_cloud(write_las(scatter(), crs=None, vlrs=keys, **LEGACY))
    assert cloud.crs.axis_info[0].unit_conversion_factor == pytest.approx(1200 / 3937)
    assert cloud.z_unit == "m"


def test_overrides_replace_what_the_file_states(scatter, write_las):
    path = write_las(scatter(), crs="EPSG:26910+6360")
    assert open_cloud(path).z_unit == open_cloud(path, crs=32610).z_unit == "us-ft"
    cloud = open_cloud(path, crs="EPSG:32610", z_unit="m")
    assert (cloud.crs.to_epsg(), cloud.z_unit) == (32610, "m")


@pytest.mark.parametrize(("one", "other"), [(32631, 32632), (32631, 4326), ("EPSG:26910+5703", "EPSG:26910+6360")])
def test_tiles_that_disagree_are_refused_by_name(scatter, write_las, one, other):
    tiles = [write_las(scatter(), "west.las", crs=one), write_las(scatter(), "east.las", crs=other)]
    with pytest.raises(InputError, match=r"disagree: .*west\.las.*east\.las"):
        open_cloud(tiles)


def test_tiles_may_spell_one_crs_differently(scatter, write_las):
    spelled = CRS.from_proj4("+proj=tmerc +lon_0=3 +k=0.9996 +x_0=500000 +datum=WGS84")
    tiles = [write_las(scatter(), "a.las", **LEGACY), write_las(scatter(), "b.las", crs=spelled)]
    assert open_cloud(tiles).crs.to_epsg() == 32631
    with pytest.warns(DtmgridWarning, match=r"c\.las, have no CRS"):
        open_cloud([*tiles, write_las(scatter(), "c.las", crs=None)])


def test_a_folder_gives_its_tiles_and_nothing_else(scatter, write_las, tmp_path):
    tiles = [write_las(scatter(5), name) for name in ("a.LAZ", "b.las")]
    for name in ("index.csv", "._a.laz", "b.lax"):
        (tmp_path / name).write_text("1,2,3")
    assert list_files(tmp_path) == list_files([tmp_path, tiles[0]]) == tiles


def test_clouds_are_told_from_rasters(tmp_path):
    files = {"grid.asc": "NCOLS 2", "grid.txt": "ncols 2", "dsm.tif": "II*", "cloud.asc": "1 2 3", "tile": "LASF"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert [name for name in files if is_cloud(tmp_path / name)] == ["cloud.asc", "tile"]


@pytest.mark.filterwarnings("ignore::dtmgrid.errors.DtmgridWarning")
@pytest.mark.parametrize(
    ("name", "metres_across", "z_unit"),
    [
        ("autzen_feet.laz", 0.3048, "ft"),
        ("survey_feet.las", 1200 / 3937, "us-ft"),
        ("two_crs_records.las", 1200 / 3937, "us-ft"),
        ("sparse.copc.laz", 1, "us-ft"),
    ],
)
def test_real_files_give_their_units(shared, name, metres_across, z_unit):
    cloud = open_cloud(shared / "formats" / name)
    assert cloud.crs.axis_info[0].unit_conversion_factor == pytest.approx(metres_across, rel=1e-9)
    assert cloud.z_unit == z_unit
