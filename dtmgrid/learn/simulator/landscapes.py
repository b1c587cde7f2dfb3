"""Recipes that put landforms, earthworks, buildings and vegetation together."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.simulator import buildings, earthworks, landforms, vegetation
from dtmgrid.learn.simulator.buildings import BLOCKS, HOUSES, MALLS, OLD_TOWN, SHACKS, SHEDS, TOWERS, Fabric, Range
from dtmgrid.learn.simulator.world import Random, World


@dataclass(frozen=True)
class Landscape:
    """Ranges to draw from, and the numbers of things to expect in a scene 300 m across.

    `built` and `wooded` are shares of the area; beyond 0 and 1 they make none and all likelier.
    `terraces`, `heaps`, `plots`, `eroded`, `crops`, `greenhouses`, `harbours` and `stockpiles` are chances.
    """

    share: float
    """Of all scenes."""
    slope: Range
    roughness: float = 0.1
    fabrics: tuple[Fabric, ...] = ()
    built: Range = (0, 0)
    wooded: Range = (0, 0.3)
    cliff_height: Range = (1, 8)
    cliffs: float = 0.5
    hills: float = 0.3
    quarries: float = 0.0
    terraces: float = 0.15
    roads: float = 1.0
    dikes: float = 0.5
    crossings: float = 0.3
    heaps: float = 0.05
    plots: float = 0.0
    walls: float = 0.0
    platforms: float = 0.0
    halls: float = 0.0
    malls: float = 0.0
    compounds: float = 0.0
    highways: float = 0.0
    eroded: float = 0.0
    stands: Range = (0, 0)
    """Like `wooded`, for tall, managed or closed forest."""
    crops: float = 0.0
    greenhouses: float = 0.0
    harbours: float = 0.0
    stockpiles: float = 0.0
    levees: float = 0.0
    plateaus: float = 0.0


# fmt: off
LANDSCAPES = {
    "city": Landscape(
        share=0.15, slope=(0.003, 0.06), roughness=0.04, wooded=(-0.1, 0.2),
        fabrics=(BLOCKS, BLOCKS, OLD_TOWN, TOWERS), built=(0.6, 1.4),
        hills=0.7, crossings=0.45, plots=0.25, walls=0.7, platforms=4, halls=0.6, malls=0.8, compounds=1.5,
        harbours=0.1),
    "downtown": Landscape(
        share=0.24, slope=(0.003, 0.1), roughness=0.03, wooded=(-0.2, 0.2),
        fabrics=(BLOCKS, BLOCKS, TOWERS, MALLS, SHEDS), built=(0.5, 1.5),
        hills=0.5, crossings=0.3, plots=0.15, walls=0.7, platforms=3, halls=2, malls=1.2, compounds=1.5),
    "hill town": Landscape(
        share=0.24, slope=(0.04, 0.35), wooded=(0, 0.4), cliff_height=(1.5, 20),
        fabrics=(HOUSES, HOUSES, BLOCKS, BLOCKS, OLD_TOWN, OLD_TOWN, SHACKS), built=(0.4, 1.2),
        cliffs=1.2, hills=0.7, terraces=0.3, roads=2, plots=0.65, walls=2.2, platforms=16, halls=0.2, compounds=2.5),
    "suburb": Landscape(
        share=0.11, slope=(0.005, 0.12), roughness=0.06,
        fabrics=(HOUSES, HOUSES, OLD_TOWN, SHEDS), built=(0.4, 1.2),
        crossings=0.5, plots=0.5, walls=0.5, platforms=5, halls=0.3, compounds=1),
    "industry": Landscape(
        share=0.09, slope=(0.003, 0.05), roughness=0.04, wooded=(-0.1, 0.2),
        fabrics=(SHEDS,), built=(0.1, 0.9),
        dikes=1, crossings=0.5, heaps=0.2, plots=0.3, walls=0.3, platforms=4, halls=2, compounds=1.5,
        harbours=0.3, stockpiles=0.2),
    "mountain village": Landscape(
        share=0.15, slope=(0.2, 0.6), roughness=0.25, wooded=(0.1, 0.6), cliff_height=(1.5, 14),
        fabrics=(HOUSES, HOUSES, OLD_TOWN), built=(0.1, 0.8),
        cliffs=1.5, terraces=0.5, roads=2.5, crossings=0.1, plots=0.8, walls=1, platforms=14, compounds=0.5),
    "farmland": Landscape(
        share=0.09, slope=(0.005, 0.2), wooded=(-0.1, 0.4),
        fabrics=(HOUSES,), built=(-0.1, 0.2),
        terraces=0.3, roads=2, dikes=3, crossings=0.8, platforms=1, halls=0.15, levees=0.4, crops=0.2),
    "forest": Landscape(
        share=0.13, slope=(0.06, 0.9), roughness=0.4, wooded=(0.4, 1.5), cliff_height=(2, 20),
        fabrics=(HOUSES,), built=(-0.3, 0.1),
        roads=0.6, crossings=0.1),
    "quarry": Landscape(
        share=0.11, slope=(0.02, 0.3), roughness=0.25, wooded=(-0.2, 0.25), cliff_height=(3, 25),
        fabrics=(SHEDS,), built=(-0.1, 0.1),
        cliffs=1, hills=1.5, quarries=1.6, crossings=0.05, heaps=0.75, platforms=1, stockpiles=0.3),
    "bare rock": Landscape(
        share=0.12, slope=(0.08, 0.7), roughness=0.8, wooded=(-0.4, 0.1), cliff_height=(5, 70),
        cliffs=2, hills=0.8, terraces=0.1, roads=0.2, dikes=0.2, crossings=0, heaps=0.25, plateaus=0.3),
    "wooded hills": Landscape(
        share=0.26, slope=(0.1, 0.9), roughness=0.25, wooded=(-1, 0.1), cliff_height=(2, 20),
        fabrics=(HOUSES,), built=(-0.5, 0.15),
        cliffs=0.3, hills=0.5, terraces=0.03, roads=1.2, dikes=0.1, crossings=0.05, eroded=0.65, stands=(0.5, 1.6)),
    "lowland": Landscape(
        share=0.1, slope=(0.002, 0.08), roughness=0.06, wooded=(-0.5, 0.1),
        fabrics=(HOUSES, SHEDS, OLD_TOWN), built=(-0.3, 0.6),
        cliffs=0.2, terraces=0, dikes=2, halls=0.6, highways=0.9, stands=(-0.5, 0.9), crops=0.7,
        levees=0.4, greenhouses=0.08),
    "open plain": Landscape(
        share=0.03, slope=(0.002, 0.06), roughness=0.03, wooded=(-1, 0.1),
        cliffs=0.1, hills=0.2, terraces=0, roads=0.3, dikes=0.3, crossings=0.3, heaps=0, platforms=0.3,
        halls=0.7, compounds=0.2, highways=0.5, crops=0.45),
    "cropland": Landscape(
        share=0.01, slope=(0.002, 0.1), roughness=0.03, wooded=(-1, 0.1),
        cliffs=0.1, hills=0.2, terraces=0.05, roads=0.3, dikes=0.3, crossings=0.1, heaps=0,
        crops=0.85, greenhouses=0.3),
    "river plain": Landscape(
        share=0.01, slope=(0.001, 0.03), roughness=0.03, wooded=(-1, 0.1),
        fabrics=(HOUSES, SHEDS), built=(-0.5, 0.4),
        cliffs=0, hills=0.1, terraces=0, roads=0.2, dikes=0.3, crossings=0.4, heaps=0, highways=0.6, levees=0.9,
        harbours=0.15, stockpiles=0.12),
    "tableland": Landscape(
        share=0.01, slope=(0.005, 0.15), roughness=0.1, wooded=(-1, 0.25),
        fabrics=(HOUSES,), built=(-1, 0.15),
        cliffs=0.3, hills=0.3, terraces=0, roads=0.2, dikes=0.1, crossings=0, heaps=0, halls=0.15, plateaus=1.2),
}
# fmt: on

OPEN_LANDSCAPES = ("open plain", "cropland", "river plain", "tableland")
"""Those with a few wide things in the open, which are quick to make."""


def make_world(rng: Random, side: int, step: float, landscape: str | None = None) -> World:
    """A world of `side` by `side` cells of `step` metres."""
    shares = [kind.share for kind in LANDSCAPES.values()]
    kind = LANDSCAPES[landscape or str(rng.choice(list(LANDSCAPES), p=np.divide(shares, sum(shares))))]
    world = landforms.relief(rng, side, step, rng.scale(*kind.slope))
    if kind.eroded and rng.chance(kind.eroded):
        landforms.erode(world, rng, rng.uniform(*kind.slope))
    angle = rng.uniform(0, np.pi)
    _shape_ground(world, rng, kind, angle)
    _build(world, rng, kind, angle)
    _grow(world, rng, kind)
    return world


def make_site(rng: Random, terrain: Grid, step: float) -> World:
    """What a drone surveys on centimetre cells: a building site, a yard or a field, on this terrain."""
    world, angle = World.on(terrain, step), rng.uniform(0, np.pi)
    some, maybe = partial(_some, world, rng), partial(_maybe, world, rng)
    some(earthworks.ditch, 1.3, 0)
    some(earthworks.excavation, 0.8, 0)
    some(earthworks.step, 0.8, 0)
    maybe(landforms.stockpiles, 0.4, heights=(0.5, 6), scatter=15)
    maybe(landforms.heaps, 0.25, sizes=(0.8, 4))
    clods = world.noise(rng, rng.scale(0.1, 0.8)) * rng.scale(0.003, 0.06)
    world.terrain += clods * world.patches(rng, 25, rng.uniform(0.2, 1.3))
    if rng.chance(0.45):
        buildings.district(world, rng, (HOUSES, SHEDS, SHACKS)[rng.integers(3)], world.patches(rng, 50, 0.4), angle)
    for _ in range(rng.poisson(1.5)):
        buildings.clutter(world, rng, ~world.clear, rng.uniform(0, np.pi))
    maybe(vegetation.plots, 0.25)
    if rng.chance(0.6):
        vegetation.trees(world, rng, world.patches(rng, 30, rng.random()), rng.scale(0.6, 14), rng.scale(0.02, 1))
    if rng.chance(0.3):
        vegetation.undergrowth(world, rng, world.patches(rng, rng.scale(2, 20), rng.scale(0.03, 0.4)))
    depth = np.maximum(world.canopy - world.terrain, 0)
    world.canopy += world.noise(rng, rng.scale(0.1, 0.5)) * np.minimum(depth, 2) * rng.uniform(0.04, 0.2)
    return world


def _some(world: World, rng: Random, make: Callable, expected: float, growth: float = 1.0, **arguments: Any) -> None:
    """Make a number of things that grows as the world's side to the power `growth`."""
    for _ in range(rng.poisson(expected * min(world.extent / 300, 4) ** growth)):
        make(world, rng, **arguments)


