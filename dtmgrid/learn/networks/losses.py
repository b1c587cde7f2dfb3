"""What training minimises, as gradients with respect to a network's answer."""

from typing import NamedTuple

import numpy as np

from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.em import ODDS_GAIN, Round
from dtmgrid.engines.crf.default.scaling import compressed
from dtmgrid.engines.crf.odds import probability
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.backward import through_m_step

COVERAGE = 0.9
"""The share of errors that the bound is to hold."""

_VOID_WEIGHT = np.float32(0.2)  # The terrain in voids is filled afresh, but guides the cells around them.
_ON_GROUND = np.float32(2)
"""A cloud's points are labelled by the terrain, so missing its ground costs extra. More keeps terraces, and roofs."""
_GOOD_ENOUGH = (0.09, 0.01)
"""Metres, plus a share of the cell. Scenes with less error stop gaining weight. Less spares bare land, and woods."""


class LossWeights(NamedTuple):
    """Beside the terrain's error, which has a weight of 1."""

    labels: float
    heights: float = 0.3
    bound: float = 0.3


def loss_gradient(done: Round, example: Example, weights: LossWeights) -> tuple[Grid, float]:
    """The gradient, and the terrain's RMSE in metres.

    A scene costs its RMSE plus its mean error, to the power 0.3, so that woods don't drown the centimetres of towns.
    """
    view, answer = done.step.view, done.answer
    error = view.state.terrain + done.change - example.terrain
    scored = example.counted & ~np.isnan(error)
    error[~scored] = 0
    share = _shares(np.where(view.measured, scored, _VOID_WEIGHT * scored))
    size = np.abs(error)
    rmse, mean = float(np.sqrt((share * size * size).sum())), float((share * size).sum())
    pull = error / np.float32(rmse + 0.01) + _soft_sign(error)
    if view.scene.from_points:
        pull += _ON_GROUND * (example.labelled & ~example.is_object) * _soft_sign(error)
    cost = rmse + mean + _GOOD_ENOUGH[0] + _GOOD_ENOUGH[1] * max(view.working_cell, 1)
    gradient = through_m_step(done, (share * pull / np.float32(cost**0.7)).astype(np.float32))

    held = size < view.unit * np.exp(answer[m_step.LOG_BOUND].clip(-20, 20))
    gradient[m_step.LOG_BOUND] = np.float32(weights.bound) * share * (held - np.float32(COVERAGE))
    chance = probability(ODDS_GAIN * answer[m_step.LOG_ODDS])
    labelled = _shares(example.labelled)
    gradient[m_step.LOG_ODDS] = np.float32(weights.labels) * ODDS_GAIN * labelled * (chance - example.is_object)
    share = np.float32(weights.heights) * _shares(scored & view.measured)
    lift = view.residual - done.change + error
    for channel, truth in ((m_step.HEIGHT, lift), (m_step.COVER, lift if example.cover is None else example.cover)):
        gradient[channel] += share * _soft_sign(answer[channel] - compressed(np.nan_to_num(truth) / view.unit))
    return gradient, rmse


def _shares(weight: np.ndarray) -> Grid:
    """Summing to 1, unless there are so few cells that each would count too much."""
    return weight.astype(np.float32) / np.float32(max(weight.sum(), 300))


def _soft_sign(values: np.ndarray) -> Grid:
    return values / (np.abs(values) + np.float32(0.03))
