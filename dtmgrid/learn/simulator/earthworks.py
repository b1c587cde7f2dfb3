"""Terrain that people shaped, and the bridges that belong to it."""

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.simulator.world import Random, World, moved, ramp


def _route(world: World, rng: Random, start: tuple[float, float, float], stiffness: float) -> tuple[Grid, Grid, Grid]:
    """A gently winding line: each cell's distance along it and from it, and the line's evened-out height there."""
    y, x, angle = start
    _, along, across = world.axes(y, x, angle)
    wave = rng.scale(60, 400)
    sway = wave * rng.uniform(0, 0.35)
    stations = np.arange(-1.5 * world.extent, 1.5 * world.extent, 2.0)
    aside = sway * (1 - np.cos(stations / wave))
    ground = world.at(world.terrain, *moved(y, x, angle, stations, aside))
    level = ndimage.gaussian_filter1d(ground, stiffness / 2, mode="nearest")
    distance = np.abs(across - sway * (1 - np.cos(along / wave)))
    return along, distance, np.interp(along, stations, level).astype(np.float32)


def _grade(world: World, level: Grid, beyond: Grid, bank: float) -> None:
    """Cut and fill to `level`, with banks of this slope `beyond` the works' edge."""
    slack = np.maximum(beyond, 0) * bank + np.maximum(beyond - 25, 0) * 2
    world.terrain = np.clip(world.terrain, level - slack, level + slack)


def _bank(rng: Random, walled: float = 0.2) -> float:
    """The slope of an earthwork's side, which is a wall with this chance."""
    return rng.uniform(3, 10) if rng.chance(walled) else rng.uniform(0.4, 1.1)


def road(world: World, rng: Random) -> None:
    """At grade, on an embankment or in a cutting."""
    _, distance, level = _route(world, rng, world.anywhere(rng), rng.scale(10, 60))
    half = rng.scale(2, 12)
    lift = rng.choice([0, 0, 0, 1, 1, -1]) * rng.scale(1, 12)
    _grade(world, level + np.float32(lift), distance - half, _bank(rng, 0.2 if lift < 3 else 0.03))
    world.clear |= distance < half
    world.verge |= distance < half + 1.5 * abs(lift)


def railway(world: World, rng: Random) -> None:
    """A high embankment, which looks like a viaduct once trees hide its banks."""
    _, distance, level = _route(world, rng, world.anywhere(rng), rng.scale(80, 300))
    half, lift = rng.scale(3, 16), rng.uniform(3, 13)
    _grade(world, level + np.float32(lift), distance - half, rng.uniform(0.5, 1))
    world.verge |= (distance > half) & (distance < half + 1.5 * lift)


def dike(world: World, rng: Random) -> None:
    """A bank or a ditch that follows the ground."""
    along, distance, _ = _route(world, rng, world.anywhere(rng), 10)
    height = rng.scale(0.5, 9)
    length = ramp((rng.scale(60, 2000) - np.abs(along)) / (height * rng.scale(2, 20)))
    profile = np.clip(height * length - (distance - rng.scale(0.5, 4)) * rng.uniform(0.3, 1.3), 0, height * length)
    world.terrain += profile * float(rng.choice([-0.7, 1, 1]))
    world.verge |= (profile > 0) & (distance > 2)


def levee(world: World, rng: Random) -> None:
    """A low, even bank with a flat crest: across the whole world, or around a basin or a fort, with a ditch."""
    y, x, angle = world.anywhere(rng)
    if rng.chance(0.7):
        outside = _route(world, rng, (y, x, angle), 10)[1]
    else:
        _, along, across = world.axes(y, x, angle)
        along, across = np.abs(along) / rng.uniform(1, 1.6), np.abs(across)
        outside = (np.hypot(along, across) if rng.chance(0.5) else np.maximum(along, across)) - rng.scale(15, 90)
    height, crest, bank = rng.scale(1, 6), rng.scale(0.5, 4), rng.uniform(0.3, 0.9)
    profile = np.clip(height - (np.abs(outside) - crest) * bank, 0, height)
    if rng.chance(0.35):
        depth = rng.uniform(0.5, 2)
        profile -= (depth - np.abs(outside - crest - (height + depth) / bank) * bank).clip(0)
    world.terrain += ndimage.gaussian_filter(profile, rng.uniform(0, 0.8) / world.step)
    world.clear |= (profile > 0) & rng.chance(0.7)


