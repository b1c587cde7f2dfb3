"""Known terrain heights, from a cloud, a table, vector points or an array, as places on a DSM's grid."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.clouds import CloudSource, open_cloud
from dtmgrid.io.geodesy import units
from dtmgrid.io.geodesy.crs import near_longitude, same_plane, transformer
from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import bounds_of, crs_of, locate, transform_of
from dtmgrid.io.points.batch import GROUND, UNCLASSIFIED
from dtmgrid.io.vectors.reading import VectorFile, is_vector


@dataclass(frozen=True)
class _Source:
    name: str
    crs: CRS | None
    z_unit: str | None
    """None unless the file states it."""
    batches: Iterator[np.ndarray]
    """Rows of x, y, z."""


def points_on(dsm: xr.DataArray, given: CloudSource, crs: Any = None) -> Iterator[np.ndarray]:
    """Batches of the points that lie on the grid: row and column from the first centre, north up, and metres.

    `crs` replaces the points' own. Without either, they share the DSM's, unless they can only be in degrees.
    """
    source, target, frame = _open(given, units.parse_crs(crs)), crs_of(dsm), Frame.of(dsm)
    own, z_scale, read, found = source.crs, None, 0, 0
    for batch in source.batches:
        if not len(batch := batch[np.isfinite(batch).all(axis=1)]):
            continue
        if z_scale is None:
            own = own or _assumed_crs(source.name, batch, dsm)
            unit = source.z_unit or units.vertical_unit(own)
            as_in_dsm = unit is None and same_plane(own, target)
            z_scale = frame.z_scale if as_in_dsm else units.METRES_PER_UNIT[units.height_unit(own, unit)]
        row, col, inside = _placed(batch[:, 0], batch[:, 1], own, dsm, frame)
        read, found = read + len(batch), found + int(inside.sum())
        yield np.column_stack([row, col, batch[:, 2] * z_scale])[inside]
    if not read:
        raise InputError(
            f"{source.name} has no ground points; give points with heights, of class 2 if they have classes"
        )
    if not found:
        raise InputError(
            f"none of the {read:,} ground points of {source.name} lies on the input; "
            "check their area, and their CRS, which --ground-points-crs sets"
        )


def _open(given: Any, crs: CRS | None) -> _Source:
    if is_vector(given):
        file = VectorFile.open(given)
        return _Source(file.name, crs or file.crs, None, file.points())
    if isinstance(given, pd.DataFrame):
        given = _rows_of(given)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*--z-unit", DtmgridWarning)  # that option is the DSM's
        cloud = open_cloud(given, crs=crs)
    stated = cloud.z_unit if any(file.georeference().z_unit for file in cloud.files) else None

    def batches() -> Iterator[np.ndarray]:
        """The ground, if anything is classified; otherwise every point."""
        with warnings.catch_warnings(action="ignore"):  # The second pass gives them.
            classified = any((batch.classes[batch.valid] > UNCLASSIFIED).any() for batch in cloud.batches())
        for batch in cloud.batches():
            chosen = batch.valid & (batch.classes == GROUND) if classified else batch.valid
            yield np.column_stack([batch.x, batch.y, batch.z])[chosen]

    return _Source(cloud.name, cloud.crs, stated, batches())


def _rows_of(table: pd.DataFrame) -> np.ndarray:
    table = table.rename(columns=lambda name: str(name).lower())
    if not {"x", "y", "z"} <= set(table.columns):
        raise InputError("the table of ground points needs columns named x, y and z; rename them, or give an array")
    return np.asarray(table[["x", "y", "z"]])


def _assumed_crs(name: str, points: np.ndarray, dsm: xr.DataArray) -> CRS | None:
    target, (west, south, east, north) = crs_of(dsm), bounds_of(transform_of(dsm), dsm.shape)
    could_be_degrees = (abs(points[:, :2]) <= (360, 90)).all()
    grid_is_elsewhere = west > 360 or east < -360 or south > 90 or north < -90
    if target is None or not (could_be_degrees and grid_is_elsewhere):
        return None
    message = f"{name} has no CRS: assuming longitude and latitude on WGS 84; if not, give --ground-points-crs"
    warnings.warn(message, DtmgridWarning, stacklevel=2)
    return CRS(4326)


def _placed(x: np.ndarray, y: np.ndarray, crs: CRS | None, dsm: xr.DataArray, frame: Frame) -> tuple[np.ndarray, ...]:
    """Rows, columns, and whether they are on the grid."""
    transform, target, (rows, cols) = transform_of(dsm), crs_of(dsm), dsm.shape
    if crs is not None and target is not None and not same_plane(crs, target):
        x, y = transformer(crs, target).transform(x, y)
    with np.errstate(invalid="ignore"):  # what can't be projected is infinite
        col, row = locate(~transform, near_longitude(x, locate(transform, cols / 2, rows / 2)[0], target), y)
    inside = (row >= 0) & (row <= rows) & (col >= 0) & (col <= cols)
    if frame.transposed:
        row, col, rows, cols = col, row, cols, rows
    return (rows - row if frame.flip_rows else row) - 0.5, (cols - col if frame.flip_cols else col) - 0.5, inside
