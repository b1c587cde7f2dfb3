"""A scene's grid, thinned and turned north up, on which everything about the scene is pictured."""

import math
from typing import Any

import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation

from dtmgrid.io.grids.georeference import locate
from dtmgrid.study.terrains import Places, Surface, Terrain

_MOST_CELLS = 640


class Canvas:
    def __init__(self, scene: Surface) -> None:
        self._whole, self._step = scene.north_up, math.ceil(max(scene.grid.shape) / _MOST_CELLS)
        self.grid = self._whole.coarser(self._step, self._step)
        row, col = np.indices(self.grid.shape).reshape(2, -1) * self._step + 0.5
        x, y = locate(self._whole.transform, col, row)
        self.centres = Places(x, y, np.zeros_like(row), scene.crs)

    def heights(self, terrain: Terrain) -> np.ndarray:
        """In metres. A cloud's ground points are triangulated."""
        heights = terrain.heights_at(self.centres) if isinstance(terrain, Surface) else self._triangulated(terrain)
        return heights.reshape(self.grid.shape).astype(np.float32)

    def count(self, places: Places, weights: Any = None, layer: Any = 0, layers: int = 1) -> np.ndarray:
        """The number of places in each cell, or the sum of their weights. Each place counts in its own `layer`."""
        on_canvas, cells, _ = self._cells(places)
        size, weights = math.prod(self.grid.shape), None if weights is None else weights[on_canvas]
        cells += np.broadcast_to(layer, len(places))[on_canvas].astype(np.intp) * size
        return np.bincount(cells, weights, layers * size).reshape(layers, *self.grid.shape)

    def _cells(self, places: Places) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which places are on the canvas, their cells, and their rows and columns from the first centre."""
        at = self._whole.cells_of(*places.positions_in(self.grid.crs), None)
        on_canvas = (at[0] >= 0) & (at[0] < self._whole.shape[0]) & (at[1] >= 0) & (at[1] < self._whole.shape[1])
        at = at if on_canvas.all() else at[:, on_canvas]
        row, col = (at / self._step).astype(np.intp)
        return on_canvas, row * self.grid.shape[1] + col, (at - 0.5) / self._step

    def _triangulated(self, terrain: Terrain) -> np.ndarray:
        """From one ground point in each cell."""
        points = np.full((math.prod(self.grid.shape), 3), np.nan)
        for places in terrain.ground_places():
            on_canvas, cells, at = self._cells(places)
            points[cells] = np.column_stack([*at, places.z[on_canvas]])
        row, col, z = points[~np.isnan(points[:, 2])].T
        try:
            return LinearTriInterpolator(Triangulation(row, col), z)(*np.indices(self.grid.shape)).filled(np.nan)
        except (RuntimeError, ValueError):  # too few points, or all on a line
            return np.full(self.grid.shape, np.nan)
