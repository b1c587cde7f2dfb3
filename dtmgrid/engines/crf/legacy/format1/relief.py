"""A scene made ready for features: no voids, small numbers, and a trend to measure from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.legacy.format1.planes import plane_pyramid
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.morphology import opening
from dtmgrid.kernels.filters.neighbours import gradient, grow_into_voids, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask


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
