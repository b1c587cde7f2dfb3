"""The moving average over a disc."""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel


@kernel
def disc_mean(values: Grid, chosen: Mask, radius: float) -> Grid:
    """The mean of the chosen cells within `radius` cells of each cell; NaN where there is none."""
    rows, cols = values.shape
    reach = min(int(radius), max(rows, cols))
    # Running totals and counts along each row, continued past its ends so that no chord needs clipping.
    running = np.zeros((rows, 2 * (cols + 2 * reach + 1)))
    for row in range(rows):
        total = count = 0.0
        for col in range(cols + reach):
            if col < cols and chosen[row, col]:
                total += values[row, col]
                count += 1
            running[row, 2 * (col + reach + 1)] = total
            running[row, 2 * (col + reach + 1) + 1] = count

    mean = np.empty((rows, cols), np.float32)
    for row in range(rows):
        sums = np.zeros(2 * cols)
        for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
            half = min(int(np.sqrt(radius * radius - (other - row) ** 2)), reach)
            after, before = running[other, 2 * (reach + half + 1) :], running[other, 2 * (reach - half) :]
            for at in range(2 * cols):
                sums[at] += after[at] - before[at]
        for col in range(cols):
            mean[row, col] = sums[2 * col] / sums[2 * col + 1]
    return mean