def _maybe(world: World, rng: Random, make: Callable, chance: float, **arguments: Any) -> None:
    if rng.chance(chance):
        make(world, rng, **arguments)


def _shape_ground(world: World, rng: Random, kind: Landscape, angle: float) -> None:
    some, maybe = partial(_some, world, rng), partial(_maybe, world, rng)
    some(landforms.hill, kind.hills)
    maybe(landforms.terraces, kind.terraces)
    some(lambda *_: landforms.cliff(world, rng, rng.scale(*kind.cliff_height)), kind.cliffs, 0.5)
    some(landforms.plateau, kind.plateaus, 0)
    some(landforms.quarry, kind.quarries, 0.5)
    maybe(earthworks.plots, kind.plots, angle=angle)
    maybe(landforms.heaps, kind.heaps)
    some(earthworks.retaining_wall, kind.walls, angle=angle)
    some(earthworks.ramp_road, kind.walls, angle=angle)
    landforms.roughen(world, rng, kind.roughness)
    maybe(landforms.lake, 0.15)
    some(earthworks.dike, kind.dikes, 0.5)
    some(earthworks.levee, kind.levees, 0.5)
    maybe(earthworks.harbour, kind.harbours)
    maybe(landforms.stockpiles, kind.stockpiles)
    some(earthworks.road, kind.roads, 0.5)
    some(earthworks.platform, kind.platforms, 2, angle=angle)
    some(earthworks.crossing, kind.crossings, 0.3)
    some(earthworks.crossing, kind.highways, 0.3, half_widths=(6, 24))


