"""The networks, the M-step and the last step in PyTorch, on batches. They give the runtime's answers."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from dtmgrid.engines.crf.default import last_step, m_step
from dtmgrid.engines.crf.default.state import KNEE
from dtmgrid.engines.crf.network import UNet
from dtmgrid.engines.crf.odds import CERTAIN


class Views(NamedTuple):
    """A batch of the engine's `View`. Each has the axes scenes, perhaps directions, rows and columns."""

    inside: Tensor
    """1 on a scene, and 0 on the padding of a small one."""
    measured: Tensor
    known: Tensor
    """−1 on masked ground, and 1 on masked objects."""
    residual: Tensor
    terrain_steps: Tensor
    lift_steps: Tensor
    unit: Tensor
    least_hold: Tensor


class Answer(NamedTuple):
    output: Tensor
    """The network's channels, for each cell."""
    log_odds: Tensor
    change: Tensor
    """Of the terrain."""


class TorchUNet(nn.Module):
    def __init__(self, start: UNet) -> None:
        super().__init__()
        self.design = start
        self.weights = nn.ParameterList(torch.tensor(array) for array in start.weights())

    def forward(self, image: Tensor) -> Tensor:
        """Images have the axes scenes, rows, columns and channels. The result has its channels second."""
        weights, skipped = iter(self.weights), []
        image = image @ next(weights)
        for kind, _ in self.design.layers[1:-1]:
            matrix, (scenes, rows, cols, depth) = next(weights), image.shape
            if kind == "block":
                kernel = matrix.view(3, 3, depth, depth).permute(3, 2, 0, 1)
                hidden = functional.conv2d(image.permute(0, 3, 1, 2), kernel, next(weights), padding=1).relu_()
                image = image + hidden.permute(0, 2, 3, 1) @ next(weights)
            elif kind == "down":
                skipped.append(image)
                even = functional.pad(image, (0, 0, 0, cols % 2, 0, rows % 2))
                image = even.unflatten(1, (-1, 2)).unflatten(3, (-1, 2)).transpose(2, 3).flatten(3) @ matrix
            else:
                finer = skipped.pop()
                doubled = (image @ matrix).view(scenes, rows, cols, 2, -1).transpose(2, 3)
                image = finer + doubled.reshape(scenes, 2 * rows, 2 * cols, -1)[:, : finer.shape[1], : finer.shape[2]]
        last = next(weights)
        with torch.autocast("cpu", enabled=False):  # Heights need more than 8 bits.
            return (image.to(last.dtype) @ last).permute(0, 3, 1, 2).contiguous()

    def for_runtime(self) -> UNet:
        """Half precision is ample, and halves the file."""
        return self.design.with_weights([weights.detach().half().numpy() for weights in self.weights])


def em_round(output: Tensor, views: Views, tolerance: float = 0.005) -> Answer:
    """The M-step of `m_step.py`."""
    channel, unit, log_odds = output.unbind(1), views.unit, _log_odds(output[:, m_step.LOG_ODDS], views)
    is_known = (views.known < 0) & (views.measured > 0)
    ground = torch.sigmoid(-log_odds) * _positive(channel[m_step.PRECISION], m_step.PRECISION_AT_ZERO) * views.measured
    ground = torch.where(is_known, float(m_step.KNOWN), ground)
    objects = torch.sigmoid(log_odds) * _positive(channel[m_step.WEIGHT], m_step.WEIGHT_AT_ZERO) * views.measured
    hold = _positive(channel[m_step.HOLD], m_step.HOLD_AT_ZERO) + views.least_hold
    load = ground * (views.residual - expanded(channel[m_step.OFFSET]) * unit * ~is_known)
    load = load + objects * (views.residual - expanded(channel[m_step.HEIGHT]) * unit)
    load = load + hold * expanded(channel[m_step.SHIFT]) * unit

    keep, stiffness, tilt = (torch.stack(channel[pair], 1) for pair in (m_step.KEEP, m_step.STIFFNESS, m_step.TILT))
    inside = functional.pad(views.inside, (0, 1, 0, 1))
    edges = (torch.sigmoid(stiffness) + float(m_step.MIN_STIFFNESS)) * torch.stack(
        [inside[:, 1:, :-1], inside[:, :-1, 1:]], 1
    )
    follow = torch.sigmoid(2 * channel[m_step.FOLLOW] + m_step.FOLLOW_AT_ZERO)[:, None]
    slope = expanded(tilt) * unit[:, None] - torch.sigmoid(-2 * keep) * views.terrain_steps + follow * views.lift_steps
    down, right = (edges * slope).unbind(1)
    load = load - down - right + down.roll(1, 1) + right.roll(1, 2)  # No flow leaves the last row or column.
    return Answer(output, log_odds, Solve.apply(ground + objects + hold, edges, load, tolerance))


def final_step(output: Tensor, views: Views) -> Answer:
    """That of `last_step.py`."""
    output = functional.pixel_shuffle(output, 2)
    log_odds = _log_odds(output[:, m_step.LOG_ODDS], views)
    shares = torch.sigmoid(last_step.GAIN * output[:, [last_step.KEEP, last_step.WEIGHT]])
    keep, weight = (shares * (torch.sigmoid(-log_odds) * views.measured)[:, None]).unbind(1)
    keep = torch.where(views.known < 0, views.measured, keep)
    sums = torch.stack([weight * views.residual, weight], 1)
    for _ in range(last_step.PASSES):
        sums = functional.pad(sums, (1, 1, 1, 1), "replicate")
        sums = (sums[:, :, :-2] + sums[:, :, 2:] + 2 * sums[:, :, 1:-1]) / 4
        sums = (sums[..., :-2] + sums[..., 2:] + 2 * sums[..., 1:-1]) / 4
    averaged = sums[:, 0] / (sums[:, 1] + float(last_step.FADE))
    return Answer(output, log_odds, averaged + keep * (views.residual - averaged))


class Solve(torch.autograd.Function):
    """The M-step's normal equations. They are symmetric, so the gradient takes one more solve of the same system."""

    @staticmethod
    def forward(context: Any, cells: Tensor, edges: Tensor, load: Tensor, tolerance: float) -> Tensor:
        change = _solved(cells, edges, load, tolerance, relative=False)
        context.save_for_backward(cells, edges, change)
        context.tolerance = tolerance
        return change

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        cells, edges, change = context.saved_tensors
        adjoint = _solved(cells, edges, gradient, 2 * context.tolerance, relative=True)
        of_edges = [(adjoint.roll(-1, axis) - adjoint) * (change - change.roll(-1, axis)) for axis in (1, 2)]
        return -adjoint * change, torch.stack(of_edges, 1), adjoint, None


def expanded(values: Tensor) -> Tensor:
    return 2 * values * (values.abs() + 2 * float(KNEE))


def _solved(cells: Tensor, edges: Tensor, load: Tensor, tolerance: float, *, relative: bool) -> Tensor:
    scenes = zip(*(values.detach().numpy() for values in (cells, edges, load)), strict=True)
    return torch.from_numpy(np.stack([m_step.solved(a, b, c, tolerance, relative=relative) for a, b, c in scenes]))


def _log_odds(channel: Tensor, views: Views) -> Tensor:
    certain = float(CERTAIN)
    return torch.where(
        views.known == 0, (float(m_step.ODDS_GAIN) * channel).clamp(-certain, certain), certain * views.known
    )


def _positive(values: Tensor, at_zero: float) -> Tensor:
    most = float(m_step.MAX_WEIGHT)
    return most * torch.sigmoid(2 * values + math.log(at_zero / most))
