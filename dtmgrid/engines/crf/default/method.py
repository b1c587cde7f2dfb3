"""The entry point for models of format 3, such as the shipped one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.coarse import TOO_COARSE, as_it_is
from dtmgrid.engines.crf.default import schedule
from dtmgrid.engines.crf.default.em import Outcome, Round, iterate
from dtmgrid.engines.crf.default.estimate import as_estimate
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.model import Networks
from dtmgrid.kernels.filters.pyramid import smooth
from dtmgrid.kernels.jit.compiled import Grid

GUIDE_LAYERS = len(State._fields) + 1

_NOISE = (0.5, 1.5)
"""Metres by which the terrain may miss measured ground: the least, as in lidar, and the most, as in stereo."""
_NOISE_PER_BOUND = 3

_WORKING_POWER, _OVERVIEW_POWER, _MOVED_POWER = np.float32(0.32), np.float32(0.5), np.float32(0.32)
"""Exponents in the bound, from a quantile regression on held-out places."""
_MOVED_SIGMA, _LEAST_MOVED = 6, np.float32(0.005)  # Overview cells, and metres.


@dataclass(frozen=True)
class Default:
    networks: Networks
    bias: float = 0
    rounds: int | None = None

    def halo(self, cell: float) -> int:
        return schedule.working_halo(schedule.working_rounds(cell))

    def survey(self, overview: Scene) -> Grid:
        """The last state, and how far the terrain was still moving."""
        overview = _on_low_heights(overview)
        run_round = partial(Round.run, self.networks.overview, "overview", self.bias)
        rounds = 1 + (self.rounds or schedule.overview_rounds(overview))
        outcome = iterate(run_round, overview, State.first(overview), rounds)
        return np.stack([*outcome.state, smooth(outcome.moved, _MOVED_SIGMA)])

    def run(self, scene: Scene) -> Estimate:
        return as_it_is(scene) if scene.cell >= TOO_COARSE else self.finish(self.iterate(scene), scene)

    def iterate(self, scene: Scene) -> Outcome:
        assert scene.guide is not None
        run_round = partial(Round.run, self.networks.for_working(scene), "working", self.bias)
        return iterate(run_round, scene, schedule.from_guide(scene.guide), schedule.working_rounds(scene.cell))

    def finish(self, outcome: Outcome, scene: Scene, *, relabel: bool = True) -> Estimate:
        noise = (_NOISE_PER_BOUND * np.exp(outcome.state.log_bound)).clip(*_NOISE)
        return as_estimate(outcome, self._bound(outcome, scene), noise, relabel=relabel)

    def _bound(self, outcome: Outcome, scene: Scene) -> Grid:
        """Both grids' bounds blended, and widened where the overview's terrain was still moving."""
        assert scene.guide is not None
        *overview, moved = scene.guide[:GUIDE_LAYERS]
        log_bound = _WORKING_POWER * outcome.state.log_bound + _OVERVIEW_POWER * State(*overview).log_bound
        log_bound += _MOVED_POWER * np.log(moved + _LEAST_MOVED)
        return np.asarray(np.exp(log_bound) * outcome.view.unit * np.float32(self.networks.bound_scale))


def _on_low_heights(overview: Scene) -> Scene:
    """An overview that was made for another engine has a stereo block's lower quartile in place of its lowest."""
    assert overview.spread is not None
    lowering = np.minimum(overview.spread[0], 0)
    return replace(overview, height=overview.height + lowering, spread=overview.spread - lowering)
