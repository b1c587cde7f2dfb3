"""Grey morphology with square windows, in time that hardly depends on their size.

NaN cells and cells beyond the border are ignored. These give what `scipy.ndimage` gives, several times faster.
"""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, inlined, kernel


def erode(values: Grid, radius: int) -> Grid:
    """The lowest value within `radius` cells; NaN if there is none."""
    return _extreme(np.ascontiguousarray(values, np.float32), int(radius), np.float32(1))


def dilate(values: Grid, radius: int) -> Grid:
    """The highest value within `radius` cells; NaN if there is none."""
    return _extreme(np.ascontiguousarray(values, np.float32), int(radius), np.float32(-1))


def opening(values: Grid, radius: int) -> Grid:
    """The surface without whatever is raised and narrower than the window."""
    return dilate(erode(values, radius), radius)


def closing(values: Grid, radius: int) -> Grid:
    """The surface without whatever is sunken and narrower than the window."""
    return erode(dilate(values, radius), radius)


@inlined
def _lower(first: Grid, second: Grid, out: Grid) -> None:
    for i in range(len(out)):
        out[i] = first[i] if first[i] < second[i] else second[i]


@inlined
def _lowest_along(values: Grid, radius: int, sign: np.float32, line: Grid, spare: Grid, out: Grid) -> None:
    """One row's running minimum, by doubling the window."""
    for i in range(radius):
        line[i] = line[radius + len(values) + i] = np.inf
    inside = line[radius:]
    for i in range(len(values)):
        inside[i] = sign * values[i] if values[i] == values[i] else np.float32(np.inf)
    width, reached = 2 * radius + 1, 1
    while 2 * reached <= width:
        _lower(line, line[reached:], spare[: len(line) - reached])
        line, spare = spare, line
        reached *= 2
    _lower(line, line[width - reached :], out)


@kernel
def _extreme(values: Grid, radius: int, sign: np.float32) -> Grid:
    """Down the columns this is van Herk's method: a window is the tail of one band of rows and the head of the next."""
    rows, cols = values.shape
    width = 2 * radius + 1
    out = np.empty((rows, cols), np.float32)
    band = np.empty((width, cols), np.float32)
    scratch = np.empty((4, cols + 2 * radius), np.float32)
    head, lowest = scratch[2, :cols], scratch[3, :cols]
    for row in range(-radius, rows + radius):
        slot = (row + radius) % width
        if 0 <= row < rows:
            _lowest_along(values[row], radius, sign, scratch[0], scratch[1], band[slot])
        else:
            for col in range(cols):
                band[slot, col] = np.inf
        _lower(band[slot], band[slot] if slot == 0 else head, lowest)
        head, lowest = lowest, head
        if slot == width - 1:
            for above in range(width - 2, -1, -1):
                _lower(band[above + 1], band[above], band[above])
        if row >= radius:
            _lower(head, band[(slot + 1) % width], lowest)
            line = out[row - radius]
            for col in range(cols):
                line[col] = sign * lowest[col] if lowest[col] < np.inf else np.float32(np.nan)
    return out
