"""Patches that stand off the surface and can't be real: clouds, false matches, and the slivers that a mask leaves.

A sheer step alone proves nothing, since towers, shafts and yards have one. What gives a blunder away is that its own
surface is far rougher than the land around it, or that it is higher than anything that is built.
"""

from typing import NamedTuple

import numpy as np

from dtmgrid.kernels.filters.morphology import erode
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel
from dtmgrid.stages.screening.patches import REACH, Numbers, SamplePatches, Samples

_WIDEST, _RING = 60, 16
"""Samples: the widest patch that a level decides, unless it sees the whole input, and the land that it is judged by."""
HALO = _WIDEST + max(_RING, REACH) + 4

_JOINS = (5.0, 300.0)
"""Metres between samples of one patch. The second is for clouds so rough that the first breaks them up."""
_ONE_SIDED = 0.85  # The share of its rim along which a patch must be the higher, or the lower.
_LEAST_RIM, _SPARSE_RIM = 1.0, 3  # Times the root of its area. Across voids, a third of that rim will do.
_LARGEST_PIT, _LARGEST_CLOUD = 0.3, 0.8  # Shares of the whole input.
_DEPTH = 8.0  # Metres. Shallower hollows are left to the engines.
_DEEPER_THAN_TREES = 70.0  # Metres. A hole in a canopy is no deeper.
_HEIGHT, _HEIGHT_PER_WIDTH, _CLOUD_HEIGHT = 45.0, 0.5, 250.0
"""Metres that a rough patch must stand above its rim: more than a tree, and if it is wide, more than a wooded mesa."""
_ABOVE_ANY_CLIFF, _WIDER_THAN_TOWERS = 600.0, 100.0
"""Metres. A patch that is both is a cloud, however smooth."""
_STEEPEST = 2.0  # The slope of real land that a step between sparse samples must exceed.
_ROUGHER, _ROUGH_PIT, _ROUGH_TOP = 2.5, 0.22, 0.4
"""A patch is rough if this share of it bends `_ROUGHER` times as much as the land around. A roof has clutter."""
_LEAST_BEND = 0.15  # Metres. Less is never rough.
_RUBBLE, _RUBBLE_PER_WIDTH, _SLOPING_WALL = 1.0, 0.008, 1.4
"""A floor of rubble may bend by up to this many metres: all of it if its wall was measured, which puts the land
around this many times as high as its rim, and otherwise in proportion to its width."""
_NOISY_BEND = 0.07  # Metres. Land that bends less was not measured by a noisy matcher.
_OPEN_BEND, _OPEN_SHARE = 1.5, 0.55
"""Land is open, and no canopy, if this share of it bends by under this many metres over two samples each way."""
_AS_LOW = 0.02  # With a larger share of the land around as low as itself, a patch is a yard or a gap among trees.
_TINY, _THIN = 3, 3.0  # Samples: the area of a patch too small to show roughness, and the mean width of a sliver.
_SLIVER_HEIGHT, _MOSTLY_VOID = 25.0, 0.5
_BY_VOIDS = 0.6  # The share of its rim along which a patch that stands apart from the land meets voids.
_CUT = 0.5  # The share of the way from a patch to its rim at which cells between the samples are sound.


class Limits(NamedTuple):
    """For each sample, the heights at or beyond which cells are blunders; NaN where there is none."""

    floor: Grid
    ceiling: Grid


class _Surroundings(NamedTuple):
    """Of each candidate."""

    bend: Grid
    """Metres: the typical second difference of the land around."""
    rough: Grid
    """The share of the patch that bends far more, in the direction that its own rim doesn't."""
    as_low: Grid
    is_open: Grid
    measured: Grid
    """Shares of the land around."""
    level: Grid
    """The patch's own mean height."""


