"""LAZ's compressed chunks, each of which stands alone, so that tasks can decode and encode them apart."""

import io
import struct
from collections.abc import Sequence
from itertools import pairwise

import lazrs
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.forking import is_forked
from dtmgrid.io.las.laz_points import COLOUR_BYTES, CORE_BYTES, TIME_BYTES, ChunkDecoder

Chunk = tuple[int, int]
"""Its points and its bytes."""

TABLE_POINTER = struct.Struct("<q")
"""Stands before the first chunk, and tells where the table of chunks is."""

# A description lists the parts of a point from this byte on, each as its type, size and version.
_PARTS_AT = 34
_EXTRA_BYTES, _CORE, _TIME, _COLOUR = 0, (6, CORE_BYTES, 2), (7, TIME_BYTES, 2), (8, COLOUR_BYTES, 2)
_IN_CHUNKS = 2
_MOST_EXTRA_BYTES = 1024


def decoder(data: bytes, chunks: Sequence[Chunk], description: bytes, layers: Layers) -> lazrs.LasZipDecompressor:
    """For a run of chunks. Unlike lazrs's parallel decoders, it releases the interpreter lock and survives a fork."""
    pointer = TABLE_POINTER.pack(TABLE_POINTER.size + len(data))
    stream = io.BytesIO(b"".join([pointer, data, chunk_table(chunks, description)]))
    return lazrs.LasZipDecompressor(stream, description, layers.to_lazrs())


def decode_essentials(data: bytes, chunks: Sequence[Chunk], description: bytes) -> tuple[np.ndarray, np.ndarray] | None:
    """Rows of X, Y, Z and of the bytes for returns and class, sooner than `decoder` gives whole points.

    None unless the points are of formats 0-3 and each chunk ends just where it should. `decoder` judges the rest.
    """
    parts = list(
        struct.iter_unpack("<3H", description[_PARTS_AT : len(description) - (len(description) - _PARTS_AT) % 6])
    )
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
