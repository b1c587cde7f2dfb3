from dataclasses import dataclass

import laspy
import numpy as np
import pytest
import xarray as xr
from laspy.vlrs.vlrlist import VLRList

from dtmgrid import CRF, Estimate, Scene, classify_points, extract, rasterize
from dtmgrid.engines.base import Points
from dtmgrid.engines.points import label_by_distance
from dtmgrid.engines.registry import make_engine
from dtmgrid.errors import InputError, OutputError, ParameterError
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.las.reading import LasFile
from tests.fixtures.clouds import CORNER, Below

pytestmark = pytest.mark.usefixtures("small_batches")


@dataclass(frozen=True)
class OwnRule(Below):
    """Calls ground the points that stand for their cells, which takes every part of a scene to be in its place."""

    def label_points(self, points, scene, estimate):
        at = np.round(points.row).astype(int), np.round(points.col).astype(int)
        away = np.hypot(at[0] + scene.offset[0][at] - points.row, at[1] + scene.offset[1][at] - points.col)
        return (away < 1e-3) & (np.abs(points.height - scene.height[at]) < 1e-3)


@pytest.mark.parametrize(
    ("slope", "source", "expected"),
    [(0, "lidar", [0.2]), (0, "stereo", [0.2, 0.5]), (1, "lidar", [-1.2, 0.2, 0.5, 1.2])],
)
def test_the_tolerance_grows_with_slope_and_noise(slope, source, expected):
    terrain = np.tile(slope * np.arange(5, dtype=np.float32), (5, 1))
    above = np.array([-5, -1.2, 0.2, 0.5, 1.2, 5])
    points = Points(np.full(6, 2.0), np.full(6, 1.5), 1.5 * slope + above)
    ground = label_by_distance(points, Scene(terrain, 1.0, source), Estimate(np.ones((5, 5), bool), terrain))
    assert above[ground].tolist() == expected


def test_labels_come_in_the_order_of_the_points(site, monkeypatch):
    monkeypatch.setattr("dtmgrid.api.classify_points.TILE", 25)
    points, ground = site
    np.testing.assert_array_equal(classify_points(points, extract(rasterize(points, crs=32631), Below())), ground)


def test_an_engines_own_rule_sees_points_and_scene_in_one_frame(site, monkeypatch):
    monkeypatch.setattr("dtmgrid.api.classify_points.TILE", 25)
    points = site[0] / (1, 1, 0.3048)
    dsm = rasterize(points, crs=32631, z_unit="ft", fill=False)
    assert classify_points(points, extract(dsm, OwnRule())).sum() == pytest.approx(int(dsm.count()), abs=2)


@pytest.mark.parametrize(("name", "version", "point_format"), [("a.las", "1.2", 3), ("a.laz", "1.4", 8)])
def test_only_classes_change(site, write_las, tmp_path, name, version, point_format):
    points, ground = site
    rng = np.random.default_rng(0)
    classes, returns = rng.choice([0, 1, 2, 6, 7], len(points)), rng.choice([1, 2, 2, 2], len(points))
    withheld = rng.random(len(points)) < 0.02
    flags = {"classification": classes, "withheld": withheld, "return_number": returns, "number_of_returns": 2}
    extras = {dimension: rng.integers(0, 9999, len(points)) for dimension in ("intensity", "gps_time", "red", "echo")}
    note = laspy.VLR("survey", 7, "a note", b"kept")
    path = write_las(points, name, version=version, point_format=point_format, vlrs=[note], **flags, **extras)

    classify_points(path, extract(path, Below()), tmp_path / "out.laz")
    before, after = laspy.read(path), laspy.read(tmp_path / "out.laz")
    ground = ground & (returns == 2) & ~withheld & (classes != 7)
    before.classification = np.where(ground, 2, np.where(classes <= 2, 1, classes))
    np.testing.assert_array_equal(after.points.array, before.points.array)
    assert after.header.are_points_compressed
    assert after.header.parse_crs().to_epsg() == 32631
    assert after.header.vlrs.get_by_id("survey")[0].record_data == b"kept"


