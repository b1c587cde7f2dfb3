"""What training minimises, as gradients with respect to a network's output."""

import math
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.scaling import compressed
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.network.logistic import logistic
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.backward import through_m_step

COVERAGE = 0.9
"""The share of errors that the bound is to hold."""

_VOID_WEIGHT = np.float32(0.2)  # The terrain in voids is filled afresh, but guides the cells around them.
_ON_GROUND = np.float32(2)
"""A cloud's points are labelled by the terrain, so missing its ground costs extra. More keeps terraces, and roofs."""
_GOOD_ENOUGH = (0.09, 0.01)
"""Metres, plus a share of the cell. Scenes with less error stop gaining weight. Less spares bare land, and woods."""
_ERROR_WHEN_BARE, _ERROR_PER_LIFT = 0.2, 0.1  # Metres, and a share of the mean height of what is to be removed.
_MOST_EXTRA = 3  # More lets scenes that are truly ambiguous steer the training.
_SLOPES, _BENDS = np.float32(1), np.float32(1)
"""The weights of errors in the terrain's first and second differences, which are what a hillshade shows."""


class LossWeights(NamedTuple):
    """Beside the terrain's error, which has a weight of 1."""

    labels: float
    heights: float = 0.3
    bound: float = 0.3
    scene: float = 1.0
    """Of the whole gradient, after it is clipped."""
    usual_error: float = math.inf
    """Metres of RMSE. A scene with more weighs extra."""

    def of_scene(self, rmse: float) -> float:
        """The loss alone gives a gross failure, such as a roof kept or a bare hill cut, less weight than a success."""
        return self.scene * min(math.sqrt(max(rmse / self.usual_error, 1)), _MOST_EXTRA)


def usual_error(example: Example) -> float:
    """The RMSE to expect, in metres, from how much there is to remove."""
    lift = np.abs(example.scene.height - example.terrain)[example.labelled]
    mean_lift = float(np.nansum(lift)) / max(lift.size, 1)
    return _ERROR_WHEN_BARE + _GOOD_ENOUGH[1] * example.scene.cell + _ERROR_PER_LIFT * mean_lift


def loss_gradient(done: Round, example: Example, weights: LossWeights) -> tuple[Grid, float]:
    """The gradient, and the terrain's RMSE in metres.

    A scene costs its RMSE plus its mean error, to the power 0.35, so that woods don't outweigh towns.
    """
    view, output = done.view, done.output
    error = view.state.terrain + done.change - example.terrain
    scored = example.counted & ~np.isnan(error)
    error[~scored] = 0
    share = _shares(np.where(view.measured, scored, _VOID_WEIGHT * scored))
    size = np.abs(error)
    rmse, mean = float(np.sqrt((share * size * size).sum())), float((share * size).sum())
    of_error = error / np.float32(rmse + 0.01) + _soft_sign(error)
    if view.scene.from_points:
        of_error += _ON_GROUND * (example.labelled & ~example.is_object) * _soft_sign(error)
    of_error = share * of_error + roughness_gradient(error, share)
    cost = rmse + mean + _GOOD_ENOUGH[0] + _GOOD_ENOUGH[1] * max(view.working_cell, 1)
    gradient = through_m_step(done, (of_error / np.float32(cost**0.65)).astype(np.float32))

    held = size < view.unit * np.exp(output[m_step.LOG_BOUND].clip(-20, 20))
    gradient[m_step.LOG_BOUND] = np.float32(weights.bound) * share * (held - np.float32(COVERAGE))
    misjudged = logistic(output[m_step.LOG_ODDS], float(m_step.ODDS_GAIN)) - example.is_object
    gradient[m_step.LOG_ODDS] += np.float32(weights.labels) * m_step.ODDS_GAIN * _shares(example.labelled) * misjudged
    share = np.float32(weights.heights) * _shares(scored & view.measured)
    lift = compressed((view.residual - done.change + error) / view.unit)
    cover = lift if example.cover is None else compressed(example.cover / view.unit)
    for channel, truth, among in (
        (m_step.HEIGHT, lift, example.is_object),
        (m_step.OFFSET, lift, ~example.is_object),
        (m_step.COVER, cover, True),
    ):
        gradient[channel] += share * among * _soft_sign(output[channel] - truth)
    return gradient, rmse


def roughness_gradient(error: Grid, share: Grid) -> Grid:
    """Of the mean size of the error's first and second differences, down and across. `share` weighs each cell."""
    gradient = np.zeros_like(error)
    for out, values, weight in ((gradient, error, share), (gradient.T, error.T, share.T)):
        steps, pairs = values[1:] - values[:-1], np.minimum(weight[1:], weight[:-1])
        of_steps = _SLOPES * pairs * _soft_sign(steps)
        of_bends = _BENDS * np.minimum(pairs[1:], pairs[:-1]) * _soft_sign(steps[1:] - steps[:-1])
        of_steps[1:] += of_bends
        of_steps[:-1] -= of_bends
        out[1:] += of_steps
        out[:-1] -= of_steps
    return gradient


def _shares(weight: np.ndarray) -> Grid:
    """Summing to 1, unless there are so few cells that each would count too much."""
    return weight.astype(np.float32) / np.float32(max(weight.sum(), 300))


def _soft_sign(values: np.ndarray) -> Grid:
    return values / (np.abs(values) + np.float32(0.03))
