"""Clouds written again as LAS or LAZ. Tasks decode, edit and compress the pieces, and the caller only joins them.

Every LAZ chunk but a file's last must be full. So a task compresses the chunks that lie wholly within its points, and
leaves the points before and after them raw, for the task that mends the file's seams.
"""

import io
import itertools
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import LasZipVlr

from dtmgrid.clouds.buckets import Buckets, run_all
from dtmgrid.errors import OutputError, warn
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.points.batch import GROUND, UNCLASSIFIED, CloudFile, Georeference, Piece, Selection
from dtmgrid.io.points.columns import TableFile
from dtmgrid.io.points.las import copying, laz
from dtmgrid.io.points.las.copying import PointTotals, Records, Storage, records_for
from dtmgrid.io.points.las.entwine import EntwineCloud
from dtmgrid.io.points.las.reading import LasFile, LateRecord, coordinates
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import on_disk
from dtmgrid.storage.scratch import Scratch

_COPIED_BYTES = 2**22
_LAYERED_WAVE_FORMATS = (9, 10)


@dataclass(frozen=True)
class Edits:
    """What `write_clouds` changes in the points' records."""

    selection: Selection
    """With an area, the points outside it are dropped."""
    is_ground: Callable[[int, int, int], np.ndarray] | None
    """By a batch's file, first point and size. Without it, no class changes."""
    keep_classes: bool
    terrain: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
    """Its heights at x and y, if the points are to get theirs above it."""

    def applied(self, points: Records, file: int, start: int) -> np.ndarray:
        """The records to write, of a batch that starts at this point of this file."""
        if self.is_ground:
            classes, ground = np.asarray(points.classification), self.is_ground(file, start, len(points))
            plain = classes <= GROUND
            ground = ground & plain if self.keep_classes else ground
            points.classification = np.where(ground, GROUND, np.where(plain, UNCLASSIFIED, classes)).astype(np.uint8)
        if not (self.terrain or self.selection.area):
            return points.array
        x, y, z = coordinates(points)
        x = self.selection.unwrapped(x)
        if self.terrain:
            points.array[copying.HEIGHT_ABOVE_GROUND] = z - self.terrain(x, y)
        return points.array[self.selection.area.holds(x, y)] if self.selection.area else points.array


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

    def pack(self, name: str, records: Iterable[np.ndarray], start: int | None, is_last: bool) -> list[Segment]:
        """`records` are rows of bytes, the first of which has this place in the output, if that is known yet.

        With `is_last`, no others join them in their last chunk.
        """
        names = (f"{name}.{number}" for number in itertools.count())
        if self.compression is None or start is None:
            return [self._saved(next(names), rows, None) for rows in records if len(rows)]
        size = lazrs.LazVlr(self.compression).chunk_size()
        segments, leading, rest = [], -start % size, np.empty((0, self.point_bytes), np.uint8)
        for rows in records:
            if len(head := rows[:leading]):
                segments.append(self._saved(next(names), head, None))
                leading -= len(head)
            rest = np.concatenate([rest, rows[len(head) :]])
            if full := len(rest) - len(rest) % size:
                segments.append(self._saved(next(names), rest[:full], self.compression))
                rest = rest[full:]
        if len(rest):
            segments.append(self._saved(next(names), rest, self.compression if is_last else None))
        return segments

    def mend(self, name: str, segments: Sequence[Segment]) -> list[Segment]:
        """Compress what is still raw among all of a file's segments."""
        mended: list[Segment] = []
        for is_seam, run in itertools.groupby(segments, lambda segment: self.compression and segment.chunks is None):
            own = list(run)
            mended += self.pack(f"{name}.{len(mended)}", map(self._load, own), 0, is_last=True) if is_seam else own
        return mended

    def _saved(self, name: str, rows: np.ndarray, compression: bytes | None) -> Segment:
        data, chunks = laz.encode(rows, compression) if compression else (rows.data, None)
        with self.scratch.writing(name) as file:
            file.write(data)
        return Segment(name, chunks)

    def _load(self, segment: Segment) -> np.ndarray:
        return np.frombuffer(self.scratch.content(segment.name), np.uint8).reshape(-1, self.point_bytes)


def write_clouds(files: Sequence[CloudFile], buckets: Buckets, targets: Sequence[Target], edits: Edits) -> None:
    """The bytes don't depend on the workers. Of several targets, those that are cropped to nothing are skipped."""
    scratch = Scratch()
    pieces: list[list[Piece]] = [[] for _ in files]
    for number, piece in buckets.pieces:
        pieces[number].append(piece)
    outputs = [_Output(target, files, buckets, edits, scratch) for target in targets]
    jobs = [list(output.jobs(pieces)) for output in outputs]
    done = iter(run_all("encode-points", [job for own in jobs for job in own]))
    encoded = [[next(done) for _ in own] for own in jobs]
    seams = [
        partial(output.packer.mend, f"seams-{number}", [segment for segments, _ in own for segment in segments])
        for number, (output, own) in enumerate(zip(outputs, encoded, strict=True))
    ]
    for output, own, segments in zip(outputs, encoded, run_all("join-points", seams), strict=True):
        tally = PointTotals.total([tally for _, tally in own])
        if tally.count or not edits.selection.area or len(outputs) == 1:
            output.write(segments, tally)


