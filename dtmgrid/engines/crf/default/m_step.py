"""The M-step: the terrain t that best agrees with what a network believes of each cell.

    minimise  Σ w (t − (z − h))²  +  Σ v (t − (t₀ + d))²  +  Σ c (∇t − (a ∇t₀ + b ∇(z − t₀) + g))²

z is the surface and t₀ the last round's terrain. With h, v, a, b and g at zero, this is Lu et al.'s equation 16.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtmgrid.engines.crf.default.scaling import expanded
from dtmgrid.engines.crf.default.state import View
from dtmgrid.kernels.filters.neighbours import forward_steps
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.network.logistic import logistic
from dtmgrid.kernels.solvers.multigrid import Network, bordered, solve

LOG_ODDS, LOG_BOUND, COVER, HEIGHT, WEIGHT, SHIFT, HOLD = range(7)
KEEP, STIFFNESS, TILT, FOLLOW = (slice(first, first + 2) for first in (7, 9, 11, 13))
OUTPUTS = 15
"""The channels of a network's answer."""

MOST_WEIGHT = np.float32(1000)  # Where an edge weighs up to 1. More fits ground closer, and solves slower.
LEAST_STIFFNESS = np.float32(0.02)  # Less allows sharper breaks, and solves slower.
LEAST_HOLD = {True: np.float32(1e-5), False: np.float32(0.02)}
"""On the overview, and on the working grid, where a cell's influence must fade within the halo."""
_KNOWN = np.float32(1e5)  # The weight of masked ground: enough to outweigh any neighbours.
_FOLLOW_AT_ZERO = -2  # As log-odds.


@dataclass(frozen=True)
class MStep:
    """The terms of the sum, in metres. Those of edges have two layers: down, and right."""

    view: View
    height: Grid
    """h: how far the surface stands above the terrain."""
    weight: Grid
    """w: how well that is known."""
    shift: Grid
    """d: how far the terrain is to move."""
    hold: Grid
    """v: how well that is known."""
    keep: Grid
    """a: the share of the terrain's present slope that is real."""
    stiffness: Grid
    """c: low along a break of slope, so that a channel runs on under a bridge."""
    tilt: Grid
    """g: the slope to add."""
    follow: Grid
    """b: the share of the surface's own relief that is the terrain's too, as under an even canopy."""

    @classmethod
    def of(cls, view: View, answer: Grid) -> "MStep":
        height, shift, tilt = (expanded(answer[channels]) * view.unit for channels in (HEIGHT, SHIFT, TILT))
        weight = _positive(answer[WEIGHT], 0.5) * view.measured
        if (known := view.scene.known_ground) is not None:
            height[known], weight[known & view.measured] = 0, _KNOWN
        stiffness = logistic(answer[STIFFNESS]) + LEAST_STIFFNESS
        stiffness[0, -1] = stiffness[1, :, -1] = 0
        hold = _positive(answer[HOLD], 0.05) + LEAST_HOLD[view.is_overview]
        keep, follow = logistic(answer[KEEP], 2), logistic(answer[FOLLOW], 2, _FOLLOW_AT_ZERO)
        return cls(view, height, weight, shift, hold, keep, stiffness, tilt, follow)

    @cached_property
    def steps(self) -> Grid:
        return forward_steps(self.view.state.terrain)

    @cached_property
    def wanted_steps(self) -> Grid:
        """Of the change to the terrain."""
        return self.tilt - (1 - self.keep) * self.steps + self.follow * self.view.lift_steps

    def change(self, tolerance: float) -> Grid:
        """t − t₀."""
        flow = self.stiffness * self.wanted_steps
        load = self.weight * (self.view.residual - self.height) + self.hold * self.shift - flow[0] - flow[1]
        load[1:] += flow[0, :-1]
        load[:, 1:] += flow[1, :, :-1]
        return self.solve(load, tolerance)

    def solve(self, load: Grid, tolerance: float, *, relative: bool = False) -> Grid:
        """The normal equations, for any right-hand side."""
        network = Network(*map(bordered, (self.stiffness[1], self.stiffness[0], self.weight + self.hold)))
        return solve(network, bordered(load), tolerance, relative=relative)[1 : len(load) + 1, 1 : load.shape[1] + 1]


def _positive(values: Grid, at_zero: float) -> Grid:
    """Exponential, but levelling off at `MOST_WEIGHT`."""
    return MOST_WEIGHT * logistic(values, 2, np.log(at_zero / MOST_WEIGHT))