def find_blunders(samples: Samples, spacing: float, *, whole: bool, finest: bool) -> Limits | None:
    """`whole` says that the samples cover the whole input, and `finest` that they are its densest level."""
    found = [_limits(samples, spacing, join, whole, finest) for join in (_JOINS[:1] if finest else _JOINS)]
    if not (limits := [one for one in found if one is not None]):
        return None
    return Limits(np.fmax.reduce([one.floor for one in limits]), np.fmin.reduce([one.ceiling for one in limits]))


def _limits(samples: Samples, spacing: float, join: float, whole: bool, finest: bool) -> Limits | None:
    patches = SamplePatches.of(samples.height, spacing, join)
    rim = patches.rises + patches.drops
    extent = np.maximum(patches.bottom - patches.top, patches.right - patches.left) + 1
    # Between dense samples a step is sheer. Between sparse ones it may be a mountainside.
    step = np.abs(patches.gap) - (0 if finest else _STEEPEST * spacing * patches.run)
    one_sided = np.maximum(patches.rises, patches.drops) >= _ONE_SIDED * rim
    lowest_top = np.where(patches.across_voids > _BY_VOIDS * rim, _SLIVER_HEIGHT, _HEIGHT)
    high_enough = step > np.where(patches.gap > 0, _DEPTH, lowest_top)
    # The land itself borders on every blunder, but that is only a small part of its outline.
    enclosed = rim * np.where(patches.across_voids > rim / 2, _SPARSE_RIM, 1) >= _LEAST_RIM * np.sqrt(patches.area)
    size = (
        patches.area < np.where(patches.gap > 0, _LARGEST_PIT, _LARGEST_CLOUD) * patches.area.sum()
        if whole
        else extent <= _WIDEST
    )
    chosen = np.flatnonzero(one_sided & high_enough & enclosed & size)
    if not len(chosen):
        return None
    candidates = SamplePatches(patches.number, *(values[chosen] for values in patches[1:]))
    bad = _are_blunders(samples, candidates, chosen, step[chosen], spacing, finest)
    if not bad.any():
        return None
    gap = np.full(len(rim) + 1, np.nan, np.float32)  # The last is for voids.
    gap[chosen[bad]] = candidates.gap[bad]
    cut = samples.height + _CUT * (gaps := gap[patches.number])
    floor, ceiling = (np.where(side, cut, np.float32(np.nan)) for side in (gaps > 0, gaps < 0))
    if not finest:  # Land that a cloud nearly encloses looks like a pit, and sparse limits spread to the land around.
        floor[samples.height + gaps >= erode(ceiling, REACH)] = np.nan
    return Limits(floor, ceiling)


def _are_blunders(
    samples: Samples, patches: SamplePatches, numbers: np.ndarray, step: Grid, spacing: float, finest: bool
) -> Mask:
    boxes = np.stack([numbers, patches.top, patches.left, patches.bottom, patches.right], axis=1).astype(np.int32)
    found = np.empty((len(numbers), len(_Surroundings._fields)), np.float32)
    _survey(np.stack(samples), patches.number, boxes, np.ascontiguousarray(patches.gap), np.float32(spacing), found)
    around, rim = _Surroundings(*found.T), patches.rises + patches.drops
    extent = np.maximum(patches.bottom - patches.top, patches.right - patches.left) + 1
    width, by_voids = np.sqrt(patches.area) * spacing, patches.across_voids / rim

    # A matcher leaves noise on the land, or voids along a rim. Lidar over rubble or a lattice mast leaves neither.
    was_matched = (around.bend > _NOISY_BEND) | (by_voids > 0.15)
    is_tiny = patches.area <= _TINY
    needed = np.where(patches.gap > 0, _ROUGH_PIT, _ROUGH_TOP)
    rough = was_matched & np.where(
        is_tiny, finest & (around.bend > _NOISY_BEND) & (patches.gap > 0), around.rough >= needed
    )
    sliver = finest & (patches.area < _THIN * extent) & (by_voids > _BY_VOIDS) & (around.measured < _MOSTLY_VOID)

    rows, cols = samples.height.shape
    at_border = (patches.top == 0) | (patches.left == 0) | (patches.bottom == rows - 1) | (patches.right == cols - 1)
    in_the_open = (around.is_open >= _OPEN_SHARE) & ~(at_border & (width > step))  # That may be a wooded gorge.
    is_blank = (around.level == 0) & (around.bend > 0)  # A void that the raster's sample didn't show.
    low = (rough | sliver | is_blank) & (around.as_low < _AS_LOW) & (in_the_open | (step > _DEEPER_THAN_TREES))
    high = sliver | (rough & (step > (_HEIGHT_PER_WIDTH * width).clip(_HEIGHT, _CLOUD_HEIGHT)))
    high |= (step > _ABOVE_ANY_CLIFF) & ((width > _WIDER_THAN_TOWERS) | (by_voids > _BY_VOIDS))
    low |= (step > _ABOVE_ANY_CLIFF) & ~at_border & (width < step)
    return np.where(patches.gap > 0, low, high)


