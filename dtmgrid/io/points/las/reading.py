"""LAS, LAZ and COPC files."""

import copy
import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise
from typing import IO, Any, NamedTuple

import laspy
import lazrs
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.errors import DtmgridError, InputError, warn
from dtmgrid.io.points.batch import BATCH_POINTS, Batch, Box, CloudFile, Georeference, Piece, Selection, pulse_ends
from dtmgrid.io.points.las import laz
from dtmgrid.io.points.las.georeference import PROJECTION, read_georeference
from dtmgrid.storage.addresses import AnyPath

WAVEFORMS, EXTRA_BYTES = ("LASF_Spec", 65535), ("LASF_Spec", 4)

_VLR_HEADER_BYTES, _DESCRIPTOR_BYTES = 54, 192
_EVLR_HEADER = struct.Struct("<2x16sHQ32x")

# Point formats 6-10 are compressed in layers, and those not asked for are skipped.
_GRIDDED_LAYERS = Layers.XY_RETURNS_CHANNEL | Layers.Z | Layers.CLASSIFICATION | Layers.FLAGS
_PIECE_BATCHES = 4  # Of a LAZ file, decoded at once. More keeps more cores busy, and takes more memory.
_SAMPLE_POINTS = 100  # The first of a file, which its header's bounds must hold to be believed.
_SAMPLE_STEP = 16  # Between the points of a chunk that are checked against those bounds.

COPC, _COPC_INFO, _COPC_HIERARCHY = "copc", 1, 1000

_CUBE = struct.Struct("<4d")
_NODE = np.dtype([("level", "<i4"), ("xyz", "<i4", 3), ("start", "<u8"), ("size", "<i4"), ("points", "<i4")])


class LateRecord(NamedTuple):
    """A record after the points, which may be far too large to load."""

    user_id: str
    record_id: int
    start: int
    stop: int
    """In bytes of the file, with the record's own header."""


