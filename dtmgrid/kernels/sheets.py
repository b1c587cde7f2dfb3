"""Low noise, found as points under a sheet: a thin, dense layer that the pulses can't have passed.

Ground under a canopy lies under something too. But a crown is no sheet, and ground under a crop or a glass roof is
itself a smooth layer that comes out at the side. Noise is scattered, or else ends under a sheet that carries on.
"""

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.compiled import Grid, Mask, kernel
from dtmgrid.kernels.percentile import cell_index, group_points, sort_few

# The layers that describe a block. The first three are its sheet: the height at the centre, and the rise across the
# block, down and right. They are NaN without one.
_LEVEL, _DOWN, _RIGHT, _SCATTER, _UNDER_SHARE, _UNDER_LEVEL, _LOWEST = range(7)
_LAYERS = 7

_THICKNESS, _THICKNESS_PER_METRE = 0.2, 0.04
"""A sheet's points lie within so many metres of its plane, and more for each metre of the block's side."""
_UNDER = 2.0
"""Points are under a sheet from this many times that distance."""
_FEWEST_POINTS, _LEAST_SHARE = 6, 0.25
_MOST_UNDER = 0.45
"""Of a sheet's points and those under it. With more, a lower sheet is looked for."""
_STEEPEST = 1.5
_FITS = 3

_SHALLOWEST = 0.75
"""Metres. Points that are typically nearer to the sheet may be ground under grass."""
_HARD = 0.4
"""The scatter of a solid surface's points, as a share of the thickness. Foliage fills all of it."""
_PATCH_BLOCKS = 5
"""Of 3 × 3, that have points under one solid sheet."""
_ROUGH = 0.4
"""Metres by which the lowest points of scattered noise stand off the line through their neighbours."""
_DENSE_LAYER = 0.05
_RAY, _RAYS_THAT_END = 32, 2
_GROWTH, _MARGIN = 8, 2

HALO = _RAY + _GROWTH + _MARGIN + 4
"""How many blocks `noise_floor` looks around each."""

_AROUND = np.ones((3, 3), bool)
_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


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
    solid = (blocks[_SCATTER] < _HARD * thickness) & (blocks[_LEVEL] - floor[_LEVEL] < _UNDER * thickness)
    patch = undercut & solid
    patch &= _count_around(patch) >= _PATCH_BLOCKS
    if not patch.any():
        return None
    noise = patch & (_count_around(patch & _is_rough(blocks[_LOWEST], undercut)) >= _PATCH_BLOCKS - 1)
    layered = patch & ~noise & (ndimage.uniform_filter(np.nan_to_num(blocks[_UNDER_SHARE]), 3) > _DENSE_LAYER)
    for row, col in np.argwhere(layered):
        noise[row, col] = _ends_under_its_sheet(blocks, undercut, row, col, _UNDER * thickness)
    if not noise.any():
        return None
    noise = ndimage.binary_dilation(noise, _AROUND, _GROWTH, mask=ndimage.binary_dilation(undercut, _AROUND))
    floor[_LEVEL] -= _UNDER * thickness
    return np.where(ndimage.binary_dilation(noise, _AROUND, _MARGIN), floor, np.float32(np.nan))


def above_floor(floor: Grid, row: np.ndarray, col: np.ndarray, z: Grid) -> Mask:
    level, down, right = floor[:, row.astype(np.intp), col.astype(np.intp)]
    return ~(z < level + down * (row % 1 - 0.5) + right * (col % 1 - 0.5))


def _thickness(side: float) -> float:
    return _THICKNESS + _THICKNESS_PER_METRE * side


def _count_around(chosen: Mask) -> np.ndarray:
    return ndimage.correlate(chosen.astype(np.uint8), _AROUND.astype(np.uint8), mode="constant")


def _under_all_sheets(blocks: Grid) -> Grid:
    """Each sheet, lowered until no neighbour's is under it at a corner. A block without one takes the lowest nearby."""
    level, down, right = blocks[:3]
    rows, cols = level.shape
    corners = np.full((rows + 1, cols + 1), np.nan, np.float32)
    views = {(v - 0.5, u - 0.5): corners[v : v + rows, u : u + cols] for v in (0, 1) for u in (0, 1)}
    for (v, u), corner in views.items():
        np.fmin(corner, level + v * down + u * right, out=corner)
    down, right = np.nan_to_num(down), np.nan_to_num(right)
    lowered = np.fmin.reduce([corner - v * down - u * right for (v, u), corner in views.items()])
    nearby = ndimage.minimum_filter(np.nan_to_num(lowered - abs(down) - abs(right), nan=np.inf), 3)
    return np.stack([np.where(np.isnan(level), np.where(np.isinf(nearby), np.nan, nearby), lowered), down, right])


