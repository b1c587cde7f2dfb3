"""The default preset's entry point: the pyramid, from the widest cells to the input's own."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.coarse import TOO_COARSE, as_it_is
from dtmgrid.engines.crf.default import schedule
from dtmgrid.engines.crf.default.em import BOTH, Outcome, Round, RunRound, iterate
from dtmgrid.engines.crf.default.last_step import last_step
from dtmgrid.engines.crf.default.state import Level, State, View
from dtmgrid.engines.crf.model import Networks, shipped_model
from dtmgrid.engines.crf.odds import CERTAIN, constrain
from dtmgrid.engines.levels import halved, to_working
from dtmgrid.kernels.filters import pyramid
from dtmgrid.kernels.filters.morphology import closing, dilate, erode
from dtmgrid.kernels.filters.neighbours import magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.network.logistic import logistic

_SLACK = np.float32(0.5)
"""Cells by which a height may be misplaced sideways. Less loses the ground on cliffs."""

_RELABELLED = np.float32(0.05)
"""Log-odds of a relabelled cell: just over p = 0.5."""

_LEVEL_MISS = np.float32(0.03)
"""Metres. Within it, an exactly level surface such as flattened water stays level. More terraces rounded heights."""

_RASTER_PIT, _CLOUD_PIT = 3, 8
"""The radius in working cells of holes that the terrain may pass over. A cloud's blunders cluster."""


def as_estimate(outcome: Outcome, noise: Grid | np.float32, *, relabel: bool = True, hold: bool = True) -> Estimate:
    """A cell that the terrain misses by more than `noise` metres is not ground.

    With `relabel`, its probability is raised past a half. With `hold`, the terrain is held to the surface, which only
    the working grid's cells are wide enough for.
    """
    view, state = outcome.view, outcome.state
    scene, terrain, is_void = view.scene, state.terrain, np.isnan(view.scene.height)
    lift = (view.residual - (terrain - view.state.terrain)) * view.measured
    reach = noise * view.unit + _SLACK * magnitude(*view.slope)
    too_far = constrain(CERTAIN * (np.abs(lift) / reach - 1).clip(-1, 1), scene)
    log_odds = constrain(state.log_odds.copy(), scene)
    ground = (log_odds < 0) & (too_far < 0) & ~is_void
    if hold:
        terrain = _held(terrain, view, lift, ground, reach if scene.from_points else noise)
    if scene.known_object is not None:  # The fill reaches further for ground than the survey does.
        terrain = np.where(scene.known_object & ~(view.measured & ground.any()), np.float32(np.nan), terrain)
    chance = logistic(np.maximum(log_odds, too_far.clip(-CERTAIN, _RELABELLED)) if relabel else log_odds)
    chance[is_void] = np.nan
    return Estimate(ground, terrain, chance, outcome.changes)


def _held(terrain: Grid, view: View, lift: Grid, ground: Mask, allowed: Grid | np.float32) -> Grid:
    """Down to the surface, except over pits, and through the cells that are ground."""
    height, from_points = view.scene.height, view.scene.from_points
    lowering = (closing(lift, _CLOUD_PIT if from_points else _RASTER_PIT) + allowed).clip(-np.inf, 0)
    terrain = terrain + lowering + ground * (lift - np.minimum(np.maximum(lift, -allowed), allowed) - lowering)
    if from_points:
        return terrain
    highest = dilate(height, _RASTER_PIT)  # No noise explains a terrain above every height nearby, however slightly.
    is_level = (erode(height, _RASTER_PIT) == highest) & (highest - terrain < _LEVEL_MISS)
    return np.where(is_level, highest, np.fmin(terrain, highest))


GUIDE_LAYERS = len(State._fields) + 1

