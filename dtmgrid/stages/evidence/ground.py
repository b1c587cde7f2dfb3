"""A window of the engine's finished terrain, which outside evidence is tested against and then corrects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Estimate, Points
from dtmgrid.kernels.filters.morphology import closing, erode
from dtmgrid.kernels.filters.neighbours import box_mean
from dtmgrid.kernels.jit.compiled import Grid, Mask

BOUND_DEVIATIONS = 1.645
"""Standard deviations in a 90% bound."""
SPACING = 4.0
"""Metres. Evidence is summed up in blocks about this wide, or wider."""
COARSE = 12.0
"""Metres. No wider cell shows bare ground for certain."""
BARE_REACH = 16
"""Blocks that `bareness` looks around each."""

_UNBROKEN, _SMOOTH = 0.9, 0.3  # Bare ground has this share of seen cells, and is this many metres rough at most.
_BARE_BOUND = 0.5  # Metres. No wider bound is believed on bare ground.
_UNKNOWN, _CLOSED_UP = 1e3, 3  # Metres of deviation outside the data; and the most times that a lone one is widened.
_OBJECT_HEIGHT, _GROUND_HEIGHT = 1.5, 0.3
"""Metres below the surface from which a moved terrain makes a cell an object, and up to which it makes it ground."""


@dataclass(frozen=True)
class Lattice:
    """Blocks of the input's cells. Pairs are down, then across, and lengths are metres."""

    cell: tuple[float, float]
    spacing: float = SPACING

    @property
    def block(self) -> tuple[int, int]:
        """Powers of two, so that tiles hold whole blocks."""
        most = min(6 + round(np.log2(self.spacing / SPACING)), 10)
        down, across = (2 ** int(np.clip(round(np.log2(self.spacing / side)), 0, most)) for side in self.cell)
        return down, across

    @property
    def step(self) -> np.ndarray:
        return np.multiply(self.block, self.cell)

    def box(self, metres: float) -> list[int]:
        """The sides, in cells, of a window that reaches about `metres` from its centre."""
        return [2 * min(round(metres / side), 4 * block) + 1 for side, block in zip(self.cell, self.block, strict=True)]


def bareness(surface: Grid, seen: Grid) -> Grid:
    """From blocks' means, two layers from 0 to 1: where seen ground is bare, and where no bare ground is near.

    An engine may take a closed canopy for ground, but that is rough, and its labels are patchy.
    """
    rough = np.nan_to_num(abs(surface - ndimage.correlate(surface, np.full((3, 3), 1 / 9))), nan=_SMOOTH)
    core = (ndimage.uniform_filter(seen, 3) > _UNBROKEN) & (ndimage.uniform_filter(rough, 3) < _SMOOTH)
    core = ndimage.maximum_filter(ndimage.minimum_filter(core, 2), 6)
    near = ndimage.uniform_filter(core, 2 * (BARE_REACH - 6) + 1, np.float32)
    return np.stack([core, np.clip(1 - 10 * near, 0, 1)]).astype(np.float32)


@dataclass(frozen=True)
class Ground:
    """In metres."""

    surface: Grid
    terrain: Grid
    seen: Mask
    probability: Grid
    bound: Grid
    bare: Grid
    remote: Grid
    """With `bare`, the layers of `bareness`."""
    lattice: Lattice

    @cached_property
    def deviation(self) -> Grid:
        """The standard deviation of the terrain's error."""
        excess = np.maximum(self.bound - np.float32(_BARE_BOUND), 0)
        return (self.bound - excess * self.bare * self.seen) / np.float32(BOUND_DEVIATIONS)

    def slack(self, lapse: float = 0) -> Grid:
        """The deviation, rising gently from where it is small, so that what follows it leaves no step or pit."""
        deviation, radius = np.fmin(self.deviation, _UNKNOWN), min(self.lattice.box(SPACING / 2)) // 2
        # Lone cells with a narrow bound would pin the terrain down in spots.
        deviation = np.minimum(closing(deviation, min(self.lattice.box(1.5 * SPACING)) // 2), _CLOSED_UP * deviation)
        slack = box_mean(erode(deviation, radius), (radius, radius))
        return np.hypot(slack, np.float32(lapse) * self.remote) if lapse else slack

    def under_surface(self, change: Grid) -> Grid:
        """The terrain after this change, which doesn't raise it through the surface."""
        return np.fmin(self.terrain + change, np.maximum(self.terrain, self.surface)).astype(np.float32)

    def moved_to(self, terrain: Grid, bound: Grid) -> Estimate:
        """With the labels that the new terrain implies."""
        moved, above = terrain - self.terrain, self.surface - terrain
        sunk = (moved < -_OBJECT_HEIGHT) & (above > _OBJECT_HEIGHT)
        risen = (moved > _OBJECT_HEIGHT) & (abs(above) < _GROUND_HEIGHT)
        seen = (self.seen | risen) & ~sunk
        probability = np.where(seen == self.seen, self.probability, ~seen)
        return Estimate(seen, terrain.astype(np.float32), probability, (), bound.astype(np.float32))


def sampled(values: Grid, points: Points) -> Grid:
    """Bilinearly, or beside a void from the nearest cell."""
    between = ndimage.map_coordinates(values, [points.row, points.col], order=1, mode="nearest")
    return np.where(np.isnan(between), values.ravel()[points.cells(values.shape)], between)
