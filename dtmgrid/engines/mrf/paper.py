"""The iteration as Hardin (2019) prints it."""

import numpy as np

from dtmgrid.engines.base import Estimate, Scene, changed_share
from dtmgrid.engines.mrf.contrast import width_factor
from dtmgrid.engines.mrf.energy import Cliques, cut, data_cost, steps
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel

RADIUS = 20.0
"""Metres. The paper chooses 10 to 50 for each site."""

SETTLED = 0.0005
"""The share of labels that may still change when the iteration stops, as in the paper."""

MAX_CUTS = 30
"""It doesn't always settle."""


def label(scene: Scene, radius: float, delta0: float, alpha: float) -> Estimate:
    """Start with every cell as ground, then average the ground and cut, until next to nothing changes."""
    height = scene.height
    measured = ~np.isnan(height)
    cliques = Cliques.of(steps(height), delta0 * width_factor(scene.image), alpha)
    ground = measured if scene.known_object is None else measured & ~scene.known_object
    changes: list[float] = []
    previous, rises = np.zeros_like(ground), np.zeros((len(height), height.shape[1] + 1, 2))
    while len(changes) < MAX_CUTS and (not changes or changes[-1] >= SETTLED):
        above = height - disc_mean(height, ground, radius / scene.cell, previous, rises)
        previous, ground = ground, cut(scene, data_cost(above, delta0, alpha), cliques)
        changes.append(changed_share(previous, ground, measured))
    return Estimate(ground, np.where(ground, height, np.float32(np.nan)), changes=tuple(changes))


@kernel
def disc_mean(values: Grid, chosen: Mask, radius: float, before: Mask, rises: np.ndarray) -> Grid:
    """The mean of the chosen cells within `radius` cells of each cell; NaN where there is none.

    `rises` holds how the discs' totals and counts change from column to column, for the cells chosen `before`. It is
    updated only around the cells that differ, which are few.
    """
    (rows, cols), reach = values.shape, int(radius)
    halves = np.sqrt(radius**2 - np.arange(reach + 1) ** 2).astype(np.int64)
    for row, col in np.ndindex(rows, cols):
        if chosen[row, col] == before[row, col]:
            continue
        sign = 1.0 if chosen[row, col] else -1.0
        for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
            half = halves[abs(other - row)]
            for at, way in ((max(col - half, 0), sign), (min(col + half + 1, cols), -sign)):
                rises[other, at, 0] += way * values[row, col]
                rises[other, at, 1] += way

    mean = np.empty((rows, cols), np.float32)
    for row in range(rows):
        total = count = 0.0
        for col in range(cols):
            total, count = total + rises[row, col, 0], count + rises[row, col, 1]
            mean[row, col] = total / count if count else np.nan
    return mean
