"""Training the detector that tells lidar from stereo."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.engines.source.detector import COARSEST, Detector, describe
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
    import torch

    mean, spread = features.mean(axis=0), features.std(axis=0) + 0.05
    standard, truth = (torch.tensor(values, dtype=torch.float64) for values in ((features - mean) / spread, is_stereo))
    shapes = (features.shape[1], _HIDDEN), _HIDDEN, _HIDDEN, ()
    parts = [torch.tensor(rng.normal(0, 0.2, shape), requires_grad=True) for shape in shapes]
    optimizer = torch.optim.LBFGS(parts, max_iter=2000, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        log_odds = torch.tanh(standard @ parts[0] + parts[1]) @ parts[2] + parts[3]
        total = torch.nn.functional.binary_cross_entropy_with_logits(log_odds, truth)
        (total := total + _DECAY * sum(part.square().sum() for part in parts)).backward()
        return total

    optimizer.step(loss)
    weights, biases, mixing, offset = (part.detach().numpy() for part in parts)
    return Detector(weights / spread[:, None], biases - mean / spread @ weights, mixing, offset)


def save_detector(detector: Detector, path: Path) -> None:
    path.write_text(
        json.dumps({name: np.round(values, 4).tolist() for name, values in detector._asdict().items()}) + "\n"
    )
