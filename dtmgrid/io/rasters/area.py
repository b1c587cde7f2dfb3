"""The grid that outputs are asked on: an area, a cell size, or another raster's grid."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS

from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io import units
from dtmgrid.io.crs import Bounds, bounds_in, near_longitude, same_plane, with_heights_of
from dtmgrid.io.outputs import PathLike
from dtmgrid.io.rasters.gdal import MAX_CELLS, MAX_SIDE, open_raster
from dtmgrid.io.rasters.georeference import bounds_of, crs_of, locate, transform_of
from dtmgrid.tiling.tiles import Shape, Window

FINEST_RESOLUTION = 0.001
_SLACK = 1e-3
"""A border within this many cells of a grid line lies on it."""


@dataclass(frozen=True)
class GeoGrid:
    """Cells on a map."""

    transform: Affine
    shape: Shape
    crs: CRS | None

    @classmethod
    def of(cls, raster: xr.DataArray | PathLike) -> Self:
        if isinstance(raster, xr.DataArray):
            return cls(transform_of(raster), (raster.shape[-2], raster.shape[-1]), crs_of(raster))
        with open_raster(raster) as file:
            return cls(file.transform, file.shape, units.parse_crs(file.crs or None))

    @property
    def whole(self) -> Window:
        return Window(0, 0, *self.shape)

    @property
    def bounds(self) -> Bounds:
        return bounds_of(self.transform, self.shape)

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
        (a, b, _, d, e, _), (x, y) = self.transform[:6], locate(self.transform, window.left, window.top)
        return GeoGrid(Affine(a, b, x, d, e, y), window.shape, self.crs)

    def window_over(self, bounds: Bounds) -> Window:
        """The cells that an area touches, on the grid or beyond it."""
        west, south, east, north = bounds
        shift = near_longitude((west + east) / 2, self.centre[0], self.crs) - (west + east) / 2
        col, row = locate(~self.transform, np.array([west, east] * 2) + shift, np.array([south, south, north, north]))
        top, left = math.floor(row.min() + _SLACK), math.floor(col.min() + _SLACK)
        return Window(top, left, top + _cells(row.max() - top), left + _cells(col.max() - left))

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


@dataclass(frozen=True)
class GridRequest:
    """What `bounds`, `like` and `resolution` ask for. It is false if they ask for nothing."""

    bounds: Bounds | None = None
    like: GeoGrid | None = None
    resolution: float | None = None
    margin: float = 0
    """Metres around the area that are read too, so that objects on its edge are seen whole."""

    @classmethod
    def of(
        cls,
        bounds: Sequence[float] | None = None,
        like: xr.DataArray | PathLike | None = None,
        resolution: float | None = None,
    ) -> Self:
        """From a user's arguments, which are checked."""
        if like is not None and not (bounds is None and resolution is None):
            raise ParameterError("--like sets both the area and the cells; leave out --bounds and --resolution")
        if not (resolution is None or (isinstance(resolution, Real) and FINEST_RESOLUTION <= resolution < math.inf)):
            raise ParameterError(f"the resolution is in metres and at least {FINEST_RESOLUTION}, not {resolution!r}")
        return cls(
            None if bounds is None else _checked_bounds(bounds),
            None if like is None else _template(like),
            None if resolution is None else float(resolution),
        )

    def __bool__(self) -> bool:
        return self.has_area or self.resolution is not None

    @property
    def has_area(self) -> bool:
        return not (self.bounds is None and self.like is None)

    def area_in(self, crs: CRS | None) -> Bounds | None:
        """What to read of an input in this CRS, margin included; None for all. Longitudes may run on past 180°."""
        if not (area := self._area(crs)):
            return None
        west, south, east, north = area
        per_x, per_y = units.ground_scale(crs, (west + east) / 2, (south + north) / 2)
        across, down = self.margin / per_x, self.margin / per_y
        return west - across, south - down, east + across, north + down

    def for_output(self, native: GeoGrid) -> GeoGrid:
        """The grid of the outputs, for an input on this one."""
        area = self._area(native.crs)
        if area and not native.meets(native.window_over(area)):
            raise self.elsewhere(native.bounds)
        if self.like:
            return replace(self.like, crs=with_heights_of(self.like.crs, native.crs))
        if self.resolution is None:
            return _within_limits(native.part(native.window_over(area))) if area else native
        x, y = ((area[0] + area[2]) / 2, (area[1] + area[3]) / 2) if area else native.centre
        across, down = cell_steps(self.resolution, units.ground_scale(native.crs, x, y), native.crs)
        return _within_limits(_from_corner(area, across, down, native.crs) if area else _scaled(native, across, down))

    def for_points(self, native: GeoGrid) -> GeoGrid:
        """The grid to put points on, margin included, where `native` is the one that they would get unasked.

        It is in their own CRS. If `like` is in another, these are native cells, which are yet to be resampled.
        """
        if not (area := self.area_in(native.crs)):
            return native
        output = self.for_output(native)
        grid = output if same_plane(output.crs, native.crs) else native
        if grid is output and not self.margin:
            return grid
        return grid.part(grid.window_over(area))

    def elsewhere(self, covered: Bounds) -> InputError:
        """The refusal of an area that misses an input with these bounds."""
        extent = " ".join(f"{side:.10g}" for side in covered)
        if self.like:
            return InputError(f"the grid of --like doesn't overlap the input, which covers {extent}; check both CRSs")
        return InputError(f"--bounds lie outside the input, which covers {extent}; give W S E N in the input's CRS")

    def _area(self, crs: CRS | None) -> Bounds | None:
        if self.like:
            return bounds_in(self.like.bounds, self.like.crs, crs)
        if self.bounds is None:
            return None
        west, south, east, north = self.bounds
        if west > east and not (crs and crs.is_geographic and west > 0 > east):
            raise _disordered(self.bounds)
        return west, south, east + 360 * (west > east), north


