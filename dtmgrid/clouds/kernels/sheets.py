"""Low noise, found as points under a sheet: a thin, dense layer that the pulses can't have passed.

Ground under a canopy lies under something too. But a crown is no sheet, and ground under a crop or a glass roof is
itself a smooth layer that comes out at the side. Noise is scattered, or else ends under a sheet that carries on.
"""

import numpy as np
from scipy import ndimage

from dtmgrid.clouds.kernels.percentile import cell_index, group_points, sort_few
from dtmgrid.kernels.jit.compiled import Grid, Mask, inlined, kernel

# The layers that describe a block. The first three are its sheet: the height at the centre, and the rise across the
# block, down and right. Of the points under it, they tell the share, the median height and the greatest depth.
_LEVEL, _DOWN, _RIGHT, _SCATTER, _UNDER_SHARE, _UNDER_LEVEL, _DEPTH, _LOWEST = range(8)
_LAYERS = 8

_THICKNESS, _THICKNESS_PER_METRE = 0.2, 0.04
"""A sheet's points lie within this many metres of its plane, and more for each metre of the block's side."""
_UNDER = 2.0
"""Points are under a sheet from this many times that distance."""
_FEWEST_POINTS, _LEAST_SHARE = 6, 0.25  # Of a block's points, to make a sheet. Fewer finds sheets in foliage.
_MOST_UNDER = 0.45
"""Of a sheet's points and those under it. With more, a lower sheet is looked for."""
_STEEPEST = 1.5  # Rise over run. Steeper takes the sides of crowns for sheets.
_FITS = 3  # Of each plane. More settle on rough ground, and take longer.

_SHALLOWEST = 0.75
"""Metres. Points that are typically nearer to the sheet may be ground under grass."""
_HARD = 0.46
"""The scatter of a solid surface's points, as a share of the thickness. Foliage fills all of it."""
_ROUGH_STEP, _DEEP = 1.0, 4.0
"""A rougher sheet, such as a forest's floor, counts if it steps by less and has points deeper than these metres."""
_PATCH_BLOCKS = 4
"""Of 3 × 3, that have points under one sheet."""
_AGREEMENT = 0.25
"""Metres within which the deepest points of two neighbours lie on one bottom."""
_WIDE, _FEWEST_PAIRS, _MOST_AGREEING = 9, 30, 0.15
"""Points are scattered if, among the pairs of neighbours in so wide a square, no more than this share agree."""
_DENSE_LAYER = 0.04
"""The share of points from which it is no chance that a square of `_CLEAR` blocks has none under it."""
_CLEAR = 5
_RAY, _RAYS_THAT_END, _MOST_MISSED = 32, 2, 3
"""Blocks that a ray follows a layer for, rays that must find its end, and blocks they may miss. Longer needs halo."""
_GROWTH, _MARGIN = 12, 2
"""Blocks that a patch spreads over doubtful ones, and then over any. More also screens true ground beside it."""
_COVER_REACH, _COVER_SLOPE = 8, 0.25
"""Under trees, ground is taken to fall no faster than this from the lowest sheet nearby, for this many blocks."""

HALO = _RAY + _CLEAR + _GROWTH + _MARGIN
"""How many blocks `noise_floor` looks around each."""

_AROUND = np.ones((3, 3), bool)


def find_sheets(row: np.ndarray, col: np.ndarray, z: Grid, shape: tuple[int, int], side: float) -> Grid:
    """Describe blocks of `side` metres by their points, whose rows and columns count blocks from the corner."""
    points, ends = group_points(cell_index(row, col, *shape), row, col, z, shape[0] * shape[1])
    blocks = np.full((shape[0] * shape[1], _LAYERS), np.nan, np.float32)
    _describe(points, ends, _thickness(side), _STEEPEST * side, blocks)
    return blocks.T.reshape(_LAYERS, *shape)


def noise_floor(blocks: Grid, side: float) -> Grid | None:
    """Planes under which points are noise, in the blocks in and around patches of it; None if there are none."""
    floor, thickness = _under_all_sheets(blocks), _thickness(side)
    undercut = blocks[_UNDER_LEVEL] < floor[_LEVEL] - max(_SHALLOWEST, _UNDER * thickness)
    step = blocks[_LEVEL] - floor[_LEVEL]
    solid = (blocks[_SCATTER] < _HARD * thickness) & (step < _UNDER * thickness)
    plausible = undercut & (solid | ((step < _ROUGH_STEP) & (blocks[_DEPTH] > _DEEP)))
    if not (patch := plausible & (_count_around(plausible) >= _PATCH_BLOCKS)).any():
        return None
    noise = patch & _is_scattered(blocks, plausible)
    layered = patch & ~noise & (_count_around(undercut & solid) > _PATCH_BLOCKS)
    layered &= ndimage.uniform_filter(np.nan_to_num(blocks[_UNDER_SHARE]), 3) > _DENSE_LAYER
    clear = (_count_around(undercut, _CLEAR) <= 1) & (2 * _count_around(solid, _CLEAR) > _CLEAR**2)
    _mark_those_that_end(blocks, layered, clear, _UNDER * thickness, noise)
    if not noise.any():
        return None
    _extend_under_cover(floor, side)
    suspect = undercut | (np.isnan(blocks[_LEVEL]) & (blocks[_LOWEST] < floor[_LEVEL] - _SHALLOWEST))
    noise = ndimage.binary_dilation(noise, _AROUND, _GROWTH, mask=ndimage.binary_dilation(suspect, _AROUND))
    floor[_LEVEL] -= _UNDER * thickness
    return np.where(ndimage.binary_dilation(noise, _AROUND, _MARGIN), floor, np.float32(np.nan))


