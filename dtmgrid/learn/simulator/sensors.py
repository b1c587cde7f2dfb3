"""A world as lidar sees it, and a quick imitation of stereo."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.blocks import as_blocks, block_mean
from dtmgrid.kernels.filters.morphology import closing, dilate
from dtmgrid.kernels.filters.neighbours import gradient, grow_into_voids, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.learn.examples import LOWEST_OBJECT, Returns
from dtmgrid.learn.simulator.world import Random, World, moved


@dataclass(frozen=True)
class Sensed:
    """A DSM and the truth about it."""

    height: Grid
    terrain: Grid
    ground: Mask
    borderline: Mask | None = None
    """Cells that are so nearly either that their label teaches nothing."""


def scan(world: World, rng: Random, density: float, *, flawless: bool = False) -> Returns:
    """Airborne lidar at about `density` pulses a square metre; `flawless` leaves out gaps and blunders."""
    y, x = _pulses(world, rng, density)
    terrain = ndimage.map_coordinates(world.terrain, np.array([y, x]) / world.step - 0.5, order=1, mode="nearest")
    floor = np.maximum(terrain, world.at(world.solid, y, x))
    depth = np.maximum(world.at(world.canopy, y, x) - floor, 0)
    z = floor + depth * _stopped_at(world, rng, y, x)
    beside = np.maximum(world.at(world.solid, *(np.array([y, x]) + rng.normal(0, 0.3, (2, len(y))))), z)
    z = np.where(rng.random(len(y)) < rng.uniform(0, 0.5), z + (beside - z) * rng.random(len(y)), z)  # Walls.
    seen = np.ones(len(y), bool)
    if not flawless:
        z = z + _blunders(world, rng, y, x)
        seen = ~world.at(_gaps(world, rng), y, x)
        is_dry = ~world.at(world.water, y, x) | (z > terrain + 0.5)
        seen &= is_dry | (rng.random(len(y)) < rng.choice([0, 0.02, 0.3, 1]))
    lift = z - terrain
    z = z + rng.normal(0, rng.scale(0.015, 0.12), len(y))
    y, x = (along + rng.normal(0, rng.scale(0.02, 0.35), len(y)) for along in (y, x))
    return Returns(*(values[seen].astype(np.float32) for values in (y, x, z, lift)))


def _stopped_at(world: World, rng: Random, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """How far up the vegetation each pulse ends, from 0 on the floor to 1 at the top."""
    patchy = sum(
        rng.uniform(0, 0.9) * world.at(world.noise(rng, rng.scale(*sizes)), y, x) for sizes in ((1, 4), (6, 30))
    )
    thicket = rng.chance(0.3)
    gaps = (rng.scale(0.015, 0.15) if thicket else rng.scale(0.1, 0.85)) * np.exp(patchy)
    in_crown = rng.random(len(y)) > (rng.uniform(0.5, 1) if thicket else rng.uniform(0.1, 0.7))
    lower = rng.random(len(y)) ** (rng.scale(0.5, 2) * np.exp(0.4 * patchy))
    return np.where(in_crown, 1 - 0.3 * rng.random(len(y)) ** 2, lower) * (rng.random(len(y)) > gaps)


def _pulses(world: World, rng: Random, density: float) -> tuple[np.ndarray, np.ndarray]:
    """Scan lines, with a second strip over part of the world."""
    strips = []
    for overlap in range(1 + rng.chance(0.4)):
        aspect, angle = rng.scale(0.7, 1.45), rng.choice([0, rng.uniform(0, np.pi)]) + rng.normal(0, 0.03)
        reach = world.extent / 2 * (abs(np.sin(angle)) + abs(np.cos(angle)))
        lines = (np.arange(-reach, reach, spacing / np.sqrt(density)) for spacing in (aspect, 1 / aspect))
        along, across = (axis.ravel() for axis in np.meshgrid(*lines))
        place = np.array(moved(0, 0, angle, along, across))
        place += world.extent / 2 + rng.normal(0, rng.scale(0.05, 0.6) / np.sqrt(density), place.shape)
        keep = ((place > 0) & (place < world.extent)).all(axis=0)
        if overlap:
            keep &= np.abs(across - rng.uniform(-reach, reach)) < rng.uniform(10, 70)
        strips.append(place[:, keep])
    y, x = np.concatenate(strips, axis=1)
    return y, x


def _blunders(world: World, rng: Random, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Multipath below the ground, singly, in clumps and in patches, and birds above it."""
    error = np.zeros(len(y))
    if rng.chance(0.5):
        wrong = rng.random(len(y)) < rng.scale(5e-5, 2e-3)
        error[wrong] = rng.scales(1, 50, wrong.sum()) * rng.choice([-1, -1, 1], wrong.sum())
        for _ in range(rng.poisson(1)):
            at_y, at_x, _ = world.anywhere(rng)
            wrong = (np.hypot(y - at_y, x - at_x) < rng.scale(1.5, 7)) & (rng.random(len(y)) < rng.uniform(0.2, 0.9))
            error[wrong] = -rng.scale(3, 35) * rng.normal(1, rng.scale(0.02, 0.3), wrong.sum())
    if rng.chance(0.25):
        for _ in range(1 + rng.poisson(2)):
            at_y, at_x, _ = world.anywhere(rng)
            radius, aspect = rng.scale(2, 22), rng.scale(0.5, 2)
            inside = np.flatnonzero(np.square((y - at_y) * aspect) + np.square((x - at_x) / aspect) < radius**2)
            # Where a fifth of a dense cloud's points are wrong, the low point of nearly every cell is.
            low = inside[rng.random(len(inside)) < rng.uniform(0.3, 1.3)]
            scatter = rng.random(len(low)) ** rng.scale(1, 4) * rng.uniform(0.15, 0.9)
            error[low] = -rng.scale(2, 60) * (1 - scatter)
    return error


