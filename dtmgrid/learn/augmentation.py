"""The same example, changed in ways that leave its truth true."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from dtmgrid.engines.levels import working_factor
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.neighbours import bends, blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.learn.examples import Example
from dtmgrid.learn.simulator.world import Random


def flipped(example: Example, rng: Random) -> Example:
    """One of the eight symmetries of the grid, less a strip along each edge, which may cut through a hall or a hill."""
    flips, swap = rng.choice([1, -1], 2), rng.chance(0.5)
    cuts = (rng.integers(0, side // (5 if rng.chance(0.4) else 40) + 1, 2) for side in example.counted.shape)
    rows, cols = (slice(first, -last or None) for first, last in cuts)

    def turn(grid: np.ndarray) -> np.ndarray:
        flipped = grid[..., rows, cols][..., :: flips[0], :: flips[1]]
        return flipped.swapaxes(-1, -2) if swap else flipped

    example = example.mapped(turn)
    if example.scene.offset is None:
        return example
    offset = example.scene.offset * flips.astype(np.float32)[:, None, None]
    return replace(example, scene=replace(example.scene, offset=offset[::-1] if swap else offset))


def stretched(example: Example, rng: Random) -> Example:
    """Wider or narrower, higher or lower, and perhaps tilted."""
    scene, taller, wider = example.scene, rng.scale(0.8, 1.25), rng.scale(0.85, 1.18) if rng.chance(0.5) else 1
    down, right = (float(rise) * scene.cell for rise in rng.normal(0, 0.04, 2) * rng.chance(0.3))
    rows, cols = (np.arange(side, dtype=np.float32) for side in scene.height.shape)
    tilt = rows[:, None] * down + cols * right
    height = scene.height * taller + tilt
    if scene.offset is not None:
        height += scene.offset[0] * down + scene.offset[1] * right
    scene = replace(scene, height=height, cell=scene.cell * wider)
    return replace(example, scene=scene, terrain=example.terrain * taller + tilt)


def bent(example: Example, rng: Random) -> Example:
    """On other land: with swells of some tens of metres, and slopes of a few percent."""
    length = max(rng.scale(12, 60) / example.scene.cell, 4)
    swells = rng.smooth(example.terrain.shape, length) * np.float32(
        length * example.scene.cell * rng.uniform(0.01, 0.06)
    )
    scene = replace(example.scene, height=example.scene.height + swells)
    return replace(example, scene=scene, terrain=example.terrain + swells, points=None, point_is_object=None)


def misplaced(example: Example, rng: Random) -> Example:
    """A cloud whose points lie a little to one side of where they are recorded, which makes steep ground rough."""
    scene, slope = example.scene, magnitude(*gradient(blur(example.terrain))) / example.scene.cell
    noise = rng.standard_normal(slope.shape, np.float32) * np.nan_to_num(slope).clip(max=1) * rng.scale(0.05, 0.4)
    return replace(example, scene=replace(scene, height=scene.height + noise))


def echoed(example: Example, rng: Random) -> Example:
    """A cloud with multipath: a pulse that glances off a wall comes back late, and so lies under the wall's foot."""
    height, shape = example.scene.height, example.counted.shape
    lift = np.nan_to_num(height - example.terrain)
    at_foot = (dilate(lift, int(rng.integers(1, 6))) > 4) & ~example.is_object & ~np.isnan(height)
    glancing = rng.smooth(shape, rng.scale(1.5, 8)) > rng.uniform(0.8, 2.3)
    wrong = at_foot & glancing & (rng.random(shape, np.float32) < rng.scale(0.08, 0.7))
    depth = rng.scale(3, 25) * np.exp(rng.uniform(0, 0.6) * rng.smooth(shape, rng.scale(0.5, 12)))
    depth = np.where(wrong, depth, 0).astype(np.float32)
    scene = replace(example.scene, height=height - depth)
    return replace(example, scene=scene, is_object=example.is_object | wrong)


def as_points(example: Example, rng: Random) -> Example:
    """A raster as a cloud of its surface, such as stereo gives."""
    scene = example.scene
    offset = rng.random((2, *scene.height.shape), np.float32) - np.float32(0.5)
    down, right = gradient(example.terrain)
    height = scene.height + down * offset[0] + right * offset[1]
    height[rng.random(height.shape, np.float32) < rng.uniform(-0.3, 0.4)] = np.nan
    return replace(example, scene=replace(scene, height=height, from_points=True, offset=offset))


def as_raster(example: Example) -> Example:
    """A cloud that was gridded and saved, and so has lost its points' places."""
    return replace(example, scene=replace(example.scene, from_points=False, offset=None))


def small(example: Example, rng: Random) -> Example:
    """A plot, square or round, in which much is cut by the edge and little can be compared with its surroundings."""
    side = int(rng.scale(18, 180) * working_factor(example.scene.cell))
    example = example.cropped(*example.somewhere(rng, side))
    if rng.chance(0.7):
        return example
    rows, cols = (np.linspace(-1, 1, side, dtype=np.float32) for side in example.counted.shape)
    return without(example, magnitude(rows[:, None], cols) > 1.02)