def test_records_after_the_points_are_kept(site, write_las, tmp_path):
    las = laspy.read(write_las(site[0]))
    las.evlrs, las.header.vlrs = VLRList(las.header.vlrs), []
    las.write(tmp_path / "late.laz")
    classify_points(tmp_path / "late.laz", extract(tmp_path / "late.laz", Below()), tmp_path / "out.las")
    assert laspy.read(tmp_path / "out.las").header.parse_crs().to_epsg() == 32631


@pytest.mark.parametrize("engine", [OwnRule(), CRF(bias=2), "mrf"], ids=["own", "crf", "mrf"])
def test_a_result_that_went_through_xarray_gives_the_same_labels_or_a_refusal(site, engine):
    points = site[0]
    result = extract(rasterize(points, crs=32631), engine).compute()
    labels = classify_points(points, result)
    np.testing.assert_array_equal(classify_points(points, xr.merge([result, result.dtm.rename("again")])), labels)
    for changed in (result.where(result.mask > 0), result.drop_attrs(deep=False)):
        with pytest.raises(ParameterError):
            classify_points(points, changed)
    given = classify_points(points, result.drop_attrs(deep=False), engine=make_engine(engine))
    np.testing.assert_array_equal(given, labels)


@pytest.mark.filterwarnings("ignore:.*is kept")
@pytest.mark.parametrize("buffer", [0, 5])
def test_a_loop_over_areas_leaves_each_tile_whole(site, write_las, tmp_path, buffer):
    points = site[0].copy()
    points[:2, 0] = 500_030  # One on the shared edge for each tile.
    is_west = points[:, 0] < 500_030
    is_west[0] = True
    parts = {"west": (is_west, 500_000), "east": (~is_west, 500_030)}
    for name, (part, _) in parts.items():
        write_las(points[part], f"tiles/{name}.laz")
    for _, west in parts.values():
        area = west - buffer, CORNER[1], west + 30 + buffer, CORNER[1] + 60
        result = extract(tmp_path / "tiles", Below(), bounds=area)
        classify_points(tmp_path / "tiles", result, tmp_path / "out", overwrite=buffer > 0)
    for name, (part, _) in parts.items():
        assert len(laspy.read(tmp_path / "out" / f"{name}.laz")) == part.sum()


@pytest.mark.parametrize(("classes", "height"), [(None, 96), ([2, 41], 100)])
def test_the_producers_ground_includes_the_seabed_unless_other_classes_are_named(scatter, write_las, classes, height):
    points = scatter()
    is_bed = np.arange(len(points)) % 2 == 0
    points[:, 2] = np.where(is_bed, 96, 100)
    path = write_las(points, classification=np.where(is_bed, 40, 41))
    result = extract(path, use_classes=True, ground_classes=classes)
    np.testing.assert_allclose(result.dtm, height, atol=0.02)
    np.testing.assert_array_equal(classify_points(path, result), points[:, 2] == height)


def test_las_1_0(site, write_las, tmp_path):
    path = write_las(site[0], version="1.1", point_format=1)
    path.write_bytes(path.read_bytes()[:25] + b"\0" + path.read_bytes()[26:])
    classify_points(path, extract(path, Below()), tmp_path / "out.las")
    np.testing.assert_array_equal(laspy.read(tmp_path / "out.las").classification == 2, site[1])


@pytest.mark.parametrize("kind", [{"version": "1.2", "point_format": 0, "crs": None}, {"crs": 32632}])
def test_a_given_crs_is_written(site, write_las, tmp_path, kind):
    path = write_las(site[0], **kind)
    classify_points(path, extract(rasterize(path, crs=32631), Below()), tmp_path / "out.las")
    assert laspy.read(tmp_path / "out.las").header.parse_crs().to_epsg() == 32631


