"""The CRF engine's settings, and the choice of model and preset."""

import math
from dataclasses import dataclass, replace
from os import PathLike
from typing import ClassVar, get_args

import numpy as np
from numpy.typing import NDArray

from dtmgrid.engines.base import Estimate, Points, Preset, Scene
from dtmgrid.engines.crf.default import em
from dtmgrid.engines.crf.default.estimate import as_estimate
from dtmgrid.engines.crf.default.schedule import first_state, rounds_for, working_rounds
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.format1 import rounds
from dtmgrid.engines.crf.model import Model, Networks, kind_of
from dtmgrid.engines.crf.model_file import load_model, shipped_model, shipped_paper_model
from dtmgrid.engines.crf.point_rule import are_aloft, describe_points
from dtmgrid.engines.levels import guided, to_overview
from dtmgrid.engines.points import label_by_distance
from dtmgrid.errors import ParameterError
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid

_COARSEST_FOR_TREES = 3.0
"""Metres. On sparser lidar, the shipped point rule takes rugged land for objects."""
_HALOS = {1: 32, 2: 48}
"""Cells, by the number of rounds, since each carries a chunk's edge further in. Fewer is faster, and leaves seams."""
_LENIENCE = 1.0
"""Log-odds toward ground, for the shipped point rule. More loses fewer points on banks, and keeps more low plants."""
_STATE = len(State._fields)
_SURE_IN_FORMAT_1 = 4
"""Log-odds by which a user's trees must be sure of ground for the terrain to pass through it. Less climbs roofs."""


@dataclass(frozen=True, kw_only=True)
class CRF:
    """The hybrid conditional random field of Lu et al. (2009): EM between a learned judgement of cells and the terrain.

    Args:
        preset: "default", or "paper" for the paper's 13 features, 30 trees and closed-form E-step.
        model: A file from `dtmgrid.train`. Without one, the shipped model is used.
        bias: Added to the log-odds of "object" (b in equation 8). Above 0, fewer objects pass for ground.
    """

    preset: Preset = "default"
    model: str | PathLike[str] | None = None
    bias: float = 0.0

    name: ClassVar[str] = "crf"
    _own: ClassVar[Model | None] = None

    def __post_init__(self) -> None:
        if self.preset not in get_args(Preset):
            raise ParameterError(f"unknown preset {self.preset!r}: use 'default' or 'paper'")
        if not isinstance(self.bias, int | float | np.number) or not math.isfinite(self.bias):
            raise ParameterError(f"bias is {self.bias!r}: give a finite number, usually between -3 and 3")
        if self.model is not None:
            own = load_model(self.model)  # Read now, so that it fails early and travels to a cluster's workers.
            if own.preset != self.preset:
                raise ParameterError(f"{self.model} was trained for the {own.preset} preset: add --preset {own.preset}")
            object.__setattr__(self, "_own", own)

    def halo(self, cell: float) -> int:
        return 160 if self.preset == "paper" else _HALOS[2 if self._cascade else working_rounds(cell)]

    def survey(self, overview: Scene) -> Grid:
        if self.preset == "paper":
            return np.zeros((1, *overview.height.shape), np.float32)
        labels, for_cascade = rounds.survey(self._cascade, overview) if self._cascade else (None, ())
        outcome = self._iterate(overview, first_state(self._networks.overview, overview), labels)
        return np.stack([*outcome.state, blur(outcome.moved), *for_cascade])

    def run(self, scene: Scene) -> Estimate:
        if self.preset == "paper":
            from dtmgrid.engines.crf.paper.em import run_paper  # scipy.sparse.linalg is slow to import.

            return run_paper(scene, (self._own or shipped_paper_model(kind_of(scene))).rounds[0], self.bias)
        guide = (guided(scene, self.survey(to_overview(scene))) if scene.guide is None else scene).guide
        assert guide is not None
        state, (unsettled,), for_cascade = np.split(guide, [_STATE, _STATE + 1])
        labels = rounds.label(self._cascade, replace(scene, guide=for_cascade)) if self._cascade else None
        outcome = self._iterate(scene, State(*state), labels)
        if scene.source == "stereo":  # The networks aren't told the source, and so keep noise that might be detail.
            outcome = em.smoothed(outcome, State(*state))
        estimate = as_estimate(outcome, unsettled, self._networks.bound_scale, relabel=self._cascade is None)
        if scene.known_object is not None:  # The fill reaches further for ground than the survey does.
            estimate.terrain[scene.known_object] = np.nan
        return estimate

    def label_points(self, points: Points, scene: Scene, estimate: Estimate) -> NDArray[np.bool_]:
        rules, threshold = self._own.points if self._own else (), 0.0
        if not rules and self.preset == "default" and scene.source == "lidar" and scene.cell <= _COARSEST_FOR_TREES:
            rules, threshold = shipped_model().points, _LENIENCE
        if not rules:
            return label_by_distance(points, scene, estimate)
        # Half the bias, since the labels and terrain that the rule sees have had it already.
        prior = np.zeros(len(points.height), np.float32)
        log_odds = rules[0].log_odds(describe_points(points, scene, estimate), prior) + self.bias / 2
        return (log_odds < threshold) & ~are_aloft(points, estimate)

    @property
    def _networks(self) -> Networks:
        networks = (self._own and self._own.networks) or shipped_model().networks
        assert networks is not None
        return networks

    @property
    def _cascade(self) -> Model | None:
        """The user's model, if it is of format 1."""
        return self._own if self._own and self._own.networks is None else None

    def _iterate(self, scene: Scene, start: State, labels: Grid | None) -> em.Outcome:
        """`labels` are a cascade's log-odds, if there is one."""
        network, bias = self._networks.for_scene(scene), np.float32(self.bias)
        outcome = em.iterate(network, scene, start, rounds_for(scene))
        if labels is not None:
            return em.overruled(network, scene, start, outcome, labels + bias, _SURE_IN_FORMAT_1)
        return em.overruled(network, scene, start, outcome, outcome.state.log_odds + bias, 0) if bias else outcome
