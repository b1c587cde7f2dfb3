"""Features of regions of smooth surface: as connected segments, and as averages that stop at walls."""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.crf.classifier import HEIGHTS, FeatureTable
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


GATES = {"tight": 0.8, "loose": 0.15}
"""How open the way between two cells must be to join them."""

_WIDEST = 56
"""About the halo. On the working grid, all that the cells of a wider segment learn is that it is wide."""


class Segments:
    def __init__(self, name: str, relief: Relief, regions: RegionFeatures) -> None:
        joined = (regions.gates > GATES[name]) & relief.covered
        joined[0, :-1] &= relief.covered[1:]
        joined[1, :, :-1] &= relief.covered[:, 1:]
        self._name, self._borders, self._above = f"segment_{name}", regions.borders, relief.above
        lattice = np.zeros(np.multiply(joined.shape[1:], 2), bool)  # Cells, and between them the ways that are open.
        lattice[::2, ::2], lattice[1::2, ::2], lattice[::2, 1::2] = True, *joined
        numbers = ndimage.label(lattice)[0][::2, ::2]
        self._segment = (numbers - 1).astype(np.uint32)
        self._area = np.bincount(self._segment.ravel()).astype(np.float32)
        sides = [max(span.stop - span.start for span in box) for box in ndimage.find_objects(numbers)]
        self._wide = np.flatnonzero(np.greater(sides, np.inf if relief.is_overview else _WIDEST))

    def describe(self, top_hat: Grid, table: FeatureTable) -> None:
        drops, climbs, depth = map(self._sums, self._borders)
        border = drops + climbs + np.float32(0.01)
        self._put(table, "area", np.log2(self._area) ** 2, 200)
        self._put(table, "drops", (drops - climbs) / border, 1)
        self._put(table, "depth", depth / border)
        self._put(table, "above", self._mean(self._above))
        self._put(table, "top_hat", self._mean(top_hat))
        self._put(table, "low", self._mean((1 - top_hat).clip(0, 1)), 1)

    def describe_labels(self, chance: Grid, table: FeatureTable) -> None:
        self._put(table, "chance", self._mean(chance - 0.5), 0.5)

    def _mean(self, values: Grid) -> Grid:
        return self._sums(values) / self._area

    def _sums(self, values: Grid) -> Grid:
        return np.bincount(self._segment.ravel(), values.ravel()).astype(np.float32)

    def _put(self, table: FeatureTable, name: str, values: np.ndarray, span: float = HEIGHTS) -> None:
        values[self._wide] = span if name == "area" else -span
        table.put_shared(f"{self._name}_{name}", values, self._segment, span)
