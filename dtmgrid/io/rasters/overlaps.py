"""How overlapping DSMs differ: the warnings, and the vertical offsets that `align` removes."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling.stages import warn
from dtmgrid.tiling.tiles import Window

_OFFSET, _PATCH = 1.0, 10.0
"""Metres. A warning takes this median difference, or this difference throughout a square of `_PATCH_SIDE` cells."""
_PATCH_SIDE = 15
_FEWEST_CELLS = 30
_SAMPLES, _SAMPLE_SIDE = 3, 128  # Windows along each side of an overlap, and their cells.


def overlapping(extents: Sequence[Window]) -> list[tuple[int, int]]:
    """The pairs of extents that share a cell."""
    import shapely  # Few runs have several tiles, and it would slow the start of all.

    top, left, bottom, right = np.array(extents).T
    boxes = shapely.box(left, top, right - 0.5, bottom - 0.5)
    first, second = shapely.STRtree(boxes).query(boxes)
    return sorted(zip(first[first < second].tolist(), second[first < second].tolist(), strict=True))


def warn_of_difference(name: str, other: str, difference: Grid, *, aligned: bool) -> None:
    """`difference` is in metres. Sizes are rounded, so that the chunks of one overlap give one message."""
    if np.count_nonzero(shared := ~np.isnan(difference)) < _FEWEST_CELLS:
        return
    offset = float(np.median(difference[shared]))
    if abs(offset) > _OFFSET:
        cure = "they may be tilted, or shifted sideways" if aligned else "if both are of one surface, give --align"
        side = "above" if offset > 0 else "below"
        warn(f"{name} lies about {_rounded(abs(offset))} m {side} {other}, which it overlaps: {cure}")
    departure = np.nan_to_num(np.abs(difference - offset), nan=np.inf, posinf=np.inf)
    if (departure[shared] > _PATCH).sum() < _PATCH_SIDE**2 / 2:
        return
    least = ndimage.minimum_filter(departure, _PATCH_SIDE, mode="constant")
    dense = ndimage.uniform_filter(shared.astype(np.float32), _PATCH_SIDE) > 0.5
    if (size := float(least[dense].max(initial=0))) > _PATCH:
        warn(
            f"in places {name} differs by about {_rounded(size)} m from {other}, which it overlaps: "
            "one has a blunder or a cloud there, which only three or more DSMs can outvote"
        )


def vertical_offsets(extents: Sequence[Window], read: Callable[[int, Window], Grid]) -> np.ndarray:
    """What to subtract from each DSM so that the overlaps' median differences vanish, as far as they all can.

    In each group of DSMs that overlap, the median offset is zero. `read` gives a DSM's heights on a window.
    """
    from scipy import sparse
    from scipy.sparse import csgraph, linalg

    pairs, differences, weights = [], [], []
    for first, second in overlapping(extents):
        windows = _spread_over(extents[first].overlap(extents[second]))
        found = np.concatenate([read(first, window) - read(second, window) for window in windows], axis=None)
        if len(found := found[~np.isnan(found)]) >= _FEWEST_CELLS:
            pairs.append((first, second))
            differences.append(np.median(found))
            weights.append(math.sqrt(len(found)))
    if not pairs:
        return np.zeros(len(extents))
    scale, rows = np.divide(weights, max(weights)), np.arange(len(pairs)).repeat(2)
    design = sparse.csr_array((np.outer(scale, (1, -1)).ravel(), (rows, np.ravel(pairs))), (len(pairs), len(extents)))
    offsets = linalg.lsqr(design, scale * differences, atol=1e-10, btol=1e-10, iter_lim=20 * len(extents))[0]
    group = csgraph.connected_components(design.T @ design, directed=False)[1]
    return np.asarray(offsets - ndimage.median(offsets, group, group))


def _spread_over(window: Window) -> list[Window]:
    """Windows that sample it; all of a small one."""
    down, across = (
        [(start, stop)]
        if stop - start <= _SAMPLES * _SAMPLE_SIDE
        else [(at, at + _SAMPLE_SIDE) for at in np.linspace(start, stop - _SAMPLE_SIDE, _SAMPLES).astype(int).tolist()]
        for start, stop in ((window.top, window.bottom), (window.left, window.right))
    )
    return [Window(top, left, bottom, right) for top, bottom in down for left, right in across]


def _rounded(metres: float) -> str:
    return f"{float(f'{metres:.1g}'):g}"
