"""The stand-in for an engine where a cloud's producer has already told the ground from the rest."""

from dataclasses import dataclass, replace

import numpy as np

from dtmgrid.engines.base import ALIGNMENT, Estimate, Points, Scene
from dtmgrid.engines.detail import near_centres
from dtmgrid.kernels.filters.neighbours import blur, gradient
from dtmgrid.kernels.jit.compiled import Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace

_ROUGH_FILL = 0.05
"""Metres. That fill only gives slopes."""


@dataclass(frozen=True)
class Classes:
    """Ground is the scene's known ground, and nothing else."""

    name = "classes"

    def halo(self, cell: float) -> int:
        return ALIGNMENT

    def run(self, scene: Scene) -> Estimate:
        """On a slope a cell's point lies above or below its centre, so it is moved there."""
        assert scene.known_ground is not None and scene.offset is not None
        ground = scene.known_ground & ~np.isnan(scene.height)
        height = np.where(ground, scene.height, np.float32(np.nan))
        if not ground.any():
            return Estimate(ground, height)
        down, right = gradient(blur(fill_laplace(height, tolerance=_ROUGH_FILL)))
        return Estimate(ground, near_centres(replace(scene, height=height), down, right))

    def label_points(self, points: Points, scene: Scene, estimate: Estimate) -> Mask:
        """It is shown only the producer's ground."""
        return np.ones(len(points.row), bool)
