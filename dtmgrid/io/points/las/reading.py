"""LAS, LAZ and COPC files."""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import IO

import laspy
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.io.points.batch import BATCH_POINTS, Batch, Piece, is_last_return
from dtmgrid.io.points.box import Box
from dtmgrid.io.points.las import copc, laz
from dtmgrid.io.points.las.structure import LasStructure, read_between
from dtmgrid.io.points.selection import Selection

# Point formats 6-10 are compressed in layers, and those not asked for are skipped.
_GRIDDED_LAYERS = Layers.XY_RETURNS_CHANNEL | Layers.Z | Layers.CLASSIFICATION | Layers.FLAGS
_PIECE_BATCHES = 4  # Of a LAZ file, decoded at once. More keeps more cores busy, and takes more memory.
_SAMPLE_POINTS = 100  # The first of a file, which its header's bounds must hold to be believed.
_SAMPLE_STEP = 16  # Between the points of a chunk that are checked against those bounds.


class LasFile(LasStructure):
    """A LAS file of any version and point format. Its header's bounds serve only to rule out areas."""

    @property
    def is_octree(self) -> bool:  # type: ignore[override]
        return any(record.user_id == copc.USER for record in self.header.vlrs)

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
            if pieces and pieces[-1].stop == start and stop - pieces[-1].start <= _PIECE_BATCHES * BATCH_POINTS:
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
                scaling=(*points.scales[:2], *points.offsets[:2]),
            )

    def records(self, piece: Piece, layers: Layers | None = None) -> Iterator[laspy.ScaleAwarePointRecord]:
        """The points as stored, with all their attributes unless `layers` names fewer."""
        header, stop = self.header, self.count if piece.stop is None else piece.stop
        with self.reading() as stream:
            if self._chunks is None:
                start, size = header.offset_to_point_data, header.point_format.size
                points = np.empty(stop - piece.start, header.point_format.dtype())
                stream.seek(start + piece.start * size)
                if stream.readinto(points.view(np.uint8)) < points.nbytes:
                    raise self._damaged("it ends within its points")
            else:
                points = self._decoded(stream, piece.start, stop, layers or Layers.all())
        for start in range(0, stop - piece.start, BATCH_POINTS):
            batch = points[start : min(start + BATCH_POINTS, stop - piece.start)]
            yield laspy.ScaleAwarePointRecord(batch, header.point_format, header.scales, header.offsets)

    def _decoded(self, stream: IO[bytes], start: int, stop: int, layers: Layers) -> np.ndarray:
        """The whole chunks that hold these points."""
        table, description = self._table_of(start, stop), self._compression
        data, table = read_between(stream, *table[1, [0, -1]].tolist()), table - table[:, :1]
        chunks = [(points, size) for points, size in np.diff(table).T.tolist()]
        points = laz.decode(data, chunks, description, layers).view(self.header.point_format.dtype())
        # After damage, a chunk's points wander off. The header's bounds may be wrong instead, so a slow test decides.
        for (first, begin), (last, end) in pairwise(table.T.tolist()):
            is_suspect = not self._within_bounds(points[first:last][::-_SAMPLE_STEP])
            if is_suspect and laz.has_unused_bytes(data[begin:end], last - first, description):
                raise self._damaged("a compressed chunk doesn't end where it should")
        needs_channel_0 = layers != _GRIDDED_LAYERS and laz.differs_by_channel(description)
        if needs_channel_0 and np.any(laspy.PackedPointRecord(points, self.header.point_format).scanner_channel):
            raise self._undecodable("it has several scanner channels in version 4 of LAZ's items")
        return points

    def _within_bounds(self, points: np.ndarray) -> bool:
        header = self.header
        xyz, step = (
            np.column_stack([points[axis] for axis in "XYZ"]) * header.scales + header.offsets,
            abs(header.scales),
        )
        return bool(((xyz >= header.mins - step) & (xyz <= header.maxs + step)).all())

    def _table_of(self, start: int, stop: int) -> np.ndarray:
        assert self._chunks is not None
        first, last = np.searchsorted(self._chunks[0], start, "right") - 1, np.searchsorted(self._chunks[0], stop)
        return self._chunks[:, first : last + 1]

    def _lies_outside(self, selection: Selection) -> bool:
        claimed = Box(*self.header.mins[:2], *self.header.maxs[:2]).grown(*np.abs(self.header.scales[:2]))
        if selection.meets(*claimed):
            return False
        (sample,) = self.batches(Piece(0, min(self.count, _SAMPLE_POINTS, BATCH_POINTS)), colours=False)
        return bool(claimed.holds(sample.x, sample.y).all())


def coordinates(points: laspy.ScaleAwarePointRecord) -> Iterator[np.ndarray]:
    for axis, scale, offset in zip("XYZ", points.scales, points.offsets, strict=True):
        values = points.array[axis] * scale
        values += offset
        yield values
