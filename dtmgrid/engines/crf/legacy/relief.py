"""A scene made ready for features: no voids, small numbers, and a trend of local planes to measure from."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.blocks import block_sum, enlarge
from dtmgrid.kernels.filters.morphology import opening
from dtmgrid.kernels.filters.neighbours import HALF, gradient, grow_into_voids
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
    _refit(samples, float(own_weight), float(stiffness), prior)
    return [prior, *above]


def _centroids(samples: Grid) -> Grid:
    """Merge blocks of 2 × 2. Weights saturate, so that sparse ground counts in full at a coarser level."""
    weight, height = samples[0], samples[3]
    down, right = (samples[1:3] + np.indices(weight.shape, np.int16) % 2 - HALF) / 2
    total = block_sum(weight, 2)
    means = [block_sum(weight * layer, 2) / (total + 1e-12) for layer in (down, right, height)]
    return np.stack([np.minimum(0.6 * total, 1), *means])


@kernel
def _refit(samples: Grid, own_weight: float, stiffness: float, planes: Grid) -> None:
    """Correct the level above's `planes`, in place, by ridge regression on each cell's 3 × 3 samples."""
    weight, down, right, height = samples[0], samples[1], samples[2], samples[3]
    rows, cols = weight.shape
    for row, col in np.ndindex(rows, cols):
        level, tilt_y, tilt_x = planes[0, row, col], planes[1, row, col] / 2, planes[2, row, col] / 2
        total, yy, xx = stiffness, 3 * stiffness, 3 * stiffness
        sum_y = sum_x = sum_z = xy = yz = xz = 0.0
        for i in range(max(row - 1, 0), min(row + 2, rows)):
            for j in range(max(col - 1, 0), min(col + 2, cols)):
                y, x = down[i, j] + i - row, right[i, j] + j - col
                z = height[i, j] - level - tilt_y * y - tilt_x * x
                w = weight[i, j] * max(1 - (x * x + y * y) / 4, 0) ** 3 * (own_weight if (i, j) == (row, col) else 1)
                total, sum_y, sum_x, sum_z = total + w, sum_y + w * y, sum_x + w * x, sum_z + w * z
                yy, xx, xy, yz, xz = yy + w * y * y, xx + w * x * x, xy + w * x * y, yz + w * y * z, xz + w * x * z
        y, x, z = sum_y / total, sum_x / total, sum_z / total
        yy, xx, xy, yz, xz = yy - y * sum_y, xx - x * sum_x, xy - x * sum_y, yz - y * sum_z, xz - x * sum_z
        more_y, more_x = (yz * xx - xz * xy) / (xx * yy - xy * xy), (xz * yy - yz * xy) / (xx * yy - xy * xy)
        planes[0, row, col] += z - more_y * y - more_x * x
        planes[1, row, col], planes[2, row, col] = tilt_y + more_y, tilt_x + more_x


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

    def planes(self, weight: Grid, *, own_weight: float = 1.0, stiffness: float = 0.02) -> list[Grid]:
        """Local planes through the weighted cells, above the base, from the finest scale to the coarsest."""
        samples = np.stack([weight, self.offset[0], self.offset[1], self.above_base])
        return plane_pyramid(samples, 6 if self.is_overview else 4, own_weight=own_weight, stiffness=stiffness)

    def residual(self, planes: Grid) -> Grid:
        """Each measurement's height above the finest planes, at its own position."""
        level, down, right = planes
        return self.above_base - level - down * self.offset[0] - right * self.offset[1]


def _at_centres(scene: Scene, surface: Grid, offset: Grid) -> Grid:
    """The heights, slid along the surface's slope from where they were measured to their cells' centres."""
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
