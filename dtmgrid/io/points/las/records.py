"""Any cloud's points as the LAS records that an output's header describes."""

from collections.abc import Iterator
from typing import TypeAlias

import laspy
import numpy as np

from dtmgrid.errors import OutputError
from dtmgrid.io.points.batch import CloudFile, Piece
from dtmgrid.io.points.columns import COLOURS, Columns, TableFile, as_batch, whole_numbers
from dtmgrid.io.points.las.headers import LARGEST_INTEGER
from dtmgrid.io.points.las.reading import LasFile

Records: TypeAlias = laspy.ScaleAwarePointRecord

_WHOLE_FIELDS = {"intensity": 65535, "return_number": 15, "number_of_returns": 15}


def records_for(header: laspy.LasHeader, file: CloudFile, piece: Piece) -> Iterator[Records]:
    """In the same batches as `file.batches` gives."""
    if isinstance(file, LasFile):
        return (_converted(points, header, file) for points in file.records(piece))
    assert isinstance(file, TableFile)
    return (_from_columns(columns, header) for columns in file.tables())


def _converted(points: Records, header: laspy.LasHeader, file: LasFile) -> Records:
    stored, wanted = points.array, header.point_format.dtype()
    if stored.dtype != wanted:
        stored = np.zeros(len(points), wanted)
        for name in wanted.names:
            if name in points.array.dtype.names and points.array.dtype[name] == wanted[name]:
                stored[name] = points.array[name]
    for name, shift in zip("XYZ", np.round((points.offsets - header.offsets) / header.scales), strict=True):
        if shift:
            moved = stored[name] + shift
            if np.abs(moved).max() > LARGEST_INTEGER:
                cure = "name a folder, for a file for each tile"
                raise OutputError(f"{file.path} lies too far from the first tile to share a file with it; {cure}")
            stored[name] = moved
    return Records(stored, header.point_format, header.scales, header.offsets)


def _from_columns(columns: Columns, header: laspy.LasHeader) -> Records:
    batch = as_batch(columns)
    points = Records.zeros(len(batch), header=header)
    axes = zip("XYZ", (batch.x, batch.y, batch.z), header.scales, header.offsets, strict=True)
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
    for name in {"gps_time", "user_data", "point_source_id", *header.point_format.extra_dimension_names} & set(columns):
        points[name] = columns[name]
    return points
