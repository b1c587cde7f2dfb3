"""The header and the records of a classified cloud: as much of the input's as stays true."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import laspy
import numpy as np
from laspy.vlrs.known import LasZipVlr

from dtmgrid.errors import OutputError
from dtmgrid.io.points.batch import CloudFile, Georeference, Piece
from dtmgrid.io.points.columns import AXES, COLOURS, Columns, TableFile, as_batch, whole_numbers
from dtmgrid.io.points.las.georeference import PROJECTION, write_georeference
from dtmgrid.io.points.las.reading import COPC, EXTRA_BYTES, WAVEFORMS, LasFile, LateRecord
from dtmgrid.version import __version__

HEIGHT_ABOVE_GROUND = "HeightAboveGround"
LARGEST_INTEGER = 2**31 - 1

_RETURNS = 15

Records: TypeAlias = laspy.ScaleAwarePointRecord

_WHOLE_FIELDS = {"intensity": 65535, "return_number": 15, "number_of_returns": 15}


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
    def total(cls, tallies: Sequence["PointTotals"]) -> Self:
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
    for name in {"gps_time", "user_data", "point_source_id", *storage.point_format.extra_dimension_names} & set(
        columns
    ):
        points[name] = columns[name]
    return points
