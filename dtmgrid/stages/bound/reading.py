"""How far to trust the terrain. A window's bound is worked out when it is read, or never."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines import coarse
from dtmgrid.engines.base import ALIGNMENT
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.morphology import dilate, opening
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.filters.pyramid import zeroed
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.bound import shared_rule
from dtmgrid.stages.bound.voids import VoidBound
from dtmgrid.stages.working import WorkingGrid
from dtmgrid.tiling import Layer, Result, StoredScene, Window, interpolate

_DEVIATIONS = 1.645  # In a 90% bound.
_THINNEST, _SPILL = 2, 4
"""Cells. DSMs differ along every wall, so only wider disagreement counts. It then bears on the terrain this far out."""


@dataclass(frozen=True)
class Bound:
    """The engine's own bound where it gave one, and the shared rule's elsewhere, on the input's grid."""

    grid: WorkingGrid
    scene: StoredScene
    result: Result
    own: Layer
    """Like `scene` and `result`, on the working grid."""
    outside: Layer
    disagreement: Layer | None
    """On the input's grid, like `outside`: the standard deviation of DSMs that overlap, in metres."""
    voids: VoidBound

    def read(self, window: Window) -> Grid:
        """Metres; NaN outside the footprint."""
        outside = self.outside.read(window)
        if outside.all():
            return np.full(window.shape, np.nan, np.float32)
        bound = self._on_working(window) if self.grid.is_native else self._carried(window)
        if self.disagreement is not None:
            around = window.grown(2 * _THINNEST + _SPILL + 1).overlap(self.outside.tiling.whole)
            spread = blur(dilate(opening(zeroed(self.disagreement.read(around)), _THINNEST), _SPILL))
            bound = np.hypot(bound, _DEVIATIONS * spread[window.within(around)])
        return np.where(outside, np.float32(np.nan), bound)

    def _carried(self, window: Window) -> Grid:
        joined, split = self.grid.joined, self.grid.split
        blocks = window.coarser(*joined).grown(1).overlap(self.outside.tiling.whole.coarser(*joined))
        bound = block_mean(self._on_working(blocks.finer(*split)), *split)
        total, weight = interpolate(np.stack([np.nan_to_num(bound), ~np.isnan(bound)]), blocks, *joined, window)
        return total / np.maximum(weight, np.float32(1e-6))

    def _on_working(self, window: Window) -> Grid:
        longer_side = self.grid.cell * max(self.grid.split) / max(self.grid.joined)  # Of the input's cells, about.
        bound, blended = self.own.read(window), coarse.blended_share(longer_side) * (not self.scene.from_points)
        if blended or np.isnan(bound).any():
            around = window.grown(shared_rule.HALO).aligned(ALIGNMENT, ALIGNMENT).overlap(self.own.tiling.whole)
            scene, core = self.scene.read(around), window.within(around)
            if np.isnan(bound).any():
                terrain, ground = self.result.terrain.read(around), self.result.ground.read(around)
                bound = np.where(np.isnan(bound), shared_rule.error_bound(scene, terrain, ground)[core], bound)
            if blended:
                bound = np.maximum(bound, blended * coarse.least_bound(scene.height)[core])
        hidden = self.voids.squared(window)
        return np.sqrt(bound * bound + hidden) if np.any(hidden) else bound
