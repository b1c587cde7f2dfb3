"""Land in balance with its rivers: the more land a channel drains, the gentler it is (the stream power law)."""

import heapq

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, kernel
from dtmgrid.learn.simulator.world import Random

_COARSEST = 24  # Cells along a side. The main valleys are settled there, and finer grids add their branches.


def eroded_relief(rng: Random, side: int, rounding: tuple[float, float] = (0.5, 1.8)) -> Grid:
    """Heights in cells, with a mean slope of 1. `rounding` is the range, in cells, of the blur of crests and beds."""
    height = _carved(rng, side, concavity=rng.uniform(0.35, 0.65), hillslope=rng.scale(2, 40))
    height = ndimage.gaussian_filter(height, rng.scale(*rounding), mode="nearest")
    return height / magnitude(*gradient(height)).mean()


def _carved(rng: Random, side: int, concavity: float, hillslope: float) -> Grid:
    """Cells that drain fewer cells than `hillslope` are all about equally steep."""
    if side <= _COARSEST:
        height = 3 * rng.smooth((side, side), side / 5)
    else:
        height = 2 * enlarge(_carved(rng, (side + 1) // 2, concavity, hillslope / 2), 2, 2, (side, side))
    hardness = np.exp(rng.uniform(0.1, 0.4) * rng.smooth(height.shape, side / 12)).ravel()
    for _ in range(3):
        rough = height + rng.standard_normal(height.shape, np.float32) * magnitude(*gradient(height)) * 0.4
        balanced = _balanced(rough.ravel(), side, hardness, concavity, hillslope)
        height += (ndimage.gaussian_filter(balanced.reshape(side, side), 0.6, mode="nearest") - height) * 0.6
    return height


@kernel
def _balanced(height: Grid, side: int, hardness: Grid, concavity: float, hillslope: float) -> Grid:
    """Flood the land from the lowest place on its border, so that every cell drains to the one that reached it."""
    border = [i for i in range(len(height)) if i < side or i >= len(height) - side or i % side in (0, side - 1)]
    outlet = min([(height[i], i) for i in border])
    receiver, order, front = np.full(len(height), -1), np.empty(len(height), np.int64), [outlet]
    receiver[outlet[1]] = outlet[1]
    for done in range(len(height)):
        order[done] = cell = heapq.heappop(front)[1]
        for row in range(max(cell // side - 1, 0), min(cell // side + 2, side)):
            for col in range(max(cell % side - 1, 0), min(cell % side + 2, side)):
                if receiver[row * side + col] < 0:
                    receiver[row * side + col] = cell
                    heapq.heappush(front, (height[row * side + col], row * side + col))
    area, out = np.ones(len(height)), np.zeros_like(height)
    for cell in order[:0:-1]:
        area[receiver[cell]] += area[cell]
    for cell in order[1:]:
        run = 1.0 if abs(cell - receiver[cell]) in (1, side) else np.sqrt(2)
        out[cell] = out[receiver[cell]] + run * hardness[cell] * (1 + area[cell] / hillslope) ** -concavity
    return out
