"""Points that float: birds, haze and stray echoes, cut off from everything around by a gap in height."""

import numpy as np

from dtmgrid.clouds.kernels.percentile import cell_index, group_heights, sort_few
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel

_LEAST_GAP = 6.0
"""Metres; or this many blocks' sides, since a sparse cloud may have only one point on a tree."""
_LEAST_GAP_SIDES = 1.5
_ALWAYS_FEW = 2  # Points beyond such a gap that float at any density. More drops the tips of masts.
_GAP_PER_WIDTH = 12.0
"""More points than that float if the gap is this many times as wide as the square that their pulses stand for."""
_SOLID_SHARE, _SOLID_POINTS = 0.4, 5
"""Points that make up so much of a block stopped the pulses there, as a roof or a crown does and a flock doesn't."""


def find_limits(row: np.ndarray, col: np.ndarray, z: Grid, shape: tuple[int, int], side: float, density: float) -> Grid:
    """Two layers: the heights below and above which each block's points float; NaN where none do.

    Each block is judged with the eight around it. `density` is in pulses a square metre, and the rest in metres.
    """
    heights, ends = group_heights(cell_index(row, col, *shape), z, shape[0] * shape[1])
    starts = np.append(0, ends[:-1])
    _sort_each(heights, starts, ends, np.empty_like(heights))
    limits, least = np.full((2, *shape), np.nan, np.float32), max(_LEAST_GAP, _LEAST_GAP_SIDES * side)
    _cut(heights, starts, ends - 1, 1, least, density, limits[0])
    _cut(heights, ends - 1, starts, -1, least, density, limits[1])
    return limits


def within_limits(limits: Grid, row: np.ndarray, col: np.ndarray, z: Grid) -> Mask:
    low, high = limits[:, row.astype(np.intp), col.astype(np.intp)]
    return ~((z < low) | (z > high))


@kernel
def _sort_each(heights: Grid, starts: np.ndarray, ends: np.ndarray, spare: Grid) -> None:
    for block in range(len(ends) - 1):
        sort_few(heights[starts[block] : ends[block]], spare)


@kernel
def _cut(
    heights: Grid, firsts: np.ndarray, lasts: np.ndarray, step: int, least: float, density: float, out: Grid
) -> None:
    """Take the sorted points of 3 × 3 blocks from one end inwards, until they prove solid. Cut at the last wide gap."""
    rows, cols = out.shape
    blocks, taken = np.empty(9, np.int64), np.empty(9, np.int64)
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            for k in range(9):
                blocks[k], taken[k] = (row + k // 3 - 1) * cols + col + k % 3 - 1, 0
            count, before = 0, 0.0
            while True:
                nearest, height, size = -1, np.inf, 0
                for k in range(9):
                    points = (lasts[blocks[k]] - firsts[blocks[k]]) * step + 1
                    if taken[k] < points and step * heights[firsts[blocks[k]] + step * taken[k]] < height:
                        nearest, height, size = k, step * heights[firsts[blocks[k]] + step * taken[k]], points
                if nearest < 0:
                    break
                gap = height - before
                if count and gap > least and (count <= _ALWAYS_FEW or count < density * (gap / _GAP_PER_WIDTH) ** 2):
                    out[row, col], count = step * (height - gap / 2), 0
                count, before, taken[nearest] = count + 1, height, taken[nearest] + 1
                if taken[nearest] >= max(_SOLID_SHARE * size, _SOLID_POINTS):
                    break
