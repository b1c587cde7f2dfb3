"""All the features of one scene, kept up to date as its labels change."""

from collections.abc import Callable

import numpy as np

from dtmgrid.engines.crf.feature_table import FeatureTable
from dtmgrid.engines.crf.legacy.format1 import features, feedback
from dtmgrid.engines.crf.legacy.format1.regions import RegionFeatures
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.engines.crf.legacy.format1.segments import GATES, Segments
from dtmgrid.engines.crf.odds import probability
from dtmgrid.kernels.jit.compiled import Grid


class SceneFeatures:
    def __init__(self, relief: Relief, wants: Callable[[str], bool]) -> None:
        self.table = FeatureTable(relief.height.size, wants)
        self._relief, self._regions = relief, RegionFeatures(relief)
        self._segments = [Segments(name, relief, self._regions) for name in GATES if wants(f"segment_{name}_area")]
        top_hat = features.describe(relief, self.table)
        self._regions.describe(top_hat, self.table)
        for segments in self._segments:
            segments.describe(top_hat, self.table)

    def feed_back(self, log_odds: Grid) -> None:
        chance = np.where(self._relief.measured, probability(log_odds), np.float32(0.5))
        residual = feedback.describe_labels(self._relief, log_odds, chance, self.table)
        self._regions.describe_labels(chance, log_odds, residual, self.table)
        for segments in self._segments:
            segments.describe_labels(chance, self.table)
