"""LAS, LAZ and COPC files."""

import copy
from collections.abc import Iterable, Iterator
from typing import IO

import laspy
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.io.points.batch import BATCH_POINTS, Batch, Piece, is_last_return
from dtmgrid.io.points.box import Box
from dtmgrid.io.points.las import copc, laz
from dtmgrid.io.points.las.structure import LasStructure, read_between
from dtmgrid.io.points.selection import Selection
from dtmgrid.kernels.jit.compiled import IS_INTERPRETED

# Point formats 6-10 are compressed in layers, and those not asked for are skipped.
_GRIDDED_LAYERS = Layers.XY_RETURNS_CHANNEL | Layers.Z | Layers.CLASSIFICATION | Layers.FLAGS
_WORTH_COMPILING = 2_000_000
"""Smaller files are left to lazrs, so that a first, small run doesn't wait for our own decoder to compile."""
_WITNESSES = 100
"""A header's bounds are believed if they hold this many of the first points."""


class LasFile(LasStructure):
    """A LAS file of any version and point format. Its header's bounds serve only to rule out areas."""

    def claimed_bounds(self) -> Box:
        return Box(*self.header.mins[:2], *self.header.maxs[:2])

    def pieces(self, selection: Selection) -> list[Piece]:
        if not self.count or (selection.area and self._lies_outside(selection)):
            return []
        if self._chunks is None:
            return [Piece(at, min(at + BATCH_POINTS, self.count)) for at in range(0, self.count, BATCH_POINTS)]
        points, starts = self._chunks
        wanted = np.diff(points) > 0
        if selection.area and copc.HIERARCHY in (octree := self.records_of(copc.USER)):
            wanted &= copc.wanted_chunks(octree.get(copc.INFO, b""), octree[copc.HIERARCHY], starts[:-1], selection)
        pieces: list[Piece] = []
        for start, stop in zip(points[:-1][wanted].tolist(), points[1:][wanted].tolist(), strict=True):
            if pieces and pieces[-1].stop == start and stop - pieces[-1].start <= BATCH_POINTS:
                start = pieces.pop().start
            pieces.append(Piece(start, stop))
        return pieces

    def part(self, piece: Piece) -> "LasFile":
        part = copy.copy(self)
        part.header = self.header  # A copy leaves it out, as a pickle does, and would parse it again.
        if self._chunks is not None and piece.stop is not None:
            part._chunks = self._table_of(piece.start, piece.stop).copy()
        return part

    def batches(self, piece: Piece, colours: bool = True) -> Iterator[Batch]:
        colours &= self.coloured
        if not colours and (batch := self._essentials(piece)) is not None:
            yield batch
            return
        for points in self.records(piece, _GRIDDED_LAYERS | Layers.RGB if colours else _GRIDDED_LAYERS):
            number = np.asarray(points.return_number)
            x, y, z = coordinates(points)
            yield Batch(
                x,
                y,
                z,
                classes=np.ascontiguousarray(points.classification),
                withheld=np.asarray(points.withheld).astype(bool),
                last=is_last_return(number, np.asarray(points.number_of_returns)),
                first=number <= 1,
                colour=np.column_stack([points.red, points.green, points.blue]) if colours else None,
            )

    def records(self, piece: Piece, layers: Layers | None = None) -> Iterator[laspy.ScaleAwarePointRecord]:
        """The points as stored, with all their attributes unless `layers` names fewer."""
        header, stop = self.header, self.count if piece.stop is None else piece.stop
        is_laz = self._chunks is not None
        needs_channel_0 = is_laz and layers != _GRIDDED_LAYERS and laz.differs_by_channel(self._compression)
        with self.reading() as stream:
            if self._chunks is None:
                stream.seek(header.offset_to_point_data + piece.start * header.point_format.size)
            else:
                decoder = laz.RunDecoder(
                    *self._chunks_of(stream, piece.start, stop), self._compression, layers or Layers.all()
                )
            for start in range(piece.start, stop, BATCH_POINTS):
                data = np.empty(min(BATCH_POINTS, stop - start) * header.point_format.size, np.uint8)
                if self._chunks is not None:
                    decoder.decode_into(data)
                elif stream.readinto(data) < len(data):
                    raise self._damaged("it ends within its points")
                points = data.view(header.point_format.dtype())
                records = laspy.ScaleAwarePointRecord(points, header.point_format, header.scales, header.offsets)
                if needs_channel_0 and np.any(records.scanner_channel):
                    raise self._undecodable("it has several scanner channels in version 4 of LAZ's items")
                yield records

    def _table_of(self, start: int, stop: int) -> np.ndarray:
        assert self._chunks is not None
        first, last = np.searchsorted(self._chunks[0], start, "right") - 1, np.searchsorted(self._chunks[0], stop)
        return self._chunks[:, first : last + 1]

    def _chunks_of(self, stream: IO[bytes], start: int, stop: int) -> tuple[bytes, list[laz.Chunk]]:
        points, starts = self._table_of(start, stop)
        chunks = list(zip(np.diff(points).tolist(), np.diff(starts).tolist(), strict=True))
        return read_between(stream, int(starts[0]), int(starts[-1])), chunks

    def _essentials(self, piece: Piece) -> Batch | None:
        """A piece of whole chunks as one batch, where the point format allows the short way."""
        if self._chunks is None or self.count < _WORTH_COMPILING or self.header.point_format.id > 3 or IS_INTERPRETED:
            return None
        if piece.stop is None or piece.stop not in self._chunks[0] or piece.stop - piece.start > BATCH_POINTS:
            return None
        with self.reading() as stream:
            chunks = self._chunks_of(stream, piece.start, piece.stop)
        if (decoded := laz.decode_essentials(*chunks, self._compression)) is None:
            return None
        (returns, classes), number = decoded[1].T, decoded[1][:, 0] & 7
        x, y, z = _scaled(decoded[0].T, self.header.scales, self.header.offsets)
        return Batch(x, y, z, classes & 31, classes >= 128, is_last_return(number, returns >> 3 & 7), number <= 1)

    def _lies_outside(self, selection: Selection) -> bool:
        claimed = Box(*self.header.mins[:2], *self.header.maxs[:2]).grown(*np.abs(self.header.scales[:2]))
        if selection.meets(*claimed):
            return False
        (witnesses,) = self.batches(Piece(0, min(self.count, _WITNESSES, BATCH_POINTS)), colours=False)
        return bool(claimed.holds(witnesses.x, witnesses.y).all())


def coordinates(points: laspy.ScaleAwarePointRecord) -> Iterator[np.ndarray]:
    return _scaled([points.array[name] for name in "XYZ"], points.scales, points.offsets)


def _scaled(axes: Iterable[np.ndarray], scales: np.ndarray, offsets: np.ndarray) -> Iterator[np.ndarray]:
    for stored, scale, offset in zip(axes, scales, offsets, strict=True):
        values = stored * scale
        values += offset
        yield values
