"""Whole scenes, simulated or cut from a real survey, as each kind of sensor sees them."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from dtmgrid.clouds.kernels.density import cell_for_density
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.curriculum.sensing import as_example, stereo_example
from dtmgrid.learn.examples import Example, Returns
from dtmgrid.learn.simulator import blurred, first_surface, landforms, make_world, scan
from dtmgrid.learn.simulator.sensors import Sensed
from dtmgrid.learn.simulator.world import Random, pick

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
