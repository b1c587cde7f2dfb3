"""Gradients, carried back through the M-step and through a network."""

import numpy as np

from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.scaling import expansion_slope
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.filters.neighbours import forward_steps
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.jit.matmul import LANES
from dtmgrid.learn.networks.convolution import convolve, fold, mix, unfold, weight_gradient
from dtmgrid.learn.networks.forward import Tape


def through_m_step(done: Round, of_terrain: Grid, tolerance: float = 0.01) -> Grid:
    """From a gradient with respect to the terrain to one with respect to the network's answer.

    The normal equations are symmetric, so it takes one more solve of the same system.
    """
    step, answer, unit = done.step, done.answer, done.step.view.unit
    adjoint = step.solve(of_terrain, tolerance, relative=True)
    along = forward_steps(adjoint)
    out = np.zeros_like(answer)
    out[m_step.HEIGHT] = -adjoint * step.weight
    out[m_step.SHIFT] = adjoint * step.hold
    out[m_step.TILT] = flow = along * step.stiffness
    for channels in (m_step.HEIGHT, m_step.SHIFT, m_step.TILT):
        out[channels] *= expansion_slope(answer[channels]) * unit
    misfits = (step.view.residual - step.height - done.change, step.shift - done.change)
    weights = (step.weight, step.hold - m_step.LEAST_HOLD[step.view.is_overview])
    for channel, misfit, weight in zip((m_step.WEIGHT, m_step.HOLD), misfits, weights, strict=True):
        out[channel] = adjoint * misfit * 2 * weight * (1 - weight / m_step.MOST_WEIGHT)
    out[m_step.KEEP] = flow * step.steps * 2 * step.keep * (1 - step.keep)
    out[m_step.FOLLOW] = flow * step.view.lift_steps * 2 * step.follow * (1 - step.follow)
    share = step.stiffness - m_step.LEAST_STIFFNESS
    out[m_step.STIFFNESS] = along * (step.wanted_steps - forward_steps(done.change)) * share * (1 - share)
    return out


def through_network(network: UNet, tape: Tape, of_answer: Grid) -> list[Grid]:
    """From a gradient with respect to the answer to those of `network.weights()`. Empties the tape."""
    channels, rows, cols = of_answer.shape
    gradient = np.zeros((*tape[0][0].shape[:2], LANES), np.float32)
    gradient[1 : rows + 1, 1 : cols + 1, :channels] = of_answer.transpose(1, 2, 0)
    found: list[Grid] = []
    skipped = []
    for kind, weights in reversed(network.layers):
        seen = tape.pop()
        if kind == "up":
            skipped.append(gradient)
            gradient = fold(gradient)
        found.append(weight_gradient(seen[-1], gradient, 1))
        if not tape:
            break
        inner = mix(gradient, np.ascontiguousarray(weights[-1].T))
        if kind == "block":
            inner *= seen[1] > 0
            found += [inner.sum(axis=0).sum(axis=0), weight_gradient(seen[0], inner, 3, rough=True)]
            gradient = convolve(inner, _reversed(weights[0]), gradient, rough=True)
        else:
            gradient = unfold(inner, skipped.pop()) if kind == "down" else inner
    return found[::-1]


def _reversed(weights: Grid) -> Grid:
    """Of the 3 × 3 convolution that is this one's transpose."""
    return weights.reshape(9, -1, weights.shape[1])[::-1].swapaxes(1, 2).reshape(-1, len(weights) // 9)
