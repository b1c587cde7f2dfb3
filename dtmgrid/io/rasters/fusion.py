"""DSMs that overlap: one height for each cell, how far they disagree, and the offsets between them."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from dtmgrid.errors import warn
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.tiling import Window

FADE = 16
"""The width of the feathering at a DSM's edge, or at a wide void, in cells."""

_AGREEMENT = 1.5  # Metres from the median within which a height counts in full. At twice that it doesn't count.
_FEW = 3  # Where more DSMs overlap, their median suffices, and comparing every pair would take too long.
_LEAST_SAY = 1e-3
_CONFLICT = 10.0  # Metres between two DSMs at which one of them is wrong.
_CLOUD = 110.0  # Metres. No two vertical datums differ by more, so the higher DSM is on a cloud.
_CLEARLY = 0.25  # The share of a difference's relief by which one DSM must hold more of it than the other.
_WALL = 3.0  # Times the median slope.
_BLURS = (1, 17)  # Samples. The second sees a gradual blunder through houses and trees.
_MOST_SAMPLES, _SLAB = 2**20, 2**22  # Of an overlap: the cells that are compared, and those that are read at once.
_TIGHT = 2.0  # Metres. Where two DSMs show the same surface, a tenth of their differences lie this close together.
_OFFSET = 1.0  # Metres between two DSMs that earn a warning.
_FEWEST_CELLS = 30
_SAMPLES, _SAMPLE_SIDE = 3, 128  # Windows along each side of an overlap, and their cells.


class Contribution(NamedTuple):
    """A DSM's heights on a window of the mosaic."""

    height: Grid
    """NaN where it has none."""
    extent: Window
    """The whole DSM's, in the mosaic."""


