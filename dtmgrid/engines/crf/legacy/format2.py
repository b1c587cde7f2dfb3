"""The entry point for models of format 2. Their networks were trained for these rounds, so the rounds must stay."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Estimate, Scene
from dtmgrid.engines.bridges import under_bridges
from dtmgrid.engines.crf.default import m_step, schedule
from dtmgrid.engines.crf.default.em import BOTH, Outcome, Round, iterate
from dtmgrid.engines.crf.default.inputs import network_output
from dtmgrid.engines.crf.default.m_step import MStep, QuadraticTerm
from dtmgrid.engines.crf.default.method import as_estimate
from dtmgrid.engines.crf.default.state import Level, State, View, expanded, height_unit
from dtmgrid.engines.crf.legacy.disputes import with_disputes_masked
from dtmgrid.engines.crf.model import Networks
from dtmgrid.engines.crf.network import UNet
from dtmgrid.engines.crf.odds import CERTAIN, constrain
from dtmgrid.engines.detail import blended
from dtmgrid.engines.levels import halved
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.morphology import closing
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid

_FOLLOW = slice(13, 15)  # One channel for each direction.
_NOISE = {"lidar": np.float32(0.5), "stereo": np.float32(1.5)}  # Metres by which the terrain may miss ground.
_PER_UNSETTLED = np.float32(3)  # Of bound, for each metre by which the overview's terrain was still moving.
_COARSEST_WIDE_START = 1.25  # Metres of working cell. Beyond it, rough land passes for woods in the wide round.
_STEEP, _SLOPE_PASSES = np.float32(0.3), 16  # The slope at which the wide round counts for half, and its blur.
_BANK = (3, 3)  # Cells over which an opened channel fades into the terrain beside it.
_DECK = np.float32(0.51)  # The probability of an object, for a deck that the networks took for ground.
_STEREO_PASSES = 6
_STEREO_PIT, _STEREO_DIP = 2, np.float32(1.5)  # A hole of this radius in cells, and deeper in metres, is a blunder.


@dataclass(frozen=True)
class Format2:
    networks: Networks
    bias: float = 0
    rounds: int | None = None

    def halo(self, cell: float) -> int:
        return schedule.working_halo(schedule.working_rounds(cell))

    def survey(self, overview: Scene) -> Grid:
        network, start = self.networks.overview, State.first(overview)
        rounds = 1 + (self.rounds or (4 if overview.from_points else 2))
        if overview.source == "lidar" and overview.cell / OVERVIEW_FACTOR <= _COARSEST_WIDE_START:
            start = _after_wide_round(network, overview, start)
            rounds -= 1
        outcome = self._iterate(network, "overview", overview, start, rounds)
        assert outcome.moved is not None
        return np.stack([*outcome.state, blur(outcome.moved)])

    def run(self, scene: Scene) -> Estimate:
        assert scene.guide is not None
        start, rounds = State(*scene.guide[:-1]), schedule.working_rounds(scene.cell)
        network = self.networks.cloud if scene.from_points else self.networks.raster
        outcome = self._iterate(network, "working", scene, start, rounds)
        if scene.source == "stereo":  # These networks never saw a matcher's noise, and keep it.
            change = outcome.state.terrain - start.terrain
            change = blur(np.maximum(change, closing(change, _STEREO_PIT) - _STEREO_DIP), _STEREO_PASSES)
            outcome = replace(outcome, state=outcome.state._replace(terrain=start.terrain + change))
        bound = np.exp(outcome.state.log_bound) * outcome.view.unit + _PER_UNSETTLED * scene.guide[-1]
        bound *= np.float32(self.networks.bound_scale)
        estimate = replace(as_estimate(outcome, _NOISE[scene.source]), uncertainty=bound)
        # On a matcher's noise, the search for bridges would draw corrugations under roofs.
        return _with_open_channels(estimate, scene) if scene.source == "lidar" else estimate

    def _iterate(self, network: UNet, level: Level, scene: Scene, start: State, rounds: int) -> Outcome:
        """The labels that a bias changes become masks, and the rounds run again."""
        run_round = partial(_run_round, network, level)
        outcome = iterate(run_round, scene, start, rounds)
        if not self.bias:
            return outcome
        log_odds = constrain(outcome.state.log_odds + np.float32(self.bias), scene)
        again = iterate(run_round, with_disputes_masked(scene, outcome.state.log_odds, log_odds), start, rounds)
        return replace(again, state=again.state._replace(log_odds=log_odds), changes=outcome.changes)


def _with_open_channels(estimate: Estimate, scene: Scene) -> Estimate:
    """These networks leave half a dam under a bridge."""
    if (channels := under_bridges(scene, estimate.ground, estimate.terrain)) is None:
        return estimate
    assert estimate.probability is not None
    deck = estimate.ground & (estimate.terrain - channels > _NOISE["lidar"])
    if scene.known_ground is not None:
        deck &= ~scene.known_ground
    ground = estimate.ground & ~deck
    terrain = np.where(ground, estimate.terrain, blended(channels, estimate.terrain, _BANK))
    return replace(estimate, ground=ground, terrain=terrain, probability=np.where(deck, _DECK, estimate.probability))


def _run_round(network: UNet, level: Level, scene: Scene, state: State) -> Round:
    """One data term serves ground and objects alike."""
    view = View.of(scene, state, level, sees_masks=False)
    output = network_output(view, network)[:, : len(view.residual), : view.residual.shape[1]]
    weight = m_step.positive(output[m_step.WEIGHT], 0.5) * view.measured
    data = m_step.with_known_ground(
        QuadraticTerm(weight, view.residual - expanded(output[m_step.HEIGHT], view.unit)), view
    )
    nothing = QuadraticTerm(np.zeros_like(weight), view.residual)
    step = MStep(data, nothing, m_step.hold_of(view, output), m_step.edges_of(view, output, _FOLLOW))
    return Round.solved(view, output, (m_step.ODDS_GAIN * output[m_step.LOG_ODDS]).clip(-CERTAIN, CERTAIN), step)


def _after_wide_round(network: UNet, overview: Scene, first: State) -> State:
    """The round is shown cells twice as wide as if they were an overview. It cuts into hills, so counts less there."""
    wider = BOTH.scene(halved(overview))
    found = BOTH.state(_run_round(network, "overview", wider, State.first(wider)).state)
    slope = blur(magnitude(*gradient(found.terrain)), _SLOPE_PASSES) / np.float32(wider.cell)
    trust, *layers = enlarge(np.stack([1 / (1 + (slope / _STEEP) ** 2), *found]), 2, 2, overview.height.shape)
    found = State(*layers)
    blend = State(*(old + trust * (new - old) for old, new in zip(first, found, strict=True)))
    return blend._replace(log_bound=found.log_bound + np.log(height_unit(2)))
