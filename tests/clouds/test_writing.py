"""What a classified cloud holds, and that its header tells the truth about it."""

import struct

import dask
import laspy
import numpy as np
import pytest
from click.testing import CliRunner
from laspy.vlrs.vlrlist import VLRList

from dtmgrid import classify_points, extract, rasterize
from dtmgrid.cli import main
from dtmgrid.errors import DtmgridWarning, OutputError, ParameterError
from dtmgrid.io.points.cloud import open_cloud
from tests.fixtures.clouds import Below, geo_keys

WAVEFORM_POINTER = 227


@pytest.fixture
def classify(tmp_path):
    def write(cloud, name="out.laz", reading=(), **options):
        result = extract(rasterize(cloud, fill=False, **dict(reading)), Below())
        classify_points(cloud, result, tmp_path / name, **options)
        return tmp_path / name

    return write


def test_keeping_classes_relabels_only_the_plain_ones(site, write_las, classify):
    points, ground = site
    classes = np.random.default_rng(0).choice([0, 1, 2, 6, 9, 11], len(points))
    written = laspy.read(classify(write_las(points, classification=classes), keep_classes=True))
    np.testing.assert_array_equal(written.classification, np.where(classes > 2, classes, 1 + ground))


@pytest.mark.parametrize("kind", [{"version": "1.2", "point_format": 1}, {"crs": "EPSG:32631+6360"}])
def test_every_point_gets_its_height_above_the_ground(site, write_las, classify, small_batches, kind):
    points, ground = site
    noise, early = np.arange(len(points)) % 30 == 0, np.arange(len(points)) % 30 == 10
    flags = {"classification": 7 * noise, "return_number": 2 - early, "number_of_returns": 2, "echo": 1.5}
    scale = 3937 / 1200 if "crs" in kind else 1
    path = write_las(points * (1, 1, scale), **flags, **kind)
    once = classify(path, height_above_ground=True)
    for written in map(laspy.read, (once, classify(once, "again.las", height_above_ground=True))):
        assert list(written.point_format.extra_dimension_names) == ["echo", "HeightAboveGround"]
        np.testing.assert_allclose(written.HeightAboveGround / scale, 15 * ~ground, atol=0.3)
        np.testing.assert_array_equal(written.echo, 1.5)
        extra = written.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs[1]
        assert (extra.min, extra.max) == (written.HeightAboveGround.min(), written.HeightAboveGround.max())


def test_a_point_far_from_the_terrain_has_no_height(site, write_las, classify):
    points = np.concatenate([site[0], site[0][:1] + np.array([500, 0, 0])])
    path = write_las(points, classification=7 * (np.arange(len(points)) == len(site[0])))
    heights = laspy.read(classify(path, height_above_ground=True)).HeightAboveGround
    assert np.flatnonzero(np.isnan(heights)).tolist() == [len(site[0])]


def test_options_of_an_output_need_one(site):
    with pytest.raises(ParameterError, match="give an output"):
        classify_points(site[0], extract(rasterize(site[0], crs=32631), Below()), keep_classes=True)


@pytest.mark.parametrize(("version", "point_format"), [("1.2", 1), ("1.4", 6)])
def test_merged_tiles_are_the_file_that_laspy_would_write_on_any_scheduler(
    scatter, write_las, classify, tmp_path, monkeypatch, version, point_format
):
    monkeypatch.setattr("dtmgrid.io.points.las.reading.BATCH_POINTS", 110_000)
    for seed, (name, count) in enumerate({"a.laz": 20_000, "b.las": 140_000, "c.laz": 10_001}.items()):
        numbers = np.arange(count) % 3 + 1
        flags = {"return_number": numbers, "number_of_returns": 3, "gps_time": np.arange(count)}
        write_las(scatter(count, seed=seed), f"tiles/{name}", version=version, point_format=point_format, **flags)
    with dask.config.set(scheduler="synchronous"):
        merged = classify(tmp_path / "tiles", reading={"resolution": 4})
    with dask.config.set(scheduler="threads", num_workers=3):
        assert classify(tmp_path / "tiles", "threads.laz", {"resolution": 4}).read_bytes() == merged.read_bytes()
    again = laspy.read(merged)
    np.testing.assert_allclose(again.xyz[-10_001:], scatter(10_001, seed=2), rtol=0, atol=1e-6)
    again.write(tmp_path / "laspy.laz")
    assert (tmp_path / "laspy.laz").read_bytes() == merged.read_bytes()


@pytest.fixture
def two_tiles(site, write_las, tmp_path):
    def write(change, **kind):
        for name in "ab":
            cloud = laspy.read(path := write_las(site[0], f"tiles/{name}.las", **kind))
            change(cloud.header, name == "b")
            cloud.write(path)
        return tmp_path / "tiles"

    return write


