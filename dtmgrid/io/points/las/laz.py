"""LAZ's compressed chunks, each of which stands alone, so that tasks can decode and encode them apart."""

import io
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import lazrs
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.forking import is_forked

Chunk = tuple[int, int]
"""Its points and its bytes."""

TABLE_POINTER = struct.Struct("<q")
"""Stands before the first chunk, and tells where the table of chunks is."""

# A description lists the parts of a point from this byte on, each as its type, size and version.
_PARTS_AT = 34
_WAVE_PACKET, _LAYERED = 9, (10, 11, 12, 13, 14)  # Types of part. The first that is layered is the point's core.
_NEWEST = dict.fromkeys((0, 6, 7, 8, _WAVE_PACKET), 2) | dict.fromkeys(_LAYERED, 4)
_UNCHUNKED = 1
_PADDING = 4  # Bytes at a chunk's end that a decoder needn't read.

_selection = cache(Layers.to_lazrs)


def decode(data: bytes, chunks: Sequence[Chunk], description: bytes, layers: Layers) -> np.ndarray:
    """The bytes of the points in a run of chunks. Raises `lazrs.LazrsError` if a chunk ends before its points do.

    lazrs holds the interpreter lock, so only its own threads can use all cores. They take a chunk each.
    """
    if is_forked() and len(chunks) > 1:  # Those threads didn't survive the fork. One chunk needs none.
        stream = io.BytesIO(data)
        return np.concatenate([decode(stream.read(chunk[1]), [chunk], description, layers) for chunk in chunks])
    records = np.empty(sum(points for points, _ in chunks) * lazrs.LazVlr(description).item_size(), np.uint8)
    full = [chunk for chunk in chunks if chunk[1]]
    as_version_3 = _with_versions(description, lambda kind, version: min(version, 3) if kind in _LAYERED else version)
    lazrs.decompress_points_with_chunk_table(data, as_version_3, records, full, _selection(layers))
    return records


def has_unused_bytes(data: bytes, points: int, description: bytes) -> bool:
    """Whether a chunk decodes without its last bytes, which a sound one needs. Damage gives points too, but no error.

    In formats 6-10 the layers of positions and of heights are tested.
    """
    trials = [(data[:-_PADDING], Layers.all())]
    if parts_of(description)[0][0] in _LAYERED:
        at, trials = lazrs.LazVlr(description).item_size() + 4, []  # The layers' sizes follow a point and a count.
        for start, layers in ((at, Layers.XY_RETURNS_CHANNEL), (at + 4, Layers.XY_RETURNS_CHANNEL | Layers.Z)):
            if (size := int.from_bytes(data[start : start + 4], "little")) > _PADDING:
                trials.append((data[:start] + struct.pack("<I", size - _PADDING) + data[start + 4 :], layers))
    for shortened, layers in trials if points > 1 else ():
        with suppress(lazrs.LazrsError):
            decode(shortened, [(points, len(shortened))], description, layers)
            return True
    return False


def parts_of(description: bytes) -> list[tuple[int, int, int]]:
    """The parts of a point, each as its type, size and version."""
    return [struct.unpack_from("<3H", description, at) for at in range(_PARTS_AT, len(description) - 5, 6)]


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


def _with_versions(description: bytes, version_of: Callable[[int, int], int]) -> bytes:
    parts = (struct.pack("<3H", kind, size, version_of(kind, version)) for kind, size, version in parts_of(description))
    return description[:_PARTS_AT] + b"".join(parts)


def encode(records: np.ndarray, description: bytes) -> tuple[bytes, list[Chunk]]:
    """Compress rows of bytes. Every chunk but the last is full."""
    layout = lazrs.LazVlr(description)
    # The encoder holds the interpreter lock, so it needs its own threads. In a forked process they would never answer.
    in_parallel = len(records) > layout.chunk_size() and not is_forked()
    encoded = lazrs.compress_points(layout, records.reshape(-1), in_parallel)
    table, lefts = lazrs.read_chunk_table(io.BytesIO(encoded), layout), range(len(records), 0, -layout.chunk_size())
    chunks = [(min(points, left), size) for (points, size), left in zip(table, lefts, strict=False)]
    return encoded[TABLE_POINTER.size : TABLE_POINTER.size + sum(size for _, size in chunks)], chunks


def chunk_table(chunks: Sequence[Chunk], description: bytes) -> bytes:
    table = io.BytesIO()
    lazrs.write_chunk_table(table, list(chunks), lazrs.LazVlr(description))
    return table.getvalue()
