"""What training minimises."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from dtmgrid.engines.crf.default import m_step
from dtmgrid.learn.bounds import COVERAGE
from dtmgrid.learn.networks.model import Answer, Views

_HEIGHTS, _BOUND = 0.3, 0.3  # Beside the terrain's error, which weighs 1.
_POWER = 0.35  # Of a scene's error, so that woods don't outweigh towns.
_KNEE = 0.06  # Metres, under which an error counts by its square.
_FEWEST_CELLS = 300  # In a smaller scene, each cell would count too much.


class Truths(NamedTuple):
    """For a batch. Grids are zero where they are not known."""

    change: Tensor
    """What the terrain should move by."""
    weight: Tensor
    """Of each cell's error."""
    on_ground: Tensor
    """The extra weight of its size, without its square."""
    labelled: Tensor
    is_object: Tensor
    lift: Tensor
    cover: Tensor
    """Like `lift`, compressed."""
    good_enough: Tensor
    """Metres. A scene with less error stops gaining weight."""


def losses(answer: Answer, views: Views, truths: Truths, labels: float) -> tuple[Tensor, Tensor]:
    """Each scene's loss, and its terrain's RMSE in metres. `labels` weighs the logistic loss."""
    error, share, channel = answer.change - truths.change, _shares(truths.weight), answer.output.unbind(1)
    rmse = (_total(share * error.square()) + 1e-4).sqrt()
    size = _size(error)
    cost = rmse + _total(share * size)
    loss = cost + _total(share * truths.on_ground * size) + _roughness(error, share) + _roughness(error.mT, share.mT)
    loss = loss / (cost.detach() + truths.good_enough) ** (1 - _POWER)

    beyond = (error.detach().abs() / views.unit + 1e-4).log() - channel[m_step.LOG_BOUND]
    loss = loss + _BOUND * _total(share * beyond * (COVERAGE - (beyond < 0).float()))
    log_odds = float(m_step.ODDS_GAIN) * channel[m_step.LOG_ODDS]
    misjudged = functional.binary_cross_entropy_with_logits(log_odds, truths.is_object, reduction="none")
    loss = loss + labels * _total(_shares(truths.labelled) * misjudged)
    if len(channel) == m_step.OUTPUTS:
        lift = torch.where(truths.is_object > 0, channel[m_step.HEIGHT], channel[m_step.OFFSET])
        missed = _size(lift - truths.lift) + _size(channel[m_step.COVER] - truths.cover)
        loss = loss + _HEIGHTS * _total(_shares(truths.weight.sign() * views.measured) * missed)
    return loss, rmse.detach()


def _roughness(error: Tensor, share: Tensor) -> Tensor:
    """The error's first and second differences down the rows, which are what a hillshade shows."""
    steps, pairs = error.diff(dim=1), torch.minimum(share[:, 1:], share[:, :-1])
    return _total(pairs * _size(steps)) + _total(torch.minimum(pairs[:, 1:], pairs[:, :-1]) * _size(steps.diff(dim=1)))


def _size(values: Tensor) -> Tensor:
    return functional.smooth_l1_loss(values, values.new_zeros(()).expand_as(values), reduction="none", beta=_KNEE)


def _shares(weight: Tensor) -> Tensor:
    return weight / _total(weight).clamp(min=_FEWEST_CELLS)[:, None, None]


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2))
