"""Streets of houses, blocks and towers; halls and compounds; walls and vehicles."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.kernels.filters.pyramid import smooth
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.learn.simulator.world import PARCELS, Plans, Random, Top, World, moved, ramp, stamp

Range = tuple[float, float]


@dataclass(frozen=True)
class Fabric:
    """The ranges that one kind of district is drawn from."""

    lot: Range
    street: Range
    height: Range
    cover: Range
    """The share of a lot's side that its building takes."""
    built: Range
    """The share of lots that have one."""
    pitched: float


HOUSES = Fabric(lot=(13, 30), street=(5, 14), height=(2.5, 8), cover=(0.4, 0.75), built=(0.4, 1), pitched=0.85)
OLD_TOWN = Fabric(lot=(6, 16), street=(3, 12), height=(4, 18), cover=(1.0, 1.2), built=(0.8, 1), pitched=0.7)
BLOCKS = Fabric(lot=(11, 28), street=(6, 24), height=(9, 32), cover=(1.0, 1.1), built=(0.85, 1), pitched=0.3)
TOWERS = Fabric(lot=(18, 45), street=(8, 28), height=(20, 110), cover=(0.7, 1.1), built=(0.6, 1), pitched=0)
MALLS = Fabric(lot=(18, 45), street=(6, 20), height=(6, 30), cover=(1.05, 1.3), built=(0.95, 1), pitched=0.15)
SHACKS = Fabric(lot=(5, 9), street=(1.5, 5), height=(2.6, 7), cover=(1.0, 1.15), built=(0.85, 1), pitched=0.2)
SHEDS = Fabric(lot=(25, 80), street=(8, 25), height=(3.5, 12), cover=(0.6, 1.0), built=(0.5, 1), pitched=0.3)


def district(world: World, rng: Random, fabric: Fabric, where: Mask, angle: float) -> None:
    """Blocks of lots between streets. Lots inside a block are courtyards, or built lower."""
    lots = [rng.scale(*fabric.lot), rng.scale(*fabric.lot)]
    (along, block_along, inner_along), (across, block_across, inner_across) = (
        _lots_in_line(rng, world.extent, lot, fabric.street) for lot in lots
    )
    i, j = (index.ravel() for index in np.indices((len(along), len(across))))
    y, x = moved(world.extent / 2, world.extent / 2, angle, along[i], across[j])
    block = block_along[i] * (block_across[-1] + 1) + block_across[j]
    inner = inner_along[i] & inner_across[j]

    def by_block(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, block.max() + 1)[block]

    height = rng.scale(*fabric.height) * np.exp(by_block(-0.35, 0.35) + rng.normal(0, rng.scale(0.03, 0.4), len(y)))
    height = np.maximum(np.where(inner, height * by_block(0.1, 1), height), 2.3)
    built = rng.random(len(y)) < np.where(inner, by_block(-0.3, 1.4), rng.uniform(*fabric.built))
    built &= (by_block(0, 1) > 0.08) & world.at(where & ~world.clear, y, x)
    built &= np.maximum(np.abs(y - world.extent / 2), np.abs(x - world.extent / 2)) < world.extent / 2 + max(lots)
    y, x, height, count = y[built], x[built], height[built], int(built.sum())
    length, width = (lot * rng.uniform(*fabric.cover, count) for lot in lots)
    turn = angle + rng.normal(0, rng.choice([0, 0.05, 0.4]) if fabric is HOUSES else 0.01, count)
    _houses(world, rng, (y, x, turn, length, width), height, fabric.pitched)


