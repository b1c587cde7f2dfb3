"""The shared rule for how far to trust a terrain, for estimates that carry no bound of their own."""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.compiled import Grid, Mask
from dtmgrid.kernels.neighbours import blur, gradient, magnitude

_REACH = 48
"""Cells. Ground further away than this says nothing more."""


def halo(cell: float) -> int:
    """How many cells beyond a chunk `error_bound` must see to leave no seams."""
    return 64


def error_bound(scene: Scene, terrain: Grid, ground: Mask) -> Grid:
    """Metres that 90% of the errors of a filled `terrain` stay within; NaN where it is."""
    distance = np.minimum(ndimage.distance_transform_edt(~ground), _REACH) if ground.any() else _REACH
    slope = blur(np.nan_to_num(magnitude(*gradient(terrain))), 4)
    cover = blur(np.nan_to_num(abs(scene.height - terrain)), 4)
    noise = 0.6 if scene.source == "stereo" else 0.08 * scene.cell
    bound = noise + 0.2 * slope + np.sqrt(distance) * (0.05 + 0.5 * slope + 0.02 * cover)
    return np.where(np.isnan(terrain), np.nan, bound).astype(np.float32)
