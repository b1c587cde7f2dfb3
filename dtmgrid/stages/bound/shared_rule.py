"""The shared rule for how far to trust a terrain, for estimates that carry no bound of their own.

The bound is a sum with one term for each way in which a terrain goes wrong. The factors were fitted to the MRF's
errors on lidar surveys. Raising one holds more of that kind of error, and widens the bound on sound terrain too.
"""

import numpy as np

from dtmgrid.engines.base import ALIGNMENT, Scene
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.filters.pyramid import local_mean, smooth, voided, zeroed
from dtmgrid.kernels.jit.compiled import Grid, Mask

_FLOOR = 0.02
"""Metres, on open ground that is level and smooth."""

_PER_NOISE, _PER_BUMP = 2.5, 0.3
"""Per metre that the ground's heights stray from the terrain, and that the terrain strays from its neighbours."""

_PER_ROUGHNESS = 5.5
"""Per metre of such bumps all around, and per root of the cells to the ground: as rough a terrain lies unseen."""

_PER_SWELL, _SWELL = 0.5, 10.0
"""Per metre that the terrain stands above its mean over `_SWELL` cells, as an object that was left in it does."""

_PER_RISE = 1.0
"""Per metre that the terrain's slope would climb on the way to the ground."""

_AT_EDGE = 0.3
"""Metres per root of the metres to the ground, times the share of the surroundings that lie beyond the data."""

_PER_COVER = {"lidar": 0.1, "stereo": 0.7}
"""Per metre of objects where hardly any ground shows, so that what seems to may be a crown. Not for lidar's points."""

_STEREO_PER_COVER = 0.08
"""Metres per root of the metres of objects around, since a matcher raises the ground between them."""

_COARSE_CELLS = (2.0, 8.0)
_COARSE_PER_COVER, _COARSE_PER_TEXTURE = 0.3, 0.7
"""Between those sizes in metres, a raster's cells come to mix trees and ground. Per metre of objects, and of bumps."""

_NEAR, _AROUND = 1.5, 6.0
_SEARCHES = (1.5, 4.0, 12.0)
"""Cells of blur: for a cell's own values, for its surroundings', and for the search for ground."""

HALO = 48
"""The cells beyond a chunk that `error_bound` must see to leave no seams."""


def error_bound(scene: Scene, terrain: Grid, ground: Mask) -> Grid:
    """Metres that 90% of the errors of a filled `terrain` stay within; NaN where it is."""
    seen, depth = ground.astype(np.float32), abs(scene.height - terrain)
    # Each search that finds less than a cell or so of ground adds its own reach.
    cells_away = sum(sigma * np.exp(-np.pi * sigma**2 * smooth(seen, sigma)) for sigma in _SEARCHES)
    bumps = abs(terrain - blur(terrain))

    bound = _FLOOR + _PER_NOISE * local_mean(voided(depth, ground), _AROUND) + _PER_BUMP * smooth(zeroed(bumps), _NEAR)
    bound += _PER_RISE * cells_away * local_mean(magnitude(*gradient(terrain)), _NEAR)
    bound += _PER_SWELL * smooth(zeroed(terrain - local_mean(terrain, _SWELL)).clip(0), _NEAR)
    edge = _AT_EDGE * scene.cell**0.5 * _beyond(np.isnan(terrain))
    bound += np.sqrt(cells_away) * (_PER_ROUGHNESS * local_mean(bumps, _AROUND) + edge)
    if scene.source == "stereo" or not scene.from_points:
        bound += _mistaken_ground(scene, local_mean(depth, _AROUND), seen)
    return voided(bound, ~np.isnan(terrain))


def _mistaken_ground(scene: Scene, cover: Grid, seen: Grid) -> Grid:
    """For ground that is none. `cover` is the mean height of the objects around."""
    bound = _PER_COVER[scene.source] * cover * np.square(np.square(1 - smooth(seen, _AROUND)))
    if scene.source == "stereo":
        bound += _STEREO_PER_COVER * np.sqrt(cover)
    if coarse := float(np.interp(scene.cell, _COARSE_CELLS, (0, 1))):
        texture = local_mean(abs(scene.height - blur(scene.height)), _AROUND)
        bound += coarse * (_COARSE_PER_COVER * cover + _COARSE_PER_TEXTURE * texture)
    return bound


def _beyond(outside: Mask) -> Grid:
    """The share of each cell's surroundings that lies outside the footprint, or off the grid."""
    padded = np.pad(outside, ALIGNMENT, constant_values=True).astype(np.float32)
    return smooth(padded, _AROUND)[ALIGNMENT:-ALIGNMENT, ALIGNMENT:-ALIGNMENT]