def _lots_in_line(rng: Random, extent: float, lot: float, street: Range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each lot's position, its block, and whether it has a lot of that block on both sides."""
    most, width = int(np.clip(rng.uniform(40, 150) / lot, 2, 12)), rng.scale(*street)
    sizes = rng.integers(max(most // 2, 1), most + 1, int(1.5 * extent / (lot * max(most // 2, 1))) + 2)
    block = np.repeat(np.arange(len(sizes)), sizes)
    position = np.arange(len(block)) * lot + np.cumsum(width * rng.scales(0.7, 1.5, len(sizes)))[block]
    position -= 0.75 * extent + rng.uniform(0, lot * most)
    inner = (np.roll(block, 1) == block) & (np.roll(block, -1) == block)
    near = position < 0.75 * extent + lot
    return position[near], block[near], inner[near]


def _houses(world: World, rng: Random, plans: Plans, height: np.ndarray, pitched: float) -> None:
    """Buildings with wings at their sides and plant on their roofs."""
    y, x, angle, length, width = plans
    count, ground = len(y), world.at(world.terrain, y, x)
    angle, length, width = angle + (width > length) * np.pi / 2, np.maximum(length, width), np.minimum(length, width)
    rise = np.minimum(width * rng.uniform(0.1, 0.5, count), 6) * (rng.random(count) < pitched)
    top = rng.choice([Top.GABLE, Top.GABLE, Top.HIP, Top.SHED], count)
    stamp(world, world.solid, (y, x, angle, length, width), ground + height, rise, top)
    _light_wells(world, rng, y, x, angle, width, ground + height * rng.uniform(-0.3, 0.9, count).clip(0))
    for share, stray, size, eaves in (
        (0.5, 0.5, (0.3, 0.7), np.maximum(height * rng.uniform(0.2, 1, count), 2.2)),
        (rng.random(), 0.25, (0.1, 0.45), height + rng.uniform(0.5, 4, count)),
    ):
        some = rng.random(count) < share
        down, right = rng.uniform(-stray, stray, (2, count)) * width
        sides = rng.uniform(*size, (2, count)) * [length, width]
        annexes = (y + down)[some], (x + right)[some], angle[some], sides[0, some], sides[1, some]
        stamp(world, world.solid, annexes, (ground + eaves)[some])


def _light_wells(
    world: World, rng: Random, y: np.ndarray, x: np.ndarray, angle: np.ndarray, width: np.ndarray, floor: np.ndarray
) -> None:
    """Shafts and roof courts. Few reach the ground, though each is the lowest place around."""
    for i in np.flatnonzero((width > 11) & (rng.random(len(y)) < rng.uniform(-0.2, 0.35)))[:400]:
        half_length, half_width = rng.scales(0.8, width[i] / 4, 2)
        window, along, across = world.axes(y[i], x[i], angle[i], reach=width[i] / 2)
        shaft = (np.abs(along) < half_length) & (np.abs(across - width[i] / 8) < half_width)
        is_raised = floor[i] > world.at(world.terrain, y[i], x[i]) + 2.5
        world.solid[window][shaft] = floor[i] if is_raised else -np.inf
        if not is_raised and rng.chance(0.3):  # It lights a basement.
            world.terrain[window][shaft] -= rng.uniform(1.5, 5)


def hall(world: World, rng: Random, angle: float) -> None:
    """One roof of up to 350 m on a levelled site, with annexes."""
    y, x, _ = world.anywhere(rng)
    length = rng.scale(45, float(np.clip(0.75 * world.extent, 50, 350)))
    width, height = length * rng.uniform(0.3, 1), rng.scale(3.5, 30)
    window, along, across = world.axes(y, x, angle, reach=length + 40)
    beyond = np.maximum(np.abs(along) - length / 2, np.abs(across) - width / 2) - rng.uniform(0, 20)
    floor, ground = float(world.at(world.terrain, y, x)), world.terrain[window]
    if np.abs(ground[beyond < 0] - floor).max(initial=0) > 12:
        return
    slack = np.maximum(beyond, 0) * rng.uniform(0.3, 1) + np.maximum(beyond - 15, 0) * 3
    world.terrain[window] = np.clip(ground, floor - slack, floor + slack)
    world.solid[window][beyond < 0] = -np.inf
    world.clear[window] |= beyond < 0
    top = rng.choice([Top.GABLE, Top.HIP, Top.BARREL, Top.SAWTOOTH])
    rise = rng.choice([0, 0, 1]) * (rng.uniform(1, 3) if top == Top.SAWTOOTH else width * rng.scale(0.02, 0.2))
    stamp(world, world.solid, (y, x, angle, length, width), floor + height, rise, top)
    wells = y + rng.uniform(-0.3, 0.3, 6) * width, x + rng.uniform(-0.3, 0.3, 6) * width
    floors = floor + height * rng.uniform(0.2, 0.9, 6)
    _light_wells(world, rng, *wells, np.full(6, angle), np.full(6, width / 2), floors)
    count = rng.integers(0, rng.choice([4, 14, 30]))
    y, x = moved(y, x, angle, *rng.uniform(-0.5, 0.5, (2, count)) * [[length], [width]])
    annexes = y, x, angle, rng.scales(4, length * 0.8, count), rng.scales(3, width * 0.7, count)
    stamp(world, world.solid, annexes, floor + np.maximum(height * rng.scales(0.4, rng.choice([1.5, 4]), count), 2.5))


def greenhouses(world: World, rng: Random, angle: float) -> None:
    """Low roofs with ridges a few metres apart, which follow the land, between narrow tracks."""
    _, along, across = world.axes(0, 0, angle)
    length, width, track = rng.scale(40, 220), rng.scale(20, 120), rng.scale(2, 10)
    strip = np.floor(across / width)
    along = along + strip * 0.37 * length
    house = (np.floor(along / length) * 37 + strip * 101).astype(np.intp) & (PARCELS - 1)
    eaves = (rng.scale(2.3, 6) * rng.scales(0.8, 1.25, PARCELS) * (rng.random(PARCELS) < rng.uniform(0.3, 1)))[house]
    span = rng.scale(3.2, 12)
    roof = eaves + np.abs(along % span - span / 2) * rng.uniform(0.1, 0.45)
    built = (eaves > 0) & (along % length > track * rng.uniform(0.5, 1)) & (across % width > track) & ~world.clear
    floor = smooth(world.terrain, 6 / world.step)
    world.solid = np.where(built, np.maximum(floor + roof, world.terrain + 2), world.solid).astype(np.float32)
    world.clear |= built


def mall(world: World, rng: Random, angle: float) -> None:
    """A whole block between streets, built over. Its courts and arcades are mostly roofs too, lower than the rest."""
    y, x = rng.uniform(0.1, 0.9, 2) * world.extent
    length = rng.uniform(40, float(np.clip(0.75 * world.extent, 50, 340)))
    width, height = length * rng.uniform(0.45, 1), rng.scale(11, 40)
    window, along, across = world.axes(y, x, angle + rng.integers(2) * np.pi / 2, reach=length + 20)
    beyond = np.maximum(np.abs(along) - length / 2, np.abs(across) - width / 2)
    ground, site = world.terrain[window], beyond < rng.uniform(3, 18)
    if not (beyond < 0).any() or np.ptp(ground[site]) > 0.7 * height:
        return
    floor, part = float(ground[site].mean()), rng.parcels(along.shape, rng.scale(12, 70) / world.step)
    roof = floor + height * np.exp(rng.normal(0, rng.scale(0.01, 0.25), PARCELS))[part]
    if rng.chance(0.35):
        roof += along * rng.normal(0, 0.04) + across * rng.normal(0, 0.06)
    courts = _courts(rng, along + length / 2, across + width / 2, length, width)
    courts &= beyond < -rng.choice([0, 1, 1]) * rng.uniform(5, 18)
    level = floor + rng.uniform(3, 0.7 * height) + rng.normal(0, rng.scale(0.02, 2), PARCELS)[part]
    roof = np.where(courts, level if rng.chance(0.8) else -np.inf, roof)
    if rng.chance(0.4):  # Lower storeys that stand out as a ledge.
        roof = np.where(beyond > -rng.uniform(2, 10), np.minimum(roof, floor + rng.uniform(3, 0.5 * height)), roof)
    if rng.chance(0.4):  # A facade that slopes, like a bank.
        roof = np.minimum(roof, floor + rng.uniform(0, 0.5) * height + (width / 2 - across) * rng.scale(1, 6))
    world.solid[window][site] = np.where((beyond < 0) & (roof > ground + 2), roof, -np.inf)[site]
    world.clear[window] |= site


def podium(world: World, rng: Random, angle: float) -> None:
    """A wide, low roof that is used as a plaza, with blocks on it. On a slope, one side is nearly at street level."""
    y, x = rng.uniform(0, 1, 2) * world.extent
    length = rng.scale(30, 150)
    width = length * rng.uniform(0.4, 1)
    window, along, across = world.axes(y, x, angle + rng.integers(2) * np.pi / 2, reach=length + 20)
    beyond = np.maximum(np.abs(along) - length / 2, np.abs(across) - width / 2)
    ground, site = world.terrain[window], beyond < rng.uniform(1, 8)
    if not (beyond < 0).any() or np.ptp(ground[site]) > 14:
        return
    deck = max(ground[beyond < 0].mean() + rng.uniform(3, 9), ground[beyond < 0].max() + rng.uniform(0.5, 2))
    part = rng.parcels(along.shape, rng.scale(3, 14) / world.step)
    roof = deck + (rng.random(PARCELS) < rng.uniform(-0.05, 0.2))[part] * rng.uniform(0.5, 3.5, PARCELS)[part]
    roof += (beyond > -max(world.step, 0.8)) * rng.choice([0, 1.1])  # A parapet.
    for _ in range(rng.integers(4)):
        at, half = rng.uniform(-0.35, 0.35, 2) * (length, width), rng.uniform(0.08, 0.33, 2) * (length, width)
        roof[(np.abs(along - at[0]) < half[0]) & (np.abs(across - at[1]) < half[1])] = deck + rng.scale(4, 60)
    world.solid[window][site] = np.where(beyond < 0, roof, -np.inf)[site]
    world.clear[window] |= site


def _courts(rng: Random, along: Grid, across: Grid, length: float, width: float) -> Mask:
    """Rows of courts, or arcades that cross, in a block with a corner at zero."""
    has_arcades = rng.chance(0.55)
    first, second = (
        np.abs(place / side * rng.integers(1, 2 + int(side // (70 if has_arcades else 35))) % 1 - 0.5) * 2
        for place, side in ((along, length), (across, width))
    )
    if has_arcades:
        return np.asarray((first < rng.uniform(-0.05, 0.3)) | (second < rng.uniform(0.08, 0.35)))
    return np.asarray((first < rng.uniform(0.2, 0.75)) & (second < rng.uniform(0.2, 0.75)))


def compound(world: World, rng: Random, angle: float) -> None:
    """Long wings that meet at right angles and enclose courts, or lie side by side like a station's roofs."""
    y, x, _ = world.anywhere(rng)
    size, count, station = rng.scale(25, 130), int(rng.integers(3, 10)), rng.chance(0.15)
    along, across = rng.uniform(-size / 2, size / 2, (2, count))
    width, turn = rng.uniform(8, 24, count), rng.integers(0, 2, count) * np.pi / 2
    height = rng.scale(4, 25) * rng.scales(0.6, 1.4, count)
    if station:
        pitch = rng.uniform(13, 22)
        along, across, turn, size = 0 * along, np.arange(count) * pitch, 0 * turn, 2.5 * size
        width, height = np.full(count, pitch * rng.uniform(0.5, 0.85)), np.full(count, rng.uniform(4, 8))
    elif rng.chance(0.35):
        _podium(world, rng, y, x, angle, size)
    ys, xs = moved(y, x, angle, along, across)
    height = height + np.maximum(world.at(world.terrain, y, x) - world.at(world.terrain, ys, xs), 0).clip(0, 10)
    _houses(world, rng, (ys, xs, angle + turn, size * rng.uniform(0.6, 1.2, count), width), height, rng.random())


def _podium(world: World, rng: Random, y: float, x: float, angle: float, size: float) -> None:
    """A raised court, which meets the natural ground by a ramp or steps on one side."""
    height = rng.scale(1, 7)
    run = height * rng.scale(2.5, 12)
    window, along, across = world.axes(y, x, angle + rng.integers(4) * np.pi / 2, reach=size + run)
    court = (np.abs(across) < size * rng.uniform(0.25, 0.5)) & (np.abs(along) < size / 2)
    approach = (np.abs(across - rng.uniform(-0.2, 0.2) * size) < rng.scale(2, size / 3)) & (along < 0)
    ground = world.terrain[window]
    rise = np.clip(float(world.at(world.terrain, y, x)) + height - ground, 0, 10)
    ground += rise * np.maximum(court, approach * ramp(1 + (along + size / 2) / run))
    world.clear[window] |= court


def train(world: World, rng: Random, angle: float) -> None:
    """As long and as narrow as a dike, but with sheer sides."""
    y, x, _ = world.anywhere(rng)
    wagon, angle = rng.uniform(12, 26), angle + rng.normal(0, 0.5)
    along = np.arange(rng.integers(3, 14)) * (wagon + rng.uniform(0, 1.5))
    y, x = moved(y, x, angle, along - along.mean(), 0)
    eaves = world.at(world.terrain, y, x) + rng.uniform(3, 4.5) + rng.normal(0, rng.scale(0.02, 0.6), len(y))
    stamp(world, world.solid, (y, x, angle, wagon, rng.uniform(2.8, 3.4)), eaves)


def clutter(world: World, rng: Random, where: Mask, angle: float) -> None:
    """Cars, lorries, sheds, walls and poles."""
    hectares = world.extent**2 / 1e4 * rng.scale(0.2, 3)
    for per_hectare, *sizes in (
        (14, (3.8, 5), (1.6, 2), (1.2, 1.9)),
        (1, (6, 25), (2.3, 3), (2.3, 4)),
        (3, (2, 7), (2, 5), (1.8, 3)),
        (4, (5, 25), (0.3, 0.8), (0.6, 2.5)),
        (4, (0.5, 1.2), (0.5, 1.2), (0.6, 9)),
    ):
        y, x = rng.uniform(0, world.extent, (2, int(per_hectare * hectares)))
        keep = world.at(where & ~world.water, y, x)
        y, x, count = y[keep], x[keep], int(keep.sum())
        turn = angle + rng.integers(0, 2, count) * np.pi / 2
        length, width, height = (rng.scales(low, high, count) for low, high in sizes)
        stamp(world, world.solid, (y, x, turn, length, width), world.at(world.terrain, y, x) + height)
