"""A surface thinned to samples, and the patches of them that join without a sheer step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import Grid, inlined, kernel

REACH = 16
"""Samples. Along a row or a column, a sample's neighbour is the next measured one within this many."""

_SLOPE_IN_VOIDS = 0.25

Numbers = NDArray[np.int32]

STEP = 4
"""Each level of samples is this many times as sparse as the last."""


class SamplePatches(NamedTuple):
    """Each sample's patch, -1 in voids, and then a value for each patch."""

    number: Numbers
    area: Grid
    top: Grid
    left: Grid
    bottom: Grid
    right: Grid
    """The first and last rows and columns."""
    rises: Grid
    drops: Grid
    """The counts of neighbours beyond the rim that lie higher, and lower."""
    gap: Grid
    """The mean height of those neighbours above the patch, in metres."""
    run: Grid
    """Their mean distance, in samples."""
    across_voids: Grid
    """The count of those that lie beyond a void."""

    @classmethod
    def of(cls, height: Grid, spacing: float, step: float) -> "SamplePatches":
        """Neighbours join if they differ by under `step` metres, on top of a slope of 1."""
        number, links = np.empty(height.shape, np.int32), np.zeros((2, *height.shape), np.uint8)
        count = _number(np.ascontiguousarray(height), np.float32(spacing), np.float32(step), links, number)
        sums = np.zeros((count, len(cls._fields) - 1), np.float32)
        _measure(np.ascontiguousarray(height), links, number, sums)
        patches = cls(number, *sums.T)
        rim = np.maximum(patches.rises + patches.drops, 1)
        return patches._replace(gap=patches.gap / rim, run=patches.run / rim)


@inlined
def _root(parent: Numbers, at: int) -> int:
    while parent[at] != at:
        parent[at] = parent[parent[at]]
        at = parent[at]
    return at


@kernel
def _number(height: Grid, spacing: np.float32, step: np.float32, links: np.ndarray, number: Numbers) -> int:
    """Union-find. `links` gets the distance up, and left, to each neighbour that doesn't join."""
    rows, cols = height.shape
    parent, last_row = number.reshape(-1), np.full(cols, -2 * REACH, np.int32)
    for row in range(rows):
        last_col = -2 * REACH
        for col in range(cols):
            at, z = row * cols + col, height[row, col]
            parent[at] = at if z == z else -1
            if z != z:
                continue
            for axis in range(2):
                distance = col - last_col if axis else row - last_row[col]
                if distance > REACH:
                    continue
                other = at - distance * (1 if axis else cols)
                beside = height[row, last_col] if axis else height[last_row[col], col]
                if abs(z - beside) > step + spacing * (1 + _SLOPE_IN_VOIDS * (distance - 1)):
                    links[axis, row, col] = distance
                else:
                    first, second = _root(parent, at), _root(parent, other)
                    parent[max(first, second)] = min(first, second)
            last_col, last_row[col] = col, row
    count = 0
    for at in range(rows * cols):  # A parent comes before its children, so it has its number already.
        if parent[at] == at:
            parent[at], count = count, count + 1
        elif parent[at] >= 0:
            parent[at] = parent[parent[at]]
    return count


@kernel
def _measure(height: Grid, links: np.ndarray, number: Numbers, sums: Grid) -> None:
    for row in range(height.shape[0]):
        for col in range(height.shape[1]):
            own = number[row, col]
            if own < 0:
                continue
            if sums[own, 0] == 0:
                sums[own, 1], sums[own, 2] = row, col
            sums[own, 0] += 1
            sums[own, 2], sums[own, 3], sums[own, 4] = min(sums[own, 2], col), row, max(sums[own, 4], col)
            for axis in range(2):
                distance = np.int64(links[axis, row, col])
                r, c = row - distance * (1 - axis), col - distance * axis
                if number[r, c] == own:
                    continue
                for side in range(2):
                    patch, gap = number[r, c] if side else own, (1 - 2 * side) * (height[r, c] - height[row, col])
                    sums[patch, 5 if gap > 0 else 6] += 1
                    sums[patch, 7] += gap
                    sums[patch, 8] += distance
                    sums[patch, 9] += distance > 1


class Samples(NamedTuple):
    """NaN where a block has no measured cell, or its sample no measured neighbours."""

    height: Grid
    least_bend: Grid
    most_bend: Grid
    """Of the second differences down and across, in metres. They are positive in a hollow."""


def sampled(height: Grid, block: tuple[int, int], lag: tuple[int, int], margin: int) -> Grid:
    """The layers of `Samples`: a measured cell of each block, with second differences over `lag` cells.

    The outer `margin` cells only serve as neighbours, and must be no fewer than `lag`.
    """
    inner = height.shape[0] - 2 * margin, height.shape[1] - 2 * margin
    out = np.full((3, -(-inner[0] // block[0]), -(-inner[1] // block[1])), np.nan, np.float32)
    _sample(np.ascontiguousarray(height), (*block, *lag, margin, *inner), out)
    return out


def thinned(layers: Grid) -> Grid:
    """The next level: the first measured sample of each block of `STEP` × `STEP`."""
    out = np.full((len(layers), *(-(-side // STEP) for side in layers.shape[1:])), np.nan, np.float32)
    for down in range(STEP):
        for right in range(STEP):
            part = layers[:, down::STEP, right::STEP]
            place = out[:, : part.shape[1], : part.shape[2]]
            np.copyto(place, part, where=np.isnan(place[0]))
    return out


@kernel
def _sample(height: Grid, layout: tuple, out: Grid) -> None:
    down, across, lag_down, lag_across, margin, rows, cols = layout
    for i in range(out.shape[1]):
        for j in range(out.shape[2]):
            for at in range(down * across):
                row, col = i * down + at // across, j * across + at % across
                if row >= rows or col >= cols or np.isnan(height[margin + row, margin + col]):
                    continue
                row, col = margin + row, margin + col
                twice = height[row, col] + height[row, col]
                along = height[row - lag_down, col] + height[row + lag_down, col] - twice
                aside = height[row, col - lag_across] + height[row, col + lag_across] - twice
                out[0, i, j] = height[row, col]
                out[1, i, j] = along if along < aside or aside != aside else aside
                out[2, i, j] = along if along > aside or aside != aside else aside
                break
