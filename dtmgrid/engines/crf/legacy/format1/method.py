"""The entry point for models of format 1. Their trees give the labels, and the shipped networks a terrain to fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.crf.classifier import Classifier, FeatureTable
from dtmgrid.engines.crf.default import schedule
from dtmgrid.engines.crf.default.method import GUIDE_LAYERS, Default
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.legacy.disputes import with_disputes_masked
from dtmgrid.engines.crf.legacy.format1.features import SceneFeatures, overview_terrain
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.engines.crf.model import Model
from dtmgrid.engines.crf.odds import constrain
from dtmgrid.kernels.filters.morphology import opening
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid


def _survey(model: Model, overview: Scene) -> tuple[Grid, Grid]:
    """The log-odds, and a guide for `_label`: a terrain, a base, and the features that `features.describe` names."""
    relief = Relief.of(overview)
    log_odds, table = _run(relief, model.overview, also=model.doubt[0].features)
    terrain = overview_terrain(relief, constrain(model.doubt[0].log_odds(table, log_odds), overview))
    known = np.where(relief.measured, log_odds.clip(-8, 8), np.float32(0))
    lift, bulge = relief.height - terrain, terrain - opening(terrain, 6)
    return log_odds, np.stack([terrain, blur(terrain, 12), known, lift, bulge])


def _label(model: Model, scene: Scene) -> Grid:
    """The log-odds on the working grid."""
    return _run(Relief.of(scene), model.rounds)[0]


def _run(relief: Relief, classifiers: Sequence[Classifier], also: Sequence[str] = ()) -> tuple[Grid, FeatureTable]:
    needed = {name for classifier in classifiers for name in classifier.features}.union(also)
    evidence, log_odds = SceneFeatures(relief, needed.__contains__), np.zeros(relief.height.shape, np.float32)
    for number, classifier in enumerate(classifiers):
        if number:
            evidence.feed_back(log_odds)
        log_odds = constrain(classifier.log_odds(evidence.table, log_odds), relief.scene)
    return log_odds, evidence.table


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
        log_odds, for_trees = _survey(self.model, overview)
        own = State(*self.shipped.survey(overview)[:-1]).log_odds
        guide = self.shipped.survey(with_disputes_masked(overview, own, self._biased(log_odds, overview), _SURE))
        return np.concatenate([guide, for_trees])

    def run(self, scene: Scene) -> Estimate:
        assert scene.guide is not None
        log_odds = self._biased(_label(self.model, replace(scene, guide=scene.guide[GUIDE_LAYERS:])), scene)
        first = self.shipped.iterate(scene)
        again = self.shipped.iterate(with_disputes_masked(scene, first.state.log_odds, log_odds, _SURE))
        view = replace(again.view, scene=scene)
        outcome = replace(again, view=view, state=again.state._replace(log_odds=log_odds), changes=first.changes)
        return self.shipped.finish(outcome, scene, relabel=False)

    def _biased(self, log_odds: Grid, scene: Scene) -> Grid:
        return constrain(log_odds + np.float32(self.bias), scene)