@kernel
def above_floor(floor: Grid, row: np.ndarray, col: np.ndarray, z: Grid) -> Mask:
    above = np.empty(len(z), np.bool_)
    for i in range(len(z)):
        r, c = int(row[i]), int(col[i])
        tilt = floor[_DOWN, r, c] * (row[i] - r - 0.5) + floor[_RIGHT, r, c] * (col[i] - c - 0.5)
        above[i] = not z[i] < floor[_LEVEL, r, c] + tilt
    return above


def _thickness(side: float) -> float:
    return _THICKNESS + _THICKNESS_PER_METRE * side


def _count_around(chosen: np.ndarray, width: int = 3) -> np.ndarray:
    return np.rint(ndimage.uniform_filter(chosen.astype(np.float32), width, mode="constant") * width**2)


def _under_all_sheets(blocks: Grid) -> Grid:
    """Each sheet, lowered until no neighbour's is under it at a corner."""
    level, down, right = blocks[:3]
    rows, cols = level.shape
    corners = np.full((rows + 1, cols + 1), np.nan, np.float32)
    views = {(v - 0.5, u - 0.5): corners[v : v + rows, u : u + cols] for v in (0, 1) for u in (0, 1)}
    for (v, u), corner in views.items():
        np.fmin(corner, level + v * down + u * right, out=corner)
    down, right = np.nan_to_num(down), np.nan_to_num(right)
    lowered = np.fmin.reduce([corner - v * down - u * right for (v, u), corner in views.items()])
    return np.stack([np.where(np.isnan(level), np.nan, lowered), down, right])


def _extend_under_cover(floor: Grid, side: float) -> None:
    """Give level floors to blocks without a sheet. Each looks past its nearest sheet, which may be a roof."""
    level = floor[_LEVEL]
    lowest = np.nan_to_num(level - abs(floor[_DOWN]) - abs(floor[_RIGHT]), nan=np.inf)
    lowest = ndimage.minimum_filter(lowest, 3)
    for distance in range(_COVER_REACH):
        reached, lowest = np.isnan(level) & np.isfinite(lowest), ndimage.minimum_filter(lowest, 3)
        level[reached] = lowest[reached] - _COVER_SLOPE * side * distance


def _is_scattered(blocks: Grid, among: Mask) -> Mask:
    """Whether the points under the sheets have no bottom, either level or parallel to the sheets."""
    depth = np.where(among, blocks[_DEPTH], np.float32(np.nan))
    bottoms, pairs, agreeing = np.stack([depth, blocks[_LEVEL] - depth]), *np.zeros((2, *depth.shape), np.uint8)
    for shift in ((0, 1), (1, 0), (1, 1), (1, -1)):
        apart = abs(bottoms - np.roll(bottoms, shift, (1, 2))).min(axis=0)
        pairs, agreeing = pairs + ~np.isnan(apart), agreeing + (apart < _AGREEMENT)
    pairs, agreeing = _count_around(pairs, _WIDE), _count_around(agreeing, _WIDE)
    # Two standard deviations, since one false patch would grow over much true ground.
    return (pairs >= _FEWEST_PAIRS) & (agreeing + 2 * np.sqrt(agreeing + 1) <= _MOST_AGREEING * pairs)


