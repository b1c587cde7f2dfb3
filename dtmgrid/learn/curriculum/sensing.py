"""A collage as a sensor would deliver it: lidar, the stereo matcher, or its imitation."""

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.filters.neighbours import gradient, grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.curriculum.stereo import stereo_example
from dtmgrid.learn.curriculum.views import as_example
from dtmgrid.learn.examples import LOWEST_OBJECT, Example
from dtmgrid.learn.simulator import blurred
from dtmgrid.learn.simulator.sensors import Sensed
from dtmgrid.learn.simulator.world import Random

_MATCHED, MATCHED_ROOFS, MATCHED_WOODS, MATCHED_CLOSED, _BLURRED = 0.45, 0.2, 0.6, 0.75, 0.21
"""The shares of collages on fine cells that go through the matcher, and through its imitation. The rest are lidar."""


def resensed(rng: Random, surface: Sensed, cell: float) -> Example:
    """A finished lidar surface as it is, or on fine cells perhaps as stereo."""
    if cell < 3 and rng.chance(_MATCHED / 2):
        return stereo_example(surface.height, surface.terrain, cell, rng)
    if cell < 3 and rng.chance(_BLURRED * 1.5):
        return as_example(blurred(surface, rng, cell), surface.terrain, cell, "stereo")
    return as_example(surface, surface.terrain, cell, "lidar")


def sensed(rng: Random, terrain: Grid, lift: Grid, cell: float, *, is_mean: bool, matched: float = _MATCHED) -> Example:
    if is_mean and np.isnan(lift).any():
        lift = grow_into_voids(np.ascontiguousarray(lift, np.float32))
    height, ground = (terrain + lift).astype(np.float32), np.abs(lift) < LOWEST_OBJECT
    if cell < 3.5 and not is_mean and rng.chance(matched):
        return stereo_example(height, terrain, cell, rng)
    if not is_mean:  # On a slope, the highest point of a cell lies above its centre.
        down, right = gradient(terrain)
        height += (np.abs(down) + np.abs(right)) * rng.uniform(0, 0.4)
    if cell < 3.5 and rng.chance(_BLURRED / (1 - _MATCHED)):
        return as_example(blurred(Sensed(height, terrain, ground), rng, cell), terrain, cell, "stereo")
    if not is_mean:
        height += rng.standard_normal(height.shape, np.float32) * rng.scale(0.002, 0.05)
        return as_example(Sensed(height, terrain, ground), terrain, cell, "lidar")
    if rng.chance(0.25):
        lift = ndimage.gaussian_filter(np.nan_to_num(lift), rng.uniform(0.3, 0.9)) + 0 * lift
    noise = rng.scale(0.15, 1.2) if rng.chance(0.8) else rng.scale(0.01, 0.1 * cell)
    height = (terrain + lift + noise * rng.smooth(lift.shape, rng.scale(0.3, 2.5))).astype(np.float32)
    error = np.abs(lift) / (0.35 + 0.5 * noise)
    return as_example(Sensed(height, terrain, error < 1, np.abs(error - 1) < 0.35), terrain, cell, "stereo")
