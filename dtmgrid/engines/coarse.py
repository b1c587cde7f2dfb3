"""Cells so wide that trees and houses are blended into them, as in global DEMs."""

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.filters.pyramid import local_mean
from dtmgrid.kernels.jit.compiled import Grid

TOO_COARSE = 45.0
"""Metres. From here on, whatever stands out of a surface is more likely a hill than a wood."""

_BLENDED = (15.0, 25.0)  # Metres of cell, between which the floor under the bound fades in.
_LEAST_BOUND, _PER_BUMP, _PER_TEXTURE = 1.5, 4.3, 2.3
"""Metres, and the factors on the surface's bumps on the spot and around. Those two were fitted to SRTM."""
_NEAR, _AROUND = 1.5, 6.0  # Cells of blur.


def as_it_is(scene: Scene) -> Estimate:
    """The surface as its own terrain."""
    return Estimate(~np.isnan(scene.height), scene.height, changes=(0.0,))


def blended_share(cell: float) -> float:
    """From 0 where a cell can show bare ground between objects, to 1 where it can't. `cell` is its longer side."""
    return float(np.interp(cell, _BLENDED, (0, 1)))


def least_bound(height: Grid) -> Grid:
    """What such a surface can be off by where it passes for ground: it still holds whatever stands there."""
    bumps = np.abs(height - blur(height))
    return _LEAST_BOUND + _PER_BUMP * local_mean(bumps, _NEAR) + _PER_TEXTURE * local_mean(bumps, _AROUND)