def cell_steps(cell: float, scale: tuple[float, float], crs: CRS | None) -> tuple[float, float]:
    """The cell in units of x and y. Where the scale changes over the map it is rounded, so that neighbours align."""
    across, down = cell / scale[0], cell / scale[1]
    if crs is None or scale[0] == scale[1] == crs.axis_info[0].unit_conversion_factor:
        return across, down
    return float(f"{across:.3g}"), float(f"{down:.3g}")


def _cells(span: float) -> int:
    return max(1, math.ceil(span - _SLACK))


def _from_corner(area: Bounds, across: float, down: float, crs: CRS | None) -> GeoGrid:
    west, south, east, north = area
    shape = _cells((north - south) / down), _cells((east - west) / across)
    return GeoGrid(Affine(across, 0, west, 0, -down, north), shape, crs)


def _scaled(grid: GeoGrid, across: float, down: float) -> GeoGrid:
    """Other cells from the same corner, along the same axes."""
    a, b, c, d, e, f = grid.transform[:6]
    wide, tall = math.hypot(a / across, d / down), math.hypot(b / across, e / down)
    if b == d == 0:
        transform = Affine(math.copysign(across, a), 0, c, 0, math.copysign(down, e), f)
    else:
        transform = Affine(a / wide, b / tall, c, d / wide, e / tall, f)
    return GeoGrid(transform, (_cells(grid.shape[0] * tall), _cells(grid.shape[1] * wide)), grid.crs)


def _within_limits(grid: GeoGrid) -> GeoGrid:
    if math.prod(grid.shape) > MAX_CELLS or max(grid.shape) > MAX_SIDE:
        raise ParameterError(
            f"the output would have {grid.shape[1]:,} × {grid.shape[0]:,} cells, beyond the limit of {MAX_CELLS:,} "
            f"({MAX_SIDE:,} a side); give smaller --bounds or a coarser --resolution"
        )
    return grid


def _checked_bounds(bounds: Sequence[float]) -> Bounds:
    try:
        west, south, east, north = map(float, () if isinstance(bounds, str) else bounds)
    except (TypeError, ValueError):
        raise ParameterError(f"bounds are four numbers, west, south, east and north, not {bounds!r}") from None
    if not math.isfinite(west + south + east + north) or west == east or south >= north:
        raise _disordered((west, south, east, north))
    return west, south, east, north


def _disordered(bounds: Bounds) -> ParameterError:
    listed = " ".join(f"{side:.10g}" for side in bounds)
    return ParameterError(f"the bounds {listed} enclose no area; give west, south, east and north, in that order")


def _template(like: object) -> GeoGrid:
    if not isinstance(like, xr.DataArray | str | os.PathLike):
        raise ParameterError(f"like is the path of a raster or an xarray.DataArray, not {type(like).__name__}")
    grid = GeoGrid.of(like)
    if grid.transform.is_identity:
        raise InputError("the raster given as --like has no georeferencing; give one that has")
    return grid
