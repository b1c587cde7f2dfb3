"""The grid that outputs are asked on: an area, a cell size, or another raster's grid."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import xarray as xr
from affine import Affine
from pyproj import CRS

from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import Bounds, bounds_in, same_plane, with_heights_of
from dtmgrid.io.grids.georeference import grids_in
from dtmgrid.io.grids.grid import GeoGrid, whole_cells
from dtmgrid.io.rasters.arrays import one_array
from dtmgrid.io.rasters.gdal import MAX_CELLS, MAX_SIDE
from dtmgrid.storage.names import PathLike

FINEST_RESOLUTION = 0.001
_ALWAYS_ALLOWED, _MAX_GROWTH = 2 * 10**8, 1000  # Cells, and times the input's: from 30 m to 1 m is 900 times.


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
        if like is not None:
            return cls(like=_template(like))
        return cls(None if bounds is None else _checked_bounds(bounds), resolution=resolution and float(resolution))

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
            return _within_limits(native.part(native.window_over(area)), native) if area else native
        x, y = ((area[0] + area[2]) / 2, (area[1] + area[3]) / 2) if area else native.centre
        across, down = cell_steps(self.resolution, units.ground_scale(native.crs, x, y), native.crs)
        if not area:
            return _within_limits(_scaled(native, across, down), native)
        west, south, east, north = area
        shape = whole_cells((north - south) / down), whole_cells((east - west) / across)
        return _within_limits(GeoGrid(Affine(across, 0, west, 0, -down, north), shape, native.crs), native)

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


def _scaled(grid: GeoGrid, across: float, down: float) -> GeoGrid:
    """Other cells from the same corner, along the same axes."""
    a, b, c, d, e, f = grid.transform[:6]
    wide, tall = math.hypot(a / across, d / down), math.hypot(b / across, e / down)
    if b == d == 0:
        transform = Affine(math.copysign(across, a), 0, c, 0, math.copysign(down, e), f)
    else:
        transform = Affine(a / wide, b / tall, c, d / wide, e / tall, f)
    return GeoGrid(transform, (whole_cells(grid.shape[0] * tall), whole_cells(grid.shape[1] * wide)), grid.crs)


def _within_limits(grid: GeoGrid, native: GeoGrid) -> GeoGrid:
    limit = min(MAX_CELLS, max(_ALWAYS_ALLOWED, _MAX_GROWTH * math.prod(native.shape)))
    if math.prod(grid.shape) > limit or max(grid.shape) > MAX_SIDE:
        raise ParameterError(
            f"the output would have {grid.shape[1]:,} × {grid.shape[0]:,} cells, beyond the limit of {limit:,} for "
            f"this input ({MAX_SIDE:,} a side); give smaller --bounds or a coarser --resolution"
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
    if isinstance(like, xr.Dataset):
        like = like[[name for name in like.data_vars if like[name].ndim < 2] + grids_in(like)[:1]]
    if not isinstance(like, xr.DataArray | xr.Dataset | str | os.PathLike):
        raise ParameterError(f"like is the path of a raster or an xarray.DataArray, not {type(like).__name__}")
    grid = GeoGrid.of(like if isinstance(like, str | os.PathLike) else one_array(like, "the grid given as like"))
    if grid.transform.is_identity:
        raise InputError("the raster given as --like has no georeferencing; give one that has")
    return grid
