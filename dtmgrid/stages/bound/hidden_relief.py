"""How far a fill can be off in a void: by the relief, at the scales that the void hides, of the land around it."""

import numpy as np

from dtmgrid.kernels.filters.pyramid import local_mean, smooth, zeroed
from dtmgrid.kernels.jit.compiled import Grid

SCALES = (1.0, 2.0, 4.0)
"""Cells of blur. Wider scales are these on a grid of blocks `STEP` times as wide."""
STEP = 8
HALO = 48

_PER_RELIEF = 3.5
"""The 90% bound per metre of such relief. It was fitted to holes cut from lidar terrain."""
_AROUND = (2.0, 4.0)  # The relief of a scale is averaged over these multiples of it.


def is_hidden(measured: Grid, scale: float) -> Grid:
    """From 0 where a quarter or more of the cells within `scale` were measured, to 1 where none was."""
    return (1 - 4 * smooth(measured, scale)).clip(0)


def hidden_relief(terrain: Grid, measured: Grid) -> Grid:
    """The square of a bound, for `SCALES`. `measured` is each cell's share, and `terrain` is NaN beyond the data."""
    squared, finer = np.zeros_like(terrain), terrain
    for scale in SCALES:
        coarser = local_mean(terrain, scale)
        energy = np.square(zeroed(finer - coarser)) * measured
        total, weight = (sum(smooth(values, times * scale) for times in _AROUND) for values in (energy, measured))
        squared += (1 - smooth(measured, scale)) ** 3 * total / (weight + np.float32(1e-6))
        finer = coarser
    return squared * np.float32(_PER_RELIEF**2)
