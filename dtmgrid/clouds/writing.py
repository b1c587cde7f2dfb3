"""Clouds written again as LAS or LAZ. Tasks decode, edit and compress the pieces, and the caller only joins them.

Every LAZ chunk but a file's last must be full. So a task compresses the chunks that lie wholly within its points, and
leaves the points before and after them raw, for the task that mends the file's seams.
"""

import io
import itertools
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple, Self, TypeAlias

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import LasZipVlr

from dtmgrid.clouds.buckets import Buckets, run_all
from dtmgrid.errors import OutputError, warn
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.points.batch import GROUND, UNCLASSIFIED, CloudFile, Georeference, Piece, Selection
from dtmgrid.io.points.columns import AXES, COLOURS, Columns, TableFile, as_batch, whole_numbers
from dtmgrid.io.points.las import laz
from dtmgrid.io.points.las.entwine import EntwineCloud
from dtmgrid.io.points.las.georeference import PROJECTION, write_georeference
from dtmgrid.io.points.las.reading import COPC, EXTRA_BYTES, WAVEFORMS, LasFile, LateRecord, coordinates
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import on_disk
from dtmgrid.storage.scratch import Scratch
from dtmgrid.version import __version__

HEIGHT_ABOVE_GROUND = "HeightAboveGround"
LARGEST_INTEGER = 2**31 - 1

_RETURNS = 15

Records: TypeAlias = laspy.ScaleAwarePointRecord

_WHOLE_FIELDS = {"intensity": 65535, "return_number": 15, "number_of_returns": 15}

_COPIED_BYTES = 2**22
_LAYERED_WAVE_FORMATS = (9, 10)


class Storage(NamedTuple):
    """What tasks need of a header: how its points are stored."""

    point_format: laspy.PointFormat
    scales: np.ndarray
    offsets: np.ndarray
    voids: dict[str, np.ndarray]
    """The nodata values of extra dimensions."""

    @classmethod
    def of(cls, header: laspy.LasHeader) -> Self:
        extras = (extra for extra in _extra_bytes(header) if extra.data_type and extra.no_data is not None)
        voids = {extra.format_name(): extra.no_data for extra in extras}
        return cls(header.point_format, header.scales, header.offsets, voids)


@dataclass(frozen=True)
class PointTotals:
    """What a header says about its points."""

    by_return: np.ndarray
    """How many have each return number, from 0."""
    ranges: dict[str, np.ndarray]
    """The least and the greatest stored value of some dimensions."""

    @classmethod
    def of(cls, points: laspy.PackedPointRecord, voids: dict[str, np.ndarray]) -> Self:
        names = {"X", "Y", "Z", "gps_time", *points.point_format.extra_dimension_names} & set(points.array.dtype.names)
        ranges = {}
        for name in names:
            values = points.array[name].reshape(len(points), -1)
            if name in voids:
                values = values[(values != voids[name]).all(axis=1)]
            if len(values):
                ranges[name] = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
        return cls(np.bincount(points.return_number, minlength=_RETURNS + 1), ranges)

    @classmethod
    def total(cls, tallies: Sequence[Self]) -> Self:
        if len(tallies) == 1:
            return tallies[0]
        ranges = {}
        for name in {name for tally in tallies for name in tally.ranges}:
            extremes = np.concatenate([tally.ranges[name] for tally in tallies if name in tally.ranges])
            ranges[name] = np.stack([np.fmin.reduce(extremes), np.fmax.reduce(extremes)])
        return cls(sum((tally.by_return for tally in tallies), np.zeros(_RETURNS + 1, np.int64)), ranges)

    @property
    def count(self) -> int:
        return int(self.by_return.sum())

    def enter_in(self, header: laspy.LasHeader) -> None:
        header.point_count, header.number_of_points_by_return = self.count, self.by_return[1:]
        header.mins = header.maxs = np.zeros(3)
        if self.count:
            corners = np.hstack([self.ranges[name] for name in "XYZ"]) * header.scales + header.offsets
            header.mins, header.maxs = np.sort(corners, axis=0)
        if "gps_time" in self.ranges:
            header.min_gps_time, header.max_gps_time = self.ranges["gps_time"].ravel().tolist()
        for extra in (extra for extra in _extra_bytes(header) if extra.data_type):
            extremes = self.ranges.get(extra.format_name())
            if extremes is None or np.isnan(extremes).any():
                extra.options &= ~(extra.MIN_BIT_MASK | extra.MAX_BIT_MASK)
                continue
            for field, values in zip((extra._min, extra._max), extremes, strict=True):
                np.frombuffer(field, f"<{values.dtype.kind}8")[: len(values)] = values


