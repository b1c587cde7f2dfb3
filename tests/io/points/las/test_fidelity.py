"""Damage is noticed, sound files aren't called damaged, and classified copies lose nothing."""

import struct

import laspy
import numpy as np
import pytest

import dtmgrid
from dtmgrid import DtmgridError
from dtmgrid.io.points.las import laz


@pytest.fixture
def classify(scatter, write_las, extract):
    result = extract(write_las(scatter(), "plain.las")).compute()
    return lambda path, name, **options: dtmgrid.classify_points(path, result, path.with_name(name), **options)


@pytest.mark.parametrize("point_format", [0, 1, 3, 4, 6])
@pytest.mark.parametrize("share", [0.2, 0.45, 0.9])
@pytest.mark.parametrize("damage", [bytes(2048), b"\x55"], ids=["zeros", "one byte"])
def test_damage_within_a_chunk_is_noticed(scatter, write_las, read_points, point_format, share, damage):
    path = write_las(scatter(60_000), "cloud.laz", point_format=point_format)
    assert len(read_points(path)) == 60_000
    content, at = path.read_bytes(), int(path.stat().st_size * share)
    path.write_bytes(content[:at] + damage + content[at + len(damage) :])
    with pytest.raises(DtmgridError, match="damaged"):
        read_points(path)


def test_a_sound_file_with_wrong_bounds_is_not_called_damaged(scatter, write_las, read_points):
    for point_format, count in (1, 50_001), (1, 50_002), (6, 50_001), (6, 50_002), (7, 9):
        points = scatter(count) * [1, 1, point_format != 7]  # Equal heights leave their layer empty.
        path = write_las(points, "cloud.laz", point_format=point_format)
        path.write_bytes(path.read_bytes()[:179] + bytes(48) + path.read_bytes()[227:])
        np.testing.assert_allclose(read_points(path), points, rtol=0, atol=1e-6)


def with_item_version(path, version):
    description = laz.description_for(7, 0)
    path.write_bytes(path.read_bytes().replace(description, laz._with_versions(description, lambda *_: version)))
    return path


def test_items_of_version_4_are_read_where_they_decode_as_version_3_does(scatter, write_las, read_points, classify):
    points = scatter()
    one_channel = with_item_version(write_las(points, "a.laz", point_format=7), 4)
    np.testing.assert_allclose(read_points(one_channel), points, atol=0.006)
    several = with_item_version(write_las(points, "b.laz", point_format=7, scanner_channel=np.arange(4000) % 2), 4)
    with pytest.raises(DtmgridError, match=r"can't decode.*scanner channels"):
        classify(several, "out.las")
    with pytest.raises(DtmgridError, match=r"can't decode.*version 5"):
        read_points(with_item_version(write_las(points, "c.laz", point_format=7), 5))


@pytest.mark.parametrize("point_format", [4, 5, 9, 10])
def test_wave_packets_survive(scatter, write_las, classify, point_format):
    offsets = 60 + 120 * np.arange(4000)
    path = write_las(
        scatter(), point_format=point_format, wavepacket_index=1, wavepacket_size=120, wavepacket_offset=offsets
    )
    classify(path, "out.laz")
    with laspy.open(path.with_name("out.laz")) as file:
        assert (9, 29, 2) not in laz.parts_of(file.header.vlrs.get("LasZipVlr")[0].record_data)
        np.testing.assert_array_equal(file.read().wavepacket_offset, offsets)


def test_what_cannot_be_written_truly_is_refused(scatter, write_las, classify):
    path = write_las(scatter(), point_format=9, scanner_channel=np.arange(4000) // 500 % 2)
    for name, cause in ("out.laz", "scanner channels"), ("out.copc.laz", "COPC"):
        with pytest.raises(DtmgridError, match=cause):
            classify(path, name)
        assert not path.with_name(name).exists()


@pytest.mark.parametrize("place", ["two records", "after the points"])
def test_extra_bytes_keep_their_names_wherever_they_are_described(scatter, write_las, classify, place):
    path = write_las(scatter(), amplitude=3, deviation=7)
    content = path.read_bytes()
    at = content.index(b"LASF_Spec") - 2
    head, first, second = content[at : at + 54], content[at + 54 : at + 246], content[at + 246 : at + 438]
    half = head[:20] + struct.pack("<H", 192) + head[22:]
    early, late = (half + first + half + second, b"") if place == "two records" else (b"", first + second)
    moved = bytearray(content[:at] + early + content[at + 438 :])
    start, count = struct.unpack_from("<II", moved, 96)
    struct.pack_into("<II", moved, 96, start + len(early) - 438, count + (1 if early else -1))
    if late:
        struct.pack_into("<QI", moved, 235, len(moved), 1)
        moved += head[:20] + struct.pack("<Q", 384) + head[22:] + late
    path.write_bytes(moved)
    classify(path, "out.las", height_above_ground=True)
    copy = laspy.read(path.with_name("out.las"))
    assert (copy.amplitude == 3).all() and (copy.deviation == 7).all() and np.ptp(copy.HeightAboveGround) > 1
