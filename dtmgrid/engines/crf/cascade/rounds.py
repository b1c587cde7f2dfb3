"""EM in which every E-step is a classifier trained for its round."""

from collections.abc import Callable, Sequence

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.cascade.evidence import Evidence
from dtmgrid.engines.crf.cascade.relief import Relief
from dtmgrid.engines.crf.cascade.surface import overview_terrain
from dtmgrid.engines.crf.classifier import Classifier
from dtmgrid.engines.crf.model import Model
from dtmgrid.engines.crf.odds import constrain
from dtmgrid.kernels.compiled import Grid
from dtmgrid.kernels.morphology import opening
from dtmgrid.kernels.neighbours import blur


def survey(model: Model, overview: Scene) -> tuple[Grid, Grid]:
    """The log-odds, and a guide for `label`: a terrain, a base, and the features that `features.describe` names."""
    relief = Relief.of(overview)
    log_odds, evidence = run(relief, model.overview, _asked_by(*model.overview, *model.doubt[:1]))
    doubt = constrain(model.doubt[0].log_odds(evidence.table, log_odds), overview) if model.doubt else log_odds
    terrain = overview_terrain(relief, doubt)
    known = np.where(relief.measured, log_odds.clip(-8, 8), np.float32(0))
    lift, bulge = relief.height - terrain, terrain - opening(terrain, 6)
    return log_odds, np.stack([terrain, blur(terrain, 12), known, lift, bulge])


def label(model: Model, scene: Scene) -> Grid:
    """The log-odds on the working grid."""
    return run(Relief.of(scene), model.rounds, _asked_by(*model.rounds))[0]


def run(relief: Relief, classifiers: Sequence[Classifier], wants: Callable[[str], bool]) -> tuple[Grid, Evidence]:
    """The last round's log-odds, and the features that it saw."""
    evidence, log_odds = Evidence(relief, wants), np.zeros(relief.height.shape, np.float32)
    for number, classifier in enumerate(classifiers):
        if number:
            evidence.feed_back(log_odds)
        log_odds = constrain(classifier.log_odds(evidence.table, log_odds), relief.scene)
    return log_odds, evidence


def _asked_by(*classifiers: Classifier) -> Callable[[str], bool]:
    return {name for classifier in classifiers for name in classifier.features}.__contains__
