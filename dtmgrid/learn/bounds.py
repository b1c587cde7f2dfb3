"""Calibration of the error bound."""

from collections.abc import Iterable

import numpy as np

from dtmgrid.engines.base import Engine
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.losses import COVERAGE
from dtmgrid.learn.trees import finished

_QUANTILES = (np.arange(200) + 0.5) / 200


def bound_scale(engine: Engine, examples: Iterable[Example]) -> float:
    """What the engine's bound must be multiplied by to hold its share of errors, with scenes counted alike."""
    ratios = []
    for example in examples:
        estimate = finished(engine, example)
        assert estimate.uncertainty is not None
        ratio = (np.abs(estimate.terrain - example.terrain) / estimate.uncertainty)[example.counted]
        if np.isfinite(ratio).any():
            ratios.append(np.nanquantile(ratio, _QUANTILES))
    return round(max(float(np.quantile(ratios, COVERAGE)), 0.1), 3) if ratios else 1.0
