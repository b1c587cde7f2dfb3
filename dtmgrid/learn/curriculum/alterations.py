"""Changes to a terrain, or to the height of what stands on it, that give collages more variety."""

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.filters.neighbours import blur, gradient
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.simulator import landforms
from dtmgrid.learn.simulator.landforms import eroded_relief
from dtmgrid.learn.simulator.world import Random, World

_TALLEST_WOODS = (24, 46)
"""Metres: the range of the limit on a wood's 90th percentile. Taller woods teach the networks that hills are trees."""


def prominence_of(terrain: Grid, cell: float) -> Grid:
    return np.asarray(terrain - ndimage.uniform_filter(terrain, int(120 / cell) | 1, mode="nearest"))


def regrown(rng: Random, lift: Grid) -> Grid:
    """Taller or lower, and apart from that rougher or smoother, so that texture doesn't give the height away."""
    return lift * rng.scale(0.7, 1.4) + (lift / 12).clip(0, 1) * rng.uniform(-4, 4) * rng.chance(0.6)


def limited(rng: Random, lift: Grid) -> Grid:
    """A wood, scaled down if regrowing has made it taller than real ones are."""
    limit, trees = rng.uniform(*_TALLEST_WOODS), lift[lift > 3]
    return lift * min(limit / float(np.quantile(trees, 0.9)), 1) if trees.size else lift


def with_hills(rng: Random, terrain: Grid, cell: float) -> Grid:
    """Domes as steep as a wood can stand on, which may be as wide as the scene."""
    rows, cols = terrain.shape
    world = World.on(np.zeros((max(rows, cols),) * 2, np.float32), cell)
    for _ in range(rng.integers(1, 4)):
        landforms.dome(world, rng)
    return terrain + world.terrain[:rows, :cols]


def with_hummocks(rng: Random, terrain: Grid, cell: float) -> Grid:
    """Moraine, karst, rock knolls or a landslide's debris."""
    length, shape = rng.scale(max(3, 1.5 * cell), 25) / cell, terrain.shape
    lumps = rng.smooth(shape, length) + rng.uniform(0.1, 0.4) * rng.smooth(shape, length / 2.5)
    lumps = np.maximum(lumps - rng.uniform(-2, 1), 0) if rng.chance(0.6) else 1 - np.abs(lumps)
    where = (rng.smooth(shape, rng.scale(40, 200) / cell) + rng.uniform(-0.5, 1.5)).clip(0, 1)
    return terrain + lumps * where * length * cell * rng.uniform(0.15, 0.7)


def with_gullies(rng: Random, terrain: Grid, cell: float) -> Grid:
    """Badlands, with sharp crests and beds: all over, or cut into parts of the land."""
    rows, cols = terrain.shape
    relief = eroded_relief(rng, max(rows, cols), rounding=(0.2, 0.8))[:rows, :cols]
    if rng.chance(0.5):
        relief -= blur(relief, int(rng.scale(8, 150))) * np.float32(rng.uniform(0.3, 0.9))
    if rng.chance(0.4):
        relief = np.minimum(relief, blur(relief, 60) + relief.std() * 0.2 * rng.smooth(relief.shape, 25))
    return terrain + relief * np.float32(cell * rng.uniform(0.3, 0.9))


def uncleared(rng: Random, terrain: Grid, cell: float) -> Grid:
    """1 under the trees, and 0 on a winding track and in clearings, which are often on the high ground.

    The trees may grow taller with their distance from those, so that the canopy has no wall there.
    """
    shape = terrain.shape
    prominence = prominence_of(terrain, cell)
    favour = rng.smooth(shape, rng.scale(8, 30) / cell) + rng.uniform(0, 2) * prominence / (prominence.std() + 0.5)
    clearing = favour > np.quantile(favour[::4, ::4], 1 - rng.scale(0.003, 0.08))
    winding = rng.smooth(shape, rng.scale(50, 200) / cell)
    track = np.abs(winding) < np.hypot(*gradient(winding)) * rng.uniform(-3, 7) / cell
    distance = ndimage.distance_transform_edt(~(clearing | track)) * cell
    if rng.chance(0.4):
        return (distance > 0).astype(np.float32)
    at_edge, reach = rng.uniform(0, 0.6), rng.scale(6, 45) * np.exp(0.5 * rng.smooth(shape, 40 / cell))
    return np.asarray((distance > 0) * (1 - (1 - at_edge) * np.exp(-distance / reach)), np.float32)


def reprojected(rng: Random, terrain: Grid) -> Grid:
    """By nearest neighbour, which slips by a cell every so often and so leaves stripes on slopes."""
    rows, cols = np.indices(terrain.shape, np.float32)
    drifts = rng.scales(0.01, 0.4, 4).astype(np.float32) * rng.choice(np.array([-1, 1], np.float32), 4)
    down, right = ((rows * first + cols * second) % 1 - 0.5 for first, second in drifts.reshape(2, 2))
    slope = gradient(terrain)
    return terrain + (slope[0] * down + slope[1] * right) * rng.uniform(0.3, 1)
