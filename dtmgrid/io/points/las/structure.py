"""Where a LAS or LAZ file keeps its header, records and points, checked against the file's size."""

import io
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import IO, Any, NamedTuple

import laspy
import lazrs
import numpy as np

from dtmgrid.errors import DtmgridError, DtmgridWarning, InputError
from dtmgrid.io.points.batch import CloudFile, Georeference
from dtmgrid.io.points.las import laz
from dtmgrid.io.points.las.crs_records import PROJECTION, read_georeference
from dtmgrid.storage.addresses import AnyPath

WAVEFORMS, EXTRA_BYTES = ("LASF_Spec", 65535), ("LASF_Spec", 4)

_VLR_HEADER_BYTES, _DESCRIPTOR_BYTES = 54, 192
_EVLR_HEADER = struct.Struct("<2x16sHQ32x")


class LateRecord(NamedTuple):
    """A record after the points, which may be far too large to load."""

    user_id: str
    record_id: int
    start: int
    stop: int
    """In bytes of the file, with the record's own header."""


class LasStructure(CloudFile):
    """A count that the file doesn't bear out is refused, before any point is read."""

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
            raise self._damaged(f"its header's scales are {scaling[0].tolist()} and its offsets {scaling[1].tolist()}")
        self.coloured = "red" in self.header.point_format.dimension_names

    @cached_property
    def header(self) -> laspy.LasHeader:
        header = laspy.LasHeader.read_from(io.BytesIO(self._header_bytes))
        header.offset_to_point_data = self._points_start
        return header

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "header"}

    def georeference(self) -> Georeference:
        return read_georeference(self.records_of(PROJECTION), self.header, self.path)

    def records_of(self, user_id: str) -> dict[int, bytes]:
        """The contents of one user's records, before or after the points, by their numbers."""
        with self.reading() as stream:
            found = {record.record_id: data for record, data in self._early_records() if record.user_id == user_id}
            for late in self.late_records:
                if late.user_id == user_id:
                    found[late.record_id] = read_between(stream, late.start + _EVLR_HEADER.size, late.stop)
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
                raise self._damaged(" ".join(str(error).split()) or type(error).__name__) from error

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path} is truncated or damaged ({cause}): copy or export it again")

    def _undecodable(self, cause: str) -> InputError:
        return InputError(f"dtmgrid can't decode {self.path}, since {cause}: decompress it to .las with laszip or PDAL")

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

    def _join_extra_bytes(self, stream: IO[bytes]) -> None:
        """Extra bytes may be described in several records, or after the points. laspy reads only the first before."""
        early, late = [*self._early_records()], [record for record in self.late_records if record[:2] == EXTRA_BYTES]
        described = [data for record, data in early if (record.user_id, record.record_id) == EXTRA_BYTES]
        if len(described) < 2 and not late:
            return
        described += [read_between(stream, record.start + _EVLR_HEADER.size, record.stop) for record in late]
        joined = b"".join(dict.fromkeys(described))  # Some writers put the same record in both places.
        if len(joined) >= 2**16 or len(joined) % _DESCRIPTOR_BYTES:
            return
        (at,) = struct.unpack_from("<H", self._header_bytes, 94)
        head, kept = bytearray(self._header_bytes[:at]), []
        for record, data in early:
            end = at + _VLR_HEADER_BYTES + len(data)
            kept += [self._header_bytes[at:end]] * ((record.user_id, record.record_id) != EXTRA_BYTES)
            at = end
        kept.append(struct.pack("<2x16sHH32x", EXTRA_BYTES[0].encode(), EXTRA_BYTES[1], len(joined)) + joined)
        struct.pack_into("<II", head, 96, len(head) + sum(map(len, kept)), len(kept))
        self._header_bytes = b"".join([head, *kept])
        self.late_records = [record for record in self.late_records if record not in late]
        del self.header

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
        user, number, size = _EVLR_HEADER.unpack(read_between(stream, start, start + _EVLR_HEADER.size))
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
        if cause := laz.unsupported(self._compression):
            raise self._undecodable(cause)
        (table,) = laz.TABLE_POINTER.unpack(read_between(stream, start, start + 8))
        if table == -1:  # a writer that couldn't seek left the position at the end
            (table,) = laz.TABLE_POINTER.unpack(read_between(stream, self._size - 8, self._size))
        if (
            not start < table <= self._size - 8
            or struct.unpack("<4xI", read_between(stream, table, table + 8))[0] > self._size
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


def read_between(stream: IO[bytes], start: int, stop: int) -> bytes:
    stream.seek(start)
    return stream.read(stop - start)


def _text(padded: bytes) -> str:
    return padded.partition(b"\0")[0].decode(errors="replace")
