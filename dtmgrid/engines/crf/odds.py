"""The log-odds that a cell is not ground."""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.jit.compiled import Grid

CERTAIN = np.float32(16)  # Log-odds that nothing outweighs.


def probability(log_odds: Grid) -> Grid:
    return 1 / (1 + np.exp(-log_odds.clip(-30, 30)))


def constrain(log_odds: Grid, scene: Scene) -> Grid:
    """Overrule the log-odds, in place, wherever a mask gives the label."""
    if scene.known_ground is not None:
        log_odds[scene.known_ground] = -CERTAIN
    if scene.known_object is not None:
        log_odds[scene.known_object] = CERTAIN
    return log_odds
