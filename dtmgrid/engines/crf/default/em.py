"""Rounds of EM. A network's E-step judges every cell against the terrain so far, and the M-step moves the terrain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from dtmgrid.engines.base import Scene, changed_share
from dtmgrid.engines.crf.default.inputs import network_output, sees_masks
from dtmgrid.engines.crf.default.m_step import COVER, LOG_BOUND, MStep, log_odds_of
from dtmgrid.engines.crf.default.paving import with_paving
from dtmgrid.engines.crf.default.state import Level, State, View
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.jit.compiled import Grid


class Flip(NamedTuple):
    """Each is its own inverse."""

    transposed: bool = False
    reversed: bool = False

    def grid(self, layers: np.ndarray) -> np.ndarray:
        layers = layers[..., ::-1, ::-1] if self.reversed else layers
        return np.ascontiguousarray(layers.swapaxes(-1, -2) if self.transposed else layers)

    def state(self, state: State) -> State:
        return State(*map(self.grid, state))

    def scene(self, scene: Scene) -> Scene:
        arrays: dict[str, Any] = {name: self.grid(layers) for name, layers in scene.arrays().items()}
        if "offset" in arrays:
            offset = arrays["offset"][::-1] if self.transposed else arrays["offset"]
            arrays["offset"] = -offset if self.reversed else offset
        return replace(scene, **arrays)


IDENTITY, TRANSPOSED, REVERSED, BOTH = Flip(), Flip(True, False), Flip(False, True), Flip(True, True)


def flips_for(rounds: int) -> list[Flip]:
    """The last round sees the scene as it is. Two reverse nothing, which keeps the pyramids of chunks lined up."""
    return [*islice(cycle([TRANSPOSED, REVERSED, BOTH]), rounds - 1), IDENTITY]


_TOLERANCE = 0.005  # Height units. Looser solves sooner, and lets chunks differ by more.


@dataclass(frozen=True)
class Round:
    view: View
    output: Grid
    """The network's, a layer for each channel."""
    log_odds: Grid
    step: MStep
    change: Grid
    """Of the terrain."""

    @classmethod
    def run(cls, network: UNet, level: Level, bias: float, scene: Scene, state: State) -> "Round":
        view = View.of(scene, state, level, sees_masks=sees_masks(network, level))
        return cls.of(view, network_output(view, network), bias)

    @classmethod
    def of(cls, view: View, output: Grid, bias: float = 0) -> "Round":
        """The output may be padded."""
        output = output[:, : len(view.residual), : view.residual.shape[1]]
        log_odds = log_odds_of(view, output, bias)
        return cls.solved(view, output, log_odds, MStep.of(view, output, log_odds))

    @classmethod
    def solved(cls, view: View, output: Grid, log_odds: Grid, step: MStep) -> "Round":
        return cls(view, output, log_odds, step, step.change(_TOLERANCE * float(view.unit)))

    @property
    def state(self) -> State:
        cover = self.output[COVER].copy()  # A view would keep the whole output.
        terrain, log_odds = self.view.state.terrain + self.change, self.log_odds * self.view.measured
        return State(terrain, log_odds, self.output[LOG_BOUND].clip(-6, 5), cover)


RunRound = Callable[[Scene, State], Round]


@dataclass(frozen=True)
class Outcome:
    """Of several rounds."""

    view: View
    """The last round's."""
    state: State
    changes: tuple[float, ...]
    """The share of labels that each round changed. The first starts from all ground."""
    moved: Grid | None
    """Metres by which the terrain moved, up or down, in an average round after the first."""


def iterate(run_round: RunRound, scene: Scene, state: State, rounds: int, *, warm: bool = False) -> Outcome:
    """The number of rounds is fixed, since a stopping rule would make each chunk depend on its own statistics.

    A `warm` state comes from earlier rounds, and is good enough to show the last round its paving.
    """
    labels, changes = np.zeros_like(state.log_odds), []
    moved = np.zeros_like(labels)
    for number, flip in enumerate(flips_for(rounds)):
        last = None  # Thirty layers, freed before the next round makes its own.
        scene = with_paving(scene, state.terrain) if warm and number == rounds - 1 else scene
        last = run_round(flip.scene(scene), flip.state(state))
        state = flip.state(last.state)
        changes.append(changed_share(labels > 0, state.log_odds > 0, flip.grid(last.view.measured)))
        labels = state.log_odds
        moved += np.abs(flip.grid(last.change)) / np.float32(rounds - 1 + warm) if number or warm else 0
    assert last is not None
    return Outcome(last.view, state, tuple(changes), moved)
