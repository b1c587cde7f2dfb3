"""Features of regions of smooth surface: as connected segments, and as averages that stop at walls."""

import numpy as np
from numpy.typing import NDArray

from dtmgrid.engines.crf.classifier import HEIGHTS, FeatureTable
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.kernels.filters.diffusion import spread, walls
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel

Labels = NDArray[np.uint32]


@kernel
def connected(down: Mask, right: Mask) -> tuple[Labels, int]:
    """Each cell's region, numbered in reading order, and their count. `down` and `right` join a cell to the next."""
    rows, cols = down.shape
    root = np.empty(rows * cols, np.uint32)
    for row in range(rows):
        for col in range(cols):
            here = row * cols + col
            beside = col > 0 and right[row, col - 1]
            root[here] = root[here - 1] if beside else here
            if row and down[row - 1, col] and not (beside and down[row - 1, col - 1] and right[row - 1, col - 1]):
                one, other = _find(root, np.uint32(here)), _find(root, np.uint32(here - cols))
                root[max(one, other)] = min(one, other)
    count = 0
    for cell in range(len(root)):
        first = root[cell] == cell
        root[cell] = count if first else root[root[cell]]
        count += first
    return root.reshape(rows, cols), count


@kernel
def extents(region: Labels, count: int) -> NDArray[np.int32]:
    """The longer side of each region's bounding box."""
    box = np.full((count, 4), -(2**30), np.int32)
    for row in range(region.shape[0]):
        for col in range(region.shape[1]):
            at = region[row, col]
            box[at, 0], box[at, 1] = max(box[at, 0], -row), row
            box[at, 2], box[at, 3] = max(box[at, 2], -col), max(box[at, 3], col)
    sides = np.empty(count, np.int32)
    for at in range(count):
        sides[at] = 1 + max(box[at, 0] + box[at, 1], box[at, 2] + box[at, 3])
    return sides


@kernel
def sums(region: Labels, count: int, values: Grid) -> Grid:
    """Runs along a row are summed in a register: adding each cell to its region's total would wait on memory."""
    totals = np.zeros(count, np.float32)
    for row in range(region.shape[0]):
        current, run = region[row, 0], np.float32(0)
        for col in range(region.shape[1]):
            if region[row, col] != current:
                totals[current] += run
                current, run = region[row, col], np.float32(0)
            run += values[row, col]
        totals[current] += run
    return totals


@kernel
def _find(root: Labels, cell: np.uint32) -> np.uint32:
    while root[cell] != cell:
        root[cell] = root[root[cell]]
        cell = root[cell]
    return cell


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
