"""The log-odds that a cell is not ground."""

from dataclasses import replace

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.jit.compiled import Grid, Mask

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


def changed_share(before: Grid, after: Grid, among: Mask) -> float:
    """Of the cells, those whose label differs."""
    return int(np.count_nonzero(((before > 0) != (after > 0)) & among)) / max(int(np.count_nonzero(among)), 1)


def with_disputes_masked(scene: Scene, own: Grid, other: Grid, margin: float = 0) -> Scene:
    """With the labels of the `other` log-odds as masks, where they differ from a network's `own`.

    Ground counts only if its log-odds are `margin` under zero: one false cell on a roof lifts all of it.
    """
    disputed = ((other > 0) != (own > 0)) & ~np.isnan(scene.height)
    ground, objects = (
        disputed & side if known is None else disputed & side | known
        for side, known in ((other <= -margin, scene.known_ground), (other > 0, scene.known_object))
    )
    return replace(scene, known_ground=ground, known_object=objects)
