"""The last step of the pyramid: which of the surface's detail, finer than the last round saw, belongs to the terrain.

With r the height above the coarser terrain and p the probability of an object, the terrain gains

    k r + (1 − k) G(w r) / (G(w) + ε),    k = (1 − p) κ,    w = (1 − p) ω,

where G is a short blur, and the network gives p, κ and ω. So clean ground is kept cell for cell, noisy ground is
averaged, and under objects the coarser terrain stays. Nothing is solved.
"""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.default.em import Outcome
from dtmgrid.engines.crf.default.inputs import network_output
from dtmgrid.engines.crf.default.m_step import LOG_BOUND, log_odds_of
from dtmgrid.engines.crf.default.state import State, View
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.network.logistic import logistic

KEEP, WEIGHT = 2, 3
"""The channels of κ and ω. The first two are a round's."""
GAIN = 3
PASSES, FADE = 2, np.float32(0.05)  # G, and ε.


def last_step(network: UNet, bias: float, scene: Scene, state: State) -> Outcome:
    view = View.of(scene, state, "last")
    output = _on_cells(network_output(view, network), view.residual.shape)
    log_odds = log_odds_of(view, output, bias)
    ground = logistic(log_odds, -1) * view.measured
    keep, weight = (ground * logistic(output[channel], GAIN) for channel in (KEEP, WEIGHT))
    if scene.known_ground is not None:
        keep[scene.known_ground & view.measured] = 1
    averaged = blur(weight * view.residual, PASSES) / (blur(weight, PASSES) + FADE)
    terrain = state.terrain + averaged + keep * (view.residual - averaged)
    return Outcome(view, State(terrain, log_odds * view.measured, output[LOG_BOUND].clip(-6, 5), state.cover), (), None)


def _on_cells(output: Grid, shape: tuple[int, ...]) -> Grid:
    """The network runs on blocks of 2 × 2 cells, which is four times as fast, and has each channel for each cell."""
    cells = np.empty((len(output) // 4, *shape), np.float32)
    for corner in range(4):
        part = cells[:, corner // 2 :: 2, corner % 2 :: 2]
        part[:] = output[corner::4, : part.shape[1], : part.shape[2]]
    return cells
