"""Bayesian linear regression, by which a map is calibrated against the terrain."""

from typing import NamedTuple

import numpy as np

_OUTLIER = 3.5  # Standard deviations at which a residual has half its weight.


class Hypothesis(NamedTuple):
    """A normal prior on the coefficients, and its probability."""

    mean: tuple[float, ...]
    deviation: tuple[float, ...]
    probability: float = 1.0


def coefficients(design: np.ndarray, values: np.ndarray, weights: np.ndarray, priors: list[Hypothesis]) -> np.ndarray:
    """The posterior mean, over all hypotheses. `design` has a column for each value, and `weights` are precisions."""
    normal, load = design * weights @ design.T, design * weights @ values
    means, log_evidence = [], []
    for prior_mean, deviation, probability in priors:
        prior_precision = np.diag(np.power(deviation, -2.0))
        precision, target = normal + prior_precision, load + prior_precision @ prior_mean
        means.append(np.linalg.solve(precision, target))
        fit = target @ means[-1] - np.sum(np.square(np.divide(prior_mean, deviation)))
        log_evidence.append(np.log(probability / np.prod(deviation)) + (fit - np.linalg.slogdet(precision)[1]) / 2)
    return np.average(means, axis=0, weights=np.exp(log_evidence - np.max(log_evidence)))


def inlier_share(residuals: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """From 1 for a residual that the variance explains, to 0 for an outlier."""
    return 1 / (1 + np.square(np.square(residuals) / (_OUTLIER**2 * variance)))
