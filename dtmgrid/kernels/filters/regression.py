"""Smoothing by local regression, which keeps a slope beside voids and borders."""

import numpy as np
from scipy import ndimage


def local_plane(values: np.ndarray, deviation: tuple[float, float]) -> np.ndarray:
    """At each cell, the plane that best fits the values around it; NaN if there are none.

    Their weights fall off about as a Gaussian with this deviation, in cells down and across, and end at three times it.
    """

    def total(grid: np.ndarray) -> np.ndarray:
        for _ in range(3):  # Boxes cost the same at any width.
            grid = ndimage.uniform_filter(grid, [2 * round(cells) + 1 for cells in deviation], mode="constant")
        return grid

    known = ~np.isnan(values)
    weight, z = known.astype(np.float64), np.where(known, values, 0).astype(np.float64)
    share = total(weight)
    share[share < 1e-9] = np.nan
    y, x = np.ogrid[: values.shape[0], : values.shape[1]]
    mean_y, mean_x, mean_z = (total(one) / share for one in (weight * y, weight * x, z))
    # The small constant leaves the plane level in a direction in which the values have no spread.
    yy, xx = (total(weight * at * at) / share - mean * mean + 1e-4 for at, mean in ((y, mean_y), (x, mean_x)))
    yx = total(weight * y * x) / share - mean_y * mean_x
    yz, xz = (total(z * at) / share - mean * mean_z for at, mean in ((y, mean_y), (x, mean_x)))
    tilt = (xx * yz - yx * xz) * (y - mean_y) + (yy * xz - yx * yz) * (x - mean_x)
    return (mean_z + tilt / (yy * xx - yx * yx)).astype(np.float32)