class Blunders(NamedTuple):
    """Which of two DSMs is wrong, on every `stride`-th cell of their overlap."""

    blame: np.ndarray
    """1 for the first, -1 for the second, and otherwise 0."""
    overlap: Window
    stride: int
    offset: float
    """Metres by which the first lies above the second where both are right."""

    @classmethod
    def between(cls, overlap: Window, read: Callable[[Window], Grid]) -> Self:
        """`read` gives both DSMs' heights in metres."""
        stride = math.ceil(math.sqrt(math.prod(overlap.shape) / _MOST_SAMPLES))
        rows = stride * math.ceil(_SLAB / overlap.shape[1] / stride)
        slabs = (overlap._replace(top=top, bottom=top + rows) for top in range(overlap.top, overlap.bottom, rows))
        first, second = np.hstack([read(slab.overlap(overlap))[:, ::stride, ::stride].copy() for slab in slabs])
        offset = _offset(first - second) or 0.0
        blame = _blame(first - offset, second)
        if not (np.abs(first - second) < _CONFLICT).any():  # With no rim, a cloud may be the smoother.
            blame[np.abs(first - second) > _CLOUD] = 0
        if stride > 1:  # A patch ends somewhere between two samples.
            blame = np.where(blame, blame, ndimage.maximum_filter(blame, 3) + ndimage.minimum_filter(blame, 3))
        return cls(blame, overlap, stride, offset)

    def doubt(self, difference: Grid, window: Window) -> Grid:
        """From 1 where the first is wrong to -1 where the second is, given their difference in metres."""
        blame, inside = np.zeros(window.shape, np.int8), window.overlap(self.overlap)
        samples = (np.arange(span.start, span.stop) // self.stride for span in inside.within(self.overlap))
        blame[inside.within(window)] = self.blame[np.ix_(*samples)]
        size = np.minimum(np.abs(difference), np.abs(difference - self.offset))
        # Where the other has a void, a blunder is dropped all the same.
        return blame * np.nan_to_num(size / _AGREEMENT - 1, nan=1).clip(0, 1)


def _blurred(grid: Grid, side: int) -> Grid:
    """Voids are closed as far as it reaches, since they often line a blunder."""
    total, count = (ndimage.uniform_filter(layer, side, float) for layer in (np.nan_to_num(grid), ~np.isnan(grid)))
    return total / np.where(count > 1e-6, count, np.nan)


def _slopes(grid: Grid) -> Grid:
    return np.nan_to_num(np.array(np.gradient(np.pad(grid, 1, "edge")))[:, 1:-1, 1:-1])


def _blame(first: Grid, second: Grid) -> np.ndarray:
    """For each patch where two DSMs differ, 1 if the first is wrong, -1 if the second is, and 0 if that is unclear.

    A blunder is in the DSM that rises and falls with the difference, be it smooth or rough, and sheer or gradual.
    """
    one, other = (_slopes(np.where(np.isnan(grid), _blurred(grid, _BLURS[-1]), grid)) for grid in (first, second))
    shared = np.minimum(np.hypot(*one), np.hypot(*other))
    is_plain = shared <= _WALL * np.median(shared)  # Walls that both show say nothing.
    blame = np.zeros(first.shape, np.int8)
    for difference in (_blurred(first - second, side) for side in _BLURS):
        votes = _slopes(difference) * is_plain
        votes = [(votes * slopes).sum(axis=0).ravel() for slopes in (one + other, one - other)]
        for side in (difference, -difference):
            patch = ndimage.label(side > _AGREEMENT)[0]
            with_rim = ndimage.maximum_filter(patch, 3).ravel()
            held, whole = (np.bincount(with_rim, part) for part in votes)
            is_conflict = np.bincount(patch[side > _CONFLICT / 2], minlength=len(held)) > 0
            found = (np.sign(held) * is_conflict * (np.abs(held) > _CLEARLY * whole)).astype(np.int8)[patch]
            np.copyto(blame, found, where=found != 0)
    return blame


def fused(
    covers: Sequence[Contribution], window: Window, metres_per_unit: float, blunders: Callable[[int, int], Blunders]
) -> tuple[Grid, Grid]:
    """The heights, and their standard deviation. Cells within `FADE` of the window's edge are only context.

    Heights that agree are blended, each DSM fading out toward its edge. One that another shows to be a blunder is left
    out, and so are those far from the median of three or more. Weights are continuous, so no DSM ends in a step.
    """
    heights = np.stack([cover.height for cover in covers]).astype(np.float64)
    measured = ~np.isnan(heights)
    down, across = zip(*(_distances(cover.extent, window) for cover in covers), strict=True)
    by_voids = np.stack([_fade_toward_voids(*one) for one in zip(measured, down, across, strict=True)])
    inside = np.stack(list(map(np.outer, down, across)))
    weight, are_few = inside * by_voids, np.count_nonzero(inside, axis=0) <= _FEW
    credit = _credit(heights * metres_per_unit, are_few, window, blunders)
    heights[~measured] = 0
    blend, spread = _mean_and_deviation(heights, weight)
    blend = _mean_and_deviation(heights, weight := weight * credit)[0]
    if (crowded := (measured.sum(axis=0) > 2) & ~np.isnan(blend)).any():
        by_edges = np.stack([np.minimum.outer(*pair) / FADE for pair in zip(down, across, strict=True)]).clip(max=1)
        say = (by_edges * by_voids)[:, crowded]
        robust = _robust(
            heights[:, crowded], weight[:, crowded], say * credit[:, crowded], _AGREEMENT / metres_per_unit
        )
        ranked = np.sort(say, axis=0)
        third = ranked[-3] / ranked[-1]  # With only two that have a say, neither can be outvoted.
        for values, better in zip((blend, spread), robust, strict=True):
            values[crowded] += third * (better - values[crowded])
    return blend.astype(np.float32), np.nan_to_num(spread).astype(np.float32)


def _credit(heights: np.ndarray, are_few: Mask, window: Window, blunders: Callable[[int, int], Blunders]) -> np.ndarray:
    """From 0 where another DSM shows one to be wrong, and no fewer side with that other, to 1.

    A blend would ramp up to a blunder, and hide the sheer step by which screening knows the rest of it.
    """
    support = [(np.abs(heights - height) < _CONFLICT / 2).sum(axis=0).clip(1) for height in heights]
    credit = np.ones(heights.shape)
    for one, other in combinations(range(len(heights)), 2):
        if (np.abs(difference := heights[one] - heights[other]) > _OFFSET).any():
            is_asked = other < _FEW or (are_few & ~np.isnan(difference)).any()  # The first pairs tell of offsets.
            doubt = are_few * (blunders(one, other).doubt(difference, window) if is_asked else 0)
            doubt = np.where((np.abs(difference) > _CLOUD) & (doubt == 0), np.sign(difference), doubt)
            credit[one] *= 1 - doubt.clip(0) * (support[other] >= support[one])
            credit[other] *= 1 + doubt.clip(max=0) * (support[one] >= support[other])
    return credit


def _distances(extent: Window, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Of each row and column, to the DSM's nearer edge; 0 beyond it."""
    rows, cols = np.arange(window.top, window.bottom) + 0.5, np.arange(window.left, window.right) + 0.5
    down, across = (
        np.minimum(rows - extent.top, extent.bottom - rows),
        np.minimum(cols - extent.left, extent.right - cols),
    )
    return down.clip(0), across.clip(0)


def _fade_toward_voids(measured: Mask, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """1, except toward a void that is wide enough to be where the DSM ends. 0 in voids."""
    void = ~measured & np.outer(down > 0, across > 0)
    if not void.any():
        return measured.astype(np.float64)
    share = ndimage.uniform_filter(void.astype(np.float64), 2 * FADE + 1, mode="constant")
    return ((0.5 - share) / 0.35).clip(_LEAST_SAY, 1) * measured


def _mean_and_deviation(heights: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(invalid="ignore"):
        mean = (heights * weight).sum(axis=0) / (total := weight.sum(axis=0))
        return mean, np.sqrt((np.square(heights - mean) * weight).sum(axis=0) / total)


def _robust(
    heights: np.ndarray, weight: np.ndarray, say: np.ndarray, agreement: float
) -> tuple[np.ndarray, np.ndarray]:
    """The blend of the heights near the median, and the median distance from it. The first axis is the DSMs."""
    median = _weighted_median(heights, say)
    nearness = (2 - np.abs(heights - median) / agreement).clip(0, 1) * (say > 0)
    blend = np.nan_to_num(_mean_and_deviation(heights, weight * nearness)[0])
    best = median + nearness.max(axis=0) * (blend - median)
    return best, _weighted_median(np.abs(heights - best), say)


def _weighted_median(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The mean over a middle band of the weights, which unlike the exact median is continuous in them."""
    order = np.argsort(values, axis=0)
    values, weight = (np.take_along_axis(layers, order, axis=0) for layers in (values, weight))
    ends = np.cumsum(weight, axis=0) / weight.sum(axis=0)
    band = np.diff(ends.clip(0.42, 0.58), axis=0, prepend=0.42)
    return np.asarray((values * band).sum(axis=0) / band.sum(axis=0))


def overlapping(extents: Sequence[Window]) -> list[tuple[int, int]]:
    """The pairs of extents that share a cell."""
    import shapely  # Few runs have several tiles, and it would slow the start of all.

    top, left, bottom, right = np.array(extents).T
    boxes = shapely.box(left, top, right - 0.5, bottom - 0.5)
    first, second = shapely.STRtree(boxes).query(boxes)
    return sorted(zip(first[first < second].tolist(), second[first < second].tolist(), strict=True))


def warn_of_offset(name: str, other: str, offset: float, *, aligned: bool) -> None:
    if abs(offset) > _OFFSET:
        cure = "they may be tilted, or shifted sideways" if aligned else "if both are of one surface, give --align"
        side = "above" if offset > 0 else "below"
        warn(f"{name} lies about {abs(offset):.0f} m {side} {other}, which it overlaps: {cure}")


def _offset(difference: Grid) -> float | None:
    """That between the parts of two DSMs that show the same surface, however few. None if there are none.

    Their differences lie close together, where those on clouds and blunders scatter.
    """
    ranked = difference[~np.isnan(difference)]
    if len(ranked) < _FEWEST_CELLS:
        return None
    ranked = np.sort(ranked[:: len(ranked) // 50_000 | 1])
    tenth = len(ranked) // 10
    widths = ranked[tenth:] - ranked[:-tenth]
    if (least := widths.min()) > _TIGHT:
        return None
    tight = ranked[tenth // 2 :][: len(widths)][widths <= 3 * least + 0.2]
    nearest = tight[np.abs(tight).argmin()]  # A smooth cloud's differences may be as tight.
    return float(np.median(ranked[np.abs(ranked - nearest) < _CONFLICT / 2 + 10 * least]))


def vertical_offsets(extents: Sequence[Window], read: Callable[[int, Window], Grid]) -> np.ndarray:
    """What to subtract from each DSM so that the overlaps' offsets vanish, as far as they all can.

    In each group of DSMs that overlap, the median offset is zero. `read` gives a DSM's heights on a window.
    """
    from scipy import sparse
    from scipy.sparse import csgraph, linalg

    pairs, differences, weights = [], [], []
    for first, second in overlapping(extents):
        windows = _spread_over(extents[first].overlap(extents[second]))
        found = np.concatenate([read(first, window) - read(second, window) for window in windows], axis=None)
        if (offset := _offset(found)) is not None:
            pairs.append((first, second))
            differences.append(offset)
            weights.append(math.sqrt(np.count_nonzero(np.abs(found - offset) < _CONFLICT)))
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
