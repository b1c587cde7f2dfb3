"""The entry point for the paper preset."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.crf.model import Model, kind_of
from dtmgrid.engines.crf.model_file import shipped_paper_model
from dtmgrid.kernels.jit.compiled import Grid

_HALO = 160


@dataclass(frozen=True)
class Paper:
    model: Model | None
    """Without one, each kind of input gets its shipped model."""
    bias: float = 0

    def halo(self, cell: float) -> int:
        return _HALO

    def survey(self, overview: Scene) -> Grid:
        """The method has no use for an overview."""
        return np.zeros((1, *overview.height.shape), np.float32)

    def run(self, scene: Scene) -> Estimate:
        from dtmgrid.engines.crf.paper.em import run_paper  # scipy.sparse.linalg is slow to import.

        return run_paper(scene, (self.model or shipped_paper_model(kind_of(scene))).rounds[0], self.bias)
