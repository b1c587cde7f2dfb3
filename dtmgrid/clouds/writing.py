"""Clouds written again as LAS or LAZ. Tasks decode, edit and compress the pieces, and the caller only joins them.

Every LAZ chunk but a file's last must be full. So a task compresses the chunks that lie wholly within its points, and
leaves the points before and after them raw, for the task that mends the file's seams.
"""

import io
import itertools
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple, Protocol

import laspy
import lazrs
import numpy as np

from dtmgrid.clouds.buckets import Buckets, run_all
from dtmgrid.errors import OutputError, warn
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.points.batch import CloudFile, Georeference, Piece
from dtmgrid.io.points.columns import TableFile
from dtmgrid.io.points.las import copying, laz
from dtmgrid.io.points.las.copying import PointTotals, Records, records_for
from dtmgrid.io.points.las.entwine import EntwineCloud
from dtmgrid.io.points.las.reading import LasFile, LateRecord
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.scratch import Scratch

_COPIED_BYTES = 2**22
_LAYERED_WAVE_FORMATS = (9, 10)


class Editor(Protocol):
    @property
    def adds_heights(self) -> bool: ...

    @property
    def crops(self) -> bool: ...

    def edit(self, points: Records, file: int, start: int) -> np.ndarray:
        """Change a batch that starts at this point of this file, and return the records that are to be written."""


@dataclass(frozen=True)
class Target:
    path: AnyPath
    files: range
    """The numbers of the files whose points it gets."""
    georeference: Georeference | None
    """Replaces the first file's own."""


class Segment(NamedTuple):
    name: str
    chunks: list[laz.Chunk] | None
    """None for raw records."""


@dataclass(frozen=True)
class Packer:
    scratch: Scratch
    point_bytes: int
    compression: bytes | None
    """LAZ's description of the records; None for plain LAS."""

    def pack(self, name: str, records: Iterable[np.ndarray], start: int | None) -> list[Segment]:
        """`records` are rows of bytes, the first of which has this place in the output, if that is known yet."""
        names = (f"{name}.{number}" for number in itertools.count())
        if self.compression is None or start is None:
            return [self._raw(next(names), rows) for rows in records if len(rows)]
        segments, rest = self._full_chunks(names, records, -start % self._chunk_points)
        return segments + ([self._raw(next(names), rest)] if len(rest) else [])

    def mend(self, name: str, segments: Sequence[Segment]) -> list[Segment]:
        """Compress what is still raw among all of a file's segments."""
        if self.compression is None:
            return list(segments)
        names, mended = (f"{name}.{number}" for number in itertools.count()), list[Segment]()
        for is_raw, run in itertools.groupby(segments, lambda segment: segment.chunks is None):
            if is_raw:
                full, rest = self._full_chunks(names, map(self._load, run), 0)
                mended += full + ([self._compressed(next(names), rest)] if len(rest) else [])
            else:
                mended += run
        return mended

    @property
    def _chunk_points(self) -> int:
        return lazrs.LazVlr(self.compression).chunk_size()

    def _full_chunks(
        self, names: Iterator[str], records: Iterable[np.ndarray], leading: int
    ) -> tuple[list[Segment], np.ndarray]:
        """The first `leading` records stay raw. Also returns those left over at the end."""
        segments, rest = [], np.empty((0, self.point_bytes), np.uint8)
        for rows in records:
            if len(head := rows[:leading]):
                segments.append(self._raw(next(names), head))
                leading -= len(head)
            rest = np.concatenate([rest, rows[len(head) :]])
            if full := len(rest) - len(rest) % self._chunk_points:
                segments.append(self._compressed(next(names), rest[:full]))
                rest = rest[full:]
        return segments, rest

    def _raw(self, name: str, rows: np.ndarray) -> Segment:
        with self.scratch.writing(name) as file:
            file.write(rows.data)
        return Segment(name, None)

    def _compressed(self, name: str, rows: np.ndarray) -> Segment:
        assert self.compression is not None
        data, chunks = laz.encode(rows, self.compression)
        with self.scratch.writing(name) as file:
            file.write(data)
        return Segment(name, chunks)

    def _load(self, segment: Segment) -> np.ndarray:
        return np.frombuffer(self.scratch.content(segment.name), np.uint8).reshape(-1, self.point_bytes)


def write_clouds(files: Sequence[CloudFile], buckets: Buckets, targets: Sequence[Target], editor: Editor) -> None:
    """The bytes don't depend on the workers. Of several targets, those that are cropped to nothing are skipped."""
    scratch = Scratch()
    pieces: list[list[Piece]] = [[] for _ in files]
    for number, piece in buckets.pieces:
        pieces[number].append(piece)
    outputs = [_Output(target, files, buckets, editor, scratch) for target in targets]
    jobs = [list(output.jobs(pieces)) for output in outputs]
    done = iter(run_all("encode-points", [job for own in jobs for job in own]))
    encoded = [[next(done) for _ in own] for own in jobs]
    seams = [
        partial(output.packer.mend, f"seams-{number}", [segment for segments, _ in own for segment in segments])
        for number, (output, own) in enumerate(zip(outputs, encoded, strict=True))
    ]
    for output, own, segments in zip(outputs, encoded, run_all("join-points", seams), strict=True):
        tally = PointTotals.total([tally for _, tally in own])
        if tally.count or not editor.crops or len(outputs) == 1:
            output.write(segments, tally)


