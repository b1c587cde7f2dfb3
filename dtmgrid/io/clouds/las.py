"""LAS, LAZ and COPC files."""

import io
import struct
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any, NamedTuple

import laspy
import lazrs
import numpy as np
from laspy import DecompressionSelection as Layers

from dtmgrid.errors import DtmgridError, DtmgridWarning, InputError
from dtmgrid.io.clouds import copc, laz
from dtmgrid.io.clouds.addresses import CloudPath
from dtmgrid.io.clouds.batch import BATCH_POINTS, Batch, CloudFile, Georeference, Piece, is_last_return
from dtmgrid.io.clouds.box import Box
from dtmgrid.io.clouds.las_crs import PROJECTION, read_georeference
from dtmgrid.io.clouds.selection import Selection

WAVEFORMS = "LASF_Spec", 65535

# Point formats 6-10 are compressed in layers, and those not asked for are skipped.
_GRIDDED_LAYERS = Layers.XY_RETURNS_CHANNEL | Layers.Z | Layers.CLASSIFICATION | Layers.FLAGS
_VLR_HEADER_BYTES = 54
_EVLR_HEADER = struct.Struct("<2x16sHQ32x")
_WORTH_COMPILING = 2_000_000
"""Smaller files are left to lazrs, so that a first, small run doesn't wait for our own decoder to compile."""
_WITNESSES = 100
"""A header's bounds are believed if they hold this many of the first points."""


class LateRecord(NamedTuple):
    """A record after the points, which may be far too large to load."""

    user_id: str
    record_id: int
    start: int
    stop: int
    """In bytes of the file, with the record's own header."""


