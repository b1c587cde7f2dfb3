"""Statistics of each cell's near neighbours."""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, inlined, kernel

ZERO, HALF, ONE, INF = np.float32(0), np.float32(0.5), np.float32(1), np.float32(np.inf)


def blur(values: Grid, times: int = 1) -> Grid:
    """Binomial smoothing, with a variance of half a cell squared each time."""
    for _ in range(times):
        values = _binomial(values)
    return values


def box_mean(values: np.ndarray, reach: tuple[int, int]) -> Grid:
    """Within `reach` cells down and across, mirrored at the border. For a short reach, far faster than scipy's."""
    down, across = (2 * cells + 1 for cells in reach)
    padded = np.pad(np.asarray(values, np.float32), [(cells, cells) for cells in reach], "symmetric")
    out = np.zeros(values.shape, np.float32)
    _box_sums(np.ascontiguousarray(padded), down, across, out)
    out /= down * across
    return out


def gradient(values: Grid) -> tuple[Grid, Grid]:
    """Change per cell, down and right, as `np.gradient` gives it. A single row or column has none."""
    down, right = np.zeros((2, *values.shape), np.float32)
    _gradient(np.ascontiguousarray(values, np.float32), down, right)
    return down, right


def forward_steps(values: Grid, beyond: float = 0) -> Grid:
    """Two layers: the rise to the cell below, and to the cell on the right. `beyond` where there is none."""
    steps = np.empty((2, *values.shape), np.float32)
    steps[0, -1] = steps[1, :, -1] = beyond
    np.subtract(values[1:], values[:-1], out=steps[0, :-1])
    np.subtract(values[:, 1:], values[:, :-1], out=steps[1, :, :-1])
    return steps


def magnitude(down: Grid, right: Grid) -> Grid:
    """Much faster than `np.hypot`."""
    return np.sqrt(down * down + right * right)


def bends(values: Grid) -> Grid:
    """Three layers of the height above the midpoint of opposite neighbours: least, greatest, and nearest zero."""
    return _bends(np.pad(values, 1, mode="edge"))


def grow_into_voids(values: Grid) -> Grid:
    """Give each void beside measured cells their lower median, which keeps walls sharp."""
    padded = np.pad(np.ascontiguousarray(values, np.float32), 1, constant_values=np.nan)
    return _lower_medians(padded, np.empty(values.shape, np.float32))


@inlined
def _with_value(lowest: tuple, value: np.float32) -> tuple:
    """The lowest four in order, and the count of all. Without a branch, so that it vectorises."""
    a, b, c, d, count = lowest
    value, count = (value, count + ONE) if value == value else (INF, count)
    return min(a, value), min(b, max(a, value)), min(c, max(b, value)), min(d, max(c, value)), count


@kernel
def _lower_medians(padded: Grid, out: Grid) -> Grid:
    for row in range(len(out)):
        above, here, below, line = padded[row], padded[row + 1], padded[row + 2], out[row]
        for col in range(len(line)):
            own, lowest = here[col + 1], (INF, INF, INF, INF, ZERO)
            for at in range(3):
                lowest = _with_value(_with_value(_with_value(lowest, above[col + at]), here[col + at]), below[col + at])
            a, b, c, d, count = lowest
            median = d if count > 6 else c if count > 4 else b if count > 2 else a
            line[col] = median if (count > 0) & (own != own) else own
    return out


@kernel
def _gradient(values: Grid, down: Grid, right: Grid) -> None:
    rows, cols = values.shape
    for row in range(rows):
        above, here, below = values[max(row - 1, 0)], values[row], values[min(row + 1, rows - 1)]
        share, downs, rights = HALF if 0 < row < rows - 1 else ONE, down[row], right[row]
        for col in range(cols if rows > 1 else 0):
            downs[col] = share * (below[col] - above[col])
        for col in range(cols - 2):
            rights[col + 1] = HALF * (here[col + 2] - here[col])
        if cols > 1:
            rights[0], rights[-1] = here[1] - here[0], here[-1] - here[-2]


@kernel
def _binomial(values: Grid) -> Grid:
    rows, cols = values.shape
    out = np.empty((rows, cols), np.float32)
    line = np.empty(cols + 2, np.float32)
    for row in range(rows):
        above, here, below = values[max(row - 1, 0)], values[row], values[min(row + 1, rows - 1)]
        for col in range(cols):
            line[col + 1] = above[col] + below[col] + here[col] + here[col]
        line[0], line[cols + 1] = line[1], line[cols]
        for col in range(cols):
            out[row, col] = (line[col] + line[col + 2] + line[col + 1] + line[col + 1]) * np.float32(1 / 16)
    return out


@kernel
def _bends(padded: Grid) -> Grid:
    rows, cols = padded.shape[0] - 2, padded.shape[1] - 2
    out = np.empty((3, rows, cols), np.float32)
    for row in range(rows):
        above, here, below = padded[row], padded[row + 1], padded[row + 2]
        least, greatest, smallest = out[0, row], out[1, row], out[2, row]
        for col in range(cols):
            centre = here[col + 1]
            a = centre - HALF * (here[col] + here[col + 2])
            b = centre - HALF * (above[col + 1] + below[col + 1])
            c = centre - HALF * (above[col] + below[col + 2])
            d = centre - HALF * (above[col + 2] + below[col])
            least[col] = min(min(a, b), min(c, d))
            greatest[col] = max(max(a, b), max(c, d))
            smallest[col] = min(min(abs(a), abs(b)), min(abs(c), abs(d)))
    return out


@kernel
def _box_sums(padded: Grid, down: int, across: int, out: Grid) -> None:
    line = np.empty(padded.shape[1], np.float32)
    for row in range(len(out)):
        line[:] = 0
        for step in range(down):
            source = padded[row + step]
            for col in range(len(line)):
                line[col] += source[col]
        total = out[row]
        for step in range(across):
            shifted = line[step:]
            for col in range(len(total)):
                total[col] += shifted[col]