class LasFile(CloudFile):
    """Of any version and point format. A count that the file doesn't bear out is refused before any point is read."""

    count: int

    def __init__(self, path: AnyPath) -> None:
        super().__init__(path)
        self._size = path.stat().st_size
        with self.reading() as stream:
            self._header_bytes = self._read_header(stream)
            self._points_start = len(self._header_bytes)
            self.late_records = list(self._find_late_records(stream))
            self._join_extra_bytes(stream)
            self._chunks = self._chunk_table(stream) if self.header.are_points_compressed else None
            self.count = self._stored_count() if self._chunks is None else self.header.point_count
        scaling = np.array([self.header.scales, self.header.offsets])
        if not ((np.abs(scaling) < 1e12).all() and scaling[0].all()):
            raise self.damaged(f"its header's scales are {scaling[0].tolist()} and its offsets {scaling[1].tolist()}")
        self.coloured = "red" in self.header.point_format.dimension_names
        self.is_octree |= any(record.user_id == COPC for record in self.header.vlrs)

    @property
    def header(self) -> laspy.LasHeader:
        """Shared with other openings of the file, so it must not be changed."""
        return _parsed(self._header_bytes, self._points_start)

    def georeference(self) -> Georeference:
        return read_georeference(self.records_of(PROJECTION), self.header, self.path)

    def records_of(self, user_id: str) -> dict[int, bytes]:
        """The contents of one user's records, before or after the points, by their numbers."""
        with self.reading() as stream:
            found = {key[1]: whole[_VLR_HEADER_BYTES:] for key, whole in self._early_records() if key[0] == user_id}
            for late in self.late_records:
                if late.user_id == user_id:
                    found[late.record_id] = _read_between(stream, late.start + _EVLR_HEADER.size, late.stop)
        return found

    @contextmanager
    def reading(self) -> Iterator[Any]:
        """The file's bytes. Whatever goes wrong within is put down to damage."""
        with self.open() as stream:
            try:
                yield stream
            except DtmgridError:
                raise
            except BaseException as error:
                # A panic in the decoder is no Exception.
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                    raise
                raise self.damaged(" ".join(str(error).split()) or type(error).__name__) from error

    def _undecodable(self, cause: str) -> InputError:
        return InputError(f"dtmgrid can't decode {self.path}, since {cause}: decompress it to .las with laszip or PDAL")

    def _read_header(self, stream: IO[bytes]) -> bytes:
        head = stream.read(227)
        if len(head) < 227:
            raise self.damaged("it ends within its header")
        # laspy would try to read as many records as a damaged header claims.
        points_start, vlrs = struct.unpack_from("<II", head, 96)
        if not len(head) + vlrs * _VLR_HEADER_BYTES <= points_start <= self._size:
            raise self.damaged("it ends before its points begin")
        return head + stream.read(points_start - len(head))

    def _early_records(self) -> Iterator[tuple[tuple[str, int], bytes]]:
        """Each one's user and number, and its bytes: laspy would drop what it doesn't expect in those that it knows."""
        at, _, count = struct.unpack_from("<HII", self._header_bytes, 94)
        for _ in range(count):
            user, number, size = struct.unpack_from("<2x16sHH", self._header_bytes, at)
            yield (_text(user), number), self._header_bytes[at : at + _VLR_HEADER_BYTES + size]
            at += _VLR_HEADER_BYTES + size

    def _join_extra_bytes(self, stream: IO[bytes]) -> None:
        """Extra bytes may be described in several records, or after the points. laspy reads only the first before."""
        early, late = [*self._early_records()], [record for record in self.late_records if record[:2] == EXTRA_BYTES]
        described = [whole[_VLR_HEADER_BYTES:] for key, whole in early if key == EXTRA_BYTES]
        if len(described) < 2 and not late:
            return
        described += [_read_between(stream, record.start + _EVLR_HEADER.size, record.stop) for record in late]
        joined = b"".join(dict.fromkeys(described))  # Some writers put the same record in both places.
        if len(joined) >= 2**16 or len(joined) % _DESCRIPTOR_BYTES:
            return
        head = bytearray(self._header_bytes[: struct.unpack_from("<H", self._header_bytes, 94)[0]])
        kept = [whole for key, whole in early if key != EXTRA_BYTES]
        kept.append(struct.pack("<2x16sHH32x", EXTRA_BYTES[0].encode(), EXTRA_BYTES[1], len(joined)) + joined)
        struct.pack_into("<II", head, 96, len(head) + sum(map(len, kept)), len(kept))
        self._header_bytes = b"".join([head, *kept])
        self.late_records = [record for record in self.late_records if record not in late]

    def _find_late_records(self, stream: IO[bytes]) -> Iterator[LateRecord]:
        header, start = self.header, self.header.start_of_first_evlr
        for _ in range(header.number_of_evlrs):
            if not (record := self._late_record(stream, start)):
                raise self.damaged("it ends before its last records")
            yield record
            start = record.stop
        if not header.number_of_evlrs:  # LAS 1.3 has no list of such records, only a pointer to the waveforms
            record = self._late_record(stream, header.start_of_waveform_data_packet_record)
            if record and record.record_id == WAVEFORMS[1]:
                yield record._replace(user_id=WAVEFORMS[0])

    def _late_record(self, stream: IO[bytes], start: int) -> LateRecord | None:
        if not self.header.offset_to_point_data <= start <= self._size - _EVLR_HEADER.size:
            return None
        user, number, size = _EVLR_HEADER.unpack(_read_between(stream, start, start + _EVLR_HEADER.size))
        stop = start + _EVLR_HEADER.size + size
        return LateRecord(_text(user), number, start, stop) if stop <= self._size else None

    def _stored_count(self) -> int:
        header = self.header
        claimed_end = header.offset_to_point_data + header.point_count * header.point_format.size
        after = [self._size, *(record.start for record in self.late_records)]
        if header.start_of_waveform_data_packet_record >= max(claimed_end, 1):
            after.append(header.start_of_waveform_data_packet_record)
        stored, spare = divmod(min(after) - header.offset_to_point_data, header.point_format.size)
        if stored < header.point_count:
            raise self.damaged(f"its header claims {header.point_count:,} points and it holds {stored:,}")
        if stored == header.point_count or (spare and header.point_count):
            return header.point_count
        warn(f"{self.path} holds {stored:,} points and its header claims {header.point_count:,}: reading them all")
        return stored

    @property
    def _compression(self) -> bytes:
        return self.header.vlrs.get("LasZipVlr")[0].record_data

    def _chunk_table(self, stream: IO[bytes]) -> np.ndarray:
        """The point and the byte at which each chunk starts, and the last ends, if they bear out the header's count."""
        claimed, start = self.header.point_count, self.header.offset_to_point_data
        if cause := laz.unsupported(self._compression):
            raise self._undecodable(cause)
        (table,) = laz.TABLE_POINTER.unpack(_read_between(stream, start, start + 8))
        if table == -1:  # a writer that couldn't seek left the position at the end
            (table,) = laz.TABLE_POINTER.unpack(_read_between(stream, self._size - 8, self._size))
        is_within = start < table <= self._size - 8
        if not is_within or struct.unpack("<4xI", _read_between(stream, table, table + 8))[0] > self._size:
            raise self.damaged("its table of compressed chunks is missing")
        layout = lazrs.LazVlr(self._compression)
        if layout.item_size() != self.header.point_format.size:
            raise self.damaged("its points are not of the format that its header claims")
        stream.seek(table)
        sizes = lazrs.read_chunk_table_only(stream, layout)
        fixed = 0 if layout.uses_variable_size_chunks() else layout.chunk_size()
        chunks = [((fixed or points) if size >= layout.item_size() else 0, size) for points, size in sizes]
        most, end = sum(points for points, _ in chunks), start + 8 + sum(size for _, size in chunks)
        if not most - max(fixed - 1, 0) <= claimed <= most or end > self._size:
            raise self.damaged(f"its header claims {claimed:,} points, unlike its table of compressed chunks")
        points, starts = np.cumsum([(0, start + 8), *chunks], axis=0).T
        return np.stack([np.minimum(points, claimed), starts])

    def claimed_bounds(self) -> Box:
        return Box(*self.header.mins[:2], *self.header.maxs[:2])

    def pieces(self, selection: Selection) -> list[Piece]:
        if not self.count or (selection.area and self._lies_outside(selection)):
            return []
        if self._chunks is None:
            return [Piece(at, min(at + BATCH_POINTS, self.count)) for at in range(0, self.count, BATCH_POINTS)]
        points, starts = self._chunks
        wanted = np.diff(points) > 0
        if selection.area and _COPC_HIERARCHY in (octree := self.records_of(COPC)):
            wanted &= _wanted_chunks(octree.get(_COPC_INFO, b""), octree[_COPC_HIERARCHY], starts[:-1], selection)
        pieces: list[Piece] = []
        for start, stop in zip(points[:-1][wanted].tolist(), points[1:][wanted].tolist(), strict=True):
            if pieces and pieces[-1].stop == start and stop - pieces[-1].start <= _PIECE_BATCHES * BATCH_POINTS:
                start = pieces.pop().start
            pieces.append(Piece(start, stop))
        return pieces

    def part(self, piece: Piece) -> "LasFile":
        part = copy.copy(self)
        if self._chunks is not None and piece.stop is not None:
            part._chunks = self._table_of(piece.start, piece.stop).copy()
        return part

    def batches(self, piece: Piece, colours: bool = True) -> Iterator[Batch]:
        colours &= self.coloured
        for points in self.records(piece, _GRIDDED_LAYERS | Layers.RGB if colours else _GRIDDED_LAYERS):
            (x, y, z), scaling = coordinates(points), (*points.scales[:2], *points.offsets[:2])
            classes, withheld = np.ascontiguousarray(points.classification), np.asarray(points.withheld).astype(bool)
            last, first = pulse_ends(np.asarray(points.return_number), np.asarray(points.number_of_returns))
            colour = np.column_stack([points.red, points.green, points.blue]) if colours else None
            yield Batch(x, y, z, classes, withheld, last, first, colour, scaling)

    def records(self, piece: Piece, layers: Layers | None = None) -> Iterator[laspy.ScaleAwarePointRecord]:
        """The points as stored, with all their attributes unless `layers` names fewer."""
        header, stop = self.header, self.count if piece.stop is None else piece.stop
        with self.reading() as stream:
            if self._chunks is None:
                start, size = header.offset_to_point_data, header.point_format.size
                points = np.empty(stop - piece.start, header.point_format.dtype())
                stream.seek(start + piece.start * size)
                if stream.readinto(points.view(np.uint8)) < points.nbytes:
                    raise self.damaged("it ends within its points")
            else:
                points = self._decoded(stream, piece.start, stop, layers)
        for start in range(0, len(points), BATCH_POINTS):
            batch = points[start : start + BATCH_POINTS]
            yield laspy.ScaleAwarePointRecord(batch, header.point_format, header.scales, header.offsets)

    def _decoded(self, stream: IO[bytes], start: int, stop: int, layers: Layers | None) -> np.ndarray:
        """From the start of a chunk. All layers are wanted only for a copy, once a first reading has sought damage."""
        table, description = self._table_of(start, stop), self._compression
        data, is_whole = _read_between(stream, *table[1, [0, -1]].tolist()), stop == table[0, -1]
        table = np.stack([np.minimum(table[0], stop), table[1]]) - table[:, :1]
        chunks = [(points, size) for points, size in np.diff(table).T.tolist()]
        points = laz.decode(data, chunks, description, layers or Layers.all()).view(self.header.point_format.dtype())
        # The test is slow. After damage a chunk's points wander off, and a count that is too low cuts the last chunk.
        is_count_sure = self.is_octree or self.header.number_of_points_by_return.sum() == self.count
        for (first, begin), (last, end) in pairwise(table.T.tolist() if is_whole and layers else ()):
            may_be_cut = start + last == self.count and not is_count_sure
            is_suspect = may_be_cut or not self._within_bounds(points[first:last][::-_SAMPLE_STEP])
            if is_suspect and laz.has_unused_bytes(data[begin:end], last - first, description):
                raise self.damaged("a compressed chunk doesn't end where it should")
        needs_channel_0 = layers != _GRIDDED_LAYERS and laz.differs_by_channel(description)
        if needs_channel_0 and np.any(laspy.PackedPointRecord(points, self.header.point_format).scanner_channel):
            raise self._undecodable("it has several scanner channels in version 4 of LAZ's items")
        return points

    def _within_bounds(self, points: np.ndarray) -> bool:
        header, step = self.header, abs(self.header.scales)
        xyz = np.column_stack([points[axis] for axis in "XYZ"]) * header.scales + header.offsets
        return bool(((xyz >= header.mins - step) & (xyz <= header.maxs + step)).all())

    def _table_of(self, start: int, stop: int) -> np.ndarray:
        assert self._chunks is not None
        first, last = np.searchsorted(self._chunks[0], start, "right") - 1, np.searchsorted(self._chunks[0], stop)
        return self._chunks[:, first : last + 1]

    def _lies_outside(self, selection: Selection) -> bool:
        claimed = self.claimed_bounds().grown(*np.abs(self.header.scales[:2]))
        if selection.meets(*claimed):
            return False
        (sample,) = self.batches(Piece(0, min(self.count, _SAMPLE_POINTS, BATCH_POINTS)), colours=False)
        return bool(claimed.holds(sample.x, sample.y).all())


