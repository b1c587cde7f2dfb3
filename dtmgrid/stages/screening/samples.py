"""A surface thinned to samples, each with the curvature around it at full resolution."""

from typing import NamedTuple

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, kernel

STEP = 4
"""Each level of samples is this many times as sparse as the last."""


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