_NOISE = (0.5, 1.5)
"""Metres by which the terrain may miss measured ground: the least, as in lidar, and the most, as in stereo."""
_NOISE_PER_BOUND = 3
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
        rounds = self.rounds or schedule.overview_rounds(overview)
        if self.networks.is_pyramid and schedule.starts_wide(overview):
            outcome = iterate(self._round("middle", "overview"), overview, self._widely(overview), rounds, warm=True)
        else:
            outcome = iterate(self._round("overview", "overview"), overview, State.first(overview), 1 + rounds)
        assert outcome.moved is not None
        return np.stack([*outcome.state, pyramid.smooth(outcome.moved, _MOVED_SIGMA)])

    def run(self, scene: Scene) -> Estimate:
        return as_it_is(scene) if scene.cell >= TOO_COARSE else self.finish(self.iterate(scene), scene)

    def iterate(self, scene: Scene) -> Outcome:
        assert scene.guide is not None
        state, run_round = schedule.from_guide(scene.guide), self._round("cloud" if scene.from_points else "raster")
        if not (self.networks.is_pyramid and schedule.ends_in_last_step(scene)):
            return iterate(run_round, scene, state, schedule.working_rounds(scene.cell))
        joined = to_working(replace(scene, guide=None), 2, 2, 2 * scene.cell, any_source=True)
        outcome = iterate(run_round, joined, State(*map(pyramid.halved, state)), 1)
        state = schedule.finer(outcome.state, 2, scene.height.shape, keep_means=True)
        return replace(self._last_step(scene, state), changes=outcome.changes)

    def finish(self, outcome: Outcome, scene: Scene, *, relabel: bool = True) -> Estimate:
        terms = zip(self.networks.bound_powers, bound_terms(outcome, scene), strict=True)
        bound = np.exp(sum(np.float32(power) * term for power, term in terms)) * np.float32(self.networks.bound_scale)
        return replace(_as_estimate(outcome, relabel=relabel), uncertainty=bound * outcome.view.unit)

    def refine(self, scene: Scene) -> Estimate:
        """Joined cells get a round, and the input's own the last step."""
        assert scene.guide is not None
        state = State(*scene.guide)
        if scene.subcell is None:
            return _as_estimate(self._last_step(scene, state), hold=False)
        return _as_estimate(iterate(self._round("fine"), scene, state, 1), hold=False)

    def _widely(self, overview: Scene) -> State:
        """The overview's first state, from rounds on cells twice as wide."""
        wider, leaning = BOTH.scene(halved(overview)), replace(self, bias=self.bias + schedule.WIDE_BIAS)
        wide = iterate(leaning._round("wide", "wide"), wider, State.first(wider), schedule.WIDE_ROUNDS)
        return schedule.finer(BOTH.state(wide.state), 2, overview.height.shape)

    def _last_step(self, scene: Scene, state: State) -> Outcome:
        """A model without one borrows the shipped one, below the working grid."""
        networks = self.networks if self.networks.is_pyramid else shipped_model().networks
        assert networks is not None
        return last_step(networks.named("fine_last" if schedule.is_fine(scene) else "last"), self.bias, scene, state)

    def _round(self, network: str, level: Level = "working") -> RunRound:
        return partial(Round.run, self.networks.named(network), level, self.bias)


def bound_terms(outcome: Outcome, scene: Scene) -> tuple[Grid, Grid, Grid]:
    """Logarithms: of the finest network's bound, of the overview's, and of how far its terrain was still moving."""
    assert scene.guide is not None
    *overview, moved = scene.guide[:GUIDE_LAYERS]
    return outcome.state.log_bound, State(*overview).log_bound, np.log(moved + _LEAST_MOVED)


def _as_estimate(outcome: Outcome, *, relabel: bool = True, hold: bool = True) -> Estimate:
    noise = (_NOISE_PER_BOUND * np.exp(outcome.state.log_bound)).clip(*_NOISE)
    return replace(as_estimate(outcome, noise, relabel=relabel, hold=hold), guide=outcome.state[1:])


def _on_low_heights(overview: Scene) -> Scene:
    """An overview that was made for another engine has a stereo block's lower quartile in place of its lowest."""
    assert overview.spread is not None
    if not (overview.spread[0] < 0).any():
        return overview
    lowering = np.minimum(overview.spread[0], 0)
    return replace(overview, height=overview.height + lowering, spread=overview.spread - lowering)
