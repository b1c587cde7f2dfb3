"""From scattered points to a grid: the exact percentile of each cell, and where it was measured."""

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import Grid, kernel

Coordinates = NDArray[np.float64]

_RANKED = 200
"""Up to this many values, comparing all pairs without a branch beats Shell's sort."""


def percentile_grid(
    row: Coordinates, col: Coordinates, height: np.ndarray, shape: tuple[int, int], percentile: float = 5
) -> tuple[Grid, Grid]:
    """Each cell's percentile by nearest rank: the `ceil(n * percentile / 100)`-th lowest of its n heights.

    `row` and `col` count cells from the grid's top left corner; points outside the grid are ignored.
    Returns the heights (NaN in empty cells) and two layers of offsets, down and right, in cells from
    each centre to the chosen point (0 in empty cells). Of points that tie, the most central is chosen,
    so the order of the points never matters.
    """
    row, col = np.ascontiguousarray(row, np.float64), np.ascontiguousarray(col, np.float64)
    height = np.ascontiguousarray(height, np.float32)
    cell = cell_index(row, col, *shape)
    cells = shape[0] * shape[1]

    grouped, ends = group_heights(cell, height, cells)
    chosen = np.full(cells, np.nan, np.float32)
    _select_each(grouped, ends, percentile / 100, chosen)
    offset = np.ones((2, cells), np.float32)  # further than any point of the cell
    _locate(cell, row, col, height, chosen, offset[0], offset[1])
    offset[:, np.isnan(chosen)] = 0
    return chosen.reshape(shape), offset.reshape(2, *shape)


@kernel
def cell_index(row: Coordinates, col: Coordinates, rows: int, cols: int) -> NDArray[np.int64]:
    """The flat index of each point's cell; `rows * cols` for points outside the grid."""
    cell = np.empty(len(row), np.int64)
    for i in range(len(row)):
        inside = 0 <= row[i] < rows and 0 <= col[i] < cols
        cell[i] = int(row[i]) * cols + int(col[i]) if inside else rows * cols
    return cell


@kernel
def _starts(cell: np.ndarray, cells: int) -> NDArray[np.int64]:
    """The first half of a counting sort. Placing the points then moves each cell's start to its end."""
    starts, total = np.zeros(cells + 1, np.int64), 0
    for i in range(len(cell)):
        starts[cell[i]] += 1
    for c in range(len(starts)):
        starts[c], total = total, total + starts[c]
    return starts


@kernel
def group_heights(cell: np.ndarray, height: Grid, cells: int) -> tuple[Grid, NDArray[np.int64]]:
    """The heights in the order of their cells, and where each cell's end. Those outside the grid come last."""
    grouped, ends = np.empty(len(cell), np.float32), _starts(cell, cells)
    for i in range(len(cell)):
        grouped[ends[cell[i]]] = height[i]
        ends[cell[i]] += 1
    return grouped, ends


@kernel
def group_points(cell: np.ndarray, row: Coordinates, col: Coordinates, z: Grid, cells: int) -> tuple[Grid, np.ndarray]:
    """Like `group_heights`, with each point as its offsets down and right from the cell's centre, and its height."""
    grouped, ends = np.empty((len(cell), 3), np.float32), _starts(cell, cells)
    for i in range(len(cell)):
        at = ends[cell[i]]
        grouped[at, 0], grouped[at, 1], grouped[at, 2] = row[i] - int(row[i]) - 0.5, col[i] - int(col[i]) - 0.5, z[i]
        ends[cell[i]] += 1
    return grouped, ends


@kernel
def _select_each(grouped: Grid, ends: np.ndarray, share: float, chosen: Grid) -> None:
    """Hoare's quickselect, in place, within each cell's heights."""
    start = 0
    for c in range(len(chosen)):
        low, high = start, ends[c] - 1
        start = ends[c]
        if high < low:
            continue
        rank = low + max(int(np.ceil((high - low + 1) * share)) - 1, 0)
        while low < high:
            pivot, i, j = grouped[(low + high) // 2], low, high
            while i <= j:
                while grouped[i] < pivot:
                    i += 1
                while grouped[j] > pivot:
                    j -= 1
                if i <= j:
                    grouped[i], grouped[j] = grouped[j], grouped[i]
                    i, j = i + 1, j - 1
            if j < rank:
                low = i
            if rank < i:
                high = j
        chosen[c] = grouped[rank]


@kernel
def _locate(
    cell: np.ndarray, row: Coordinates, col: Coordinates, height: Grid, chosen: Grid, down: Grid, right: Grid
) -> None:
    for i in range(len(cell)):
        c = cell[i]
        if c == len(chosen) or height[i] != chosen[c]:
            continue
        d, r = np.float32(row[i] - int(row[i]) - 0.5), np.float32(col[i] - int(col[i]) - 0.5)
        closer = (down[c] * down[c] + right[c] * right[c]) - (d * d + r * r)
        if closer > 0 or (closer == 0 and (d < down[c] or (d == down[c] and r < right[c]))):
            down[c], right[c] = d, r


@kernel
def sort_few(values: Grid, spare: Grid) -> None:
    """In place, with room for as many in `spare`. Quick for a few dozen values, and quick to compile."""
    gap, count = 1, len(values)
    if count <= _RANKED:
        for i in range(count):
            spare[i] = -np.inf
        for i in range(count):
            value, rank = values[i], np.int32(0)
            for j in range(count):
                rank = np.int32(rank + (values[j] < value))
            spare[rank] = value
        highest = np.float32(-np.inf)
        for i in range(count):  # equal values have one rank, and leave the places after it empty
            highest = values[i] = max(highest, spare[i])
        return
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, count):
            value, at = values[i], i
            while at >= gap and values[at - gap] > value:
                values[at] = values[at - gap]
                at -= gap
            values[at] = value
        gap //= 3