def _gaps(world: World, rng: Random) -> Mask:
    """Where the survey ends, or missed a strip or a patch."""
    gaps = np.zeros(world.terrain.shape, bool)
    if rng.chance(0.3):
        _, _, across = world.axes(*world.anywhere(rng))
        beyond = across * np.sign(across.mean()) < 0
        gaps |= beyond if rng.chance(0.5) else np.abs(across + 4 * world.noise(rng, 30)) < rng.scale(2, 30)
    if rng.chance(0.2):
        gaps |= world.patches(rng, rng.scale(5, 40), rng.scale(0.003, 0.06))
    return gaps


def first_surface(world: World, rng: Random, factor: int, *, flawless: bool = False) -> Sensed:
    """A lidar DSM on cells of `factor` steps: the highest of a few returns in each, or of very many."""
    canopy = world.canopy
    if rng.chance(0.6):  # Some pulses find a way through the leaves.
        through = rng.random(canopy.shape, np.float32) < rng.scale(0.02, 0.6) * np.exp(0.5 * world.noise(rng, 2))
        reached = (rng.random(canopy.shape, np.float32) * 2 - 1).clip(0)
        canopy = np.where(through, world.terrain + np.maximum(canopy - world.terrain, 0) * reached, canopy)
    top = np.maximum(np.maximum(world.terrain, world.solid), canopy)
    lift = top - world.terrain
    top += rng.standard_normal(top.shape, np.float32) * rng.scale(0.001, 0.07)
    lost = _gaps(world, rng) | (world.water & (lift == 0) & (rng.random(top.shape) < rng.choice([0, 0, 0.85, 1])))
    if rng.chance(0.45):
        lost |= rng.random(top.shape, np.float32) < rng.uniform(0.05, 0.7) ** (2 / factor)
    tops = as_blocks(np.where(lost & (not flawless), -np.inf, top), factor, factor, -np.inf)
    highest = tops.argmax(axis=2)[..., None]
    height, lift = (np.take_along_axis(b, highest, 2)[..., 0] for b in (tops, as_blocks(lift, factor, factor, 0)))
    height[np.isinf(height)] = np.nan
    if rng.chance(0.3):  # Averaged or resampled by its producer.
        smear = rng.uniform(0, 0.7)
        mean, lift = (ndimage.gaussian_filter(block_mean(v, factor, factor), smear) for v in (top, top - world.terrain))
        height = np.where(np.isnan(height), height, mean)
    precision = float(rng.choice([0.001, 0.01, 0.1], p=[0.45, 0.45, 0.1]))
    height = np.round(height / precision) * precision
    if rng.chance(0.25) and not flawless:
        pits = np.abs(_spots(rng, height.shape, rng.scale(2e-5, 5e-4)))
        height, lift = height - pits, lift - pits
    return Sensed(height, block_mean(world.terrain, factor, factor), np.abs(lift) < LOWEST_OBJECT)