def _build(world: World, rng: Random, kind: Landscape, angle: float) -> None:
    _some(world, rng, buildings.hall, kind.halls, angle=angle)
    _maybe(world, rng, buildings.greenhouses, kind.greenhouses, angle=angle)
    _some(world, rng, buildings.mall, kind.malls, angle=angle)
    _some(world, rng, lambda *_: buildings.compound(world, rng, angle + rng.normal(0, 0.2)), kind.compounds, 1.5)
    share = rng.uniform(*kind.built)
    if share > 0:
        town, first = world.patches(rng, rng.scale(80, 500), share), world.patches(rng, 300, rng.uniform(0.3, 1.3))
        for where, turn in ((town & first, angle), (town & ~first, rng.uniform(0, np.pi))):
            buildings.district(world, rng, kind.fabrics[rng.integers(len(kind.fabrics))], where, turn)
        buildings.clutter(world, rng, town | world.clear, angle)


def _grow(world: World, rng: Random, kind: Landscape) -> None:
    if kind.crops and rng.chance(kind.crops):
        vegetation.crops(world, rng)
    if kind.stands[1] and (share := rng.uniform(*kind.stands)) > 0:
        vegetation.forest(world, rng, share)
    share = rng.uniform(*kind.wooded)
    if share > 0:
        wood = world.patches(rng, rng.scale(30, 300), share)
        vegetation.trees(world, rng, wood, rng.scale(6, 32), rng.scale(0.5, 5))
        vegetation.trees(world, rng, wood, rng.scale(1.5, 7), rng.scale(0.03, 0.8))
        _maybe(world, rng, vegetation.undergrowth, 0.4, where=wood)
    if kind.fabrics or rng.chance(0.5):
        anywhere = world.patches(rng, rng.scale(30, 200), rng.uniform(0.3, 1.2))
        vegetation.trees(world, rng, anywhere, rng.scale(5, 20), rng.scale(0.005, 0.35))
        vegetation.trees(world, rng, anywhere, rng.scale(0.8, 3.5), rng.scale(0.003, 0.15))
    if rng.chance(0.5):
        vegetation.trees(world, rng, world.verge, rng.scale(1.5, 14), rng.scale(0.1, 1.5))
    if kind.fabrics:
        _some(world, rng, vegetation.row_of_trees, 3, 2)
        if rng.chance(0.25):
            vegetation.undergrowth(world, rng, world.patches(rng, rng.scale(6, 50), rng.scale(0.02, 0.25)))
    depth = np.maximum(world.canopy - world.terrain, 0)
    leaves = rng.standard_normal(depth.shape, np.float32) * rng.scale(0.1, 1)
    leaves += world.noise(rng, 1.2) * rng.scale(0.1, 1)
    world.canopy += leaves * np.minimum(depth / 5, 1)
