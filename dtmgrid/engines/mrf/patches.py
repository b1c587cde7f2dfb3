"""Patches of the overview whose cells join without a step, and how they stand to their surroundings."""

from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from dtmgrid.engines.mrf.energy import unexplained
from dtmgrid.kernels.jit.compiled import Grid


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