@lru_cache(maxsize=4096)
def _parsed(head: bytes, points_start: int) -> laspy.LasHeader:
    """Remembered, since this is most of what it takes to open a small tile."""
    header = laspy.LasHeader.read_from(io.BytesIO(head))
    header.offset_to_point_data = points_start
    return header


def coordinates(points: laspy.ScaleAwarePointRecord) -> Iterator[np.ndarray]:
    for axis, scale, offset in zip("XYZ", points.scales, points.offsets, strict=True):
        values = points.array[axis] * scale
        values += offset
        yield values


def _wanted_chunks(info: bytes, hierarchy: bytes, starts: np.ndarray, selection: Selection) -> np.ndarray:
    """Whether each of the COPC chunks that start at these bytes is wanted. One that the octree omits is."""
    if len(info) < _CUBE.size:
        return np.ones(len(starts), bool)
    x, y, _, half = _CUBE.unpack_from(info)
    # The pages of the hierarchy are all lists of nodes, so there is no need to follow the links between them.
    nodes = np.frombuffer(hierarchy, _NODE, len(hierarchy) // _NODE.itemsize)
    nodes = nodes[(nodes["points"] > 0) & (nodes["level"] >= 0)]
    side = np.ldexp(2 * half, -nodes["level"])
    west, south = x - half + side * nodes["xyz"][:, 0], y - half + side * nodes["xyz"][:, 1]
    elsewhere = ~selection.meets(west, south, west + side, south + side) & (side > 0)
    return ~np.isin(starts, nodes["start"][elsewhere].astype(np.int64))


def _read_between(stream: IO[bytes], start: int, stop: int) -> bytes:
    stream.seek(start)
    return stream.read(stop - start)


def _text(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode(errors="replace")