def obstacle_to_merging(files: Sequence[CloudFile]) -> str | None:
    """Why one file can't hold the points of all without loss, if it can't."""
    if len(files) == 1:
        return None
    headers = [file.header for file in files if isinstance(file, LasFile)]
    forms = [(one.point_format, one.scales.tolist(), repr(one.voids)) for one in map(Storage.of, headers)]
    if len(headers) < len(files) or any(form != forms[0] for form in forms):
        return "tiles of different formats"
    clocks = {(one.global_encoding.gps_time_type, getattr(one, "gps_time_offset", 0)) for one in headers}
    if len(clocks) > 1 and "gps_time" in headers[0].point_format.dimension_names:
        return "tiles whose GPS times count from different starts"
    late = (record[:2] for file in files if isinstance(file, LasFile) for record in file.late_records)
    if WAVEFORMS in late or any(one.global_encoding.waveform_data_packets_external for one in headers):
        return "the waveforms of several tiles"
    return None


def copied_header(files: Sequence[LasFile], whole: bool) -> tuple[laspy.LasHeader, list[LateRecord]]:
    """For the points of these files, or some of them, with the first file's records that are to follow the points."""
    first, *others = (file.header for file in files)
    header = deepcopy(first, {id(one): one for one in first.point_format.dimensions})  # Those are slow, and constant.
    # A COPC index describes compressed chunks, and LAStools's records one whole tile.
    stale = (COPC, LasZipVlr.official_user_id(), *(() if whole and not others else ("LAStools",)))
    header.vlrs[:] = [record for record in header.vlrs if record.user_id not in stale]
    if header.version.minor == 0:  # laspy doesn't write 1.0, whose points 1.1 stores alike
        header.version = laspy.header.Version(1, 1)
    if any(other.file_source_id != header.file_source_id for other in others):
        header.file_source_id = 0
    if any(other.global_encoding.synthetic_return_numbers for other in others):
        header.global_encoding.synthetic_return_numbers = True
    return header, [record for record in files[0].late_records if record.user_id not in stale]


def new_header(file: TableFile, extent: np.ndarray) -> laspy.LasHeader:
    """For points that weren't LAS before, and that lie between these two corners."""
    header = laspy.LasHeader(version="1.4", point_format=7 if file.coloured else 6)
    header.generating_software = f"dtmgrid {__version__}"
    header.global_encoding.wkt = True
    low, high = np.nan_to_num(extent, posinf=0, neginf=0)
    across = 1e-8 if np.abs([low[:2], high[:2]]).max() <= 360 else 1e-3  # they may be degrees
    coarsest = 10 ** np.ceil(np.log10((np.abs(high - low) / 2 + 1) / LARGEST_INTEGER))
    header.scales, header.offsets = np.maximum([across, across, 1e-3], coarsest), np.round((low + high) / 2)
    kinds = {name: values.dtype.newbyteorder("<") for name, values in next(file.tables(), {}).items()}
    taken = {*AXES, "classification", *header.point_format.dimension_names, *header.point_format.dtype().names}
    header.add_extra_dims([laspy.ExtraBytesParams(name, kind) for name, kind in kinds.items() if name not in taken])
    return header


def replace_georeference(header: laspy.LasHeader, late: list[LateRecord], reference: Georeference) -> None:
    for records in (header.vlrs, late):
        records[:] = [record for record in records if record.user_id not in (PROJECTION, "liblas")]
    write_georeference(header, reference)


def add_height_above_ground(header: laspy.LasHeader, late: list[LateRecord]) -> None:
    """As PDAL names it. One that the points already have is replaced."""
    described = {extra.name: extra for extra in _extra_bytes(header) if extra.format_name() != HEIGHT_ABOVE_GROUND}
    if HEIGHT_ABOVE_GROUND in header.point_format.extra_dimension_names:
        header.remove_extra_dim(HEIGHT_ABOVE_GROUND)
    header.add_extra_dim(laspy.ExtraBytesParams(HEIGHT_ABOVE_GROUND, "f4", "Height above the terrain"))
    extras = _extra_bytes(header)
    extras[:] = [described.get(extra.name, extra) for extra in extras]  # laspy has forgotten their nodata values
    late[:] = [record for record in late if record[:2] != EXTRA_BYTES]


def place_late_records(header: laspy.LasHeader, late: Sequence[LateRecord], start: int) -> None:
    """Point the header at these records, which are written one after another from this byte."""
    header.number_of_evlrs, header.start_of_first_evlr = len(late), start if late else 0
    header.start_of_waveform_data_packet_record = 0
    for record in late:
        if record[:2] == WAVEFORMS:
            header.start_of_waveform_data_packet_record = start
        start += record.stop - record.start
    header.global_encoding.waveform_data_packets_internal = bool(header.start_of_waveform_data_packet_record)


