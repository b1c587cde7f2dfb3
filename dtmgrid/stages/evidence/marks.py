"""Known heights as marks: how far each lies from an engine's terrain, and what the engine saw there."""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Points
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.ground import SPACING, Ground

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
        ("points", np.int32),  # How many it stands for.
    ]
)

_MOSTLY = 0.8  # The share of seen ground around a mark in the open. Less judges datums among trees.


def marks_of(ground: Ground, points: Points, residuals: Grid, corner: tuple[int, int]) -> np.ndarray:
    """The median point of each block of the lattice. The window starts at the cell `corner`, and at a block."""
    lattice, lift = ground.lattice, ground.surface - ground.terrain
    row, col = np.divmod(points.cells(lift.shape), lift.shape[1])
    blocks = (row // lattice.block[0]) * lift.shape[1] + col // lattice.block[1]
    chosen = medians(blocks, residuals)
    at = row[chosen], col[chosen]
    highest = ndimage.maximum_filter(np.nan_to_num(lift, nan=-np.inf), 3)[at]
    seen, measured, seen_lift = (
        ndimage.uniform_filter(layer, lattice.box(SPACING), np.float32)[at]
        for layer in (ground.seen, ~np.isnan(lift), ground.seen * np.nan_to_num(lift))
    )
    marks = np.empty(len(chosen), MARK)
    marks["place"] = (np.column_stack([points.row, points.col])[chosen] + np.array(corner)) * lattice.cell
    marks["residual"], marks["bound"], marks["slack"] = residuals[chosen], ground.bound[at], ground.slack()[at]
    marks["terrain"] = points.height[chosen] - residuals[chosen]
    marks["lift"] = seen_lift / np.maximum(seen, 0.01)
    marks["headroom"] = np.where(np.isinf(highest), np.nan, highest)
    marks["open"] = seen > _MOSTLY * measured + 0.01
    marks["points"] = np.unique(blocks[~np.isnan(residuals)], return_counts=True)[1]
    return marks


def medians(groups: np.ndarray, values: Grid) -> np.ndarray:
    """The index of each group's median value, or of the one of two that is nearer 0. NaN is left out."""
    order = np.flatnonzero(~np.isnan(values))
    order = order[np.lexsort((values[order], groups[order]))]
    _, first, count = np.unique(groups[order], return_index=True, return_counts=True)
    lower, upper = order[first + (count - 1) // 2], order[first + count // 2]
    return np.where(abs(values[lower]) <= abs(values[upper]), lower, upper)