class LasFile(CloudFile):
    """A LAS file of any version and point format. Its header's count is checked, and its bounds only rule out areas."""

    count: int

    def __init__(self, path: CloudPath) -> None:
        super().__init__(path)
        self._size = path.stat().st_size
        with self.reading() as stream:
            self._header_bytes = self._read_header(stream)
            self.late_records = list(self._find_late_records(stream))
            self._chunks = self._chunk_table(stream) if self.header.are_points_compressed else None
            self.count = self._stored_count() if self._chunks is None else self.header.point_count
        scaling = np.array([self.header.scales, self.header.offsets])
        if not ((np.abs(scaling) < 1e12).all() and scaling[0].all()):
            raise self._damaged(f"its header's scales are {scaling[0].tolist()} and its offsets {scaling[1].tolist()}")
        self.coloured = "red" in self.header.point_format.dimension_names

    @cached_property
    def header(self) -> laspy.LasHeader:
        return laspy.LasHeader.read_from(io.BytesIO(self._header_bytes))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "header"}

    def georeference(self) -> Georeference:
        return read_georeference(self.records_of(PROJECTION), self.header.global_encoding.wkt, self.path)

    def records_of(self, user_id: str) -> dict[int, bytes]:
        """The contents of one user's records, before or after the points, by their numbers."""
        with self.reading() as stream:
            found = {record.record_id: data for record, data in self._early_records() if record.user_id == user_id}
            for late in self.late_records:
                if late.user_id == user_id:
                    found[late.record_id] = _read(stream, late.start + _EVLR_HEADER.size, late.stop)
        return found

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
        with self.reading() as stream:
            if self._chunks is None:
                stream.seek(header.offset_to_point_data + piece.start * header.point_format.size)
            else:
                decoder = laz.decoder(
                    *self._chunks_of(stream, piece.start, stop), self._compression, layers or Layers.all()
                )
            for start in range(piece.start, stop, BATCH_POINTS):
                data = np.empty(min(BATCH_POINTS, stop - start) * header.point_format.size, np.uint8)
                if self._chunks is not None:
                    decoder.decompress_many(data)
                elif stream.readinto(data) < len(data):
                    raise self._damaged("it ends within its points")
                points = data.view(header.point_format.dtype())
                yield laspy.ScaleAwarePointRecord(points, header.point_format, header.scales, header.offsets)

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
                raise self._damaged(" ".join(str(error).split()) or type(error).__name__) from error

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path} is truncated or damaged ({cause}): copy or export it again")

    def _read_header(self, stream: IO[bytes]) -> bytes:
        head = stream.read(227)
        if len(head) < 227:
            raise self._damaged("it ends within its header")
        # laspy would try to read as many records as a damaged header claims.
        points_start, vlrs = struct.unpack_from("<II", head, 96)
        if not len(head) + vlrs * _VLR_HEADER_BYTES <= points_start <= self._size:
            raise self._damaged("it ends before its points begin")
        return head + stream.read(points_start - len(head))

    def _early_records(self) -> Iterator[tuple[laspy.VLR, bytes]]:
        """As stored: laspy would drop what it doesn't expect in the records that it knows."""
        (at,) = struct.unpack_from("<H", self._header_bytes, 94)
        for _ in range(struct.unpack_from("<I", self._header_bytes, 100)[0]):
            user, number, size = struct.unpack_from("<2x16sHH", self._header_bytes, at)
            at += _VLR_HEADER_BYTES + size
            yield laspy.VLR(_text(user), number), self._header_bytes[at - size : at]

    def _find_late_records(self, stream: IO[bytes]) -> Iterator[LateRecord]:
        header, start = self.header, self.header.start_of_first_evlr
        for _ in range(header.number_of_evlrs):
            if not (record := self._late_record(stream, start)):
                raise self._damaged("it ends before its last records")
            yield record
            start = record.stop
        if not header.number_of_evlrs:  # LAS 1.3 has no list of such records, only a pointer to the waveforms
            record = self._late_record(stream, header.start_of_waveform_data_packet_record)
            if record and record.record_id == WAVEFORMS[1]:
                yield record._replace(user_id=WAVEFORMS[0])

    def _late_record(self, stream: IO[bytes], start: int) -> LateRecord | None:
        if not self.header.offset_to_point_data <= start <= self._size - _EVLR_HEADER.size:
            return None
        user, number, size = _EVLR_HEADER.unpack(_read(stream, start, start + _EVLR_HEADER.size))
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
            raise self._damaged(f"its header claims {header.point_count:,} points and it holds {stored:,}")
        if stored == header.point_count or (spare and header.point_count):
            return header.point_count
        message = f"{self.path} holds {stored:,} points and its header claims {header.point_count:,}: reading them all"
        warnings.warn(message, DtmgridWarning, stacklevel=2)
        return stored

    @property
    def _compression(self) -> bytes:
        return self.header.vlrs.get("LasZipVlr")[0].record_data

    def _chunk_table(self, stream: IO[bytes]) -> np.ndarray:
        """The point and the byte at which each chunk starts, and the last ends, if they bear out the header's count."""
        claimed, start = self.header.point_count, self.header.offset_to_point_data
        (table,) = laz.TABLE_POINTER.unpack(_read(stream, start, start + 8))
        if table == -1:  # a writer that couldn't seek left the position at the end
            (table,) = laz.TABLE_POINTER.unpack(_read(stream, self._size - 8, self._size))
        if (
            not start < table <= self._size - 8
            or struct.unpack("<4xI", _read(stream, table, table + 8))[0] > self._size
        ):
            raise self._damaged("its table of compressed chunks is missing")
        layout = lazrs.LazVlr(self._compression)
        if layout.item_size() != self.header.point_format.size:
            raise self._damaged("its points are not of the format that its header claims")
        stream.seek(table)
        sizes = lazrs.read_chunk_table_only(stream, layout)
        fixed = 0 if layout.uses_variable_size_chunks() else layout.chunk_size()
        chunks = [((fixed or points) if size >= layout.item_size() else 0, size) for points, size in sizes]
        most, end = sum(points for points, _ in chunks), start + 8 + sum(size for _, size in chunks)
        if not most - max(fixed - 1, 0) <= claimed <= most or end > self._size:
            raise self._damaged(f"its header claims {claimed:,} points, unlike its table of compressed chunks")
        points, starts = np.cumsum([(0, start + 8), *chunks], axis=0).T
        return np.stack([np.minimum(points, claimed), starts])

    def _chunks_of(self, stream: IO[bytes], start: int, stop: int) -> tuple[bytes, list[laz.Chunk]]:
        assert self._chunks is not None
        first, last = np.searchsorted(self._chunks[0], start, "right") - 1, np.searchsorted(self._chunks[0], stop)
        points, starts = self._chunks[:, first : last + 1]
        chunks = list(zip(np.diff(points).tolist(), np.diff(starts).tolist(), strict=True))
        return _read(stream, int(starts[0]), int(starts[-1])), chunks

    def _essentials(self, piece: Piece) -> Batch | None:
        """A piece of whole chunks as one batch, where the point format allows the short way."""
        if self._chunks is None or self.count < _WORTH_COMPILING or self.header.point_format.id > 3:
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


def _read(stream: IO[bytes], start: int, stop: int) -> bytes:
    stream.seek(start)
    return stream.read(stop - start)


def _text(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode(errors="replace")
