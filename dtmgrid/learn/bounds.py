"""Calibration of the error bound: the factor by which the product of `bound_terms` holds enough of the errors."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dtmgrid.engines.coarse import TOO_COARSE
from dtmgrid.engines.crf.default.method import Default, bound_terms
from dtmgrid.engines.crf.model import Networks
from dtmgrid.engines.levels import guided, to_overview
from dtmgrid.learn.examples import Example
from dtmgrid.learn.trees import filled

COVERAGE = 0.9
"""The share of errors that the bound is to hold."""

_SAMPLES = 500  # Cells of each scene, so that scenes count alike.


def calibrated(networks: Networks, examples: Iterable[Example]) -> Networks:
    """On working scenes."""
    rng = np.random.default_rng(0)
    samples = [_sampled(networks, one, rng) for one in examples if one.counted.any() and one.scene.cell < TOO_COARSE]
    if not samples:
        return networks
    errors, *terms = np.hstack(samples)
    beyond = np.quantile(errors - np.array(networks.bound_powers) @ terms, COVERAGE)
    return replace(networks, bound_scale=round(max(float(np.exp(beyond)), 0.1), 3))


def _sampled(networks: Networks, example: Example, rng: np.random.Generator) -> np.ndarray:
    method = Default(networks)
    scene = guided(example.scene, method.survey(to_overview(example.scene, any_source=True)))
    outcome = method.iterate(scene)
    error = np.abs(filled(method.finish(outcome, scene), scene).terrain - example.terrain) / outcome.view.unit
    cells = rng.choice(np.flatnonzero(example.counted), _SAMPLES)
    return np.stack(
        [np.log(np.nan_to_num(error.take(cells)) + 1e-3), *(term.take(cells) for term in bound_terms(outcome, scene))]
    )
