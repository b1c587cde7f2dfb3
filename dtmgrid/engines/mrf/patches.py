"""What surrounds a cell of the overview: its patch of cells that join without a step, and the planes nearby."""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from dtmgrid.engines.mrf.energy import unexplained
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel

_RIDGE = 0.2
"""Cells squared. Levels a plane along a direction in which its samples hardly spread."""


class Patches(NamedTuple):
    number: np.ndarray
    """Each cell's patch."""
    area: np.ndarray
    """Each patch's cells."""
    exposure: np.ndarray
    """The share of each patch's outline along which it stands on a wall. The grid's border and voids are none."""

    @classmethod
    def of(cls, rise: Grid, step: float, walls: Grid) -> Self:
        """Neighbours join if their `rise` is under `step`. `walls` is 1 or -1 where that rise is a wall, else 0."""
        joined = np.abs(rise) < step
        lattice = np.zeros((2 * joined.shape[1], 2 * joined.shape[2]), bool)
        lattice[::2, ::2] = True
        lattice[1::2, ::2], lattice[::2, 1::2] = joined
        numbered, count = ndimage.label(lattice)
        number = np.ascontiguousarray(numbered[::2, ::2])
        outline, exposed = np.zeros((2, count + 1))
        for axis in range(2):
            following, parted = np.roll(number, -1, axis), np.flatnonzero(~joined[axis])
            first, second, wall = number.take(parted), following.take(parted), walls[axis].take(parted)
            for side, sign in (first, -1), (second, 1):
                outline += np.bincount(side, (first != second) | np.isnan(rise[axis].take(parted)), count + 1)
                exposed += np.bincount(side, (first != second) & (wall == sign), count + 1)
        return cls(number, np.bincount(number.ravel(), minlength=count + 1), exposed / np.maximum(outline, 1))


def walls_over(rise: Grid, height: float) -> Grid:
    """For `Patches.of`."""
    return (rise > height).astype(np.float32) - (rise < -height)


def abrupt(rise: Grid, ramp: float) -> Grid:
    """The part of each rise that the one before or after doesn't continue. Only a rise under `ramp` excuses another."""
    least = rise
    for shift in 1, -1:
        beside = np.stack([np.roll(rise[axis], shift, axis) for axis in range(2)])
        least = lesser(least, unexplained(rise, np.where(np.abs(beside) < ramp, beside, np.float32(0))))
    return least


def lesser(first: Grid, second: Grid) -> Grid:
    """Of two parts of the same rise, the one nearer zero."""
    return np.copysign(np.minimum(np.abs(first), np.abs(second)), first)


@kernel
def count_as_low(height: Grid, reach: int, margin: float, margin_per_cell: float) -> Grid:
    """How many cells of each square window, its centre included, lie less than a margin above that centre."""
    rows, cols = height.shape
    count = np.zeros((rows, cols), np.float32)
    for row in range(rows):
        for near in range(max(row - reach, 0), min(row + reach + 1, rows)):
            for right in range(-reach, reach + 1):
                limit = np.float32(margin + margin_per_cell * np.sqrt((near - row) ** 2 + right**2))
                start = max(-right, 0)
                centre, other, total = height[row, start:], height[near, start + right :], count[row, start:]
                for col in range(cols - abs(right)):
                    total[col] += np.float32(other[col] - centre[col] < limit)
    return count


@kernel
def fit_planes(height: Grid, offset: Grid, chosen: Mask, reach: int) -> Grid:
    """Least-squares planes through the chosen cells of each square window, weighted by inverse squared distance.

    Heights lie at their `offset` (down and right) from the cell's centre. Three layers: the plane's height there, and
    its change per cell down and right. NaN where the window holds no chosen cell.
    """
    rows, cols = height.shape
    planes = np.empty((3, rows, cols), np.float32)
    weights = np.empty(2 * reach * reach + 1)
    for squared in range(weights.size):
        weights[squared] = 1 / max(squared, 1)
    for row in range(rows):
        for col in range(cols):
            total = y = x = z = yy = xy = xx = yz = xz = 0.0
            for r in range(max(row - reach, 0), min(row + reach + 1, rows)):
                for c in range(max(col - reach, 0), min(col + reach + 1, cols)):
                    if chosen[r, c]:
                        weight, value = weights[(r - row) ** 2 + (c - col) ** 2], height[r, c]
                        down, right = r - row + offset[0, r, c], c - col + offset[1, r, c]
                        by_down, by_right = weight * down, weight * right
                        total, y, x, z = total + weight, y + by_down, x + by_right, z + weight * value
                        yy, xy, xx = yy + by_down * down, xy + by_down * right, xx + by_right * right
                        yz, xz = yz + by_down * value, xz + by_right * value
            share = 1 / total
            y, x, z = y * share, x * share, z * share
            yy, xy, xx = yy * share - y * y + _RIDGE, xy * share - x * y, xx * share - x * x + _RIDGE
            yz, xz = yz * share - y * z, xz * share - x * z
            inverse = 1 / (xx * yy - xy * xy)
            tilt_down, tilt_right = (yz * xx - xz * xy) * inverse, (xz * yy - yz * xy) * inverse
            planes[0, row, col] = z + tilt_down * (offset[0, row, col] - y) + tilt_right * (offset[1, row, col] - x)
            planes[1, row, col], planes[2, row, col] = tilt_down, tilt_right
    return planes