def corridor(world: World, rng: Random) -> Grid:
    """One cross-section along a winding line: a shore or a river bed, banks and ridges, and level roads between.

    Returns each cell's distance across the line.
    """
    _, along, across = world.axes(world.extent / 2, world.extent / 2, rng.uniform(0, 2 * np.pi))
    wave = rng.scale(80, 500)
    across += wave * rng.uniform(-0.3, 0.3) * (1 - np.cos(along / wave))
    start = rng.uniform(-45, 0)
    world.terrain += np.minimum(across - start, 0) * rng.scale(0.005, 0.15)
    first, hedged = rng.uniform(1.5, 10), rng.scale(1, 16)
    for number in range(rng.integers(1, 5)):
        rise = first * (rng.uniform(-1, 0.8) if number else 1)
        run, level = abs(rise) / (_bank(rng, 0.1) * rng.uniform(0.3, 1)), rng.scale(2, 22)
        edge = across - start + world.noise(rng, rng.scale(3, 20)) * rng.scale(0.1, 1.5)
        world.terrain += ramp(edge / run) * rise * (1 + rng.uniform(0, 0.15) * world.noise(rng, 40))
        world.verge |= (edge > run * rng.uniform(-0.5, 1)) & (edge < run + hedged) & rng.chance(0.8)
        paved = across - start - run - hedged
        world.clear |= (paved > 0) & (paved < level) & rng.chance(0.8)
        world.verge |= (paved > level) & (paved < level + rng.scale(3, 40)) & rng.chance(0.7)
        start += run + hedged + level
    world.clear |= across < -45
    return np.asarray(across, np.float32)


def ditch(world: World, rng: Random) -> None:
    """A drain, a trench or a windrow of earth, under a few metres wide."""
    along, distance, _ = _route(world, rng, world.anywhere(rng), 10)
    half = rng.scale(0.25, 2.5)
    depth = min(half * rng.scale(0.4, 2), 2.5) * ramp((rng.scale(10, 300) - np.abs(along)) / half / 2)
    if rng.chance(0.8):
        world.terrain -= depth * ramp((half - distance) / (half * rng.uniform(0.15, 1)))
    else:
        world.terrain += np.minimum(depth, 0.7 * half) * ramp(1 - distance / half)
    world.clear |= (distance < half) & rng.chance(0.7)


def excavation(world: World, rng: Random) -> None:
    """A pit with a level floor and shored or sloping sides."""
    length, depth = rng.scale(1.5, 15), rng.scale(0.6, 6)
    _, along, across = world.axes(*world.anywhere(rng))
    inside = np.minimum(length - np.abs(along), length * rng.uniform(0.3, 1) - np.abs(across))
    inside += world.noise(rng, 1) * rng.scale(0.01, 0.3)
    world.terrain -= ramp(inside * _bank(rng, 0.6) / depth) * depth
    world.clear |= (inside > -1) & rng.chance(0.8)


def step(world: World, rng: Random) -> None:
    """A kerb or a low retaining wall."""
    _, along, across = world.axes(*world.anywhere(rng))
    height = rng.scale(0.12, 3)
    world.terrain += (across > 0) * height * ramp((rng.scale(20, 500) - np.abs(along)) / (8 * height))


