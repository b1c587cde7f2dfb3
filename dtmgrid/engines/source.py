"""Tell lidar from stereo by the surface's texture.

Image matching smears walls over several cells, and leaves ripples even on a car park. Steep or rough land can pass for
either sign, so stereo needs both, and every doubt falls to lidar, whose heights are taken as they are.
"""

import numpy as np

from dtmgrid.engines.base import Scene, Source
from dtmgrid.kernels.filters.neighbours import blur, gradient, grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid

_COARSEST_RASTER, _COARSEST_CLOUD = 3.5, 1.5
"""Metres. Wider cells hold a whole smeared wall, and a cloud that needs wider ones is too sparse for image matching."""

_WALL = 1.5
"""Metres by which a wall's steepest step exceeds the slope on both sides. Lower ones are mostly noise."""

_SMEARED, _SHEER = 0.6, 0.87
"""The share of a wall's rise in one step: lidar seldom has less than the first, or stereo more than the second."""

_NOISY, _VERY_NOISY = 0.05, 0.15
"""Metres of roughness on the smoothest tenth of the land. Lidar passes the first on grass, and the second on trees."""

_MOST_NOISE = 0.7
"""Metres of roughness over four steps. If even the smoothest land has more, it is canopy or relief, not noise."""

_BLURRED = 2.3
"""How many times rougher stereo is over two steps than over one. White noise has 1, and most terrain under 2."""

_MOST_RIPPLE = 0.25
"""Metres of roughness over one step that blurring leaves at most. Lidar over round crowns is as smooth, but bolder."""

_FEWEST_CELLS, _FEWEST_WALLS = 100, 30
"""With fewer there is nothing to judge by."""


def detect_source(windows: list[Scene]) -> Source:
    """The kind of source, from windows of the input's own grid."""
    if not windows or windows[0].cell > (_COARSEST_CLOUD if windows[0].from_points else _COARSEST_RASTER):
        return "lidar"
    step = max(1, round(1 / windows[0].cell))
    heights = [_at_centres(window) for window in windows]
    roughness = [np.concatenate([_roughness(height, lag * step) for height in heights]) for lag in (1, 2, 4)]
    if min(map(len, roughness)) < _FEWEST_CELLS:
        return "lidar"
    noise, over_two, over_four = (np.quantile(values, 0.1) for values in roughness)
    blurred = over_two > _BLURRED * noise and noise < _MOST_RIPPLE
    rippled = noise > _NOISY and (blurred or over_four < _MOST_NOISE)

    walls = np.concatenate([_sheerness(turned, step) for height in heights for turned in (height, height.T)])
    if len(walls) < _FEWEST_WALLS:
        matched = rippled and not windows[0].from_points
    elif windows[0].from_points:  # Lidar over a quarry has soft walls too, so a cloud needs more noise to show.
        matched = rippled and np.median(walls) < (_SHEER if noise > _VERY_NOISY else _SMEARED)
    else:
        quiet = blurred or _NOISY / 2 < noise <= _NOISY  # Without ripples, it takes softer walls to tell.
        matched = np.median(walls) < (_SHEER if rippled else _SMEARED if quiet else -np.inf)
    return "stereo" if matched else "lidar"


def _at_centres(window: Scene) -> Grid:
    """On a slope, points that lie off their cells' centres would pass for noise."""
    height = grow_into_voids(np.ascontiguousarray(window.height))
    if window.offset is None:
        return height
    down, right = np.nan_to_num(gradient(blur(height))).clip(-window.cell, window.cell)
    offset = np.nan_to_num(window.offset)
    return grow_into_voids(window.height - down * offset[0] - right * offset[1])


def _roughness(height: Grid, lag: int) -> Grid:
    """Around each cell, the RMS height above the midpoint of cells `lag` away. Flattened water is left out."""
    if min(height.shape) <= 2 * lag:
        return np.empty(0, np.float32)
    inner = slice(lag, -lag)
    down = height[inner, inner] - (height[2 * lag :, inner] + height[: -2 * lag, inner]) / 2
    right = height[inner, inner] - (height[inner, 2 * lag :] + height[inner, : -2 * lag]) / 2
    rough = np.sqrt(blur((down * down + right * right) * np.float32(0.5)))[::2, ::2]
    return rough[rough > 1e-3]


def _sheerness(height: Grid, lag: int) -> Grid:
    """For each wall across a row, the share of the rise over five steps of `lag` cells that its steepest step takes."""
    steps = np.diff(height[::2, ::lag], axis=1)
    if steps.shape[1] < 9:
        return np.empty(0, np.float32)
    nine = np.stack([steps[:, start : steps.shape[1] - 8 + start] for start in range(9)])
    five, steepest = nine[2:7], np.abs(nine[4])
    hillside = np.maximum(np.sign(nine[4]) * nine[[0, 8]], 0).max(axis=0)
    walls = (steepest - hillside > _WALL) & (steepest >= np.abs(five).max(axis=0))
    return steepest[walls] / np.maximum(np.abs(five.sum(axis=0)[walls]), steepest[walls])
