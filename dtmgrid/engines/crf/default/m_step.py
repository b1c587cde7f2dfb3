"""The M-step: the terrain t that best agrees with what a network believes of each cell.

    minimise  Σ (1 − p) λ (t − (z − e))²  +  Σ p μ (t − (z − h))²  +  Σ v (t − (t₀ + d))²
              +  Σ c (∇t − (a ∇t₀ + b ∇(z − t₀) + g))²

z is the surface, t₀ the last round's terrain, and p the probability that a cell is not ground.

The first sum is the data term of Lu et al.'s equation 16, with a precision λ and an offset e for each cell in place of
their constant λ₀. The rest differs from it. They give objects no data term and have no third sum. Their smoothness term
is p times the squared Laplacian, where ours is on slopes, and p doesn't weigh it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.crf.default.state import View, expanded
from dtmgrid.engines.crf.odds import CERTAIN, constrain
from dtmgrid.kernels.filters.neighbours import forward_steps
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.network.logistic import logistic
from dtmgrid.kernels.solvers.multigrid import GridSystem, bordered, solve

LOG_ODDS, LOG_BOUND, COVER, HEIGHT, WEIGHT, SHIFT, HOLD = range(7)
KEEP, STIFFNESS, TILT = (slice(first, first + 2) for first in (7, 9, 11))
FOLLOW, OFFSET, PRECISION = 13, 14, 15
OUTPUTS = 16
"""The channels of a network's output."""

ODDS_GAIN = np.float32(3)
"""Log-odds for each unit of a network's output."""

MAX_WEIGHT = np.float32(1000)  # Where an edge weighs up to 1. More fits ground closer, and solves slower.
MIN_STIFFNESS = np.float32(0.02)  # Less allows sharper breaks, and solves slower.
MIN_HOLD = {"wide": np.float32(1e-5), "overview": np.float32(1e-5), "working": np.float32(0.02)}
"""On the working grid, a cell's influence must fade within the halo."""
PRECISION_AT_ZERO, WEIGHT_AT_ZERO, HOLD_AT_ZERO = 2.0, 0.1, 0.05  # λ, μ and v, for an output of zero.
KNOWN = np.float32(1e5)  # The weight of masked ground: enough to outweigh any neighbours.
FOLLOW_AT_ZERO = -2  # As log-odds.


class QuadraticTerm(NamedTuple):
    """A sum of squares: the weight of each cell or edge, and its target."""

    weight: Grid
    target: Grid


@dataclass(frozen=True)
class MStep:
    """The four sums, with targets in metres of change to the terrain. Edges have two layers: down, and right."""

    ground: QuadraticTerm
    objects: QuadraticTerm
    hold: QuadraticTerm
    edges: QuadraticTerm

    @classmethod
    def of(cls, view: View, output: Grid, log_odds: Grid) -> "MStep":
        offset, height = (expanded(output[channel], view.unit) for channel in (OFFSET, HEIGHT))
        precision, weight = positive(output[PRECISION], PRECISION_AT_ZERO), positive(output[WEIGHT], WEIGHT_AT_ZERO)
        ground = QuadraticTerm(logistic(log_odds, -1) * precision * view.measured, view.residual - offset)
        objects = QuadraticTerm(logistic(log_odds) * weight * view.measured, view.residual - height)
        return cls(with_known_ground(ground, view), objects, hold_of(view, output), edges_of(view, output, FOLLOW))

    def change(self, tolerance: float) -> Grid:
        """t − t₀."""
        flow = self.edges.weight * self.edges.target
        load = -flow[0] - flow[1]
        for term in (self.ground, self.objects, self.hold):
            load += term.weight * term.target
        load[1:] += flow[0, :-1]
        load[:, 1:] += flow[1, :, :-1]
        return solved(self.ground.weight + self.objects.weight + self.hold.weight, self.edges.weight, load, tolerance)


def solved(cells: Grid, edges: Grid, load: Grid, tolerance: float, *, relative: bool = False) -> Grid:
    """The normal equations with these weights, for any right-hand side."""
    system = GridSystem(*map(bordered, (edges[1], edges[0], cells)))
    return solve(system, bordered(load), tolerance, relative=relative)[1 : len(load) + 1, 1 : load.shape[1] + 1]


def log_odds_of(view: View, output: Grid, bias: float) -> Grid:
    """The E-step's, with the user's bias and masks."""
    return constrain((ODDS_GAIN * output[LOG_ODDS] + np.float32(bias)).clip(-CERTAIN, CERTAIN), view.scene)


def with_known_ground(term: QuadraticTerm, view: View) -> QuadraticTerm:
    if (known := view.scene.known_ground) is not None:
        known = known & view.measured
        term.weight[known], term.target[known] = KNOWN, view.residual[known]
    return term


def hold_of(view: View, output: Grid) -> QuadraticTerm:
    """v and d."""
    return QuadraticTerm(
        positive(output[HOLD], HOLD_AT_ZERO) + MIN_HOLD[view.level], expanded(output[SHIFT], view.unit)
    )


def edges_of(view: View, output: Grid, follow: int | slice) -> QuadraticTerm:
    """c, and the slope that a, b and g ask for."""
    stiffness = logistic(output[STIFFNESS])
    stiffness += MIN_STIFFNESS
    stiffness[0, -1] = stiffness[1, :, -1] = 0
    slope, flattening = expanded(output[TILT], view.unit), forward_steps(view.state.terrain)
    flattening *= logistic(output[KEEP], -2)  # 1 − a. In place, since each of these is two whole layers.
    slope -= flattening
    slope += np.multiply(follow_share(output[follow]), view.lift_steps, out=flattening)
    return QuadraticTerm(stiffness, slope)


def follow_share(values: Grid) -> Grid:
    """b: the share of the surface's own relief that is the terrain's too, as under an even canopy."""
    return logistic(values, 2, FOLLOW_AT_ZERO)


def positive(values: Grid, at_zero: float) -> Grid:
    """Exponential, but levelling off at `MAX_WEIGHT`."""
    return MAX_WEIGHT * logistic(values, 2, np.log(at_zero / MAX_WEIGHT))
