"""The default preset's EM. A network's E-step judges every cell against the terrain so far, and the M-step moves it."""

from dataclasses import dataclass, replace

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.default.flips import sides_for
from dtmgrid.engines.crf.default.inputs import network_inputs
from dtmgrid.engines.crf.default.m_step import COVER, LOG_BOUND, LOG_ODDS, OUTPUTS, MStep
from dtmgrid.engines.crf.default.state import State, View
from dtmgrid.engines.crf.network import UNet
from dtmgrid.engines.crf.odds import CERTAIN, changed_share, constrain
from dtmgrid.kernels.filters.morphology import closing
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid

ODDS_GAIN = np.float32(3)
"""Log-odds for each unit of a network's answer."""

_TOLERANCE = 0.005  # Height units. Looser solves sooner, and lets chunks differ by more.
_SMOOTHING = 6  # Passes, for stereo. More leaves less noise on level land, and rounds off more of a cliff.
_MISMATCH, _DEEPEST_DIP = 2, np.float32(1.5)
"""In stereo, a hole of this radius in cells and over this depth in metres is a blunder. Wider also fills shafts."""


@dataclass(frozen=True)
class Round:
    answer: Grid
    """The network's, a layer for each channel."""
    step: MStep
    change: Grid
    """Of the terrain."""

    @classmethod
    def of(cls, view: View, answer: Grid) -> "Round":
        """The answer may be padded."""
        rows, cols = view.residual.shape
        answer = answer[:OUTPUTS, :rows, :cols]
        step = MStep.of(view, answer)
        return cls(answer, step, step.change(_TOLERANCE * float(view.unit)))

    @classmethod
    def run(cls, network: UNet, scene: Scene, state: State) -> "Round":
        view = View.of(scene, state)
        return cls.of(view, network.answer(network_inputs(view, network.smallest_side)))

    @property
    def state(self) -> State:
        view = self.step.view
        log_odds = (ODDS_GAIN * self.answer[LOG_ODDS]).clip(-CERTAIN, CERTAIN) * view.measured
        cover = self.answer[COVER].copy()  # A view would keep the whole answer.
        return State(view.state.terrain + self.change, log_odds, self.answer[LOG_BOUND].clip(-6, 5), cover)


@dataclass(frozen=True)
class Outcome:
    """Of several rounds."""

    last: Round
    state: State
    changes: tuple[float, ...]
    """The share of labels that each round changed. The first starts from all ground."""
    moved: Grid
    """Metres by which the terrain moved, up or down, in an average round after the first."""


def iterate(network: UNet, scene: Scene, state: State, rounds: int) -> Outcome:
    """The number of rounds is fixed, since a stopping rule would make each chunk depend on its own statistics."""
    labels, changes = np.zeros_like(state.log_odds), []
    moved = np.zeros_like(labels)
    for number, side in enumerate(sides_for(rounds)):
        last = None  # Thirty layers, freed before the next round makes its own.
        last = Round.run(network, side.scene(scene), side.state(state))
        state = side.state(last.state)
        changes.append(changed_share(labels, state.log_odds, side.grid(last.step.view.measured)))
        labels = state.log_odds
        moved += np.abs(side.grid(last.change)) / np.float32(rounds - 1) if number else 0
    assert last is not None
    return Outcome(last, state, tuple(changes), moved)


def smoothed(outcome: Outcome, start: State) -> Outcome:
    """Without stereo's noise and pits. Only the change from the overview's terrain is smoothed, so hilltops stay."""
    state, last = outcome.state, outcome.last
    change = state.terrain - start.terrain
    change = np.maximum(change, closing(change, _MISMATCH) - _DEEPEST_DIP)
    terrain = start.terrain + blur(change, _SMOOTHING)
    last = replace(last, change=last.change + (terrain - state.terrain))
    return replace(outcome, last=last, state=state._replace(terrain=terrain))


def overruled(network: UNet, scene: Scene, start: State, outcome: Outcome, log_odds: Grid, margin: float) -> Outcome:
    """With other labels than the network's. Where they differ they act as masks, and the rounds are run again."""
    log_odds = constrain(log_odds, scene)
    again = iterate(network, _masked(scene, outcome.state.log_odds, log_odds, margin), start, len(outcome.changes))
    return replace(again, state=again.state._replace(log_odds=log_odds), changes=outcome.changes)


def _masked(scene: Scene, own: Grid, other: Grid, margin: float) -> Scene:
    """With the other labels as masks, where they differ from the network's own.

    Ground counts only if its log-odds are `margin` under zero: one false cell on a roof lifts all of it.
    """
    disputed = ((other > 0) != (own > 0)) & ~np.isnan(scene.height)
    ground, objects = (
        disputed & side if known is None else disputed & side | known
        for side, known in ((other <= -margin, scene.known_ground), (other > 0, scene.known_object))
    )
    return replace(scene, known_ground=ground, known_object=objects)
