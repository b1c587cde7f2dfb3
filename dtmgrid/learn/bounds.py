"""Calibration of the error bound: a quantile regression of the error on `bound_terms`, all as logarithms."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import optimize

from dtmgrid.engines.coarse import TOO_COARSE
from dtmgrid.engines.crf.default.method import Default, bound_terms
from dtmgrid.engines.crf.model import Networks
from dtmgrid.engines.levels import guided, to_overview
from dtmgrid.learn.examples import Example
from dtmgrid.learn.trees import filled

COVERAGE = 0.9
"""The share of errors that the bound is to hold."""

_SAMPLES = 500  # Cells of each scene, so that scenes count alike.


def calibrated(networks: Networks, examples: Iterable[Example], *, fit_powers: bool = False) -> Networks:
    """On working scenes. The powers need many places; one is enough for the scale."""
    rng = np.random.default_rng(0)
    samples = [_sampled(networks, one, rng) for one in examples if one.counted.any() and one.scene.cell < TOO_COARSE]
    if not samples:
        return networks
    errors, *terms = np.hstack(samples)

    def left(powers: np.ndarray) -> np.ndarray:
        return np.asarray(errors - powers @ terms)

    def pinball(powers: np.ndarray) -> float:
        beyond = left(powers) - np.quantile(left(powers), COVERAGE)
        return float(np.mean(beyond * (COVERAGE - (beyond < 0))))

    powers = np.array(networks.bound_powers)
    if fit_powers:
        powers = optimize.minimize(pinball, powers, method="Powell", bounds=[(0, 1)] * len(powers)).x.round(2)
    scale = round(max(float(np.exp(np.quantile(left(powers), COVERAGE))), 0.1), 3)
    return replace(networks, bound_scale=scale, bound_powers=tuple(powers.tolist()))


def _sampled(networks: Networks, example: Example, rng: np.random.Generator) -> np.ndarray:
    method = Default(networks)
    scene = guided(example.scene, method.survey(to_overview(example.scene, any_source=True)))
    outcome = method.iterate(scene)
    error = np.abs(filled(method.finish(outcome, scene), scene).terrain - example.terrain) / outcome.view.unit
    cells = rng.choice(np.flatnonzero(example.counted), _SAMPLES)
    return np.stack(
        [np.log(np.nan_to_num(error.take(cells)) + 1e-3), *(term.take(cells) for term in bound_terms(outcome, scene))]
    )