def waveforms_beside(file: CloudFile) -> AnyPath | None:
    """The file of waveforms that goes with a LAS file, and must go with its copy."""
    if not (isinstance(file, LasFile) and file.header.global_encoding.waveform_data_packets_external):
        return None
    beside = [file.path.with_suffix(suffix) for suffix in (".wdp", ".WDP")]
    return next((path for path in beside if path.is_file()), None)


class _Output:
    def __init__(
        self, target: Target, files: Sequence[CloudFile], buckets: Buckets, edits: Edits, scratch: Scratch
    ) -> None:
        self._target, self._files, self._edits = target, files, edits
        self._first = first = files[target.files[0]]
        if isinstance(first, TableFile):
            self._header, self._late = copying.new_header(first, buckets.extent_of(target.files[0])), list[LateRecord]()
        else:
            tiles = [file for file in map(files.__getitem__, target.files) if isinstance(file, LasFile)]
            self._header, self._late = copying.copied_header(tiles, whole=not edits.selection.area)
        # An Entwine cloud states its CRS outside its nodes.
        if reference := target.georeference or (first.georeference() if isinstance(first, EntwineCloud) else None):
            copying.replace_georeference(self._header, self._late, reference)
        if edits.terrain:
            copying.add_height_above_ground(self._header, self._late)
        form, self._header.are_points_compressed = self._header.point_format, target.path.suffix.lower() == ".laz"
        description = laz.description_for(form.id, form.num_extra_bytes) if self._header.are_points_compressed else None
        if description:
            self._header.vlrs.append(LasZipVlr(description))
        self.packer = Packer(scratch, form.size, description)

    def jobs(self, pieces: Sequence[Sequence[Piece]]) -> Iterator[partial[tuple[list[Segment], PointTotals]]]:
        storage, before = Storage.of(self._header), 0
        has_layered_waves = bool(self.packer.compression) and storage.point_format.id in _LAYERED_WAVE_FORMATS
        for number in self._target.files:
            for piece in pieces[number]:
                start = None if self._edits.selection.area else before + piece.start
                file = self._files[number].part(piece)
                is_last = number == self._target.files[-1] and piece == pieces[number][-1]
                pack = partial(self.packer.pack, f"points-{number}.{piece.start}", start=start, is_last=is_last)
                yield partial(_encode, file, number, piece, storage, self._edits, pack, has_layered_waves)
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
            self._header.write_to(stream := io.BytesIO(), encoding_errors="replace")
        except (laspy.LaspyException, OverflowError, ValueError) as error:
            cure = "name a folder, for a file for each tile" if self._target.files[1:] else "check the input's header"
            raise OutputError(f"cannot write {self._target.path} ({error}); {cure}") from error
        return stream.getvalue()

    def _copy_late_records(self, stream: IO[bytes]) -> None:
        for record in self._late:
            with self._first.open() as source:
                source.seek(record.start)
                for start in range(record.start, record.stop, _COPIED_BYTES):
                    stream.write(source.read(min(_COPIED_BYTES, record.stop - start)))

    def _copy_outer_waveforms(self) -> None:
        if waveforms := waveforms_beside(self._first):
            with staged(self._target.path.with_suffix(".wdp")) as (temporary,):
                shutil.copyfile(on_disk(waveforms), temporary)
        elif self._header.global_encoding.waveform_data_packets_external:
            self._header.global_encoding.waveform_data_packets_external = False
            warn(f"{self._first.path} has no .wdp file beside it, so {self._target.path} has no waveforms")


def _encode(
    file: CloudFile, number: int, piece: Piece, storage: Storage, edits: Edits, pack: Callable, has_layered_waves: bool
) -> tuple[list[Segment], PointTotals]:
    tallies = []

    def edited() -> Iterator[np.ndarray]:
        first = piece.start
        for points in records_for(storage, file, piece):
            if len(kept := edits.applied(points, number, first)):
                packed = laspy.PackedPointRecord(kept, storage.point_format)
                if has_layered_waves and np.any(packed.scanner_channel):
                    raise OutputError(
                        f"{file.path} has waveforms from several scanner channels, which our LAZ encoder would garble; "
                        "write .las, and compress that with laszip"
                    )
                tallies.append(PointTotals.of(packed, storage.voids))
                yield kept.view(np.uint8).reshape(len(kept), -1)
            first += len(points)

    return pack(edited()), PointTotals.total(tallies)
