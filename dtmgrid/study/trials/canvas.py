"""A scene's grid, thinned and turned north up, on which everything about the scene is pictured."""

import math
from collections.abc import Iterable

import numpy as np
import xarray as xr
from matplotlib.tri import LinearTriInterpolator, Triangulation

from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import crs_of, locate, transform_of
from dtmgrid.study.scoring.matching import Terrain
from dtmgrid.study.scoring.samples import UNKNOWN, Labels, ScoredPlaces
from dtmgrid.study.scoring.surface import Surface

_MOST_CELLS = 640


class Canvas:
    def __init__(self, dsm: xr.DataArray) -> None:
        self._frame, self._crs, self._transform = Frame.of(dsm), crs_of(dsm), transform_of(dsm)
        self._step = math.ceil(max(dsm.shape) / _MOST_CELLS)
        row, col = np.mgrid[: dsm.shape[0] : self._step, : dsm.shape[1] : self._step] + 0.5
        x, y = locate(self._transform, col.ravel(), row.ravel())
        self._shape, self._centres = row.shape, ScoredPlaces(x, y, np.zeros_like(x), self._crs)

    @property
    def cell(self) -> tuple[float, float]:
        """Metres down and across."""
        return self._frame.cell_down * self._step, self._frame.cell_across * self._step

    def nearest(self, values: Surface) -> np.ndarray:
        return self._frame.north_up(values.nearest_at(self._centres).reshape(self._shape))

    def heights(self, terrain: Terrain) -> np.ndarray:
        """In metres. A cloud's ground points are triangulated."""
        heights = terrain.heights_at(self._centres) if isinstance(terrain, Surface) else self._triangulated(terrain)
        return self._frame.north_up(heights.reshape(self._shape)).astype(np.float32)

    def label(self, terrain: Surface, dsm: np.ndarray, tolerance: float) -> Labels:
        """The labels that a terrain gives to a picture of the DSM."""
        samples = ScoredPlaces(self._centres.x, self._centres.y, self._frame.restore(dsm).ravel(), self._crs)
        labels = self._frame.north_up(terrain.label(samples, tolerance).reshape(self._shape))
        return np.where(np.isnan(dsm), UNKNOWN, labels).astype(np.int8)

    def count(self, samples: ScoredPlaces, kinds: np.ndarray, how_many: int) -> np.ndarray:
        """A layer for each kind, with the number of its samples in each cell."""
        on_canvas, cells, _ = self._cells(samples)
        size = math.prod(self._shape)
        counts = np.bincount(kinds[on_canvas].astype(np.intp) * size + cells, minlength=how_many * size)
        return self._frame.north_up(counts.reshape(how_many, *self._shape))

    def _cells(self, samples: ScoredPlaces) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which samples are on the canvas, their cells, and their rows and columns from the first centre."""
        with np.errstate(invalid="ignore"):
            at = np.stack(locate(~self._transform, *samples.positions_in(self._crs))[::-1])
        on_canvas = ((at >= 0) & (at / self._step < np.array(self._shape)[:, None])).all(axis=0)
        at = at[:, on_canvas]
        cells = np.ravel_multi_index(tuple((at / self._step).astype(np.intp)), self._shape)
        return on_canvas, cells, (at - 0.5) / self._step

    def _triangulated(self, terrain: Terrain) -> np.ndarray:
        row, col, z = self._one_in_each_cell(terrain.terrain_samples()).T
        try:
            return LinearTriInterpolator(Triangulation(row, col), z)(*np.indices(self._shape)).filled(np.nan)
        except (RuntimeError, ValueError):  # too few points, or all on a line
            return np.full(self._shape, np.nan)

    def _one_in_each_cell(self, batches: Iterable[ScoredPlaces]) -> np.ndarray:
        points = np.full((math.prod(self._shape), 3), np.nan)
        for samples in batches:
            on_canvas, cells, at = self._cells(samples)
            points[cells] = np.column_stack([*at, samples.z[on_canvas]])
        return points[~np.isnan(points[:, 2])]
