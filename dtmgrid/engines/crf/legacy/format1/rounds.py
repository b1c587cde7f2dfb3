"""EM in which every E-step is a classifier trained for its round."""

from collections.abc import Sequence

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.classifier import Classifier
from dtmgrid.engines.crf.feature_table import FeatureTable
from dtmgrid.engines.crf.legacy.format1.evidence import SceneFeatures
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.engines.crf.legacy.format1.surface import overview_terrain
from dtmgrid.engines.crf.model import Model
from dtmgrid.engines.crf.odds import constrain
from dtmgrid.kernels.filters.morphology import opening
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid


def survey(model: Model, overview: Scene) -> tuple[Grid, Grid]:
    """The log-odds, and a guide for `label`: a terrain, a base, and the features that `features.describe` names."""
    relief = Relief.of(overview)
    log_odds, table = _run(relief, model.overview, also=model.doubt[0].features)
    terrain = overview_terrain(relief, constrain(model.doubt[0].log_odds(table, log_odds), overview))
    known = np.where(relief.measured, log_odds.clip(-8, 8), np.float32(0))
    lift, bulge = relief.height - terrain, terrain - opening(terrain, 6)
    return log_odds, np.stack([terrain, blur(terrain, 12), known, lift, bulge])


def label(model: Model, scene: Scene) -> Grid:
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
