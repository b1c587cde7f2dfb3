"""LAZ's compressed chunks, each of which stands alone, so that tasks can decode and encode them apart."""

import io
import struct
from collections.abc import Sequence

import lazrs
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.forking import is_forked

Chunk = tuple[int, int]
"""Its points and its bytes."""

TABLE_POINTER = struct.Struct("<q")
"""Stands before the first chunk, and tells where the table of chunks is."""


def decoder(data: bytes, chunks: Sequence[Chunk], description: bytes, layers: Layers) -> lazrs.LasZipDecompressor:
    """For a run of chunks. Unlike lazrs's parallel decoders, it releases the interpreter lock and survives a fork."""
    pointer = TABLE_POINTER.pack(TABLE_POINTER.size + len(data))
    stream = io.BytesIO(b"".join([pointer, data, chunk_table(chunks, description)]))
    return lazrs.LasZipDecompressor(stream, description, layers.to_lazrs())


def encode(records: np.ndarray, description: bytes) -> tuple[bytes, list[Chunk]]:
    """Compress rows of bytes. Every chunk but the last is full."""
    layout = lazrs.LazVlr(description)
    # The encoder holds the interpreter lock, so it needs its own threads. In a forked process they would never answer.
    encoded = lazrs.compress_points(layout, records.reshape(-1), not is_forked())
    chunks = lazrs.read_chunk_table(io.BytesIO(encoded), layout)[: -(-len(records) // layout.chunk_size())]
    return encoded[TABLE_POINTER.size : TABLE_POINTER.size + sum(size for _, size in chunks)], chunks


def chunk_table(chunks: Sequence[Chunk], description: bytes) -> bytes:
    table = io.BytesIO()
    lazrs.write_chunk_table(table, list(chunks), lazrs.LazVlr(description))
    return table.getvalue()
