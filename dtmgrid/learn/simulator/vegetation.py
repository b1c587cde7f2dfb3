"""Forest, scattered trees, hedges and undergrowth."""

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.learn.simulator.world import PARCELS, Random, Top, World, moved, stamp

Size = float | np.ndarray


def trees(world: World, rng: Random, where: Mask, height: float, crowding: float) -> None:
    """Trees of about this height, whose crowns would cover the ground `crowding` times over."""
    conifer = rng.chance(0.35) and height > 4
    crown = max(height * (rng.uniform(0.2, 0.45) if conifer else rng.uniform(0.4, 0.9)), 1.5 * world.step, 2)
    y, x = rng.uniform(0, world.extent, (2, int(crowding * (world.extent / crown) ** 2 * 4 / np.pi)))
    free = world.at(where & ~world.clear & (world.solid < world.terrain), y, x)
    _plant(world, rng, y[free], x[free], height, crown, Top.CONE if conifer else Top.DOME)


def forest(world: World, rng: Random, share: float) -> None:
    """Stands of different ages over this share of the land, taller in hollows, and often with no gap to the floor."""
    tallest = rng.uniform(7, 34) if rng.chance(0.88) else rng.uniform(34, 52)
    vigour = growth(world.terrain, world.step, rng, share)
    conifer = rng.chance(0.45)
    crown = max(tallest * (rng.uniform(0.16, 0.4) if conifer else rng.uniform(0.25, 0.65)), 1.5 * world.step, 2.5)
    for size, crowding in ((1, rng.scale(0.7, 6)), (rng.uniform(0.25, 0.7), rng.scale(0.05, 2))):
        y, x = _trunks(world, rng, crown * size**0.5 / np.sqrt(crowding * 4 / np.pi))
        scale = size * world.at(vigour, y, x)
        free = (scale > 0.03) & ~world.at(world.clear, y, x) & np.isinf(world.at(world.solid, y, x))
        top = Top.CONE if conifer and rng.chance(0.8) else Top.DOME
        _plant(world, rng, y[free], x[free], tallest * scale[free], crown * np.sqrt(scale[free]), top)
    depth = np.maximum(world.canopy - world.terrain, 0)
    world.canopy += world.noise(rng, rng.scale(0.6, 2)) * np.minimum(depth / 8, 1) * rng.scale(0.1, 1.2)
    if rng.chance(0.5):
        depth = rng.scale(0.4, 0.35 * tallest) * (1 + rng.uniform(0.2, 0.6) * world.noise(rng, rng.scale(0.8, 4)))
        _cover(world, (vigour > 0) & (depth > 0), depth)


def growth(terrain: Grid, step: float, rng: Random, share: float) -> Grid:
    """How tall a forest grows in each place, around 1. It is 0 outside the `share` of the land that it covers."""
    shape = terrain.shape
    stand = rng.parcels(shape, rng.scale(max(50, 4 * step), max(600, 40 * step)) / step)
    age = np.where(rng.random(PARCELS) < rng.uniform(-0.3, 0.5), rng.uniform(0.1, 0.8, PARCELS), 1)
    vigour = (age * np.exp(rng.normal(0, rng.uniform(0, 0.2), PARCELS))).astype(np.float32)[stand]
    if rng.chance(0.5):
        vigour *= (rng.random(PARCELS) < share)[stand]
    else:
        noise = rng.smooth(shape, rng.scale(max(12, step), max(150, 15 * step)) / step)
        vigour *= np.clip((ndtri(min(share, 0.9999)) - noise) * rng.scale(3, 60), 0, 1)
    reach = rng.scale(max(40, 3 * step), max(200, 12 * step)) / step
    hollow = ndimage.uniform_filter(terrain, int(reach) | 1, mode="nearest") - terrain
    exponent = (hollow / (hollow.std() + np.float32(0.5))).clip(-2.5, 2) * rng.uniform(-0.06, 0.18)
    exponent += rng.smooth(shape, rng.scale(max(10, step), max(100, 8 * step)) / step) * rng.uniform(0.02, 0.22)
    return (vigour * np.exp(exponent)).astype(np.float32)


