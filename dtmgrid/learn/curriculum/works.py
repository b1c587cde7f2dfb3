"""Earthworks and buildings added to a finished scene.

Raised ground and low roofs are the hardest things to tell apart, and whole worlds are too slow to make enough of both.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.filters.neighbours import blur, gradient
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.learn.examples import LOWEST_OBJECT, Example
from dtmgrid.learn.simulator import buildings, earthworks, landforms, vegetation
from dtmgrid.learn.simulator.world import Random, World

_LOWEST_ROOF, _LARGEST_ROOF = 2.5, 3000  # Metres, and cells. What is wider is taken for a wood, and bends.

Plan = Sequence[tuple[Callable[[World, Random, float], None], float]]
"""Things to make in a world, at an angle, and how many of each to expect."""

_EARTHWORKS: Plan = (
    (earthworks.retaining_wall, 0.7),
    (earthworks.ramp_road, 0.5),
    (earthworks.platform, 2.5),
    (lambda world, rng, _: earthworks.dike(world, rng), 0.5),
    (lambda world, rng, _: earthworks.road(world, rng), 0.3),
    (lambda world, rng, _: earthworks.railway(world, rng), 0.3),
    (lambda world, rng, _: earthworks.crossing(world, rng), 0.3),
    (lambda world, rng, _: earthworks.levee(world, rng), 0.15),
    (lambda world, rng, _: landforms.cliff(world, rng, rng.scale(2, 20)), 0.25),
)


class Recipe(NamedTuple):
    earth_moved: float
    """A chance."""
    esplanades: float
    malls: float
    halls: float
    podiums: float
    """Numbers to expect."""
    planted: float
    """The chance of trees on the banks. They let no pulse through."""


FOR_RASTERS, FOR_CLOUDS = Recipe(0.55, 0, 0.8, 0.2, 2, 0.7), Recipe(0.9, 1, 0.2, 0.2, 0.1, 0)
"""The networks err toward keeping roofs in rasters, and toward losing raised ground in clouds."""
WIDE_ROOFS = Recipe(0.2, 0, 1.3, 1.3, 1.5, 0.7)


@dataclass(frozen=True)
class Works:
    terrain: Grid
    """With its earthworks. Whatever stood on it rises and falls with it."""
    built: Grid
    """The height of new buildings and trees above it; zero elsewhere."""
    cleared: Mask
    """Where what stood before has gone."""
    moved: Grid
    """How far the earthworks raised the terrain."""

    @classmethod
    def on(cls, terrain: Grid, cell: float, rng: Random, recipe: Recipe) -> "Works":
        """The works are made on a smooth copy of the terrain. Its own roughness survives them, unless it is paved."""
        rows, cols = terrain.shape
        filled = np.nan_to_num(fill_laplace(np.ascontiguousarray(terrain), tolerance=0.3))
        smooth = blur(filled, int(rng.integers(2, 12)))
        world = World.on(np.pad(smooth, [(0, max(rows, cols) - side) for side in (rows, cols)], "edge"), cell)
        angle = rng.uniform(0, np.pi)
        if rng.chance(recipe.earth_moved):
            _make(world, rng, angle, (*_EARTHWORKS, (earthworks.esplanade, recipe.esplanades)))
        world.clear[:] = False
        wide = (buildings.mall, recipe.malls), (buildings.hall, recipe.halls), (buildings.podium, recipe.podiums)
        _make(world, rng, angle, (*wide, (buildings.train, 0.4)))
        if world.verge.any() and rng.chance(recipe.planted):
            vegetation.trees(world, rng, world.verge, rng.scale(5, 22), rng.scale(0.5, 3))
        inside = np.s_[:rows, :cols]
        built = (np.maximum(world.solid, world.canopy) - world.terrain).clip(0)[inside]
        shaped = world.terrain[inside]
        return cls(shaped + (terrain - smooth) * rng.chance(0.6), built, world.clear[inside], shaped - smooth)

    def lift(self, before: Grid) -> Grid:
        """The surface's height above the terrain. Voids stay, and so does the noise of open ground."""
        stays = ~(self.cleared | (self.built > 0)) | (np.abs(before) < LOWEST_OBJECT)
        return np.where(stays, before + self._levelling(before), 0 * before) + self.built

    def _levelling(self, lift: Grid) -> Grid:
        """What keeps a roof in one piece where the ground under it has become a step."""
        tall = lift > _LOWEST_ROOF
        number, count = ndimage.label(ndimage.binary_closing(tall))
        number *= tall
        highest = np.full(count + 1, -np.inf, np.float32)
        np.maximum.at(highest, number.ravel(), self.moved.ravel())
        is_one_thing = (np.bincount(number.ravel()) < _LARGEST_ROOF)[number] & (number > 0)
        return np.where(is_one_thing, highest[number] - self.moved, np.float32(0))


def redeveloped(example: Example, rng: Random) -> Example:
    """A lidar cloud, with works."""
    scene, offset = example.scene, example.scene.offset
    assert offset is not None
    works = Works.on(example.terrain, scene.cell, rng, FOR_CLOUDS)

    def at_points(terrain: Grid) -> Grid:
        down, right = (rise.clip(-scene.cell, scene.cell) for rise in gradient(terrain))
        return terrain + down * offset[0] + right * offset[1]

    before = scene.height - at_points(example.terrain)
    lift = np.where(example.is_object, works.lift(before), before + works.built)
    is_object = (example.is_object & ~works.cleared) | (works.built > 0)
    scene = replace(scene, height=(at_points(works.terrain) + lift).astype(np.float32))
    return replace(example, scene=scene, terrain=works.terrain, is_object=is_object)


def _make(world: World, rng: Random, angle: float, plan: Plan) -> None:
    for make, expected in plan:
        for _ in range(rng.poisson(expected)):
            make(world, rng, angle)
