"""How far to trust the terrain. It has no stage: a window's bound is worked out when it is read, or never."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dtmgrid.engines import uncertainty
from dtmgrid.engines.base import ALIGNMENT
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling.interpolation import interpolate
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scenes import Result, StoredScene, Surface
from dtmgrid.tiling.tiles import TILE, Window
from dtmgrid.tiling.working import WorkingGrid

DOUBTFUL = 2.0
"""Metres. Terrain with a wider bound is doubtful."""

# The doubtful share of a large grid comes from so many windows, of so many working cells a side: about a tile's work.
_SAMPLES, _SAMPLE_SIDE = 40, 32


@dataclass(frozen=True)
class Bound:
    """The engine's own bound where it gave one, and the shared rule's elsewhere, on the input's grid."""

    grid: WorkingGrid
    scene: StoredScene
    result: Result
    own: Layer
    """Like `scene` and `result`, on the working grid."""
    outside: Layer
    """On the input's grid."""

    def read(self, window: Window) -> Grid:
        """Metres; NaN outside the footprint."""
        outside = self.outside.read(window)
        if outside.all():
            return np.full(window.shape, np.nan, np.float32)
        bound = self._on_working(window) if self.grid.is_native else self._carried(window)
        return np.where(outside, np.float32(np.nan), bound)

    def _carried(self, window: Window) -> Grid:
        joined, split = self.grid.joined, self.grid.split
        blocks = window.coarser(*joined).grown(1).overlap(self.outside.tiling.whole.coarser(*joined))
        bound = block_mean(self._on_working(blocks.finer(*split)), *split)
        total, weight = interpolate(np.stack([np.nan_to_num(bound), ~np.isnan(bound)]), blocks, *joined, window)
        return total / np.maximum(weight, np.float32(1e-6))

    def _on_working(self, window: Window) -> Grid:
        own = self.own.read(window)
        if not np.isnan(own).any():
            return own
        around = window.grown(uncertainty.halo(self.scene.cell)).coarser(ALIGNMENT, ALIGNMENT)
        around = around.finer(ALIGNMENT, ALIGNMENT).overlap(self.own.tiling.whole)
        terrain, ground = self.result.terrain.read(around), self.result.ground.read(around)
        shared = uncertainty.error_bound(self.scene.read(around), terrain, ground)
        return np.where(np.isnan(own), shared[window.within(around)], own)


def doubtful_share(bound: Surface, outside: Layer, grid: WorkingGrid, area: Window) -> np.ndarray:
    """The share of an area's terrain whose bound exceeds `DOUBTFUL`. Of a large one, a seeded sample is read."""
    is_small = math.prod(area.shape) * math.prod(grid.split) <= TILE**2
    windows = [area] if is_small else _sample(area, *(_SAMPLE_SIDE * cells for cells in grid.joined))
    doubtful = known = 0
    for window in islice((window for window in windows if not outside.read(window).all()), _SAMPLES):
        bounds = bound.read(window)
        doubtful, known = doubtful + int((bounds > DOUBTFUL).sum()), known + int((~np.isnan(bounds)).sum())
    return np.array(doubtful / max(known, 1), np.float32)


def _sample(area: Window, down: int, across: int) -> Iterator[Window]:
    """The area's windows of this size, shuffled."""
    blocks = area.coarser(down, across)
    for number in np.random.default_rng(0).permutation(math.prod(blocks.shape)):
        row, col = np.add(divmod(number, blocks.shape[1]), blocks[:2]).tolist()
        yield Window(row, col, row + 1, col + 1).finer(down, across).overlap(area)
