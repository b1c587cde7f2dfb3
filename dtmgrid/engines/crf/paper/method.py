"""The entry point for the paper preset."""

from dataclasses import dataclass, replace

import numpy as np

from dtmgrid.engines.base import Estimate, Points, Scene
from dtmgrid.engines.crf.model import Model, kind_of, shipped_paper_model
from dtmgrid.engines.points import label_by_distance
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace

_HALO = 160
_NEAR_GROUND = 4  # Cells. Further in, the membrane would depend on the window.


@dataclass(frozen=True)
class Paper:
    model: Model | None
    """Without one, each kind of input gets its shipped model."""
    bias: float = 0
    rounds: int | None = None

    def halo(self, cell: float) -> int:
        return _HALO

    def survey(self, overview: Scene) -> Grid:
        """The method has no use for an overview."""
        return np.zeros((1, *overview.height.shape), np.float32)

    def run(self, scene: Scene) -> Estimate:
        from dtmgrid.engines.crf.paper.em import run_paper  # scipy.sparse.linalg is slow to import.

        return run_paper(scene, (self.model or shipped_paper_model(kind_of(scene))).rounds[0], self.bias, self.rounds)


def label_points(points: Points, scene: Scene, estimate: Estimate) -> Mask:
    """By their distance from a membrane through the ground cells. Equation 16's surface overshoots beside walls."""
    if not estimate.ground.any():
        return label_by_distance(points, scene, estimate)
    membrane = fill_laplace(np.where(estimate.ground, scene.height, np.float32(np.nan)), tolerance=0.02)
    is_near = dilate(estimate.ground.astype(np.float32), _NEAR_GROUND) > 0
    return label_by_distance(points, scene, replace(estimate, terrain=np.where(is_near, membrane, estimate.terrain)))
