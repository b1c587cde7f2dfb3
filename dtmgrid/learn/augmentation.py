"""The same example, changed in ways that leave its truth true."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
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
    if scene.subcell is not None:
        scene = replace(scene, subcell=scene.subcell * np.array([taller, taller, 1], np.float32)[:, None, None])
    return replace(example, scene=scene, terrain=example.terrain * taller + tilt)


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
    if scene.subcell is not None:  # Some of a block's other points are sound.
        sound = rng.uniform(0, 0.8)
        scene = replace(scene, subcell=scene.subcell + np.stack([depth * sound, depth * (sound > 0.2), 0 * depth]))
    return replace(example, scene=scene, is_object=example.is_object | wrong)


def as_points(example: Example, rng: Random) -> Example:
    """A raster as a cloud of its surface, such as stereo gives."""
    scene = example.scene
    offset = rng.random((2, *scene.height.shape), np.float32) - np.float32(0.5)
    (down, right), moved = gradient(example.terrain), offset if scene.offset is None else offset - scene.offset
    height = scene.height + down * moved[0] + right * moved[1]
    height[rng.random(height.shape, np.float32) < rng.uniform(-0.3, 0.4)] = np.nan
    return replace(example, scene=replace(scene, height=height, from_points=True, offset=offset))


def as_raster(example: Example) -> Example:
    """A cloud that was gridded and saved, and so has lost its points' places."""
    offset = None if example.scene.subcell is None else example.scene.offset
    return replace(example, scene=replace(example.scene, from_points=False, offset=offset))


def small(example: Example, rng: Random) -> Example:
    """A piece in which much is cut by the edge, and little can be compared with its surroundings."""
    return example.cropped(*example.somewhere(rng, int(rng.scale(50, 180))))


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
    lost = (beyond > 0) & (beyond < (rng.scale(0.04, 0.3) if rng.chance(0.25) else 1))
    blank = np.where(lost, np.float32(np.nan), np.float32(0))
    scene = example.scene
    scene = replace(
        scene, height=scene.height + blank, subcell=None if scene.subcell is None else scene.subcell + blank
    )
    return replace(example, scene=scene, counted=example.counted & ~lost)


def fringed(example: Example, rng: Random) -> Example:
    """With mismatches along the edge of the data, where the two images stop overlapping."""
    height, shape = example.scene.height, example.counted.shape
    measured = ndimage.binary_fill_holes(~np.isnan(height))
    inward = ndimage.distance_transform_cdt(np.pad(measured, 1))[1:-1, 1:-1]
    wrong = (inward < rng.scale(2, 12) * rng.smooth(shape, rng.scale(15, 80))) & ~np.isnan(height)
    wrong &= rng.smooth(shape, rng.scale(0.8, 4)) > rng.uniform(-0.8, 1)
    error = rng.scale(4, 35) * (rng.smooth(shape, rng.scale(1, 8)) * rng.uniform(0.2, 0.8) - 1)
    scene = replace(example.scene, height=np.where(wrong, height + error, height).astype(np.float32))
    return replace(example, scene=scene, is_object=example.is_object | wrong)


def rounded(example: Example, rng: Random) -> Example:
    """With heights in whole metres, halves or decimetres."""
    scene, step = example.scene, np.float32(rng.choice([1, 1, 1, 0.5, 0.1, 0.1]))
    datum = step * np.float32(rng.random())

    def to_steps(height: np.ndarray) -> np.ndarray:
        return np.round((height + datum) / step) * step - datum

    height, subcell = to_steps(scene.height), scene.subcell
    if subcell is not None:
        mean, top, share = subcell
        rounded_top = to_steps(scene.height + top) - height
        subcell = np.stack([rounded_top * (mean + np.float32(1e-3)) / (top + np.float32(2e-3)), rounded_top, share])
    return replace(example, scene=replace(scene, height=height, subcell=subcell))
