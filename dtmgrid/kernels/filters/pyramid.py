"""Wide means and quick fills, by way of coarser copies of a grid.

Blocks start at the grid's first cell, so windows agree wherever they start at a multiple of the widest block.
"""

import numpy as np

from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid, Mask

_FILL_LEVELS = 3
"""`fill_nearby` halves the grid this many times. Each more doubles its reach, and the halo that it needs."""

_COARSE_SWEEPS, _FINE_SWEEPS = 3, 2
"""Smoothing passes on each halved grid, and on the whole one. More come nearer to a membrane, and take longer."""

_STIFFNESS = np.float32(2)
"""This many known cells in a block weigh as much as the blocks around it."""


def halved(values: Grid) -> Grid:
    """The mean of each block of 2 × 2 cells. An odd last row or column counts twice."""
    rows, cols = values.shape
    even = np.pad(values, ((0, rows % 2), (0, cols % 2)), mode="edge") if rows % 2 or cols % 2 else values
    pairs = even[::2] + even[1::2]
    return (pairs[:, ::2] + pairs[:, 1::2]) * np.float32(0.25)


def smooth(values: Grid, sigma: float) -> Grid:
    """Nearly a Gaussian blur of `sigma` cells, in a time that doesn't grow with it. Edges repeat."""
    coarse, factor = np.ascontiguousarray(values, np.float32), 1
    while sigma >= 2.4 * factor:
        coarse, factor = halved(coarse), 2 * factor
    # Halving and enlarging add a quarter of a block squared to the variance, and each blur half.
    coarse = blur(coarse, round(2 * (sigma / factor) ** 2 - 0.5 * (factor > 1)))
    return coarse if factor == 1 else enlarge(coarse, factor, factor, values.shape)


def local_mean(values: Grid, sigma: float, weight: Grid | None = None, *, far: float = 0) -> Grid:
    """`smooth` for the cells that aren't NaN. Beyond the reach of them all, it is `far`."""
    known = ~np.isnan(values)
    weight = known.astype(np.float32) if weight is None else weight * known
    total = smooth(weight, sigma)
    total[unreached := total < 1e-6] = 1
    mean = smooth(zeroed(values) * weight, sigma) / total
    mean[unreached] = far
    return mean


def zeroed(values: Grid) -> Grid:
    """With 0 for NaN. Several times faster than `np.nan_to_num` or `np.where`."""
    return np.fmax(values, zeros := np.zeros_like(values)) + np.fmin(values, zeros)


def voided(values: Grid, kept: Mask) -> Grid:
    """With NaN where not `kept`. Several times faster than `np.where` on a speckled mask."""
    with np.errstate(invalid="ignore"):
        return values + np.divide(0, kept, dtype=np.float32)


def fill_nearby(values: Grid, fallback: Grid) -> Grid:
    """Fill the NaNs much as a membrane would, fading into `fallback` some 20 cells from the nearest value."""
    known, data = ~np.isnan(values), zeroed(values)
    free = (~known).astype(np.float32)
    filled = data + free * _from_above(data, 1 - free, fallback, 1)
    for _ in range(_FINE_SWEEPS):
        filled = blur(filled)
        filled *= free
        filled += data
    return filled


def _from_above(data: Grid, share: Grid, fallback: Grid, level: int) -> Grid:
    """The fill of the halved grid, enlarged. `data` is zero where unknown, and `share` tells how much is known."""
    shape = data.shape
    data, share, fallback = halved(data), halved(share), halved(fallback)
    filled = fallback if level == _FILL_LEVELS else _from_above(data, share, fallback, level + 1)
    stiffness = _STIFFNESS / 4**level
    own, lent = data / (share + stiffness), stiffness / (share + stiffness)
    filled = own + lent * filled
    for _ in range(_COARSE_SWEEPS):
        filled = own + lent * blur(filled)
    return enlarge(filled, 2, 2, shape)
