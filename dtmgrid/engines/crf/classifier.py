"""Boosted trees, as the paper preset, the point rule and models of format 1 use them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dtmgrid.engines.crf.feature_table import FeatureTable
from dtmgrid.errors import InputError
from dtmgrid.kernels.jit.compiled import Bytes, Grid
from dtmgrid.kernels.trees import add_trees


@dataclass(frozen=True, eq=False)
class Classifier:
    """Boosted symmetric trees with Platt's calibration: the log-odds of "object" are `gain * score + offset`."""

    features: tuple[str, ...]
    tests: NDArray[np.int32]
    """For each tree and level, an index into `features`."""
    thresholds: Bytes
    leaves: Grid
    gain: float = 1.0
    offset: float = 0.0

    def log_odds(self, table: FeatureTable, prior: Grid) -> Grid:
        """The trees revise `prior`, the log-odds so far."""
        unknown = set(self.features) - set(table.names)
        if unknown:
            raise InputError(
                f"the model needs the unknown feature {min(unknown)!r}: upgrade dtmgrid, or train it again"
            )
        score = np.array(prior, np.float32, order="C")
        add_trees(table.values, table.rows(self.features)[self.tests], self.thresholds, self.leaves, score.reshape(-1))
        score *= np.float32(self.gain)
        score += np.float32(self.offset)
        return score