def waveforms_beside(file: CloudFile) -> AnyPath | None:
    """The file of waveforms that goes with a LAS file, and must go with its copy."""
    if not (isinstance(file, LasFile) and file.header.global_encoding.waveform_data_packets_external):
        return None
    beside = [file.path.with_suffix(suffix) for suffix in (".wdp", ".WDP")]
    return next((path for path in beside if path.is_file()), None)


class _Output:
    def __init__(
        self, target: Target, files: Sequence[CloudFile], buckets: Buckets, editor: Editor, scratch: Scratch
    ) -> None:
        self._target, self._files, self._buckets, self._editor = target, files, buckets, editor
        self._first = first = files[target.files[0]]
        self._late: list[LateRecord]
        if isinstance(first, TableFile):
            self._header, self._late = copying.new_header(first, buckets.extent_of(target.files[0])), []
        else:
            tiles = [file for file in map(files.__getitem__, target.files) if isinstance(file, LasFile)]
            self._header, self._late = copying.copied_header(tiles, whole=not editor.crops)
        # An Entwine cloud states its CRS outside its nodes.
        if reference := target.georeference or (first.georeference() if isinstance(first, EntwineCloud) else None):
            copying.replace_georeference(self._header, self._late, reference)
        if editor.adds_heights:
            copying.add_height_above_ground(self._header, self._late)
        compressed = target.path.suffix.lower() == ".laz"
        copying.set_compression(self._header, compressed)
        description = self._header.vlrs.get("LasZipVlr")[0].record_data if compressed else None
        self.packer = Packer(scratch, self._header.point_format.size, description)

    def jobs(self, pieces: Sequence[Sequence[Piece]]) -> Iterator[partial[tuple[list[Segment], PointTotals]]]:
        header, before = self._serialised(), 0
        for number in self._target.files:
            for piece in pieces[number]:
                start = None if self._editor.crops else before + piece.start
                file = self._files[number].part(piece)
                yield partial(_encode, file, number, piece, header, self._editor, self.packer, start)
            before += self._files[number].count or 0

    def write(self, segments: Sequence[Segment], tally: PointTotals) -> None:
        header, compression = self._header, self.packer.compression
        self._copy_outer_waveforms()
        with staged(self._target.path) as (temporary,), temporary.open("wb") as stream:
            stream.seek(len(self._serialised()) + (laz.TABLE_POINTER.size if compression else 0))
            for segment in segments:
                stream.write(self.packer.scratch.content(segment.name))
                self.packer.scratch.remove(segment.name)
            pointer = laz.TABLE_POINTER.pack(stream.tell()) if compression else b""
            if compression:
                stream.write(laz.chunk_table([chunk for one in segments for chunk in one.chunks or ()], compression))
            copying.place_late_records(header, self._late, stream.tell())
            self._copy_late_records(stream)
            tally.enter_in(header)
            stream.seek(0)
            stream.write(self._serialised() + pointer)

    def _serialised(self) -> bytes:
        try:
            return copying.serialised(self._header)
        except (laspy.LaspyException, OverflowError, ValueError) as error:
            cure = (
                "check the input's header"
                if len(self._target.files) == 1
                else "name a folder, for a file for each tile"
            )
            raise OutputError(f"cannot write {self._target.path} ({error}); {cure}") from error

    def _copy_late_records(self, stream: IO[bytes]) -> None:
        for record in self._late:
            with self._first.open() as source:
                source.seek(record.start)
                for start in range(record.start, record.stop, _COPIED_BYTES):
                    stream.write(source.read(min(_COPIED_BYTES, record.stop - start)))

    def _copy_outer_waveforms(self) -> None:
        if waveforms := waveforms_beside(self._first):
            with (
                staged(self._target.path.with_suffix(".wdp")) as (temporary,),
                waveforms.open("rb") as source,
                temporary.open("wb") as copy,
            ):
                shutil.copyfileobj(source, copy, _COPIED_BYTES)
        elif self._header.global_encoding.waveform_data_packets_external:
            self._header.global_encoding.waveform_data_packets_external = False
            warn(f"{self._first.path} has no .wdp file beside it, so {self._target.path} has no waveforms")


def _encode(
    file: CloudFile, number: int, piece: Piece, header_bytes: bytes, editor: Editor, packer: Packer, start: int | None
) -> tuple[list[Segment], PointTotals]:
    header, tallies = laspy.LasHeader.read_from(io.BytesIO(header_bytes)), []

    def edited() -> Iterator[np.ndarray]:
        first = piece.start
        for points in records_for(header, file, piece):
            if len(kept := editor.edit(points, number, first)):
                packed = laspy.PackedPointRecord(kept, header.point_format)
                if (
                    packer.compression
                    and header.point_format.id in _LAYERED_WAVE_FORMATS
                    and np.any(packed.scanner_channel)
                ):
                    raise OutputError(
                        f"{file.path} has waveforms from several scanner channels, which our LAZ encoder would garble; "
                        "write .las, and compress that with laszip"
                    )
                tallies.append(PointTotals.of(packed, header))
                yield kept.view(np.uint8).reshape(len(kept), -1)
            first += len(points)

    return packer.pack(f"points-{number}.{piece.start}", edited(), start), PointTotals.total(tallies)
