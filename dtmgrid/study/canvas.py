"""A scene's grid, thinned and turned north up, on which everything about the scene is pictured."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation

from dtmgrid.io.grids.georeference import locate
from dtmgrid.study.matching import Terrain
from dtmgrid.study.terrains import Labels, ScoredPlaces, Surface

_MOST_CELLS = 640


class Canvas:
    def __init__(self, scene: Surface) -> None:
        self._whole, self._step = scene.north_up, math.ceil(max(scene.grid.shape) / _MOST_CELLS)
        self.grid = self._whole.coarser(self._step, self._step)
        row, col = np.indices(self.grid.shape).reshape(2, -1) * self._step + 0.5
        x, y = locate(self._whole.transform, col, row)
        self._centres = ScoredPlaces(x, y, np.zeros_like(row), scene.crs)

    def nearest(self, values: Surface) -> np.ndarray:
        return values.nearest_at(self._centres).reshape(self.grid.shape)

    def heights(self, terrain: Terrain) -> np.ndarray:
        """In metres. A cloud's ground points are triangulated."""
        heights = terrain.heights_at(self._centres) if isinstance(terrain, Surface) else self._triangulated(terrain)
        return heights.reshape(self.grid.shape).astype(np.float32)

    def label(self, terrain: Surface, dsm: np.ndarray, tolerance: float) -> Labels:
        """The labels that a terrain gives to a picture of the DSM."""
        return terrain.label(replace(self._centres, z=dsm.ravel()), tolerance).reshape(self.grid.shape)

    def count(self, samples: ScoredPlaces, kinds: np.ndarray, how_many: int, weights: Any = None) -> np.ndarray:
        """A layer for each kind, with the number of its samples in each cell, or the sum of their weights."""
        on_canvas, cells, _ = self._cells(samples)
        size, weights = math.prod(self.grid.shape), None if weights is None else weights[on_canvas]
        counts = np.bincount(kinds[on_canvas].astype(np.intp) * size + cells, weights, how_many * size)
        return counts.reshape(how_many, *self.grid.shape)

    def _cells(self, samples: ScoredPlaces) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which samples are on the canvas, their cells, and their rows and columns from the first centre."""
        at = self._whole.cells_of(*samples.positions_in(self.grid.crs), None)
        on_canvas = (at[0] >= 0) & (at[0] < self._whole.shape[0]) & (at[1] >= 0) & (at[1] < self._whole.shape[1])
        at = at if on_canvas.all() else at[:, on_canvas]
        row, col = (at / self._step).astype(np.intp)
        return on_canvas, row * self.grid.shape[1] + col, (at - 0.5) / self._step

    def _triangulated(self, terrain: Terrain) -> np.ndarray:
        """From one ground point in each cell."""
        points = np.full((math.prod(self.grid.shape), 3), np.nan)
        for samples in terrain.terrain_samples():
            on_canvas, cells, at = self._cells(samples)
            points[cells] = np.column_stack([*at, samples.z[on_canvas]])
        row, col, z = points[~np.isnan(points[:, 2])].T
        try:
            return LinearTriInterpolator(Triangulation(row, col), z)(*np.indices(self.grid.shape)).filled(np.nan)
        except (RuntimeError, ValueError):  # too few points, or all on a line
            return np.full(self.grid.shape, np.nan)
