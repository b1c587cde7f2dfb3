"""The entry point for models of format 1. Their trees give the labels, and the shipped networks a terrain to fit."""

from dataclasses import dataclass, replace

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.crf.default import schedule
from dtmgrid.engines.crf.default.method import GUIDE_LAYERS, Default
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.legacy.format1 import rounds
from dtmgrid.engines.crf.model import Model
from dtmgrid.engines.crf.odds import constrain, with_disputes_masked
from dtmgrid.kernels.jit.compiled import Grid

_SURE = 4
"""Log-odds by which the trees must be sure of ground for the terrain to pass through it. Less climbs roofs."""


@dataclass(frozen=True)
class Format1:
    """The networks run twice: the second time, the trees' labels are masks wherever the two disagreed."""

    model: Model
    shipped: Default
    bias: float = 0

    def halo(self, cell: float) -> int:
        return schedule.working_halo(2)

    def survey(self, overview: Scene) -> Grid:
        log_odds, for_trees = rounds.survey(self.model, overview)
        own = State(*self.shipped.survey(overview)[:-1]).log_odds
        guide = self.shipped.survey(with_disputes_masked(overview, own, self._biased(log_odds, overview), _SURE))
        return np.concatenate([guide, for_trees])

    def run(self, scene: Scene) -> Estimate:
        assert scene.guide is not None
        log_odds = self._biased(rounds.label(self.model, replace(scene, guide=scene.guide[GUIDE_LAYERS:])), scene)
        first = self.shipped.iterate(scene)
        again = self.shipped.iterate(with_disputes_masked(scene, first.state.log_odds, log_odds, _SURE))
        view = replace(again.view, scene=scene)
        outcome = replace(again, view=view, state=again.state._replace(log_odds=log_odds), changes=first.changes)
        return self.shipped.finish(outcome, scene, relabel=False)

    def _biased(self, log_odds: Grid, scene: Scene) -> Grid:
        return constrain(log_odds + np.float32(self.bias), scene)
