"""LAZ's compressed chunks, each of which stands alone, so that tasks can decode and encode them apart."""

import io
import struct
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import lazrs
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.forking import is_forked
from dtmgrid.io.points.las.laz_points import COLOUR_BYTES, CORE_BYTES, TIME_BYTES, ChunkDecoder

Chunk = tuple[int, int]
"""Its points and its bytes."""

TABLE_POINTER = struct.Struct("<q")
"""Stands before the first chunk, and tells where the table of chunks is."""

# A description lists the parts of a point from this byte on, each as its type, size and version.
_PARTS_AT = 34
_EXTRA_BYTES, _CORE, _TIME, _COLOUR = 0, (6, CORE_BYTES, 2), (7, TIME_BYTES, 2), (8, COLOUR_BYTES, 2)
_WAVE_PACKET, _LAYERED = 9, (10, 11, 12, 13, 14)  # Types of part. The first that is layered is the point's core.
_NEWEST = dict.fromkeys((0, 6, 7, 8, _WAVE_PACKET), 2) | dict.fromkeys(_LAYERED, 4)
_UNCHUNKED, _IN_CHUNKS = 1, 2
_PADDING = 4  # Bytes at a chunk's end that a decoder needn't read.
_MOST_EXTRA_BYTES = 1024


class RunDecoder:
    """For a run of chunks. Unlike lazrs's parallel decoders, it releases the interpreter lock and survives a fork.

    Damaged bytes decode to points as readily as sound ones do, but not to a chunk that ends where it should.
    """

    def __init__(self, data: bytes, chunks: Sequence[Chunk], description: bytes, layers: Layers) -> None:
        ends = np.cumsum([(0, TABLE_POINTER.size), *chunks], axis=0)
        self._point_ends, self._byte_ends = ends[1:].T.tolist()
        self._point_bytes, self._points = lazrs.LazVlr(description).item_size(), 0
        # Formats 6-10 state the size of every layer, and lazrs checks those.
        self._is_checked = struct.unpack_from("<H", description)[0] == _IN_CHUNKS
        stops = [end - slack for end in self._byte_ends for slack in (_PADDING, 0)] if self._is_checked else []
        self._stream = _Metered(
            b"".join([TABLE_POINTER.pack(ends[-1, 1]), data, chunk_table(chunks, description)]), stops
        )
        self._lazrs = lazrs.LasZipDecompressor(self._stream, _as_version_3(description), layers.to_lazrs())

    def decode_into(self, records: np.ndarray) -> None:
        """Fill these bytes with the next points. Raises ValueError if a chunk is damaged."""
        while len(records):
            chunk = bisect_right(self._point_ends, self._points)
            count = min(self._point_ends[chunk] - self._points, len(records) // self._point_bytes)
            self._lazrs.decompress_many(records[: count * self._point_bytes])
            records, self._points = records[count * self._point_bytes :], self._points + count
            is_done = self._is_checked and self._points == self._point_ends[chunk]
            if is_done and not 0 <= self._byte_ends[chunk] - self._stream.tell() <= _PADDING - 1:
                raise ValueError("a compressed chunk doesn't end where it should")


class _Metered(io.BytesIO):
    """Reads stop at these places, so that the position shows how far a buffered reader has got."""

    def __init__(self, data: bytes, stops: list[int]) -> None:
        super().__init__(data)
        self._stops = sorted(stops)

    def read(self, size: int | None = -1) -> bytes:
        return super().read(self._allowed(size))

    def readinto(self, buffer: Any) -> int:
        return super().readinto(memoryview(buffer)[: self._allowed(len(buffer))])

    def _allowed(self, size: int | None) -> int | None:
        following = bisect_right(self._stops, self.tell())
        if following == len(self._stops) or size is None or size < 0:
            return size
        return min(size, self._stops[following] - self.tell())


def parts_of(description: bytes) -> list[tuple[int, int, int]]:
    """The parts of a point, each as its type, size and version."""
    return list(
        struct.iter_unpack("<3H", description[_PARTS_AT : len(description) - (len(description) - _PARTS_AT) % 6])
    )


def unsupported(description: bytes) -> str | None:
    """What lazrs lacks to decode a file that LASzip may have written, if anything."""
    if struct.unpack_from("<H", description)[0] == _UNCHUNKED:
        return "it is compressed without chunks, as LASzip 1 did"
    newer = [version for kind, _, version in parts_of(description) if 0 < _NEWEST.get(kind, 0) < version < 10]
    return f"it is compressed with version {max(newer)} of LAZ's items" if newer else None


def differs_by_channel(description: bytes) -> bool:
    """Whether all but the core of a point decodes rightly only in scanner channel 0.

    Version 4 of the layered items differs from 3, which is all that lazrs has, in how they follow the channel.
    """
    return any(kind in _LAYERED[1:] and version == 4 for kind, _, version in parts_of(description))


def description_for(point_format: int, extra_bytes: int) -> bytes:
    """lazrs calls its wave packets version 2, which LASzip refuses. Their coding is version 1's."""
    description = lazrs.LazVlr.new_for_compression(point_format, extra_bytes).record_data()
    return _with_versions(description, lambda kind, version: 1 if kind == _WAVE_PACKET else version)


def _as_version_3(description: bytes) -> bytes:
    return _with_versions(description, lambda kind, version: min(version, 3) if kind in _LAYERED else version)


def _with_versions(description: bytes, version_of: Callable[[int, int], int]) -> bytes:
    parts = (struct.pack("<3H", kind, size, version_of(kind, version)) for kind, size, version in parts_of(description))
    return description[:_PARTS_AT] + b"".join(parts)


def decode_essentials(data: bytes, chunks: Sequence[Chunk], description: bytes) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows of X, Y, Z and of the bytes for returns and class, sooner than `RunDecoder` gives whole points.

    None unless the points are of formats 0-3 and each chunk ends just where it should. `RunDecoder` judges the rest.
    """
    parts = parts_of(description)
    extra = parts.pop()[1] if parts and parts[-1][::2] == (_EXTRA_BYTES, 2) else 0
    known = parts == [_CORE, *(part for part in (_TIME, _COLOUR) if part in parts)]
    if not known or struct.unpack_from("<2H", description) != (_IN_CHUNKS, 0) or extra > _MOST_EXTRA_BYTES:
        return None
    ends, own = np.cumsum([(0, 0), *chunks], axis=0), ChunkDecoder(_TIME in parts, _COLOUR in parts, extra)
    xyz, flags = np.empty((ends[-1, 0], 3), np.int32), np.empty((ends[-1, 0], 2), np.uint8)
    for (first, start), (last, stop) in pairwise(ends):
        if last > first and not own.decode(
            np.frombuffer(data, np.uint8)[start:stop], xyz[first:last], flags[first:last]
        ):
            return None
    return xyz, flags


def encode(records: np.ndarray, description: bytes) -> tuple[bytes, list[Chunk]]:
    """Compress rows of bytes. Every chunk but the last is full."""
    layout = lazrs.LazVlr(description)
    # The encoder holds the interpreter lock, so it needs its own threads. In a forked process they would never answer.
    encoded = lazrs.compress_points(layout, records.reshape(-1), not is_forked())
    table, lefts = lazrs.read_chunk_table(io.BytesIO(encoded), layout), range(len(records), 0, -layout.chunk_size())
    chunks = [(min(points, left), size) for (points, size), left in zip(table, lefts, strict=False)]
    return encoded[TABLE_POINTER.size : TABLE_POINTER.size + sum(size for _, size in chunks)], chunks


def chunk_table(chunks: Sequence[Chunk], description: bytes) -> bytes:
    table = io.BytesIO()
    lazrs.write_chunk_table(table, list(chunks), lazrs.LazVlr(description))
    return table.getvalue()
