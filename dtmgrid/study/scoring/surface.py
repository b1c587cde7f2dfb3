"""A raster of heights, to be scored or to score by. It is read a tile at a time, in metres."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from dtmgrid.api.preview import rise
from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import crs_of, locate, transform_of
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


class Surface:
    """The grid is computed once, into scratch space, where points in any order can look it up."""

    def __init__(self, heights: xr.DataArray, name: str, ground: xr.DataArray | None = None) -> None:
        self.name, self.crs, self._transform = name, crs_of(heights), transform_of(heights)
        self.grid, self.z_scale = GeoGrid.of(heights), Frame.of(heights).z_scale
        frame, stages = Frame.of(heights), Stages()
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
            x, y = locate(self._transform, col + tile.left + 0.5, row + tile.top + 0.5)
            labels = None if self._ground is None else self._ground.read(tile)[at].astype(np.int8)
            yield ScoredPlaces(x, y, heights[inner][at], self.crs, labels, _slope(heights, self._cell)[inner][at])

    def terrain_samples(self) -> Iterator[ScoredPlaces]:
        return self.samples()

    def heights_at(self, samples: ScoredPlaces) -> np.ndarray:
        """Bilinear between cell centres; NaN in voids and off the grid."""
        heights = np.full(len(samples), np.nan)
        for members, patch in self._patches(samples, halo=1):
            heights[members] = patch.interpolated(patch.heights)
        return heights

    def slopes_at(self, samples: ScoredPlaces) -> np.ndarray:
        """Rise over run, from the differences between its own cells."""
        slopes = np.full(len(samples), np.nan)
        for members, patch in self._patches(samples, halo=2):
            slopes[members] = patch.interpolated(_slope(patch.heights, self._cell))
        return slopes

    def nearest_at(self, samples: ScoredPlaces) -> np.ndarray:
        """The value of the cell that holds each sample."""
        values = np.full(len(samples), np.nan)
        for members, patch in self._patches(samples, halo=0):
            values[members] = ndimage.map_coordinates(patch.heights, [patch.row, patch.col], order=0, mode="nearest")
        return values

    def offsets(self, samples: ScoredPlaces) -> tuple[np.ndarray, np.ndarray]:
        """How far the surface lies above each sample, and how far away its nearest point is."""
        above, distance = np.full((2, len(samples)), np.nan)
        for members, patch in self._patches(samples, halo=_SEARCH_CELLS):
            z = samples.z[members]
            above[members] = patch.interpolated(patch.heights) - z
            points = np.stack([patch.row * self._cell[0], patch.col * self._cell[1], z])
            distance[members] = distance_to_surface(patch.heights, self._cell, points, np.abs(above[members]))
        return above, distance

    def label(self, samples: ScoredPlaces, tolerance: float) -> Labels:
        """Ground is what lies near this terrain, by a tolerance that grows with its slope."""
        labels = np.full(len(samples), UNKNOWN, np.int8)
        for members, patch in self._patches(samples, halo=2):
            allowed = tolerance + _TOLERANCE_PER_SLOPE * patch.interpolated(_slope(patch.heights, self._cell))
            labels[members] = np.abs(samples.z[members] - patch.interpolated(patch.heights)) <= allowed
        return labels

    def _patches(self, samples: ScoredPlaces, halo: int) -> Iterator[tuple[np.ndarray, "_Patch"]]:
        """The samples that lie in cells with a height, tile by tile."""
        whole = self._tiling.whole
        with np.errstate(invalid="ignore"):  # what can't be projected is infinite
            col, row = locate(~self._transform, *samples.positions_in(self.crs))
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
        known = ~np.isnan(self.heights)
        total, weight = (
            ndimage.map_coordinates(values, [self.row, self.col], np.float64, order=1, mode="nearest")
            for values in (np.where(known, grid, 0), known.astype(np.float32))
        )
        return total / weight


def _slope(heights: Grid, cell: tuple[float, float]) -> Grid:
    """Rise over run."""
    return np.hypot(rise(heights, 0) / cell[0], rise(heights, 1) / cell[1])