@kernel
def _mark_those_that_end(blocks: Grid, layered: Mask, clear: Mask, step: float, noise: Mask) -> None:
    """Follow each sheet in eight directions. It must outlast the layer under it, and never drop to that layer."""
    for row in range(layered.shape[0]):
        for col in range(layered.shape[1]):
            if layered[row, col]:
                ends = 0
                for way in range(9):
                    if way != 4:
                        ends += _follow(blocks, clear, row, col, way // 3 - 1, way % 3 - 1, step)
                noise[row, col] = ends >= _RAYS_THAT_END


@inlined
def _follow(blocks: Grid, clear: Mask, row: int, col: int, down: int, right: int, step: float) -> int:
    """1 if the sheet reaches a clear place, 0 if it is lost, and more than all rays' worth less if it drops."""
    depth, missed = blocks[_DEPTH, row, col], 0
    rise = blocks[_DOWN, row, col] * down + blocks[_RIGHT, row, col] * right
    expected = blocks[_LEVEL, row, col] + rise / 2
    for _ in range(_RAY):
        row, col = row + down, col + right
        if missed == _MOST_MISSED or not (0 <= row < clear.shape[0] and 0 <= col < clear.shape[1]):
            break
        own_rise = blocks[_DOWN, row, col] * down + blocks[_RIGHT, row, col] * right
        drop = expected - (blocks[_LEVEL, row, col] - own_rise / 2)
        if abs(drop) < step:
            if clear[row, col]:
                return 1
            rise, expected, missed = own_rise, blocks[_LEVEL, row, col] + own_rise / 2, 0
        elif abs(drop - depth) < max(step, depth / 3):
            return -8
        else:
            expected, missed = expected + rise, missed + 1
    return 0


@kernel
def _describe(points: Grid, ends: np.ndarray, thickness: float, steepest: float, blocks: Grid) -> None:
    """`points` are rows of offsets down and right from a block's centre and a height, grouped by block."""
    start, longest = 0, 0
    for b in range(len(blocks)):
        longest, start = max(longest, ends[b] - start), ends[b]
    heights, spare, start = np.empty(longest, np.float32), np.empty(longest, np.float32), 0
    for b in range(len(blocks)):
        own, block = points[start : ends[b]], blocks[b]
        start = ends[b]
        if not len(own):
            continue
        lowest, highest, count = own[0, 2], own[0, 2], len(own)
        for i in range(count):
            heights[i], lowest, highest = own[i, 2], min(lowest, own[i, 2]), max(highest, own[i, 2])
        block[_LOWEST] = lowest
        if count >= _FEWEST_POINTS and highest - lowest < 2 * thickness:  # open, level ground needs no search
            _fit_sheet(own, (lowest + highest) / 2, thickness, thickness, block)
            continue
        sort_few(heights[:count], spare)
        while count >= _FEWEST_POINTS:
            low, high = _densest_third(heights[:count])
            members, under = _fit_sheet(own, (low + high) / 2, max(thickness, (high - low) / 2), thickness, block)
            is_sheet = members >= max(_FEWEST_POINTS, _LEAST_SHARE * count)
            if (
                is_sheet
                and under <= _MOST_UNDER * (members + under)
                and np.hypot(block[_DOWN], block[_RIGHT]) < steepest
            ):
                block[_UNDER_SHARE] = under / (members + under)
                block[_UNDER_LEVEL] = heights[under // 2] if under else np.nan
                break
            block[_LEVEL] = block[_DOWN] = block[_RIGHT] = block[_SCATTER] = np.nan
            count = min(under, count - 1) if is_sheet else count // 2


@kernel
def _densest_third(ordered: Grid) -> tuple[float, float]:
    span, first = max(len(ordered) // 3, _FEWEST_POINTS) - 1, 0
    for i in range(len(ordered) - span):
        if ordered[i + span] - ordered[i] < ordered[first + span] - ordered[first]:
            first = i
    return ordered[first], ordered[first + span]


@kernel
def _fit_sheet(points: Grid, level: float, reach: float, thickness: float, block: Grid) -> tuple[int, int]:
    """Grow a plane from the points within reach of a level. Returns how many are on it, and how many under it."""
    down, right, members, under, deepest = 0.0, 0.0, 0, 0, 0.0
    for _ in range(_FITS):
        before, members, under, deepest = members, 0, 0, 0.0
        v = u = z = vv = uv = uu = vz = uz = zz = 0.0
        for i in range(len(points)):
            pv, pu = float(points[i, 0]), float(points[i, 1])
            pz = points[i, 2] - level - down * pv - right * pu
            under, deepest = under + (pz < -_UNDER * thickness), min(deepest, pz)
            if abs(pz) <= reach:
                members, v, u, z, zz = members + 1, v + pv, u + pu, z + pz, zz + pz * pz
                vv, uv, uu, vz, uz = vv + pv * pv, uv + pu * pv, uu + pu * pu, vz + pv * pz, uz + pu * pz
        if not members:
            break
        v, u, z = v / members, u / members, z / members
        # A little stiffness settles the tilt across points that lie in a line.
        vv, uv, uu = vv / members - v * v + 1e-3, uv / members - u * v, uu / members - u * u + 1e-3
        vz, uz, determinant = vz / members - v * z, uz / members - u * z, vv * uu - uv * uv
        more_down, more_right = (vz * uu - uz * uv) / determinant, (uz * vv - vz * uv) / determinant
        level, down, right = level + z - more_down * v - more_right * u, down + more_down, right + more_right
        block[_SCATTER] = np.sqrt(max(zz / members - z * z - more_down * vz - more_right * uz, 0.0))
        if reach == thickness and members in (before, len(points)):
            break
        reach = thickness
    block[_LEVEL], block[_DOWN], block[_RIGHT], block[_DEPTH] = level, down, right, -deepest
    return members, under