def _is_rough(lowest: Grid, undercut: Mask) -> Mask:
    """Whether the points under the sheets have no smooth bottom, in most of the directions that can be judged."""
    bottom = np.where(undercut, lowest, np.float32(np.nan))
    votes = np.zeros(bottom.shape, np.int8)
    for down, right in _DIRECTIONS:
        bend = abs((np.roll(bottom, (down, right), (0, 1)) + np.roll(bottom, (-down, -right), (0, 1))) / 2 - bottom)
        votes += (bend > _ROUGH).astype(np.int8) - (bend <= _ROUGH)
    return votes > 0


@kernel
def _ends_under_its_sheet(blocks: Grid, undercut: Mask, row: int, col: int, step: float) -> bool:
    """Follow the sheet in eight directions. It must outlast the layer under it, and never drop to that layer."""
    _, rows, cols = blocks.shape
    depth, ends = blocks[_LEVEL, row, col] - blocks[_UNDER_LEVEL, row, col], 0
    for direction in range(9):
        down, right = direction // 3 - 1, direction % 3 - 1
        r, c, clear, missed, expected = row, col, 0, 0, 0.0
        for _ in range(_RAY if down or right else 0):
            if not missed:
                expected = blocks[_LEVEL, r, c] + (blocks[_DOWN, r, c] * down + blocks[_RIGHT, r, c] * right) / 2
            r, c = r + down, c + right
            if not (0 <= r < rows and 0 <= c < cols):
                break
            entry = blocks[_LEVEL, r, c] - (blocks[_DOWN, r, c] * down + blocks[_RIGHT, r, c] * right) / 2
            if abs(entry - expected) < step:
                clear, missed = 0 if undercut[r, c] else clear + 1, 0
            elif not undercut[r, c] and blocks[_LOWEST, r, c] < expected - depth / 2 and not entry > expected:
                if missed or entry < expected:
                    return False
                missed += 1
            else:
                missed += 1
            if clear == 3 or missed == 3:
                ends += clear == 3
                break
    return ends >= _RAYS_THAT_END


@kernel
def _describe(points: Grid, ends: np.ndarray, thickness: float, steepest: float, blocks: Grid) -> None:
    """`points` are rows of offsets down and right from a block's centre and a height, grouped by block."""
    start, longest = 0, 0
    for b in range(len(blocks)):
        longest, start = max(longest, ends[b] - start), ends[b]
    heights, start = np.empty(longest, np.float32), 0
    for b in range(len(blocks)):
        own, block = points[start : ends[b]], blocks[b]
        start = ends[b]
        if not len(own):
            continue
        for i in range(len(own)):
            heights[i] = own[i, 2]
        sort_few(heights[: len(own)])
        block[_LOWEST], count = heights[0], len(own)
        while count >= _FEWEST_POINTS:
            members, under = _fit_sheet(own, heights, count, thickness, block)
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
def _fit_sheet(points: Grid, heights: Grid, count: int, thickness: float, block: Grid) -> tuple[int, int]:
    """Grow a plane from the densest third of the `count` lowest heights. Returns the points on it, and under it."""
    span, densest = max(count // 3, _FEWEST_POINTS) - 1, 0
    for i in range(count - span):
        if heights[i + span] - heights[i] < heights[densest + span] - heights[densest]:
            densest = i
    level, down, right = (float(heights[densest]) + float(heights[densest + span])) / 2, 0.0, 0.0
    reach, members, under = max(thickness, heights[densest + span] - level), 0, 0
    for _ in range(_FITS):
        before, members, under = members, 0, 0
        v = u = z = vv = uv = uu = vz = uz = zz = 0.0
        for i in range(len(points)):
            pv, pu = float(points[i, 0]), float(points[i, 1])
            pz = points[i, 2] - level - down * pv - right * pu
            under += pz < -_UNDER * thickness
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
    block[_LEVEL], block[_DOWN], block[_RIGHT] = level, down, right
    return members, under