def blurred(surface: Sensed, rng: Random, cell: float) -> Sensed:
    """Like a heavily filtered stereo product: fattened, smeared and noisy, with occlusions and blunders."""
    shape, void = surface.height.shape, np.isnan(surface.height)
    lift = np.where(surface.ground, 0, surface.height - surface.terrain).clip(0).astype(np.float32)
    lift = np.nan_to_num(grow_into_voids(np.where(void, np.float32(np.nan), lift)))
    void = ndimage.binary_opening(void) if rng.chance(0.7) else void
    height = surface.terrain + lift
    reach = max(1, round(rng.scale(0.5, 1.6) / cell))
    if rng.chance(0.6):
        height = closing(height, reach)
    if rng.chance(0.75):
        fattened = dilate(height, reach) if rng.chance(0.6) else ndimage.grey_dilation(height, size=(2, 2))
        height += (fattened - height) * np.minimum(rng.uniform(0.3, 1.6), 1) * (dilate(lift, reach) > 0)
    blur = max(rng.scale(0.4, 2) / cell, rng.uniform(0.3, 1.1))
    lift = ndimage.gaussian_filter(height - surface.terrain, blur)
    terrain = ndimage.gaussian_filter(surface.terrain, blur, mode="nearest")

    sigma = rng.scale(0.1, 0.8)
    grain = rng.smooth(shape, max(rng.scale(0.5, 2.5) / cell, rng.uniform(0.5, 1.5)))
    noise = grain + rng.standard_normal(shape, np.float32) * rng.scale(0.03, 0.5)
    if rng.chance(0.5):
        slope = magnitude(*gradient(terrain)).clip(0, 2) / cell
        noise *= np.exp(0.3 * rng.smooth(shape, 25 / cell)) * (1 + slope * 0.5)
    blunders = _spots(rng, shape, rng.scale(3e-5, 3e-3)) if rng.chance(0.85) else np.zeros(shape, np.float32)
    if rng.chance(0.3):  # Water and shadow, where matching fails outright.
        failed = ndimage.gaussian_filter((rng.smooth(shape, rng.scale(3, 15) / cell) > rng.uniform(2, 3)) * 1.0, 1)
        blunders += failed * rng.smooth(shape, rng.uniform(0.7, 2.5)) * rng.scale(1.5, 10)
    height = (terrain + lift + noise * sigma + blunders).astype(np.float32)
    height[void | _occluded(terrain + lift, rng, cell)] = np.nan
    error = np.maximum(lift / (0.35 + 0.5 * sigma), np.abs(blunders) / (0.5 + sigma))
    return Sensed(height, terrain, error < 1, np.abs(error - 1) < 0.35)


def _spots(rng: Random, shape: tuple[int, ...], share: float) -> Grid:
    """Pits and spikes of one cell or a few."""
    spots, largest = np.zeros(shape, np.float32), rng.integers(1, 6)
    for _ in range(rng.poisson(share * spots.size / largest)):
        row, col, rows, cols = *rng.integers(0, shape), *rng.integers(1, largest + 1, 2)
        spots[row : row + rows, col : col + cols] = rng.scale(1.5, 25) * rng.choice([-1, 1])
    return spots


def _occluded(height: Grid, rng: Random, cell: float) -> Mask:
    """What a wall hides from a camera that looks from one side."""
    if rng.chance(0.25):
        return np.zeros(height.shape, bool)
    turns = int(rng.integers(4))
    sight = np.rot90(height, turns) + np.arange(height.shape[1 - turns % 2]) * cell / rng.scale(0.06, 0.4)
    return np.rot90(np.maximum.accumulate(sight, axis=1) > sight + 0.5, -turns)