def _extra_bytes(header: laspy.LasHeader) -> list:
    records = header.vlrs.get("ExtraBytesVlr")
    return records[0].extra_bytes_structs if records else []


def records_for(storage: Storage, file: CloudFile, piece: Piece) -> Iterator[Records]:
    """In the same batches as `file.batches` gives."""
    if isinstance(file, LasFile):
        return (_converted(points, storage, file) for points in file.records(piece))
    assert isinstance(file, TableFile)
    return (_from_columns(columns, storage) for columns in file.tables())


def _converted(points: Records, storage: Storage, file: LasFile) -> Records:
    stored, wanted = points.array, storage.point_format.dtype()
    if stored.dtype != wanted:
        stored = np.zeros(len(points), wanted)
        for name in wanted.names:
            if name in points.array.dtype.names and points.array.dtype[name] == wanted[name]:
                stored[name] = points.array[name]
    for name, shift in zip("XYZ", np.round((points.offsets - storage.offsets) / storage.scales), strict=True):
        if shift:
            moved = stored[name] + shift
            if np.abs(moved).max() > LARGEST_INTEGER:
                cure = "name a folder, for a file for each tile"
                raise OutputError(f"{file.path} lies too far from the first tile to share a file with it; {cure}")
            stored[name] = moved
    return Records(stored, storage.point_format, storage.scales, storage.offsets)


def _from_columns(columns: Columns, storage: Storage) -> Records:
    batch = as_batch(columns)
    points = Records.zeros(
        len(batch), point_format=storage.point_format, scales=storage.scales, offsets=storage.offsets
    )
    axes = zip("XYZ", (batch.x, batch.y, batch.z), storage.scales, storage.offsets, strict=True)
    for name, values, step, origin in axes:
        stored = np.round((values - origin) / step)
        points[name] = np.where(np.abs(stored) <= LARGEST_INTEGER, stored, 0)  # only withheld points don't fit
    points.classification, points.withheld = batch.classes, batch.withheld
    for name, most in _WHOLE_FIELDS.items():
        points[name] = whole_numbers(columns.get(name, np.full(len(batch), name != "intensity")), most)
    if batch.colour is not None:
        # LAS colours have 16 bits.
        colour = batch.colour * np.uint16(257 if batch.colour.max(initial=0) < 256 else 1)
        for name, values in zip(COLOURS, colour.T, strict=True):
            points[name] = values
    copied = {"gps_time", "user_data", "point_source_id", *storage.point_format.extra_dimension_names}
    for name in copied & set(columns):
        points[name] = columns[name]
    return points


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
            points.array[HEIGHT_ABOVE_GROUND] = z - self.terrain(x, y)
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
    segments = {n: [segment for parts, _ in own for segment in parts] for n, own in enumerate(encoded)}
    raw = [n for n, own in segments.items() if any(segment.chunks is None for segment in own)]
    seams = [partial(outputs[n].packer.mend, f"seams-{n}", segments[n]) for n in raw]
    segments.update(zip(raw, run_all("join-points", seams), strict=True))
    for output, own, mended in zip(outputs, encoded, segments.values(), strict=True):
        tally = PointTotals.total([tally for _, tally in own])
        if tally.count or not edits.selection.area or len(outputs) == 1:
            output.write(mended, tally)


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
            self._header, self._late = new_header(first, buckets.extent_of(target.files[0])), list[LateRecord]()
        else:
            tiles = [file for file in map(files.__getitem__, target.files) if isinstance(file, LasFile)]
            self._header, self._late = copied_header(tiles, whole=not edits.selection.area)
        # An Entwine cloud states its CRS outside its nodes.
        if reference := target.georeference or (first.georeference() if isinstance(first, EntwineCloud) else None):
            replace_georeference(self._header, self._late, reference)
        if edits.terrain:
            add_height_above_ground(self._header, self._late)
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
        compression = self.packer.compression
        self._copy_outer_waveforms()
        tally.enter_in(self._header)
        head = self._serialised(0)
        with staged(self._target.path) as (temporary,), temporary.open("wb") as stream:
            stream.seek(len(head) + (laz.TABLE_POINTER.size if compression else 0))
            for segment in segments:
                stream.write(self.packer.scratch.content(segment.name))
                self.packer.scratch.remove(segment.name)
            pointer = laz.TABLE_POINTER.pack(stream.tell()) if compression else b""
            if compression:
                stream.write(laz.chunk_table([chunk for one in segments for chunk in one.chunks or ()], compression))
            head = self._serialised(stream.tell()) if self._late else head
            self._copy_late_records(stream)
            stream.seek(0)
            stream.write(head + pointer)

    def _serialised(self, late_start: int) -> bytes:
        place_late_records(self._header, self._late, late_start)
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
