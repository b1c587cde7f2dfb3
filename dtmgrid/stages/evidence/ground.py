"""A window of a finished estimate, which outside evidence is weighed against."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Estimate, Points
from dtmgrid.kernels.jit.compiled import Grid, Mask

BOUND_DEVIATIONS = 1.645
"""Standard deviations in a 90% bound."""
NMAD = 1.4826
"""Standard deviations in a median absolute one."""
SPACING = 4.0
"""Metres. Evidence is summed up in blocks at least this wide. Finer ones would cost time; detail is added later."""

_EDGE = 2.0
"""Metres over which the terrain becomes free to move, beyond the ground that was seen."""
_GAP, _GAP_DOUBT = 6.0, 3.0
"""A gap's radius in metres, and the most that its bound is multiplied by: a false gap would leave a pit."""
_OBJECT_HEIGHT, _GROUND_HEIGHT = 1.5, 0.3
"""Metres below the surface from which a moved terrain makes a cell an object, and up to which it makes it ground."""


@dataclass(frozen=True)
class Lattice:
    """Blocks of the input's cells. Pairs are down, then across."""

    cell: tuple[float, float]
    """Metres."""
    spacing: float = SPACING
    """The side in metres that blocks come nearest to."""

    @property
    def block(self) -> tuple[int, int]:
        """Powers of two, so that tiles hold whole blocks."""
        most = 6 + round(np.log2(self.spacing / SPACING))
        down, across = (2 ** int(np.clip(round(np.log2(self.spacing / side)), 0, min(most, 10))) for side in self.cell)
        return down, across

    @property
    def step(self) -> np.ndarray:
        """Metres between the blocks' centres."""
        return np.multiply(self.block, self.cell)

    def box(self, metres: float) -> list[int]:
        """The sides, in cells, of a window that reaches about `metres` from its centre."""
        return [2 * min(round(metres / side), 4 * block) + 1 for side, block in zip(self.cell, self.block, strict=True)]


@dataclass(frozen=True)
class Ground:
    """In metres."""

    surface: Grid
    terrain: Grid
    seen: Mask
    probability: Grid
    bound: Grid
    lattice: Lattice

    def slack(self) -> Grid:
        """The bound, rising gently from where it is narrow, so that what follows it leaves no step."""
        bound, box = np.nan_to_num(self.bound, nan=1e3), self.lattice.box(_EDGE)
        bound = np.minimum(ndimage.grey_closing(bound, self.lattice.box(_GAP)), _GAP_DOUBT * bound)
        return ndimage.uniform_filter(ndimage.minimum_filter(bound, box), box)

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
