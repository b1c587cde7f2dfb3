"""Cells on a map, where one grid lies in another, and the north-up, metric view that engines work in."""

import math
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS
from rasterio.io import DatasetReader

from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import Bounds, near_longitude, same_plane, transformer
from dtmgrid.io.grids.georeference import (
    crs_from_wkt,
    crs_of,
    fitted_transform,
    grid_dims,
    locate,
    subgrid,
    transform_of,
)
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.storage.names import PathLike
from dtmgrid.tiling import Shape, Tiling, Window

Array = TypeVar("Array", np.ndarray, da.Array)

_SLACK = 1e-3
"""A border within this many cells of a grid line lies on it."""
# Cell sizes are rounded, so that a change of unit can't tip a later rounding to whole cells.
_DIGITS = 5
_FINEST, _COARSEST = 0.001, 100_000


@dataclass(frozen=True)
class GeoGrid:
    """Cells on a map."""

    transform: Affine
    shape: Shape
    crs: CRS | None

    @classmethod
    def of(cls, raster: xr.DataArray | PathLike) -> Self:
        if isinstance(raster, xr.DataArray):
            rows, cols = (raster.sizes[dim] for dim in grid_dims(raster))
            return cls(transform_of(raster), (rows, cols), crs_of(raster))
        with open_raster(raster) as file:
            return cls.of_file(file)

    @classmethod
    def north_up(cls, dsm: xr.DataArray, frame: "Frame | None" = None) -> Self:
        """The grid as the stages see it."""
        frame, (rows, cols), (a, b, c, d, e, f) = frame or Frame.of(dsm), dsm.shape, transform_of(dsm)[:6]
        if frame.transposed:
            a, b, d, e, rows, cols = b, a, e, d, cols, rows
        down, across = (-1 if flipped else 1 for flipped in (frame.flip_rows, frame.flip_cols))
        transform = subgrid(Affine(a, b, c, d, e, f), rows * frame.flip_rows, cols * frame.flip_cols, down, across)
        return cls(transform, (rows, cols), crs_of(dsm))

    @classmethod
    def of_file(cls, file: DatasetReader, crs: CRS | None = None) -> Self:
        """With `crs`, the file's own isn't read."""
        transform, (points, points_crs) = file.transform, file.gcps
        if transform.is_identity and points:
            return cls(fitted_transform(file.name, points), file.shape, crs or _parsed(file.name, points_crs))
        if transform.is_identity and (file.rpcs or file.tags(ns="GEOLOCATION")):
            raise InputError(f"{file.name} is placed by RPCs or arrays of positions; warp it to a regular grid first")
        return cls(transform, file.shape, crs or _parsed(file.name, file.crs))

    @property
    def whole(self) -> Window:
        return Window(0, 0, *self.shape)

    @property
    def bounds(self) -> Bounds:
        """West, south, east and north."""
        x, y = locate(self.transform, np.array([0, 1, 0, 1]) * self.shape[1], np.array([0, 0, 1, 1]) * self.shape[0])
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    @property
    def centre(self) -> tuple[float, float]:
        return locate(self.transform, self.shape[1] / 2, self.shape[0] / 2)

    @property
    def cell(self) -> tuple[float, float]:
        """Metres on the ground from one row to the next, and from one column to the next."""
        (per_x, per_y), (a, b, _, d, e, _) = units.ground_scale(self.crs, *self.centre), self.transform[:6]
        return math.hypot(b * per_x, e * per_y), math.hypot(a * per_x, d * per_y)

    def part(self, window: Window) -> "GeoGrid":
        """These cells, which may lie beyond the grid's borders."""
        return GeoGrid(subgrid(self.transform, window.top, window.left), window.shape, self.crs)

    def coarser(self, down: int, across: int) -> "GeoGrid":
        """The grid of its blocks."""
        return GeoGrid(subgrid(self.transform, 0, 0, down, across), self.whole.coarser(down, across).shape, self.crs)

    def cells_of(self, x: np.ndarray, y: np.ndarray, crs: CRS | None) -> np.ndarray:
        """The rows and columns, from the grid's corner, of places in `crs`. Not finite if they can't be projected."""
        if crs is not None and self.crs is not None and not same_plane(crs, self.crs):
            x, y = transformer(crs, self.crs).transform(x, y)
        with np.errstate(invalid="ignore"):
            return np.stack(locate(~self.transform, near_longitude(x, self.centre[0], self.crs), y)[::-1])

    def holds(self, cells: np.ndarray) -> np.ndarray:
        """Which of `cells_of` lie on the grid."""
        return np.asarray(((cells.T >= 0) & (self.shape >= cells.T)).all(axis=1))

    def window_over(self, bounds: Bounds) -> Window:
        """The cells that an area touches, on the grid or beyond it."""
        west, south, east, north = bounds
        shift = near_longitude((west + east) / 2, self.centre[0], self.crs) - (west + east) / 2
        col, row = locate(~self.transform, np.array([west, east] * 2) + shift, np.array([south, south, north, north]))
        top, left = math.floor(row.min() + _SLACK), math.floor(col.min() + _SLACK)
        return Window(top, left, top + whole_cells(row.max() - top), left + whole_cells(col.max() - left))

    def window_of(self, other: "GeoGrid") -> Window | None:
        """Where the other grid lies, if its cells are among this one's or continue them."""
        if not same_plane(self.crs, other.crs):
            return None
        rows, cols = other.shape
        x, y = locate(other.transform, np.array([0, cols, 0]), np.array([0, 0, rows]))
        col, row = locate(~self.transform, x + (near_longitude(x[0], self.centre[0], self.crs) - x[0]), y)
        top, left = round(row[0]), round(col[0])
        misfit = np.array([row - top - [0, 0, rows], col - left - [0, cols, 0]])
        return Window(top, left, top + rows, left + cols) if abs(misfit).max() <= _SLACK else None

    def meets(self, window: Window) -> bool:
        return min(window.overlap(self.whole).shape) > 0


