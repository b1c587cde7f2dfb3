"""Known heights as marks: how far each lies from an engine's terrain, and what the engine saw there."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Points
from dtmgrid.kernels.jit.compiled import Grid, Mask

MARK = np.dtype(
    [
        ("place", np.float64, 2),  # Metres down and right of the first cell's centre.
        ("residual", np.float32),  # Metres above the engine's terrain.
        ("terrain", np.float32),  # That terrain's height.
        ("headroom", np.float32),  # Metres from the terrain up to the surface; NaN in a void.
        ("lift", np.float32),  # The same, on average, for the ground that was seen around.
        ("bound", np.float32),  # The engine's.
        ("slack", np.float32),  # As `Ground.slack` has it.
        ("open", np.bool_),  # Whether ground was seen all around.
    ]
)

_SPACING = 4.0
"""Metres. One mark stands for the points in a block this wide. Finer ones would cost time; detail is added later."""
_EDGE = 2.0
"""Metres over which the terrain becomes free to move, beyond the ground that was seen."""
_GAP, _GAP_DOUBT = 6.0, 3.0
"""In a gap of this radius in metres, the bound counts up to so many times as wide: a false one would leave a pit."""
_MOSTLY = 0.8  # The share of seen ground around a mark in the open. Less judges datums among trees.


@dataclass(frozen=True)
class Lattice:
    """Blocks of the input's cells. Pairs are down, then across."""

    cell: tuple[float, float]
    """Metres."""

    @property
    def block(self) -> tuple[int, int]:
        """Powers of two, so that tiles hold whole blocks."""
        down, across = (2 ** int(np.clip(round(np.log2(_SPACING / side)), 0, 6)) for side in self.cell)
        return down, across

    def box(self, metres: float) -> list[int]:
        """The sides, in cells, of a window that reaches about so far from its centre."""
        return [2 * min(round(metres / side), 4 * block) + 1 for side, block in zip(self.cell, self.block, strict=True)]


@dataclass(frozen=True)
class Ground:
    """A window of a finished estimate, in metres."""

    surface: Grid
    terrain: Grid
    seen: Mask
    bound: Grid
    lattice: Lattice

    def slack(self) -> Grid:
        """The bound, rising gently from where it is narrow, so that what follows it leaves no step."""
        bound, box = np.nan_to_num(self.bound, nan=1e3), self.lattice.box(_EDGE)
        bound = np.minimum(ndimage.grey_closing(bound, self.lattice.box(_GAP)), _GAP_DOUBT * bound)
        return ndimage.uniform_filter(ndimage.minimum_filter(bound, box), box)

    def residuals(self, points: Points) -> Grid:
        """How far each point lies above the terrain; NaN outside the footprint."""
        between = ndimage.map_coordinates(self.terrain, [points.row, points.col], order=1, mode="nearest")
        nearest = self.terrain.ravel()[points.cells(self.terrain.shape)]
        return points.height - np.where(np.isnan(between), nearest, between)

    def marks(self, points: Points, residuals: Grid, corner: tuple[int, int]) -> np.ndarray:
        """The median point of each block. The window starts at the cell `corner`, and at a block."""
        cells = points.cells(self.terrain.shape)
        row, col = np.divmod(cells, self.terrain.shape[1])
        down, across = self.lattice.block
        chosen = medians((row // down) * self.terrain.shape[1] + col // across, residuals)
        at = row[chosen], col[chosen]
        highest = ndimage.maximum_filter(np.nan_to_num(self.surface - self.terrain, nan=-np.inf), 3)[at]
        seen, measured, lift = (
            ndimage.uniform_filter(layer, self.lattice.box(_SPACING), np.float32)[at]
            for layer in (self.seen, ~np.isnan(self.surface), self.seen * np.nan_to_num(self.surface - self.terrain))
        )
        marks = np.empty(len(chosen), MARK)
        marks["place"] = (np.column_stack([points.row, points.col])[chosen] + np.array(corner)) * self.lattice.cell
        marks["residual"], marks["bound"], marks["slack"] = residuals[chosen], self.bound[at], self.slack()[at]
        marks["terrain"] = points.height[chosen] - residuals[chosen]
        marks["lift"] = lift / np.maximum(seen, 0.01)
        marks["headroom"], marks["open"] = (
            np.where(np.isinf(highest), np.nan, highest),
            seen > _MOSTLY * measured + 0.01,
        )
        return marks


def medians(groups: np.ndarray, values: Grid) -> np.ndarray:
    """The index of each group's median value, or of the one of two that is nearer 0. NaN is left out."""
    order = np.flatnonzero(~np.isnan(values))
    order = order[np.lexsort((values[order], groups[order]))]
    _, first, count = np.unique(groups[order], return_index=True, return_counts=True)
    lower, upper = order[first + (count - 1) // 2], order[first + count // 2]
    return np.where(abs(values[lower]) <= abs(values[upper]), lower, upper)
