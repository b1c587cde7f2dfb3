"""The iteration as Hardin (2019) prints it."""

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.mrf.contrast import width_factor
from dtmgrid.engines.mrf.disc import disc_mean
from dtmgrid.engines.mrf.energy import Cliques, changed_share, cut, data_cost, steps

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
