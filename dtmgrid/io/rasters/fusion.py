"""One height for each cell that several DSMs cover, and how far they disagree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.tiling.tiles import Window

FADE = 16
"""Cells over which a DSM loses its say toward its edge, or toward a wide void."""

_AGREEMENT = 1.5  # Metres from the median within which a height counts in full. At twice that it doesn't count.
_LEAST_SAY = 1e-3


class Contribution(NamedTuple):
    """A DSM's heights on a window of the mosaic."""

    height: Grid
    """NaN where it has none."""
    extent: Window
    """The whole DSM's, in the mosaic."""


def fused(covers: Sequence[Contribution], window: Window, metres_per_unit: float) -> tuple[Grid, Grid]:
    """The heights, and their standard deviation. Cells within `FADE` of the window's edge are only context.

    Heights that agree are blended, each DSM fading out toward its edge. Where three or more overlap, those far from
    the median are left out. Every weight is continuous, so there is no step where a DSM ends.
    """
    heights = np.stack([cover.height for cover in covers]).astype(np.float64)
    measured = ~np.isnan(heights)
    down, across = zip(*(_distances(cover.extent, window) for cover in covers), strict=True)
    by_voids = np.stack([_fade_toward_voids(*one) for one in zip(measured, down, across, strict=True)])
    weight = np.stack(list(map(np.outer, down, across))) * by_voids
    heights[~measured] = 0
    blend, spread = _mean_and_deviation(heights, weight)
    if (crowded := measured.sum(axis=0) > 2).any():
        by_edges = np.stack([np.minimum.outer(*pair) / FADE for pair in zip(down, across, strict=True)]).clip(max=1)
        say = (by_edges * by_voids)[:, crowded]
        robust = _robust(heights[:, crowded], weight[:, crowded], say, _AGREEMENT / metres_per_unit)
        ranked = np.sort(say, axis=0)
        third = ranked[-3] / ranked[-1]  # With only two that have a say, neither can be outvoted.
        for values, better in zip((blend, spread), robust, strict=True):
            values[crowded] += third * (better - values[crowded])
    return blend.astype(np.float32), np.nan_to_num(spread).astype(np.float32)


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
