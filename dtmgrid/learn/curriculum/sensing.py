"""A surface as a sensor would deliver it: lidar, the stereo matcher, or its imitation."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dtmgrid.clouds.kernels.density import cell_for_density
from dtmgrid.engines.base import Scene, Source
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.neighbours import gradient, grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.examples import LOWEST_OBJECT, Example
from dtmgrid.learn.simulator import blurred
from dtmgrid.learn.simulator.photogrammetry import Matched, gridded, matched
from dtmgrid.learn.simulator.sensors import Sensed
from dtmgrid.learn.simulator.world import Random

_PIXELS = {0.17: 0.03, 0.3: 0.11, 0.5: 0.66, 0.7: 0.08, 1.0: 0.08, 2.0: 0.04}
"""Metres, and their shares of the scenes."""
_SIDE = (440, 780)  # Pixels. Matching takes time in proportion to their number.
_AS_CLOUD = 0.33


def stereo_example(height: Grid, terrain: Grid, cell: float, rng: Random, *, as_cloud: bool | None = None) -> Example:
    """Of a piece of this surface. Unless `as_cloud` says, it is drawn whether to grid the points."""
    wanted = float(rng.choice(list(_PIXELS), p=list(_PIXELS.values())))
    if (factor := min(round(wanted / cell), min(height.shape) // 150)) > 1:
        height, terrain, cell = block_mean(height, factor, factor), block_mean(terrain, factor, factor), cell * factor
    zoom = int(np.clip(round(cell / wanted), 1, 3))
    sides = (rng.uniform(*_SIDE, 2) / zoom).astype(int)
    top, left = (rng.integers(max(have - want, 0) + 1) for have, want in zip(height.shape, sides, strict=True))
    piece = np.s_[top : top + sides[0], left : left + sides[1]]
    cloud = matched(height[piece], terrain[piece], cell, rng, zoom=zoom)
    if rng.chance(0.4):
        cloud = cloud.turned(rng.uniform(-0.8, 0.8) if rng.chance(0.4) else rng.normal(0, 0.15))
    if rng.chance(_AS_CLOUD) if as_cloud is None else as_cloud:
        return _as_cloud(cloud, rng)
    factor = int(
        rng.choice([1, 1, 2, 3] if cloud.pixel < 0.4 else [1] * 4 + [2] * 7 + [4] if cloud.pixel < 0.8 else [1, 1, 2])
    )
    surface = gridded(cloud, rng, factor)
    scene = Scene(surface.height, cloud.pixel * factor, "stereo")
    return Example.of_raster(scene, surface.terrain, surface.ground, surface.borderline)


def _as_cloud(cloud: Matched, rng: Random) -> Example:
    """On the cells that `rasterize` would choose, or on wider ones that a user might."""
    kept = rng.scale(0.15, 1) if rng.chance(0.15) else 1
    returns = cloud.returns.where(rng.random(len(cloud.returns.z), np.float32) < kept) if kept < 1 else cloud.returns
    cell = cell_for_density(0.9 * kept / cloud.pixel**2) * (2 if rng.chance(0.15) else 1)
    shift, ratio = rng.uniform(0, cell, 2).astype(np.float32), cell / cloud.pixel
    shape = [int(side / ratio) - 1 for side in cloud.terrain.shape]
    first = (shift + cell / 2) / cloud.pixel - 0.5
    terrain = ndimage.affine_transform(cloud.terrain, np.eye(2) * ratio, first, shape, order=1, mode="nearest")
    return Example.of_cloud(replace(returns, y=returns.y - shift[0], x=returns.x - shift[1]), terrain, cell, "stereo")


_MATCHED, MATCHED_ROOFS, MATCHED_WOODS, MATCHED_CLOSED, _BLURRED = 0.45, 0.2, 0.6, 0.75, 0.21
"""The shares of collages on fine cells that go through the matcher, and through its imitation. The rest are lidar."""


def as_example(surface: Sensed, terrain: Grid, cell: float, source: Source) -> Example:
    """`terrain` is the truth, where a blurred surface's own is blurred too."""
    return Example.of_raster(Scene(surface.height, cell, source), terrain, surface.ground, surface.borderline)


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
