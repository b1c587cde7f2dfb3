"""Connected regions of a grid whose edges are open or shut, and sums over them."""

import numpy as np
from numpy.typing import NDArray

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
