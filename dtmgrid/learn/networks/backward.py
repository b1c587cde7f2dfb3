"""Gradients, carried back through the M-step and through a network."""

import numpy as np

from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.scaling import expansion_slope
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.filters.neighbours import forward_steps
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.jit.matmul import LANES
from dtmgrid.kernels.network.logistic import logistic
from dtmgrid.learn.networks.convolution import convolve, fold, mix, unfold, weight_gradient
from dtmgrid.learn.networks.forward import Tape


def through_m_step(done: Round, of_terrain: Grid, tolerance: float = 0.01) -> Grid:
    """From a gradient with respect to the terrain to one with respect to the network's output.

    The normal equations are symmetric, so it takes one more solve of the same system.
    """
    step, output, view = done.step, done.output, done.view
    adjoint, out = step.solve(of_terrain, tolerance, relative=True), np.zeros_like(output)
    of_log_weights = []
    for pull, target, weight, at_zero in (
        (step.ground, m_step.OFFSET, m_step.PRECISION, m_step.PRECISION_AT_ZERO),
        (step.objects, m_step.HEIGHT, m_step.WEIGHT, m_step.WEIGHT_AT_ZERO),
    ):
        out[target] = -adjoint * pull.weight * expansion_slope(output[target]) * view.unit
        of_log_weights.append(adjoint * pull.weight * (pull.target - done.change))
        out[weight] = of_log_weights[-1] * 2 * (1 - m_step.positive(output[weight], at_zero) / m_step.MAX_WEIGHT)
    chance = logistic(done.log_odds)
    out[m_step.LOG_ODDS] = m_step.ODDS_GAIN * ((1 - chance) * of_log_weights[1] - chance * of_log_weights[0])

    hold = step.hold.weight - m_step.MIN_HOLD[view.level]
    out[m_step.SHIFT] = adjoint * step.hold.weight * expansion_slope(output[m_step.SHIFT]) * view.unit
    out[m_step.HOLD] = adjoint * (step.hold.target - done.change) * 2 * hold * (1 - hold / m_step.MAX_WEIGHT)

    along = forward_steps(adjoint)
    flow, share = along * step.edges.weight, step.edges.weight - m_step.MIN_STIFFNESS
    keep, follow = m_step.keep_share(output[m_step.KEEP]), m_step.follow_share(output[m_step.FOLLOW])
    out[m_step.TILT] = flow * expansion_slope(output[m_step.TILT]) * view.unit
    out[m_step.KEEP] = flow * forward_steps(view.state.terrain) * 2 * keep * (1 - keep)
    out[m_step.FOLLOW] = (flow * view.lift_steps).sum(axis=0) * 2 * follow * (1 - follow)
    out[m_step.STIFFNESS] = along * (step.edges.target - forward_steps(done.change)) * share * (1 - share)
    return out


def through_network(network: UNet, tape: Tape, of_output: Grid) -> list[Grid]:
    """From a gradient with respect to the output to those of `network.weights()`. Empties the tape."""
    channels, rows, cols = of_output.shape
    gradient = np.zeros((*tape[0][0].shape[:2], LANES), np.float32)
    gradient[1 : rows + 1, 1 : cols + 1, :channels] = of_output.transpose(1, 2, 0)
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
            found += [inner.sum(axis=0).sum(axis=0), weight_gradient(seen[0], inner, 3, bfloat16=True)]
            gradient = convolve(inner, _reversed(weights[0]), gradient, bfloat16=True)
        else:
            gradient = unfold(inner, skipped.pop()) if kind == "down" else inner
    return found[::-1]


def _reversed(weights: Grid) -> Grid:
    """Of the 3 × 3 convolution that is this one's transpose."""
    return weights.reshape(9, -1, weights.shape[1])[::-1].swapaxes(1, 2).reshape(-1, len(weights) // 9)
