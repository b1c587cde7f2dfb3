"""Scenes as each kind of sensor delivers them: lidar, the stereo matcher, or its imitation."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from dtmgrid.clouds.kernels.density import cell_for_density
from dtmgrid.engines.base import Scene, Source
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.neighbours import gradient, grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.examples import LOWEST_OBJECT, Example, Returns
from dtmgrid.learn.simulator import blurred, first_surface, landforms, make_world, scan
from dtmgrid.learn.simulator.photogrammetry import Matched, gridded, matched
from dtmgrid.learn.simulator.sensors import Sensed
from dtmgrid.learn.simulator.world import Random, pick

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
        lift = grow_into_voids(lift)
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


Sensor = Literal["cloud", "dsm", "blurred", "matched"]

# Cell size in metres, its share of scenes, and the range of their sides in cells.
_SIZES = (
    (0.5, 0.19, (380, 620)),
    (0.75, 0.03, (220, 380)),
    (1.0, 0.43, (170, 430)),
    (1.5, 0.08, (150, 300)),
    (2.0, 0.18, (130, 300)),
    (3.0, 0.07, (130, 260)),
    (5.0, 0.02, (100, 180)),
)
_FEWEST_POINTS = 500  # Of the ground. A scene with fewer teaches little for its time.


@dataclass(frozen=True)
class RealCloud:
    """A real classified cloud, and its terrain."""

    returns: Returns
    terrain: Grid
    cell: float

    @classmethod
    def of(cls, returns: Returns) -> "RealCloud":
        """Producers leave grass, and many true ground points, out of the ground class. Their height shows them."""
        cell = cell_for_density(_density(returns))
        survey = cls(returns, returns.terrain(cell), cell)
        lift = np.where(returns.ground, np.float32(0), returns.z - survey.terrain_at(returns.y, returns.x))
        return replace(survey, returns=replace(returns, lift=lift))

    def terrain_at(self, y: np.ndarray, x: np.ndarray) -> Grid:
        return ndimage.map_coordinates(
            self.terrain, [y / self.cell - 0.5, x / self.cell - 0.5], order=1, mode="nearest"
        )


def simulated(rng: Random, sensor: Sensor) -> Example | None:
    sizes = [size for size in _SIZES if sensor != "matched" or size[0] <= 2]
    cell, _, sides = pick(rng, sizes, [share for _, share, _ in sizes])
    factor = 1 if cell < 0.6 else 2 if cell < 4 else 4
    world = make_world(rng, factor * int(rng.uniform(*sides)), cell / factor)
    if sensor == "matched":
        return stereo_example(world.top, world.terrain, world.step, rng)
    surface = first_surface(world, rng, factor)
    if sensor == "cloud":
        return Example.of_cloud(scan(world, rng, rng.scale(0.45, 1.8) / cell**2), surface.terrain, cell)
    return _as_raster(surface, rng, cell, sensor)


def resurveyed(survey: RealCloud, rng: Random, sensor: Sensor) -> Example | None:
    """A piece of a real survey, turned, rescaled, thinned and draped over made-up relief."""
    points = survey.returns
    shrink, angle, centre = rng.uniform(0.65, 1.2), rng.uniform(0, 2 * np.pi), rng.integers(len(points.z))
    sin, cos = float(np.sin(angle)), float(np.cos(angle))
    density = _density(points) / shrink**2
    kept = min(rng.scale(0.4, 6) / density, 1)
    cell = cell_for_density(density * kept)
    half = cell * rng.uniform(80, 160) * (2 if cell < 0.6 else 1)
    down, right = (points.y - points.y[centre]) * shrink, (points.x - points.x[centre]) * shrink
    y, x = down * cos + right * sin, right * cos - down * sin
    inside = (np.maximum(np.abs(y), np.abs(x)) < half) & (rng.random(len(y), np.float32) < kept)
    top, left = y[inside].min(), x[inside].min()
    y, x = y[inside] - top, x[inside] - left

    relief = landforms.relief(rng, int(2 * half / cell) + 2, cell, rng.scale(0.005, 0.4)).terrain
    added = ndimage.map_coordinates(relief, [y / cell - 0.5, x / cell - 0.5], order=1, mode="nearest")
    returns = Returns(y, x, points.z[inside] * np.float32(shrink) + added, points.lift[inside] * np.float32(shrink))
    if returns.ground.sum() < _FEWEST_POINTS:
        return None
    highest, lowest_ground = returns.gridded(cell, 100)[0], returns.gridded(cell, 100, returns.ground)[0]
    y, x = ((np.indices(highest.shape) + 0.5) * cell + np.reshape([top, left], (2, 1, 1))) / shrink
    terrain = survey.terrain_at(points.y[centre] + y * cos - x * sin, points.x[centre] + x * cos + y * sin)
    terrain = terrain * np.float32(shrink) + relief[: len(highest), : highest.shape[1]]
    if sensor == "cloud":
        return Example.of_cloud(returns, terrain, cell)
    return _as_raster(Sensed(highest, terrain, highest - lowest_ground < 0.1), rng, cell, sensor)


def _density(survey: Returns) -> float:
    return len(survey.z) / float(np.ptp(survey.x) * np.ptp(survey.y))


def _as_raster(surface: Sensed, rng: Random, cell: float, sensor: Sensor) -> Example:
    if sensor == "dsm":
        return as_example(surface, surface.terrain, cell, "lidar")
    return as_example(blurred(surface, rng, cell), surface.terrain, cell, "stereo")
