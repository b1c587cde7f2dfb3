"""Our decoder of LAZ's older point formats, against the records that lazrs encoded."""

from types import SimpleNamespace

import laspy
import lazrs
import numpy as np
import pytest

from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.las import laz, laz_points


def encoded(point_format, extra_bytes=0, count=60_000):
    """Stretches in which each field stands still, creeps or leaps, so that every branch of the format is taken."""
    rng, layout = np.random.default_rng(point_format), laspy.PointFormat(point_format)
    records = rng.integers(0, 256, (count, layout.size + extra_bytes), np.uint8)
    for column in range(12, records.shape[1]):
        changes = rng.random(count) < np.repeat(rng.choice([0, 0.1, 1], count // 500), 500)
        records[:, column] = records[np.maximum.accumulate(np.arange(count) * changes), column]
    leaps = np.repeat(2.0 ** rng.integers(0, 33, (count // 100, 3)), 100, axis=0)
    records[:, :12] = np.cumsum(rng.normal(0, leaps).astype(np.int64), axis=0).astype("<i4").view(np.uint8)
    records[7, :4] = (records[6, :4].view("<u4") ^ np.uint32(2**31)).view(np.uint8)
    if point_format % 2:
        multiples = rng.choice([0, 1, 1, 1, 1, 2, 9, 10, 499, 500, 900, -1, -9, -10, -50, 0.01], count)
        multiples[::7] = multiples[1::7][0]
        flights = np.repeat(rng.integers(0, 6, count // 20), 20)
        times = np.cumsum(1000 * multiples).astype(np.int64) + (flights << 40)
        records[:, 20:28] = times[:, None].view(np.uint8)
    if point_format >= 2:
        colours = records[:, layout.size - 6 : layout.size]
        colours[::3] = np.tile(colours[::3, :2], 3)
    description = lazrs.LazVlr.new_for_compression(point_format, extra_bytes).record_data()
    return records, *laz.encode(records, description), description


@pytest.mark.parametrize(("point_format", "extra_bytes"), [(0, 0), (1, 0), (2, 3), (3, 0), (3, 5)])
def test_positions_and_flags_are_those_that_were_encoded(point_format, extra_bytes):
    records, *stream = encoded(point_format, extra_bytes)
    xyz, flags = laz.decode_essentials(*stream)
    np.testing.assert_array_equal(xyz.view(np.uint8), records[:, :12])
    np.testing.assert_array_equal(flags, records[:, 14:16])


@pytest.mark.parametrize("point_format", [4, 6])
def test_other_formats_are_left_to_lazrs(point_format):
    description = lazrs.LazVlr.new_for_compression(point_format, 0).record_data()
    records = np.zeros((10, laspy.PointFormat(point_format).size), np.uint8)
    assert laz.decode_essentials(*laz.encode(records, description), description) is None


def test_a_damaged_chunk_is_noticed():
    _, data, chunks, description = encoded(3, 2, count=2000)
    rng = np.random.default_rng(0)
    for noise in (bytes(500), b"\xff" * 500, *(rng.bytes(3) for _ in range(20))):
        at = int(rng.integers(36, len(data) // 2))
        assert laz.decode_essentials(data[:at] + noise + data[at + len(noise) :], chunks, description) is None
    assert laz.decode_essentials(data[:40], [(2000, 40)], description) is None


@pytest.mark.parametrize("point_format", [0, 3])
def test_a_mutated_chunk_writes_no_guard_value(monkeypatch, point_format):
    _, data, ((count, _),), _ = encoded(point_format, 2, count=2000)
    assert laz_points.ChunkDecoder(point_format == 3, point_format == 3, 2).decode(  # Whole, which compiles it too.
        np.frombuffer(data, np.uint8), np.empty((count, 3), np.int32), np.empty((count, 2), np.uint8)
    )
    rng, empty, buffers = np.random.default_rng(1), np.empty, []

    def guarded(size, dtype):
        buffers.append(empty(size + 2048, dtype))
        buffers[-1][:] = 0x5A
        return buffers[-1][1024:-1024]

    for trial in range(60):
        chunk = np.frombuffer(data, np.uint8)[: rng.integers(50, len(data)) if trial % 3 else None].copy()
        chunk[rng.integers(0, len(chunk), 1 + trial**2)] = rng.choice([0, 255, rng.integers(256)])
        xyz, flags = guarded(3 * count, np.int32).reshape(-1, 3), guarded(2 * count, np.uint8).reshape(-1, 2)
        with monkeypatch.context() as patch:
            patch.setattr(
                laz_points, "np", SimpleNamespace(empty=guarded, zeros=np.zeros, uint32=np.uint32, int64=np.int64)
            )
            laz_points.ChunkDecoder(point_format == 3, point_format == 3, 2).decode(chunk, xyz, flags)
        assert all((buffer[:1024] == 0x5A).all() and (buffer[-1024:] == 0x5A).all() for buffer in buffers)
        buffers.clear()


def test_a_large_file_gives_the_same_batches_either_way(scatter, write_las, monkeypatch):
    rng = np.random.default_rng(0)
    most = {"classification": 32, "withheld": 2, "key_point": 2, "return_number": 8, "number_of_returns": 8}
    flags = {name: rng.integers(0, limit, 60_000) for name, limit in most.items()}
    path = write_las(scatter(60_000), "a.laz", version="1.2", point_format=1, **flags)
    (expected,) = open_cloud(path).batches()
    monkeypatch.setattr("dtmgrid.io.points.las.reading._WORTH_COMPILING", 0)
    monkeypatch.delattr(laz, "RunDecoder")
    (found,) = open_cloud(path).batches()
    np.testing.assert_equal(vars(found), vars(expected))