def whole_cells(span: float) -> int:
    """How many cells it takes to cover this many and a fraction."""
    return max(1, math.ceil(span - _SLACK))


def _parsed(name: str, crs: Any) -> CRS | None:
    try:
        return crs_from_wkt(crs.to_wkt()) if crs else None
    except ParameterError as error:
        raise InputError(f"{name}: {error}") from None


@dataclass(frozen=True)
class Frame:
    """A grid's size on the ground, and the quarter turns and flips that bring it nearest to north up."""

    cell_down: float
    """Ground metres from one row of the north-up view to the next."""
    cell_across: float
    """Ground metres from one column of the north-up view to the next."""
    z_scale: float
    """Metres per height unit."""
    transposed: bool = False
    flip_rows: bool = False
    flip_cols: bool = False

    @classmethod
    def of(cls, dsm: xr.DataArray) -> Self:
        transform, crs = transform_of(dsm), crs_of(dsm)
        rows, cols = dsm.shape[-2:]
        per_x, per_y = units.ground_scale(crs, *locate(transform, cols / 2, rows / 2))
        # The steps to the next column and the next row, as metres east and north.
        across, down = (transform.a * per_x, transform.d * per_y), (transform.b * per_x, transform.e * per_y)
        transposed = abs(across[1] * down[0]) > abs(across[0] * down[1])
        if transposed:
            across, down = down, across
        if not all(_FINEST <= _length(step) <= _COARSEST for step in (across, down)):
            raise InputError(
                f"cells of {_length(across):g} × {_length(down):g} m on the ground are outside the limits of "
                f"{_FINEST:g} to {_COARSEST:g} m; check the CRS, and give the right one with --crs"
            )
        return cls(
            cell_down=_length(down),
            cell_across=_length(across),
            z_scale=units.METRES_PER_UNIT[units.height_unit(crs, dsm.attrs.get("units"))],
            transposed=transposed,
            # A file without georeferencing is an image, whose first row is its top.
            flip_rows=down[1] > 0 and not transform.is_identity,
            flip_cols=across[0] < 0,
        )

    @property
    def cell(self) -> tuple[float, float]:
        return self.cell_down, self.cell_across

    @property
    def side(self) -> float:
        """Of a square as large as a cell."""
        return math.sqrt(self.cell_down * self.cell_across)

    def north_up(self, array: Array) -> Array:
        """Turn the last two axes from the file's order to north up."""
        return self._flip(array.swapaxes(-2, -1) if self.transposed else array)

    def north_up_tiling(self, tiling: Tiling) -> Tiling:
        """The same tiles, in the north-up view."""
        down, across = tiling.chunks[:: -1 if self.transposed else 1]
        return Tiling.of_chunks(down[:: -1 if self.flip_rows else 1], across[:: -1 if self.flip_cols else 1])

    def restore(self, array: Array) -> Array:
        """Undo `north_up`."""
        return self._flip(array).swapaxes(-2, -1) if self.transposed else self._flip(array)

    def _flip(self, array: Array) -> Array:
        if not (self.flip_rows or self.flip_cols):
            return array
        return array[..., :: -1 if self.flip_rows else 1, :: -1 if self.flip_cols else 1]


def _length(step: tuple[float, float]) -> float:
    return float(f"{math.hypot(*step):.{_DIGITS}g}")