def harbour(world: World, rng: Random) -> None:
    """Water along a quay, with piers and breakwaters. They are terrain."""
    y, x, angle = world.anywhere(rng)
    _, along, across = world.axes(y, x, angle)
    across *= float(np.sign(-across.mean()) or 1)  # The water takes the smaller side.
    quay, offshore = float(world.at(world.terrain, y, x)), across.copy()
    for _ in range(rng.integers(1, 6)):
        beside = np.abs(along - rng.uniform(-0.5, 0.5) * world.extent) - rng.scale(2, 30)
        offshore = np.minimum(offshore, np.maximum(beside, across - rng.scale(25, 200)))
    world.terrain += (quay - world.terrain) * ramp(1 + across / 50)
    world.terrain -= ramp(offshore * _bank(rng, 0.7) / (drop := rng.scale(1, 6))) * drop
    flooded = world.terrain < quay - drop + 0.01
    world.water |= flooded & (offshore > 0)
    world.clear |= offshore > -2


def crossing(world: World, rng: Random, half_widths: tuple[float, float] = (1.5, 12)) -> None:
    """A river, a canal or a sunken road, and the bridges over it."""
    y, x, angle = world.anywhere(rng)
    river = rng.chance(0.55)
    half, depth = rng.scale(4, 40 if river else 16), rng.scale(1.5, 10) if river else rng.uniform(0, 8)
    _, distance, bed = _route(world, rng, (y, x, angle), 80)
    bed, bank = bed - depth, _bank(rng)
    for number in range(rng.integers(1, 4)):
        shift = number and rng.uniform(-0.4, 0.4) * world.extent
        start = (y + shift * np.sin(angle), x + shift * np.cos(angle), angle + np.pi / 2 + rng.normal(0, 0.3))
        along, aside, deck = _route(world, rng, start, 30)
        lift = max((2 if river else 5) - depth, 0) + rng.scale(0.1, 4) * rng.chance(0.7)
        deck += lift * np.exp(-((along / rng.uniform(60, 250)) ** 2))
        width = rng.scale(*half_widths)
        approach = distance > half + (rng.uniform(10, 60) if rng.chance(0.15) else 0)
        before = world.terrain
        _grade(world, deck, aside - width, _bank(rng, 0.1))
        world.terrain = np.where(approach, world.terrain, np.minimum(before, world.terrain))
        world.solid = np.where(aside < width, np.maximum(world.solid, deck), world.solid)
        world.clear |= aside < width
    _grade(world, bed, distance - half, bank)
    world.solid[world.solid < world.terrain + 0.6] = -np.inf
    world.clear |= distance < half
    world.water |= river & (distance < half)


def retaining_wall(world: World, rng: Random, angle: float) -> None:
    """A town on two levels: a wall that follows the streets round corners, and dies out where a ramp joins them."""
    y, x, _ = world.anywhere(rng)
    _, along, across = world.axes(y, x, angle + rng.integers(4) * np.pi / 2)
    corners = np.cumsum(rng.scales(12, 120, 60))
    corners -= corners[30]
    across += rng.normal(0, rng.scale(2, 30), 61).astype(np.float32)[np.searchsorted(corners, along)]
    height = rng.scale(1.2, 9)
    run = height * rng.scale(6, 30)
    fading = ramp((rng.scale(40, 500) - np.abs(along)) / run) if rng.chance(0.7) else 1
    behind = np.exp(-np.maximum(across, 0) / (run * rng.scale(1.5, 10)))
    world.terrain += ramp(across * rng.uniform(2, 12) / height) * fading * behind * height


def ramp_road(world: World, rng: Random, angle: float) -> None:
    """A street that climbs between walls or banks and comes down again, or dips under the others."""
    y, x, _ = world.anywhere(rng)
    height, half = rng.scale(1.5, 8), rng.scale(2.5, 16)
    run = height * rng.uniform(7, 20)
    length = run + rng.scale(5, 120)
    window, along, across = world.axes(y, x, angle + rng.integers(4) * np.pi / 2, reach=length + 40)
    profile = ramp((length - np.abs(along)) / run) * height
    beyond = np.abs(across) - half
    shaped = np.maximum(profile - np.maximum(beyond, 0) * _bank(rng) * 1.3, 0)
    world.terrain[window] += shaped * float(rng.choice([-1, 1]))
    world.clear[window] |= (beyond < 0) & (profile > 0)


