"""How both formats impose labels on networks: as masks."""

from dataclasses import replace

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.jit.compiled import Grid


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