@kernel
def _survey(layers: Grid, number: Numbers, boxes: Numbers, gaps: Grid, spacing: np.float32, out: Grid) -> None:
    """A row of `_Surroundings` for each box of a patch's number, top, left, bottom and right."""
    height, least, most = layers[0], layers[1], layers[2]
    rows, cols = height.shape
    for i in range(len(boxes)):
        own, top, left, bottom, right = boxes[i, 0], boxes[i, 1], boxes[i, 2], boxes[i, 3] + 1, boxes[i, 4] + 1
        level = area = 0.0
        for row in range(top, bottom):
            for col in range(left, right):
                if number[row, col] == own:
                    level, area = level + height[row, col], area + 1
        level /= area
        roots = bends = as_low = calm = judged = measured = places = rise = 0.0
        for row in range(max(top - _RING, 0), min(bottom + _RING, rows)):
            if gaps[i] > 0 and as_low > _AS_LOW * (bottom - top + 2 * _RING) * (right - left + 2 * _RING):
                break  # Most hollows are yards or gaps among trees, which shows early.
            for col in range(max(left - _RING, 0), min(right + _RING, cols)):
                if number[row, col] == own:
                    continue
                places += 1
                if number[row, col] < 0:
                    continue
                measured, rise = measured + 1, rise + height[row, col] - level
                as_low += height[row, col] - level < 0.5 * min(abs(gaps[i]), 2 * _DEPTH)
                size = (abs(least[row, col]) + abs(most[row, col])) / 2
                if size == size:
                    roots, bends = roots + np.sqrt(np.sqrt(size)), bends + 1
                if 1 < col < cols - 2:
                    bend = abs(height[row, col - 2] + height[row, col + 2] - 2 * height[row, col])
                    calm, judged = calm + (bend < _OPEN_BEND * np.maximum(spacing / 2, 1)), judged + (bend == bend)
        usual = (roots / max(bends, 1)) ** 4  # A mean of fourth roots, which walls hardly move.
        limit, rough, known = max(_ROUGHER * usual, _LEAST_BEND), 0.0, 0.0
        if gaps[i] > 0:
            has_wall = rise > _SLOPING_WALL * gaps[i] * measured
            limit = max(limit, _RUBBLE if has_wall else min(_RUBBLE_PER_WIDTH * np.sqrt(area) * spacing, _RUBBLE))
        for row in range(top, bottom):
            for col in range(left, right):
                if number[row, col] == own:
                    against_rim = -least[row, col] if gaps[i] > 0 else most[row, col]
                    rough, known = rough + (against_rim > limit), known + (against_rim == against_rim)
        out[i, 0], out[i, 1], out[i, 2] = usual, rough / max(known, 1), as_low / max(measured, 1)
        out[i, 3], out[i, 4] = calm / max(judged, 1), measured / max(places, 1)
        out[i, 5] = level
