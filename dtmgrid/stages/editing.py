"""What one polygon does to a window of terrain. Heights are in metres."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from dtmgrid.errors import InputError
from dtmgrid.kernels.filters.regression import local_plane
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.tiling.tiles import Window

ACTIONS = ("remove", "restore", "smooth", "flatten")

_LUMP = 4.0
"""The deviation of the weights with which `smooth` fits its planes."""
_SMALL_OBJECT, _LOW, _STEEPEST = 12.0, 0.4, 0.7
"""`restore` leaves out what is narrower than the first, taller than the second, and steeper-sided than the third."""


@dataclass(frozen=True)
class Edit:
    action: str
    outline: shapely.Polygon
    """With the grid's columns and rows for x and y."""
    cell: tuple[float, float]
    blend: float
    label: str
    """What messages call it."""

    @property
    def halo(self) -> int:
        """The cells around a window that bear on it."""
        reach = {"remove": 0, "restore": 4 * _SMALL_OBJECT, "smooth": 3 * _LUMP, "flatten": 0}[self.action]
        return math.ceil(max(reach, self.blend) / min(self.cell)) + 6

    def lowest_around(self, window: Window, terrain: Grid) -> float:
        """Of the cells that border the polygon; infinite if none has a height."""
        return float(np.nanmin(terrain[_ring(self._inside(window))], initial=np.inf))

    def apply(self, window: Window, terrain: Grid, surface: Grid | None, level: float | None) -> Grid:
        """The new heights, and NaN where the old ones stay."""
        inside = self._inside(window)
        if not inside.any():
            return np.full(window.shape, np.nan, np.float32)
        if self.action == "remove":  # It meets the outline by itself, and a fade would leave the rim of a roof.
            self._require(np.isfinite(self.lowest_around(window, terrain)))
            return _interpolated(terrain, inside)
        if self.action == "restore":
            assert surface is not None
            target = np.where(np.isnan(terrain) & np.isnan(surface), np.nan, _bare(surface, self.cell))
            inside &= ~np.isnan(target)
        elif self.action == "smooth":
            down, across = (max(1, _LUMP / side) for side in self.cell)
            target = local_plane(np.where(inside, terrain, np.nan), (down, across)) + 0 * terrain
        else:
            assert level is not None
            self._require(math.isfinite(level))
            target = np.full(window.shape, level, np.float32)
        if self.blend and not inside.all():
            depth = ndimage.distance_transform_edt(inside, self.cell) - min(self.cell) / 2
            target = target + np.nan_to_num(terrain - target) * (1 - depth / self.blend).clip(0, 1)
        return np.where(inside, target, np.nan)

    def _inside(self, window: Window) -> Mask:
        # Each task prepares a copy, since threads can't share a prepared geometry.
        shapely.prepare(outline := shapely.from_wkb(self.outline.wkb))
        row, col = np.ogrid[window.top : window.bottom, window.left : window.right]
        return shapely.contains_xy(outline, col + 0.5, row + 0.5)

    def _require(self, has_outline: bool) -> None:
        if not has_outline:
            raise InputError(f"{self.label} has no terrain along its outline to {self.action} by; redraw it")


def _ring(inside: Mask) -> Mask:
    return ndimage.binary_dilation(inside) & ~inside


def _interpolated(terrain: Grid, inside: Mask) -> Grid:
    """From the outline. Voids that the polygon encloses are filled, and those that run out of it stay."""
    void = np.isnan(terrain)
    beyond = ndimage.binary_propagation(void & ~inside, mask=void, border_value=1)
    ring = _ring(inside) & ~void
    # The outline's plane carries the slope to where the polygon runs off the terrain.
    cells, mean = np.argwhere(ring), terrain[ring].mean(dtype=np.float64)
    centre = cells.mean(axis=0)
    down, across = np.linalg.lstsq(cells - centre, terrain[ring] - mean, rcond=0.05)[0]
    row, col = np.ogrid[: terrain.shape[0], : terrain.shape[1]]
    plane = (mean + down * (row - centre[0]) + across * (col - centre[1])).astype(np.float32)
    filled = fill_laplace(np.where(inside, np.float32(np.nan), terrain - plane), inside=~beyond)
    return np.where(inside & ~beyond, plane + filled, np.nan)


def _bare(surface: Grid, cell: tuple[float, float]) -> Grid:
    """Without its noise, small voids and small objects. A bank's crest stays, since a gentle slope leads to it."""
    if (void := np.isnan(surface)).all():
        return surface
    down, across = (max(1, round(_SMALL_OBJECT / 2 / side)) for side in cell)
    trend = fill_laplace(local_plane(surface, (2 * down, 2 * across)))
    relief = ndimage.median_filter(fill_laplace(surface - trend), 3)
    low = relief - ndimage.grey_opening(relief, widths := (2 * down + 1, 2 * across + 1)) < _LOW
    spread = ndimage.morphological_gradient(relief, footprint=ndimage.generate_binary_structure(2, 1))
    gentle = spread < 2 * _STEEPEST * max(cell)
    objects = ~(low | ndimage.binary_propagation(low & gentle, mask=gentle))
    heights = trend + fill_laplace(np.where(void | ndimage.binary_dilation(objects), np.float32(np.nan), relief))
    # Smoothing what the first pass took away puts back the curvature.
    smooth = local_plane(heights, (1, 1))
    wide_void = ndimage.grey_opening(void, widths)
    return np.where(wide_void, np.nan, smooth + local_plane(heights - smooth, (1, 1)))
