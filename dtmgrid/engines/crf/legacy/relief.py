"""A scene made ready for features: no voids, small numbers, and a trend of local planes to measure from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.morphology import opening
from dtmgrid.kernels.filters.neighbours import HALF, ONE, ZERO, gradient, grow_into_voids, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel


def plane_pyramid(samples: Grid, levels: int, *, own_weight: float = 1.0, stiffness: float = 0.02) -> list[Grid]:
    """Planes on cells of 1, 2, 4... `2**levels` cells. Where no sample is near, they tend to zero.

    Samples are four layers: weight, offset down and right from the cell's centre, and height. Planes are three: the
    height at the centre, and the change per cell down and right.

    With `own_weight` 0 the finest planes predict each sample from its neighbours. `stiffness` is the weight of the
    level above, against 1 for a sample at the centre.
    """
    if levels:
        above = plane_pyramid(_centroids(samples), levels - 1, stiffness=stiffness)
        prior = enlarge(above[0], 2, 2, samples.shape)
    else:
        above, prior = [], np.zeros((3, *samples.shape[1:]), np.float32)
    _refit(samples, np.float32(own_weight), np.float32(stiffness), prior)
    return [prior, *above]


@kernel
def _centroids(samples: Grid) -> Grid:
    """Merge blocks of 2 × 2. Weights saturate, so that sparse ground counts in full at a coarser level."""
    _, rows, cols = samples.shape
    out = np.zeros((4, (rows + 1) // 2, (cols + 1) // 2), np.float32)
    for row in range(rows):
        weight, down, right, height = samples[0, row], samples[1, row], samples[2, row], samples[3, row]
        total, downs, rights, heights = out[0, row // 2], out[1, row // 2], out[2, row // 2], out[3, row // 2]
        lower = np.float32(row % 2) - HALF
        for col in range(cols):
            at = col >> 1
            total[at] += weight[col]
            downs[at] += weight[col] * (down[col] + lower)
            rights[at] += weight[col] * (right[col] + np.float32(col & 1) - HALF)
            heights[at] += weight[col] * height[col]
    for row in range(out.shape[1]):
        total, downs, rights, heights = out[0, row], out[1, row], out[2, row], out[3, row]
        for col in range(len(total)):
            share = ONE / (total[col] + np.float32(1e-12))
            downs[col] *= HALF * share
            rights[col] *= HALF * share
            heights[col] *= share
            total[col] = min(total[col] * np.float32(0.6), ONE)
    return out


_RUN = 256  # Sums lie at fixed distances in one buffer, which lets the compiler vectorise over them.


@kernel
def _refit(samples: Grid, own_weight: np.float32, stiffness: np.float32, planes: Grid) -> None:
    """Correct the level above's `planes`, in place, by ridge regression on each cell's 3 × 3 samples."""
    _, rows, cols = samples.shape
    sums = np.empty(9 * _RUN, np.float32)
    for row in range(rows):
        for start in range(0, cols, _RUN):
            stop = min(start + _RUN, cols)
            sums[:] = 0
            for near in range(max(row - 1, 0), min(row + 2, rows)):
                for right in range(-1, 2):
                    lo, hi = max(start, -right), min(stop, cols - right)
                    scale = own_weight if near == row and right == 0 else ONE
                    _add_samples(samples, near, row, right, lo, hi, scale, planes, sums[lo - start :])
            level, down, across = planes[0, row, start:stop], planes[1, row, start:stop], planes[2, row, start:stop]
            for i in range(stop - start):
                share = ONE / (sums[i] + stiffness)
                y, x, z = sums[i + _RUN], sums[i + 2 * _RUN], sums[i + 3 * _RUN]
                yy = sums[i + 4 * _RUN] - y * y * share + np.float32(3) * stiffness
                xx = sums[i + 5 * _RUN] - x * x * share + np.float32(3) * stiffness
                xy = sums[i + 6 * _RUN] - x * y * share
                yz, xz = sums[i + 7 * _RUN] - y * z * share, sums[i + 8 * _RUN] - x * z * share
                inverse = ONE / (xx * yy - xy * xy)
                tilt_y, tilt_x = (yz * xx - xz * xy) * inverse, (xz * yy - yz * xy) * inverse
                level[i] += (z - tilt_y * y - tilt_x * x) * share
                down[i] = HALF * down[i] + tilt_y
                across[i] = HALF * across[i] + tilt_x


@kernel
def _add_samples(
    samples: Grid, near: int, row: int, right: int, lo: int, hi: int, scale: np.float32, planes: Grid, sums: Grid
) -> None:
    at = lo + right
    weight, down, across, height = (
        samples[0, near, at:],
        samples[1, near, at:],
        samples[2, near, at:],
        samples[3, near, at:],
    )
    level, tilt_y, tilt_x = planes[0, row, lo:], planes[1, row, lo:], planes[2, row, lo:]
    rows_away, cols_away = np.float32(near - row), np.float32(right)
    for i in range(hi - lo):
        y, x = down[i] + rows_away, across[i] + cols_away
        z = height[i] - level[i] - HALF * (tilt_y[i] * y + tilt_x[i] * x)
        nearness = max(ONE - (x * x + y * y) * np.float32(0.25), ZERO)
        w = scale * weight[i] * nearness * nearness * nearness
        sums[i] += w
        sums[i + _RUN] += w * y
        sums[i + 2 * _RUN] += w * x
        sums[i + 3 * _RUN] += w * z
        sums[i + 4 * _RUN] += w * y * y
        sums[i + 5 * _RUN] += w * x * x
        sums[i + 6 * _RUN] += w * x * y
        sums[i + 7 * _RUN] += w * y * z
        sums[i + 8 * _RUN] += w * x * z


@dataclass(frozen=True)
class Relief:
    scene: Scene
    measured: Mask
    covered: Mask
    """Measured, or in a gap of a few cells."""
    height: Grid
    """Gaps take a neighbour's height, and larger voids the trend's."""
    trend: Grid
    """The overview's terrain; on the overview itself, a smooth low surface."""
    above: Grid
    """The height above the trend, taken where it was measured."""
    offset: Grid
    base: Grid
    """A very smooth surface that planes are fitted above. The trend won't do: its mistakes would survive the fit."""
    above_base: Grid

    @classmethod
    def of(cls, scene: Scene) -> "Relief":
        measured = ~np.isnan(scene.height)
        offset = np.zeros((2, *measured.shape), np.float32) if scene.offset is None else np.nan_to_num(scene.offset)
        trend, base = _low_surfaces(scene.height) if scene.guide is None else scene.guide[:2]
        height, covered = _at_centres(scene, trend, offset), measured
        if not measured.all():
            height = grow_into_voids(grow_into_voids(height))
            covered = ~np.isnan(height)
            height = np.where(covered, height, trend)
        above_base = np.where(measured, _at_centres(scene, base, offset), height) - base
        return cls(scene, measured, covered, height, trend, height - trend, offset, base, above_base)

    @property
    def is_overview(self) -> bool:
        return self.scene.guide is None

    @property
    def wall(self) -> float:
        """A step between neighbours that smooth ground seldom makes, in metres."""
        return 0.15 + 0.15 * self.scene.cell + 0.25 * (self.scene.source == "stereo")

    @cached_property
    def trend_slope(self) -> Grid:
        return magnitude(*gradient(self.trend)) / np.float32(self.scene.cell)

    def planes(self, weight: Grid, *, own_weight: float = 1.0, stiffness: float = 0.02) -> list[Grid]:
        """Local planes through the weighted cells, above the base, from the finest scale to the coarsest."""
        samples = np.stack([weight, self.offset[0], self.offset[1], self.above_base])
        return plane_pyramid(samples, 6 if self.is_overview else 4, own_weight=own_weight, stiffness=stiffness)

    def residual(self, planes: Grid) -> Grid:
        """Each measurement's height above the finest planes, at its own position."""
        level, down, right = planes
        if self.scene.offset is None:
            return self.above_base - level
        return self.above_base - level - down * self.offset[0] - right * self.offset[1]


def _at_centres(scene: Scene, surface: Grid, offset: Grid) -> Grid:
    """The heights, slid along the surface's slope from where they were measured to their cells' centres."""
    if scene.offset is None:
        return np.ascontiguousarray(scene.height)
    down, right = gradient(surface)
    return np.ascontiguousarray(scene.height - down * offset[0] - right * offset[1])


def _low_surfaces(height: Grid) -> tuple[Grid, Grid]:
    """Before anything is labelled, a trend and a base from the cells that lie low."""
    zero = np.zeros(height.shape, np.float32)
    low = height - opening(height, 3) <= 0.5
    if not low.any():
        return zero, zero
    datum = np.median(height[low])
    planes = plane_pyramid(np.stack([low, zero, zero, np.nan_to_num(height - datum)]), 8, stiffness=0.1)
    trend, base = (enlarge(planes[level][0], 2**level, 2**level, height.shape) + datum for level in (2, 6))
    return trend, base
