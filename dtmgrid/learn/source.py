"""Training the detector that tells lidar from stereo."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import optimize, special

from dtmgrid.engines.source.detector import COARSEST, Detector
from dtmgrid.engines.source.features import describe
from dtmgrid.learn.examples import Example

_HIDDEN = 16
_DECAY = 6e-4  # Of the squared weights. Less fits the simulator's quirks.


def described(examples: Iterable[Example]) -> tuple[np.ndarray, np.ndarray]:
    """The features of the scenes that the detector would be asked about, and which are stereo."""
    found = ((describe(one.scene), one.scene.source == "stereo") for one in examples if one.scene.cell <= COARSEST)
    features, is_stereo = zip(*(pair for pair in found if pair[0] is not None), strict=True)
    return np.array(features), np.array(is_stereo)


def fit_detector(features: np.ndarray, is_stereo: np.ndarray, seed: int) -> Detector:
    """By L-BFGS on the logistic loss. Features are standardised for the fit, and that is folded into the weights."""
    mean, spread = features.mean(axis=0), features.std(axis=0) + 0.05
    standard, count = (features - mean) / spread, features.shape[1]

    def unpacked(flat: np.ndarray) -> Detector:
        weights, biases, mixing, offset = np.split(flat, np.cumsum([count * _HIDDEN, _HIDDEN, _HIDDEN]))
        return Detector(weights.reshape(count, _HIDDEN), biases, mixing, offset[0])

    def loss_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        detector = unpacked(flat)
        hidden = np.tanh(standard @ detector.weights + detector.biases)
        log_odds = hidden @ detector.mixing + detector.offset
        of_odds = (special.expit(log_odds) - is_stereo) / len(is_stereo)
        of_sums = np.outer(of_odds, detector.mixing) * (1 - hidden**2)
        gradient = np.concatenate([standard.T @ of_sums, of_sums.sum(0), of_odds @ hidden, of_odds.sum()], axis=None)
        loss = np.mean(np.logaddexp(0, log_odds) - is_stereo * log_odds)
        return loss + _DECAY * flat @ flat, gradient + 2 * _DECAY * flat

    start = np.random.default_rng(seed).normal(0, 0.2, (count + 2) * _HIDDEN + 1)
    best = unpacked(optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").x)
    weights = best.weights / spread[:, None]
    return best._replace(weights=weights, biases=best.biases - mean @ weights)


def save_detector(detector: Detector, path: Path) -> None:
    path.write_text(
        json.dumps({name: np.round(values, 4).tolist() for name, values in detector._asdict().items()}) + "\n"
    )