@pytest.mark.filterwarnings("ignore:.*left out 1")
def test_text_becomes_las_with_its_columns(site, tmp_path):
    points, ground = site
    count = np.arange(len(points))
    table = np.column_stack([points * (1, 1, 1 / 0.3048), count, count / 7])
    table[1, 2], ground[1] = np.nan, False
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="x,y,z (ft),Intensity,Confidence")
    result = extract(rasterize(tmp_path / "a.csv", crs=32631), Below())
    classify_points(tmp_path / "a.csv", result, tmp_path / "out.laz")
    las = laspy.read(tmp_path / "out.laz")
    written = np.column_stack([las.x, las.y, np.where(las.withheld, np.nan, las.z), las.intensity, las.confidence])
    np.testing.assert_allclose(written, table, rtol=0, atol=6e-4)
    np.testing.assert_array_equal(las.classification, np.where(ground, 2, 1))
    assert open_cloud(tmp_path / "out.laz").crs.to_epsg() == 32631


def test_tiles_give_a_file_each_or_one_for_all(site, write_las, tmp_path):
    points, ground = site
    parts = {"a.laz": points[:, 0] < 500_030, "b.las": points[:, 0] >= 500_030}
    for name, part in parts.items():
        write_las(points[part], f"tiles/{name}")
    result = extract(tmp_path / "tiles", Below())
    classify_points(tmp_path / "tiles", result, tmp_path / "out")
    classify_points(tmp_path / "tiles", result, tmp_path / "all.laz")
    for name, part in parts.items():
        np.testing.assert_array_equal(laspy.read(tmp_path / "out" / name).classification == 2, ground[part])
    merged, order = laspy.read(tmp_path / "all.laz"), np.concatenate([np.flatnonzero(part) for part in parts.values()])
    np.testing.assert_allclose(merged.xyz, points[order], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(merged.classification == 2, ground[order])


def test_points_are_decoded_once_to_label_and_once_to_write(site, write_las, tmp_path, monkeypatch):
    decoded, records = [], LasFile.records
    monkeypatch.setattr(
        LasFile, "records", lambda file, *args: decoded.extend(range(*args[0][:2])) or records(file, *args)
    )
    path = write_las(site[0])
    result = extract(path, Below())
    classify_points(path, result)
    assert len(decoded) == len(site[0])
    classify_points(path, result, tmp_path / "out.las")
    assert len(decoded) == 2 * len(site[0])


def test_a_raster_result_in_another_orientation_and_unit(site, write_las):
    points, ground = site
    dsm = rasterize(points, crs=32631, fill=False).drop_vars(["measured", "offset_down", "offset_right"]).compute()
    result = extract((dsm[::-1, ::-1] / np.float32(0.3048)).assign_attrs(units="ft"), Below())
    np.testing.assert_array_equal(classify_points(write_las(points, crs="EPSG:32631+5773"), result), ground)
    with pytest.raises(InputError, match="reproject"):
        classify_points(write_las(points, "other.las", crs=32632), result)


def test_bad_outputs_are_refused_and_leave_nothing(site, write_las, tmp_path):
    path, other = write_las(site[0]), write_las(site[0], "other.las", point_format=7)
    result = extract(path, Below())
    for cloud, output, overwrite, cause in [
        (path, path, True, "also an input"),
        (path, other, False, "exists"),
        (tmp_path, tmp_path, True, "also an input"),
        (tmp_path, tmp_path / "all.las", False, "different formats"),
        (path, tmp_path / "out.csv", False, r"\.las or \.laz"),
    ]:
        with pytest.raises((OutputError, ParameterError), match=cause):
            classify_points(cloud, result, output, overwrite=overwrite)
    assert sorted(tmp_path.iterdir()) == [path, other]


def test_copc_becomes_plain_laz(shared, tmp_path):
    path = shared / "formats" / "sparse.copc.laz"
    classify_points(path, extract(path, "mrf"), tmp_path)
    written = laspy.read(tmp_path / "sparse.laz")
    np.testing.assert_array_equal(written.gps_time, laspy.read(path).gps_time)
    assert written.header.parse_crs() == laspy.read(path).header.parse_crs()
