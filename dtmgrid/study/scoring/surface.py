"""A raster of heights, to be scored or to score by. It is read a tile at a time, in metres."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from dtmgrid.api.preview import rise
from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.kernels.distance import distance_to_surface
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.study.scoring.samples import UNKNOWN, Labels, ScoredPlaces
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Tiling, Window

TOLERANCE = 0.5
"""Metres from a level terrain within which a point is ground."""
_TOLERANCE_PER_SLOPE = 1.25
"""Metres more for each unit of rise over run."""
_SEARCH_CELLS = 128
"""How far beyond a tile the nearest point of the surface is looked for."""
_MOST_SEARCHES = 2**15


class Surface:
    """The grid is computed once, into scratch space, where points in any order can look it up."""

    def __init__(self, heights: xr.DataArray, name: str, ground: xr.DataArray | None = None) -> None:
        frame, stages = Frame.of(heights), Stages()
        self.name, self.grid, self.z_scale = name, GeoGrid.of(heights), frame.z_scale
        self.crs, self.north_up = self.grid.crs, GeoGrid.north_up(heights)
        self._cell = (frame.cell_across, frame.cell_down) if frame.transposed else (frame.cell_down, frame.cell_across)
        self._tiling = Tiling.regular(heights.shape, TILE)
        self._heights = stages.store("heights", heights.data * np.float32(frame.z_scale))
        self._ground = None if ground is None else stages.store("ground", ground.data)
        stages.small("stored", partial(np.zeros, 1), (1,), float).compute()

    def samples(self) -> Iterator[ScoredPlaces]:
        """The centres of the cells that have a height."""
        for index in self._tiling.indices():
            tile, window = self._tiling.window(index), self._tiling.window(index, 1)
            heights, inner = self._heights.read(window), tile.within(window)
            row, col = at = np.nonzero(~np.isnan(heights[inner]))
            labels = None if self._ground is None else self._ground.read(tile)[at].astype(np.int8)
            z, slope = heights[inner][at], _slope(heights, self._cell)[inner][at]
            yield ScoredPlaces(col, row, z, self.crs, labels, slope, tile=self.grid.part(tile))

    def terrain_samples(self) -> Iterator[ScoredPlaces]:
        return self.samples()

    def heights_at(self, samples: ScoredPlaces) -> np.ndarray:
        """Bilinear between cell centres; NaN in voids and off the grid."""
        heights = np.full(len(samples), np.nan, np.float32)
        for members, patch in self._patches(samples, halo=1):
            heights[members] = patch.interpolated(patch.heights)
        return heights

    def slopes_at(self, samples: ScoredPlaces) -> np.ndarray:
        """Rise over run, from the differences between its own cells."""
        slopes = np.full(len(samples), np.nan, np.float32)
        for members, patch in self._patches(samples, halo=2):
            slopes[members] = patch.interpolated(_slope(patch.heights, self._cell))
        return slopes

    def nearest_at(self, samples: ScoredPlaces) -> np.ndarray:
        """The value of the cell that holds each sample."""
        values = np.full(len(samples), np.nan, np.float32)
        for members, patch in self._patches(samples, halo=0):
            values[members] = ndimage.map_coordinates(patch.heights, [patch.row, patch.col], order=0, mode="nearest")
        return values

    def total_distance(self, samples: ScoredPlaces, above: np.ndarray, area: np.ndarray) -> float:
        """The sum of area times distance to the nearest point, for samples that the surface lies `above`.

        Of many, some are drawn in proportion to their share in the vertical distance, which the distance can't exceed.
        """
        vertical, weight = np.abs(above), area
        if len(samples) > _MOST_SEARCHES:
            running = np.cumsum(vertical * area, dtype=np.float64)
            share = running[-1] / _MOST_SEARCHES
            drawn = running.searchsorted(share * (np.arange(_MOST_SEARCHES) + 0.5))
            samples, vertical = samples.where(drawn), vertical[drawn]
            weight = share / np.maximum(vertical, 1e-9)
        distance = np.zeros(len(samples))
        for members, patch in self._patches(samples, halo=_SEARCH_CELLS):
            points = np.stack([patch.row * self._cell[0], patch.col * self._cell[1], samples.z[members]])
            distance[members] = distance_to_surface(patch.heights, self._cell, points, vertical[members])
        return float(distance @ weight)

    def label(self, samples: ScoredPlaces, tolerance: float) -> Labels:
        """Ground is what lies near this terrain, by a tolerance that grows with its slope."""
        labels = np.full(len(samples), UNKNOWN, np.int8)
        for members, patch in self._patches(samples, halo=2):
            allowed = tolerance + _TOLERANCE_PER_SLOPE * patch.interpolated(_slope(patch.heights, self._cell))
            gap = np.abs(samples.z[members] - patch.interpolated(patch.heights))
            labels[members] = np.where(np.isnan(gap), UNKNOWN, gap <= allowed)
        return labels

    def _patches(self, samples: ScoredPlaces, halo: int) -> Iterator[tuple[np.ndarray | slice, "_Patch"]]:
        """The samples that may have a height, tile by tile."""
        if samples.tile and (window := self.grid.window_of(samples.tile)):
            if self.grid.meets(window):
                yield np.s_[:], _Patch(self._heights.read(window.grown(halo)), samples.y + halo, samples.x + halo)
            return
        whole = self._tiling.whole
        with np.errstate(invalid="ignore"):  # what can't be projected is infinite
            col, row = locate(~self.grid.transform, *samples.positions_in(self.crs))
        inside = np.flatnonzero((row >= 0) & (row <= whole.bottom) & (col >= 0) & (col <= whole.right))
        cells = np.minimum(np.stack([row[inside], col[inside]]), np.array(whole.shape)[:, None] - 1).astype(np.intp)
        tiles = np.ravel_multi_index(tuple(cells // TILE), self._tiling.counts)
        for tile in np.flatnonzero(np.bincount(tiles)):
            members, (down, across) = inside[tiles == tile], cells[:, tiles == tile]
            window = Window(down.min(), across.min(), down.max() + 1, across.max() + 1).grown(halo).overlap(whole)
            heights = self._heights.read(window)
            members = members[~np.isnan(heights[down - window.top, across - window.left])]
            yield members, _Patch(heights, row[members] - window.top - 0.5, col[members] - window.left - 0.5)


@dataclass(frozen=True)
class _Patch:
    """A window of heights, and positions in cells from its first centre."""

    heights: Grid
    row: np.ndarray
    col: np.ndarray

    def interpolated(self, grid: Grid) -> np.ndarray:
        """Cells without a height leave their weight to the others."""
        if self.row.dtype.kind == "i":
            return grid[self.row, self.col]
        at = partial(ndimage.map_coordinates, coordinates=[self.row, self.col], output="f8", order=1, mode="nearest")
        void = np.isnan(self.heights)
        return at(np.where(void, 0, grid)) / at((~void).astype(np.float32)) if void.any() else at(grid)


def _slope(heights: Grid, cell: tuple[float, float]) -> Grid:
    """Rise over run; NaN in voids."""
    return np.sqrt((rise(heights, 0) / cell[0]) ** 2 + (rise(heights, 1) / cell[1]) ** 2) + 0 * heights
