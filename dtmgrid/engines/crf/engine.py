"""The CRF engine's settings, and the choice of model and preset."""

import math
from dataclasses import dataclass
from os import PathLike
from typing import ClassVar, Protocol, get_args

import numpy as np
from numpy.typing import NDArray

from dtmgrid.engines.base import Estimate, Points, Preset, Scene
from dtmgrid.engines.crf.default.method import Default
from dtmgrid.engines.crf.model import Model, load_model, shipped_model
from dtmgrid.engines.crf.paper import method as paper
from dtmgrid.engines.crf.paper.method import Paper
from dtmgrid.engines.crf.point_rule import are_aloft, describe_points
from dtmgrid.engines.levels import guided, to_overview
from dtmgrid.engines.points import label_by_distance
from dtmgrid.errors import ParameterError
from dtmgrid.kernels.jit.compiled import Grid

_MOST_ROUNDS = 50
_COARSEST_FOR_TREES = 3.0
"""Metres. On sparser clouds, the shipped point rule takes rugged land for objects."""


class _Method(Protocol):
    def halo(self, cell: float) -> int: ...
    def survey(self, overview: Scene) -> Grid: ...
    def run(self, scene: Scene) -> Estimate: ...


@dataclass(frozen=True, kw_only=True)
class CRF:
    """The hybrid conditional random field of Lu et al. (2009): EM between a learned judgement of cells and the terrain.

    Args:
        preset: "default", or "paper" for the paper's 13 features, 30 trees and closed-form E-step.
        model: A file from `dtmgrid.train`. Without one, the shipped model is used.
        bias: Added to the log-odds of "object" (b in equation 8). Above 0, fewer objects pass for ground.
        rounds: Of EM on the overview, after the first; by default 2, and 4 for clouds. For the paper preset, the most.
    """

    preset: Preset = "default"
    model: str | PathLike[str] | None = None
    bias: float = 0.0
    rounds: int | None = None

    name: ClassVar[str] = "crf"
    _own: ClassVar[Model | None] = None

    def __post_init__(self) -> None:
        if self.preset not in get_args(Preset):
            raise ParameterError(f"unknown preset {self.preset!r}: use 'default' or 'paper'")
        if not isinstance(self.bias, int | float | np.number) or not math.isfinite(self.bias):
            raise ParameterError(f"bias is {self.bias!r}: give a finite number, usually between -3 and 3")
        if self.rounds is not None:
            if self.rounds not in range(1, _MOST_ROUNDS + 1):
                raise ParameterError(f"rounds is {self.rounds!r}: give a whole number from 1 to {_MOST_ROUNDS}")
            object.__setattr__(self, "rounds", int(self.rounds))
        if self.model is not None:
            own = load_model(self.model)  # Read now, so that it fails early and travels to a cluster's workers.
            if own.preset != self.preset:
                raise ParameterError(f"{self.model} was trained for the {own.preset} preset: add --preset {own.preset}")
            object.__setattr__(self, "_own", own)

    @property
    def ignores_source(self) -> bool:
        return isinstance(self._method, Default)

    def halo(self, cell: float) -> int:
        return self._method.halo(cell)

    def survey(self, overview: Scene) -> Grid:
        return self._method.survey(overview)

    def run(self, scene: Scene) -> Estimate:
        if scene.guide is None:
            scene = guided(scene, self.survey(to_overview(scene, any_source=self.ignores_source)))
        return self._method.run(scene)

    def refine(self, scene: Scene) -> Estimate:
        method = self._method
        assert isinstance(method, Default)
        return method.refine(scene)

    def label_points(self, points: Points, scene: Scene, estimate: Estimate) -> NDArray[np.bool_]:
        if self.preset == "paper":
            return paper.label_points(points, scene, estimate)
        rules = self._own.points if self._own else ()
        if not rules and scene.cell <= _COARSEST_FOR_TREES:
            rules = shipped_model().points
        if not rules:
            return label_by_distance(points, scene, estimate)
        # Half the bias, since the labels and terrain that the rule sees have had it already.
        prior = np.zeros(len(points.height), np.float32)
        log_odds = rules[0].log_odds(describe_points(points, scene, estimate), prior) + self.bias / 2
        return (log_odds < 0) & ~are_aloft(points, estimate)

    @property
    def _method(self) -> _Method:
        if self.preset == "paper":
            return Paper(self._own, self.bias, self.rounds)
        model, shipped = self._own or shipped_model(), shipped_model().networks
        assert shipped is not None
        if model.networks is None:
            from dtmgrid.engines.crf.legacy.format1 import Format1

            return Format1(model, Default(shipped, rounds=self.rounds), self.bias)
        if model.networks.version == 2:
            from dtmgrid.engines.crf.legacy.format2 import Format2

            return Format2(model.networks, self.bias, self.rounds)
        return Default(model.networks, self.bias, self.rounds)
