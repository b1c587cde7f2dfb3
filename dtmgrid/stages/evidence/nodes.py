"""A map and an estimate side by side, as means over the blocks of a lattice a few times finer than the map."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.neighbours import gradient
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS, SPACING, Ground, Lattice

_NODES_PER_CELL = 3  # Along a side of the map's cells.
_WHOLE = 0.9  # The share of a block that must have terrain: on a slope, a part's mean is not the block's.
GAUSSIAN_REACH = 3.0
"""Standard deviations."""


def lattice_for(cell: tuple[float, float], resolution: float) -> Lattice:
    """For a map with cells of `resolution` metres."""
    return Lattice(cell, max(SPACING, resolution / _NODES_PER_CELL))


def block_means(ground: Ground, block: tuple[int, int]) -> Grid:
    """The first three layers of `Nodes`."""
    layers = (ground.terrain, ground.surface - ground.terrain, ground.bound / np.float32(BOUND_DEVIATIONS))
    means = np.stack([block_mean(layer, *block) for layer in layers])
    inside = np.pad(
        ~np.isnan(ground.terrain), [(0, -size % side) for size, side in zip(ground.terrain.shape, block, strict=True)]
    )
    means[0, block_mean(inside.astype(np.float32), *block) < _WHOLE] = np.nan
    return means


@dataclass(frozen=True)
class Nodes:
    """In metres, with NaN for none."""

    terrain: Grid
    cover: Grid
    """The surface's height above the terrain."""
    deviation: Grid
    """The standard deviation of the terrain's error, by its bound."""
    mapped: Grid
    lattice: Lattice
    resolution: float
    """The side of the map's cells."""

    def around(self, values: Grid, metres: float) -> Grid:
        """Gaussian sums, to which NaN and what lies beyond the window add nothing."""
        sigma = metres / self.lattice.step
        return ndimage.gaussian_filter(np.nan_to_num(values), sigma, mode="constant", truncate=GAUSSIAN_REACH)

    def mean(self, values: Grid, metres: float) -> Grid:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.around(values, metres) / self.around((~np.isnan(values)).astype(np.float32), metres)

    def slope(self) -> Grid:
        """The terrain's, averaged over a cell of the map."""
        down, right = (rise / step for rise, step in zip(gradient(self.terrain), self.lattice.step, strict=True))
        return np.nan_to_num(self.mean(np.hypot(down, right, dtype=np.float32), self.resolution / 2))

    def as_mapped(self, values: Grid) -> Grid:
        """Blurred as the map is, by its cells' means and their interpolation. A slope holds up to the data's edge."""
        values = values.copy()
        for view, step in zip((values, values.T), self.lattice.step, strict=True):
            variance = max(self.resolution**2 / step**2 - 1, 0) / 4
            passes = math.ceil(2 * variance)
            for _ in range(passes):
                view[1:-1] += np.float32(variance / passes / 2) * np.nan_to_num(np.diff(view, 2, axis=0))
        return values
