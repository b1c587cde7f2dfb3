"""Training the detector that tells lidar from stereo."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize, special

from dtmgrid.engines.base import Scene
from dtmgrid.engines.source.detector import COARSEST, Detector
from dtmgrid.engines.source.features import describe
from dtmgrid.kernels.filters.pyramid import local_mean
from dtmgrid.learn.simulator import make_world
from dtmgrid.learn.simulator.world import Random

_IDEAL_SIDE = 160
_HIDDEN, _MEMBERS = 16, 4
_DECAY = 6e-4  # Of the squared weights. Less fits the simulator's quirks.


def idealised(rng: Random) -> tuple[Scene, Scene]:
    """A surface with no flaw but white noise, as a city model or a cleaned DSM gives; and the same, blurred and noisy.

    Without these, the detector takes any canopy that has no pits for a matcher's.
    """
    cell = rng.scale(0.7, 2.5)
    world = make_world(rng, _IDEAL_SIDE, cell)
    is_crown = world.canopy > np.maximum(world.solid, world.terrain)
    crowns = local_mean(np.where(is_crown, world.canopy, np.float32(np.nan)), rng.scale(0.5, 1.5))
    top = np.where(is_crown, crowns, np.maximum(world.solid, world.terrain))
    top = world.terrain if rng.chance(0.25) else top
    from_points = rng.chance(0.25)
    voids = np.where(rng.random(top.shape) < from_points * rng.uniform(0, 0.5), np.float32(np.nan), np.float32(0))
    sharp = top + rng.scale(0.01, 0.2) * rng.standard_normal(top.shape, np.float32)
    blur = rng.uniform(0.8, 2)
    blurred = ndimage.gaussian_filter(top, blur) + rng.scale(0.15, 0.8) * rng.smooth(top.shape, blur)
    return Scene(sharp + voids, cell, "lidar", from_points=from_points), Scene(
        blurred + voids, cell, "stereo", from_points=from_points
    )


def described(scenes: Iterable[Scene]) -> tuple[np.ndarray, np.ndarray]:
    """The features of the scenes that the detector would be asked about, and which are stereo."""
    found = ((describe(scene), scene.source == "stereo") for scene in scenes if scene.cell <= COARSEST)
    features, is_stereo = zip(*(pair for pair in found if pair[0] is not None), strict=True)
    return np.array(features), np.array(is_stereo)


def fit_detector(features: np.ndarray, is_stereo: np.ndarray, seed: int) -> Detector:
    """The mean of several fits, which differ on surfaces unlike those that they saw."""
    members = [_fitted(features, is_stereo, np.random.default_rng([seed, number])) for number in range(_MEMBERS)]
    weights, biases, mixing, offsets = zip(*members, strict=True)
    return Detector(np.hstack(weights), np.hstack(biases), np.hstack(mixing) / _MEMBERS, np.array(np.mean(offsets)))


def _fitted(features: np.ndarray, is_stereo: np.ndarray, rng: np.random.Generator) -> Detector:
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

    start = rng.normal(0, 0.2, (count + 2) * _HIDDEN + 1)
    best = unpacked(optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").x)
    weights = best.weights / spread[:, None]
    return best._replace(weights=weights, biases=best.biases - mean @ weights)


def save_detector(detector: Detector, path: Path) -> None:
    path.write_text(
        json.dumps({name: np.round(values, 4).tolist() for name, values in detector._asdict().items()}) + "\n"
    )
