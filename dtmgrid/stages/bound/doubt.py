"""How much of a terrain is doubtful, and where. Of a large one, a seeded sample is read."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from dtmgrid.kernels.blocks import block_sum
from dtmgrid.stages.working import WorkingGrid
from dtmgrid.tiling import TILE, Layer, Readable, Window

DOUBTFUL, UNRELIABLE = 2.0, 6.0
"""Metres of bound, from which terrain is called so. Most stereo towns have the first, and few the second."""

STATISTICS = ("doubtful", "unreliable", "in_voids", "row", "col")

_SAMPLES, _SAMPLE_SIDE = 40, 32  # Windows, and working cells along their side: about a tile's work.


def doubt(bound: Readable, height: Layer, outside: Layer, grid: WorkingGrid, area: Window) -> np.ndarray:
    """The `STATISTICS`: two shares of the terrain, the share of the second in voids, and its worst place."""
    is_small = math.prod(area.shape) * math.prod(grid.split) <= TILE**2
    windows = [area] if is_small else _sample(area, outside, *(_SAMPLE_SIDE * cells for cells in grid.joined))
    counts, side, worst = np.zeros(4), _SAMPLE_SIDE * max(grid.joined), (0.0, 0.0, 0.0)
    for window in islice((window for window in windows if not outside.read(window).all()), _SAMPLES):
        bounds = bound.read(window)
        unreliable = bounds > UNRELIABLE
        in_voids = unreliable & np.isnan(height.read(window))
        counts += [np.count_nonzero(cells) for cells in (~np.isnan(bounds), bounds > DOUBTFUL, unreliable, in_voids)]
        sums = block_sum(np.where(unreliable, bounds, np.float32(0)), side)
        row, col = (
            np.minimum((np.array(np.unravel_index(sums.argmax(), sums.shape)) + 0.5) * side, window.shape) + window[:2]
        )
        worst = max(worst, (float(sums.max()), row, col))
    known, doubtful, unreliable_cells, void_cells = counts
    shares = doubtful / max(known, 1), unreliable_cells / max(known, 1), void_cells / max(unreliable_cells, 1)
    return np.array([*shares, *worst[1:]])


def _sample(area: Window, outside: Layer, down: int, across: int) -> Iterator[Window]:
    """The area's windows of this size, shuffled, but for those that begin in a tile outside the footprint."""
    blocks, tiling = area.coarser(down, across), outside.tiling
    is_empty = np.reshape([outside.is_all(tiling.window(index), True) for index in tiling.indices()], tiling.counts)
    rows = np.searchsorted(tiling.rows, np.arange(blocks.top, blocks.bottom) * down, "right") - 1
    cols = np.searchsorted(tiling.cols, np.arange(blocks.left, blocks.right) * across, "right") - 1
    for number in np.random.default_rng(0).permutation(np.flatnonzero(~is_empty[np.ix_(rows, cols)])):
        row, col = np.add(divmod(number, blocks.shape[1]), blocks[:2]).tolist()
        yield Window(row, col, row + 1, col + 1).finer(down, across).overlap(area)