def esplanade(world: World, rng: Random, angle: float) -> None:
    """A wide, paved level above the streets, behind walls. It slopes gently, and stairwells go down through it."""
    y, x, _ = world.anywhere(rng)
    length, width, height = rng.scale(40, 200), rng.scale(15, 70), rng.uniform(2, 9)
    window, along, across = world.axes(y, x, angle + rng.uniform(0, 2 * np.pi), reach=length + width)
    ground, edge = world.terrain[window], width * rng.uniform(0.5, 1, 64)[(along // rng.scale(15, 80)).astype(int) % 64]
    level = world.at(world.terrain, y, x) + height + along * rng.normal(0, 0.015) + across * rng.normal(0, 0.01)
    rise = np.clip(level - ground, 0, 12) * ramp((along + length) / min(height * rng.scale(8, 30), length))
    rise *= (along < length) & (np.abs(across) < edge)
    for _ in range(rng.poisson(3)):
        beside = (np.abs(axis - rng.uniform(-half, half)) for axis, half in ((along, length), (across, width)))
        rise[(next(beside) < rng.scale(1, 15)) & (next(beside) < rng.scale(0.7, 3))] = 0
    ground += rise


def plots(world: World, rng: Random, angle: float) -> None:
    """Gardens and yards, each levelled for itself, so that a hillside becomes a patchwork of low and high steps."""
    _, along, across = world.axes(0, 0, angle)
    length, width, warp = rng.scale(6, 45), rng.scale(5, 30), rng.uniform(0, 4) * world.noise(rng, 25)
    strip = np.floor((across + warp) / width)
    stagger = (strip * 0.618) % 1
    plot = np.floor((along + warp) / length + stagger)
    middle_along, middle_across = (plot + 0.5 - stagger) * length - warp, (strip + 0.5) * width - warp
    sin, cos = float(np.sin(angle)), float(np.cos(angle))
    level = world.at(world.terrain, middle_along * sin + middle_across * cos, middle_along * cos - middle_across * sin)
    luck = (plot * 37 + strip * 101).astype(np.intp) % 997
    level += rng.normal(0, rng.scale(0.05, 0.6), 997).astype(np.float32)[luck]
    levelled = rng.uniform(rng.uniform(-1, 0.8), 1.6, 997).clip(0, 1).astype(np.float32)[luck]
    change = (level - world.terrain).clip(-5, 5) * levelled * world.patches(rng, 150, rng.uniform(0.4, 1.3))
    world.terrain += ndimage.gaussian_filter(change, rng.scale(0.1, 0.9) / world.step)


def platform(world: World, rng: Random, angle: float) -> None:
    """A levelled yard or plaza behind retaining walls; some are sunken, and some raised with a way up."""
    y, x, _ = world.anywhere(rng)
    length, width = rng.scale(6, 70), rng.scale(4, 40)
    window, along, across = world.axes(y, x, angle + rng.integers(4) * np.pi / 2, reach=length + width + 12)
    ground = world.terrain[window]
    level = np.full_like(ground, world.at(world.terrain, y, x))
    form = rng.random()
    if form < 0.2:
        level -= rng.scale(1, 6) * (ramp((along + length) / length) if rng.chance(0.6) else 1)
    elif form < 0.4:
        rise = min(rng.scale(0.5, 5), length / 6) * ramp((along + length) / (length * rng.uniform(0.5, 2)))
        level = ground + rise
    beyond = np.maximum(np.abs(along) - length, np.abs(across) - width)
    slack = np.maximum(beyond, 0) * (rng.uniform(3, 12) if rng.chance(0.65) else rng.uniform(0.5, 1.2))
    shaped = np.clip(ground, level - slack, level + slack)
    world.terrain[window] = np.where(world.clear[window], ground, ground + (shaped - ground) * ramp((12 - beyond) / 6))
    world.clear[window] |= (beyond < 0) & rng.chance(0.3)