def test_tiles_on_different_clocks_are_not_merged(two_tiles, classify):
    tiles = two_tiles(lambda header, second: setattr(header.global_encoding, "value", int(second)))  # Bit 0.
    with pytest.raises(OutputError, match="GPS times"):
        classify(tiles)
    written = sorted(classify(tiles, "out").iterdir())
    assert [laspy.read(path).header.global_encoding.gps_time_type for path in written] == [0, 1]


def test_a_merged_header_claims_nothing_that_only_the_first_tile_does(two_tiles, classify):
    def change(header, second):
        header.file_source_id, header.global_encoding.synthetic_return_numbers = 7 + second, second
        header.vlrs.append(laspy.VLR("LAStools", 10, "tile", bytes(28)))

    header = laspy.read(classify(two_tiles(change))).header
    assert (header.file_source_id, header.global_encoding.synthetic_return_numbers) == (0, True)
    assert not header.vlrs.get_by_id("LAStools")


@pytest.mark.parametrize("name", ["out.las", "out.laz"])
@pytest.mark.parametrize("version", ["1.3", "1.4"])
def test_waveforms_within_the_file_follow_the_points(site, write_las, classify, version, name):
    cloud = laspy.read(path := write_las(site[0], version=version, point_format=4))
    cloud.header.global_encoding.waveform_data_packets_internal = True
    if version == "1.4":
        cloud.evlrs = VLRList([laspy.VLR("survey", 1, "", b"note"), laspy.VLR("LASF_Spec", 65535, "", b"wave" * 99)])
    cloud.write(path)
    data = bytearray(path.read_bytes())
    if version == "1.3":
        data += struct.pack("<H16sHQ32s", 0, b"LASF_Spec", 65535, 396, b"") + b"wave" * 99
    struct.pack_into("<Q", data, WAVEFORM_POINTER, len(data) - 456)
    path.write_bytes(data)

    written = classify(path, name, height_above_ground=True).read_bytes()
    assert written[struct.unpack_from("<Q", written, WAVEFORM_POINTER)[0] :] == data[-456:]
    assert open_cloud(path.with_name(name)).files[0].count == len(site[0])


def test_waveforms_beside_the_file_are_copied_or_no_longer_claimed(site, write_las, classify, tmp_path):
    cloud = laspy.read(path := write_las(site[0], point_format=9))
    cloud.header.global_encoding.waveform_data_packets_external = True
    cloud.write(path)
    with pytest.warns(DtmgridWarning, match="no .wdp file"):
        assert not laspy.read(classify(path, "alone.las")).header.global_encoding.waveform_data_packets_external
    path.with_suffix(".wdp").write_bytes(b"waves")
    assert classify(path).with_suffix(".wdp").read_bytes() == b"waves"
    with pytest.raises(OutputError, match="waveforms of several"):
        classify([path, write_las(site[0], "other.las", point_format=9)], "both.las")


@pytest.mark.parametrize(
    ("kind", "reading", "codes", "unit"),
    [
        ({}, {"z_unit": "ft"}, [32631], "ft"),
        ({"crs": "EPSG:26918+5703"}, {"z_unit": "us-ft"}, [26918, 6360], "us-ft"),
        ({"version": "1.2", "point_format": 0}, {"crs": "EPSG:32631+5773"}, [32631, 5773], "m"),
        (
            {"crs": None, "vlrs": geo_keys({4099: 9002}), "version": "1.2", "point_format": 0},
            {"crs": 32631},
            [32631],
            "ft",
        ),
    ],
)
def test_a_corrected_crs_or_unit_is_written(site, write_las, classify, kind, reading, codes, unit):
    cloud = open_cloud(classify(write_las(site[0], **kind), reading=reading))
    assert ([part.to_epsg() for part in cloud.crs.sub_crs_list or [cloud.crs]], cloud.z_unit) == (codes, unit)


def test_the_command_makes_the_folder_for_classified_tiles(two_tiles, tmp_path):
    tiles, folder = two_tiles(lambda *_: None, classification=9), tmp_path / "classified"
    options = ["--engine", "mrf", "--classified", folder, "--keep-classes", "--height-above-ground"]
    assert CliRunner().invoke(main, ["extract", *map(str, [tiles, tmp_path / "dtm.tif", *options])]).exit_code == 0
    written = laspy.read(folder / "b.las")
    assert (set(written.classification), round(written.HeightAboveGround.max())) == ({9}, 15)


def test_a_tile_without_points_gets_a_file_without_points(site, write_las, classify, tmp_path):
    header = laspy.read(write_las(site[0], "tiles/a.laz")).header
    laspy.open(tmp_path / "tiles" / "b.laz", "w", header=header).close()
    folder = classify(tmp_path / "tiles", "out")
    assert len(laspy.read(folder / "b.laz")) == open_cloud(folder / "b.laz").files[0].count == 0
