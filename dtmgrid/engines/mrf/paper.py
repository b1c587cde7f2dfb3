"""The iteration as Hardin (2019) prints it."""

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.mrf.contrast import width_factor
from dtmgrid.engines.mrf.energy import Cliques, changed_share, cut, data_cost, steps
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
    while len(changes) < MAX_CUTS and (not changes or changes[-1] >= SETTLED):
        above = height - disc_mean(height, ground, radius / scene.cell)
        previous, ground = ground, cut(scene, data_cost(above, delta0, alpha), cliques)
        changes.append(changed_share(previous, ground, measured))
    return Estimate(ground, np.where(ground, height, np.float32(np.nan)), changes=tuple(changes))


@kernel
def disc_mean(values: Grid, chosen: Mask, radius: float) -> Grid:
    """The mean of the chosen cells within `radius` cells of each cell; NaN where there is none."""
    rows, cols = values.shape
    reach = min(int(radius), max(rows, cols))
    # Running totals and counts along each row, continued past its ends so that no chord needs clipping.
    running = np.zeros((rows, 2 * (cols + 2 * reach + 1)))
    for row in range(rows):
        total = count = 0.0
        for col in range(cols + reach):
            if col < cols and chosen[row, col]:
                total += values[row, col]
                count += 1
            running[row, 2 * (col + reach + 1)] = total
            running[row, 2 * (col + reach + 1) + 1] = count

    mean = np.empty((rows, cols), np.float32)
    for row in range(rows):
        sums = np.zeros(2 * cols)
        for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
            half = min(int(np.sqrt(radius * radius - (other - row) ** 2)), reach)
            after, before = running[other, 2 * (reach + half + 1) :], running[other, 2 * (reach - half) :]
            for at in range(2 * cols):
                sums[at] += after[at] - before[at]
        for col in range(cols):
            mean[row, col] = sums[2 * col] / sums[2 * col + 1]
    return mean
