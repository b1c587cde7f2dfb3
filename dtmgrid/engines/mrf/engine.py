"""The MRF engine's settings."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import get_args

import numpy as np

from dtmgrid.engines.base import Estimate, Preset, Scene
from dtmgrid.engines.coarse import TOO_COARSE, as_it_is
from dtmgrid.engines.levels import guided, to_overview
from dtmgrid.engines.mrf import paper, refine, survey
from dtmgrid.errors import ParameterError
from dtmgrid.kernels.jit.compiled import Grid

_MAX_RADIUS = 500.0  # Metres. Wider than the survey's halo can serve.


@dataclass(frozen=True, kw_only=True)
class MRF:
    """Label ground by graph cuts on a Markov random field (Hardin 2019). Nothing in it is learned.

    Args:
        preset: "default" needs no tuning. "paper" is the method as printed, whose radius must suit the scene.
        radius: Half the width of the widest object, in metres. For "paper", that of the disc of the moving average.
        delta0: The height above the terrain, in metres, at which a cell is as likely an object as ground.
        alpha: The weight of a cell's own height against agreement with its neighbours: above 0, and at most 1.
    """

    name = "mrf"

    preset: Preset = "default"
    radius: float | None = None
    delta0: float = 1.5
    alpha: float = 0.75

    def __post_init__(self) -> None:
        if self.preset not in get_args(Preset):
            raise ParameterError(f"the MRF has no preset {self.preset!r}: choose 'default' or 'paper'")
        if self.radius is not None and not _within(self.radius, _MAX_RADIUS):
            raise ParameterError(f"radius is {self.radius!r}: give metres above 0 and up to {_MAX_RADIUS:g}")
        if not _within(self.delta0, 100):
            raise ParameterError(f"delta0 is {self.delta0!r}: give metres above 0 and up to 100, such as 1.5")
        if not _within(self.alpha, 1):
            raise ParameterError(f"alpha is {self.alpha!r}: give a weight above 0 and up to 1, such as 0.75")

    def halo(self, cell: float) -> int:
        if self.preset == "paper":
            return max(refine.HALO, math.ceil(3 * (self.radius or paper.RADIUS) / cell))
        return refine.HALO

    def survey(self, overview: Scene) -> Grid:
        if self.preset == "paper":  # It looks no further than its disc.
            return np.zeros((1, *overview.height.shape), np.float32)
        return survey.survey(overview, self.radius or survey.RADIUS, self.delta0, self.alpha)

    def run(self, scene: Scene) -> Estimate:
        if self.preset == "paper":
            return paper.label(scene, self.radius or paper.RADIUS, self.delta0, self.alpha)
        if scene.cell >= TOO_COARSE:
            return as_it_is(scene)
        if scene.guide is None:
            scene = guided(scene, self.survey(to_overview(scene)))
        return refine.label(scene, self.delta0, self.alpha)


def _within(value: object, most: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) <= most