def closure(shape: tuple[int, int], cell: float, rng: Random) -> Grid:
    """A forest's mean height in wide cells, as a share of its trees'. Gaps of every size make it vary."""
    sway = rng.standard_normal(shape, np.float32) * rng.uniform(0.25, 1.2) * (rng.uniform(6, 12) / cell) ** 0.65
    for metres in (12, 35, 100):
        sway += rng.smooth(shape, metres / cell) * rng.uniform(0, 0.4) * min(2 * metres / cell, 1)
    return 1 / (1 + np.exp(-(sway + np.float32(rng.uniform(-0.3, 1.5)))))


def crops(world: World, rng: Random) -> None:
    """Fields of maize, cane or vines, closed and even, among bare ones."""
    field = rng.parcels(world.terrain.shape, rng.scale(40, 220) / world.step)
    height = (rng.scales(0.8, 4, PARCELS) * (rng.random(PARCELS) < rng.uniform(0.1, 0.5))).astype(np.float32)
    depth = height[field] * (1 + rng.scale(0.015, 0.12) * world.noise(rng, rng.scale(0.4, 2)))
    _cover(world, depth > 0, depth)


def plots(world: World, rng: Random) -> None:
    """A trial's plots, or rows of vines or vegetables, with bare alleys between."""
    _, along, across = world.axes(*world.anywhere(rng))
    length, width, alley = rng.scale(2, 40), rng.scale(0.6, 4), rng.scale(0.3, 2)
    planted = (along % (length + alley) < length) & (across % (width + alley) < width)
    leaves = 1 + rng.uniform(0.05, 0.3) * world.noise(rng, rng.scale(0.08, 0.4)) + 0.15 * world.noise(rng, width)
    _cover(world, planted & world.patches(rng, 60, rng.uniform(0.3, 1.2)), rng.scale(0.3, 2) * leaves)


def row_of_trees(world: World, rng: Random) -> None:
    """An avenue or a hedge."""
    y, x, angle = world.anywhere(rng)
    height = rng.scale(1.2, 20)
    crown = max(height * rng.uniform(0.5, 1), 1.5)
    along = np.arange(0, rng.scale(30, 400), crown * rng.uniform(0.3, 1.2))
    _plant(world, rng, y + along * np.sin(angle), x + along * np.cos(angle), height, crown, Top.DOME)


def undergrowth(world: World, rng: Random, where: Mask) -> None:
    """A low, uneven mat of scrub or crops."""
    depth = rng.scale(0.4, 2.5) * (1 + rng.uniform(0.1, 0.5) * world.noise(rng, rng.scale(0.7, 3)))
    _cover(world, where, depth)


def _cover(world: World, where: Mask, depth: np.ndarray) -> None:
    world.canopy = np.where(where & ~world.clear, np.maximum(world.canopy, world.terrain + depth), world.canopy)


def _trunks(world: World, rng: Random, spacing: float) -> np.ndarray:
    """Down and right: in planted rows, evenly spaced, or at random."""
    line = np.arange(-0.21 * world.extent, 1.21 * world.extent, spacing) - world.extent / 2
    (along, across), angle = np.meshgrid(line, line), rng.uniform(0, np.pi / 2)
    places = np.reshape(moved(0, 0, angle, along, across), (2, -1))
    places += rng.normal(world.extent / 2, spacing * rng.scale(0.1, 2), (2, along.size))
    return places[:, ((places > 0) & (places < world.extent)).all(axis=0)]


def _plant(world: World, rng: Random, y: np.ndarray, x: np.ndarray, height: Size, crown: Size, top: Top) -> None:
    size = np.exp(rng.normal(0, rng.uniform(0.1, 0.4), len(y)).clip(-1, 0.5))
    rise = height * size * (rng.uniform(0.5, 0.85) if top == Top.CONE else rng.uniform(0.2, 0.65))
    length, width = crown * size * rng.uniform(0.8, 1.25, (2, len(y)))
    eaves = world.at(world.terrain, y, x) + height * size - rise
    stamp(world, world.canopy, (y, x, rng.uniform(0, np.pi, len(y)), length, width), eaves, rise, top)
