"""The paper's segment features, on regions that are smoothly connected."""

import numpy as np

from dtmgrid.engines.crf.feature_table import HEIGHTS, FeatureTable
from dtmgrid.engines.crf.legacy.format1.connected import connected, extents, sums
from dtmgrid.engines.crf.legacy.format1.regions import RegionFeatures
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.kernels.jit.compiled import Grid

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
        self._segment, self._count = connected(joined[0], joined[1])
        self._area = np.bincount(self._segment.ravel()).astype(np.float32)
        self._wide = np.flatnonzero(extents(self._segment, self._count) > (np.inf if relief.is_overview else _WIDEST))

    def describe(self, top_hat: Grid, table: FeatureTable) -> None:
        drops, climbs, depth = (sums(self._segment, self._count, layer) for layer in self._borders)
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
        return sums(self._segment, self._count, np.ascontiguousarray(values)) / self._area

    def _put(self, table: FeatureTable, name: str, values: np.ndarray, span: float = HEIGHTS) -> None:
        values[self._wide] = span if name == "area" else -span
        table.put_shared(f"{self._name}_{name}", values, self._segment, span)