def strip(example: Example, rng: Random) -> Example:
    """A corridor's survey, which follows a contour, so that the land often rises to its edge."""
    factor = 4 * working_factor(example.scene.cell)
    land = blur(np.nan_to_num(fill_laplace(example.terrain[::factor, ::factor].copy(), tolerance=1)), 6)
    low = land < np.quantile(land, rng.uniform(0.2, 0.8))
    across = np.where(low, -ndimage.distance_transform_edt(low), ndimage.distance_transform_edt(~low))
    across = enlarge(blur(across.astype(np.float32), 6), factor, factor, example.counted.shape)
    return without(example, (across > rng.scale(2, 14)) | (across < -rng.scale(3, 25)))


def without(example: Example, lost: Mask) -> Example:
    scene = replace(example.scene, height=np.where(lost, np.float32(np.nan), example.scene.height))
    return replace(example, scene=scene, counted=example.counted & ~lost)


def clipped(example: Example, rng: Random) -> Example:
    """With no data beyond a straight or ragged line, as at the edge of a swath, or in a strip, as between two."""
    shape = example.counted.shape
    rows, cols = (np.arange(side, dtype=np.float32) / side - 0.5 for side in shape)
    angle = rng.uniform(0, 2 * np.pi)
    beyond = rows[:, None] * float(np.sin(angle)) + cols * float(np.cos(angle)) - rng.uniform(0.1, 0.5)
    if rng.chance(0.5):
        beyond += rng.scale(0.01, 0.12) * rng.smooth(shape, rng.scale(8, 40)) + rng.scale(0.001, 0.01) * rng.smooth(
            shape, 2.4
        )
    return without(example, (beyond > 0) & (beyond < (rng.scale(0.04, 0.3) if rng.chance(0.25) else 1)))


def fringed(example: Example, rng: Random) -> Example:
    """With mismatches along the edge of the data, where the two images stop overlapping."""
    height, shape, fine = example.scene.height, example.counted.shape, working_factor(example.scene.cell)
    inward = ndimage.distance_transform_cdt(np.pad(dilate(np.isfinite(height).astype(np.float32), 2 * fine), 1))
    wrong = (inward[1:-1, 1:-1] / fine < rng.scale(2, 12) * rng.smooth(shape, fine * rng.scale(15, 80))) & ~np.isnan(
        height
    )
    wrong &= rng.smooth(shape, fine * rng.scale(0.8, 4)) > rng.uniform(-0.8, 1)
    error = rng.scale(4, 35) * (rng.smooth(shape, rng.scale(1, 8)) * rng.uniform(0.2, 0.8) - 1)
    scene = replace(example.scene, height=np.where(wrong, height + error, height).astype(np.float32))
    return replace(example, scene=scene, is_object=example.is_object | wrong)


def rounded(example: Example, rng: Random) -> Example:
    """With heights in whole metres, halves or decimetres."""
    scene, step = example.scene, np.float32(rng.choice([1, 1, 1, 0.5, 0.1, 0.1]))
    datum = step * np.float32(rng.random())
    return replace(example, scene=replace(scene, height=np.round((scene.height + datum) / step) * step - datum))


def masked(example: Example, rng: Random) -> Example:
    """With masks as people have them: partial, shifted, generalised and out of date."""
    scene, shape, metre = example.scene, example.counted.shape, max(1 / example.scene.cell, 0.5)
    lift = np.nan_to_num(scene.height - example.terrain)

    def somewhere(share: float) -> Mask:
        return rng.smooth(shape, rng.scale(6, 60) * metre) < special.ndtri(min(share, 0.9999))

    known_ground = known_object = None
    if rng.chance(0.35):
        winding = rng.smooth(shape, rng.scale(25, 150) * metre)
        roads = np.abs(winding) < magnitude(*gradient(winding)) * rng.scale(0.6, 6) * max(metre, 1)
        known_ground = (roads if rng.chance(0.6) else somewhere(rng.scale(0.02, 0.6))) & (np.abs(lift) < 0.4)
    if known_ground is None or rng.chance(0.3):
        tall = (lift > 2.5) & (rng.chance(0.25) | (blur(np.minimum(bends(lift)[2], 0.3), 2) < rng.scale(0.04, 0.2)))
        outlines = blur(tall.astype(np.float32), int(rng.integers(1, 6))) > rng.uniform(0.2, 0.8)
        outlines = np.roll(outlines, np.rint(rng.normal(0, rng.scale(0.3, 3) * metre, 2)).astype(int), (0, 1))
        demolished = np.roll(outlines, rng.integers(shape), (0, 1)) & somewhere(rng.scale(0.005, 0.1))
        known_object = (outlines & somewhere(rng.uniform(0.3, 1.4))) | demolished
        if rng.chance(0.2):  # A quality layer, over heights that are wrong.
            wrong = somewhere(rng.scale(0.01, 0.2))
            error = rng.scale(2, 50) * (rng.normal() + rng.scale(0.05, 1) * rng.smooth(shape, rng.scale(1, 20)))
            scene, known_object = (
                replace(scene, height=scene.height + (wrong * error).astype(np.float32)),
                known_object | wrong,
            )
            example = replace(example, is_object=example.is_object | wrong)
    return replace(example, scene=replace(scene, known_ground=known_ground, known_object=known_object))
