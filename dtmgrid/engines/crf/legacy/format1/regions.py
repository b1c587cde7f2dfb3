"""Segment features without segments: averages that spread over smooth surface and stop at walls.

Hard segments change all at once when one cell does, and reach beyond any halo. These change gradually, and fade.
"""

import numpy as np

from dtmgrid.engines.crf.feature_table import FeatureTable
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.kernels.filters.diffusion import spread, walls
from dtmgrid.kernels.jit.compiled import Grid

_TINY = np.float32(1e-4)


class RegionFeatures:
    def __init__(self, relief: Relief) -> None:
        self._relief = relief
        self.gates, self.borders = walls(relief.height, relief.above, relief.wall)
        self._far = 0.97 if relief.is_overview else 0.94

    def describe(self, top_hat: Grid, table: FeatureTable) -> None:
        """How much of a region's border drops away, how much rises, and by how far; and whether it lies low."""
        for name, fade in (("near", 0.8), ("far", self._far)):
            drops, climbs, depth, above = spread(np.stack([*self.borders, self._relief.above]), self.gates, fade)
            border = drops + climbs + _TINY
            table.put(f"region_{name}_border", border, 4)
            table.put(f"region_{name}_drops", (drops - climbs) / border, 1)
            table.put(f"region_{name}_depth", depth / border)
            table.put(f"region_{name}_above", above)
        if not table.wants("region_low"):
            return
        guide = self._relief.scene.guide
        low, hat, odds = self._mean(
            [(1 - 2 * top_hat).clip(0, 1), top_hat, top_hat if guide is None else guide[2]], self._far
        )
        table.put("region_low", low, 1)
        table.put_layers("region", "top_hat guide_odds", [hat, odds])

    def describe_labels(self, chance: Grid, log_odds: Grid, residual: Grid, table: FeatureTable) -> None:
        means = self._mean([chance - 0.5, log_odds, residual], 0.95 if self._relief.is_overview else 0.9)
        table.put("region_chance", means[0], 0.5)
        table.put_layers("region", "log_odds residual", means[1:])

    def _mean(self, layers: list[Grid], fade: float) -> list[Grid]:
        """Over measured cells."""
        stacked = np.stack([self._relief.measured, *layers])
        stacked[1:] *= stacked[0]
        count, *sums = spread(stacked, self.gates, fade)
        share = 1 / (count + _TINY)
        return [total * share for total in sums]
