"""One network in training."""

import logging
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.inputs import network_inputs
from dtmgrid.engines.crf.default.state import Level, State, View
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.backward import through_network
from dtmgrid.learn.networks.forward import forward
from dtmgrid.learn.networks.losses import LossWeights, loss_gradient
from dtmgrid.learn.networks.optimizer import Soap

log = logging.getLogger("dtmgrid.learn")

_WARM_UP = 30  # Steps.
_CLIP = 2  # A round's gradient is clipped to this many times the usual norm.
_LAST_RATE = 0.03  # The share of the learning rate that is left at the end.
_AVERAGED = 0.4  # The result is the mean of the weights over this last share of the schedule.


class Schedule(NamedTuple):
    scenes: int
    rate: float
    seed: int = 0
    batch: int = 4
    """Scenes for each step. More gives steadier steps, and fewer."""
    working_every: int = 1
    """The working grid's network for rasters learns from one in this many. It is small, and needs fewer."""


class Learner:
    def __init__(self, name: str, start: UNet, schedule: Schedule) -> None:
        self._name, self._schedule, self._network = name, schedule, start.with_weights(start.weights())
        self._optimizers = [Soap(weights.shape) for weights in start.weights()]
        self._gradient = np.zeros(sum(weights.size for weights in start.weights()), np.float32)
        self._average, self._averaged = np.zeros_like(self._gradient), 0
        self._scenes, self._usual_norm, self._rmse, self._errors = 0, 0.0, 0.0, list[float]()

    def train_round(self, example: Example, state: State, level: Level, weights: LossWeights) -> State:
        """Adds to the gradient. Each round is scored by itself: no gradient flows to the one before."""
        view = View.of(example.scene, state, level)
        output, tape = forward(self._network, network_inputs(view, self._network))
        done = Round.of(view, output)
        of_output, self._rmse = loss_gradient(done, example, weights)
        gradient = np.concatenate(through_network(self._network, tape, of_output), axis=None)
        self._add(gradient, weights.of_scene(self._rmse))
        return done.state

    def end_scene(self, number: int) -> None:
        """`number` is the scene's place in the schedule."""
        self._errors.append(self._rmse)
        self._scenes += 1
        if self._scenes % self._schedule.batch == 0:
            self._step(number / self._schedule.scenes)

    def report(self) -> None:
        """Log the geometric mean of the RMSEs of the scenes since the last report."""
        if self._errors:
            usual, self._errors = np.exp(np.log(np.add(self._errors, 0.01)).mean()), []
            log.info("After %d scenes, the %s network is %.3f m off", self._scenes, self._name, usual)

    def finished(self) -> UNet:
        """Half precision is ample, and halves the file."""
        arrays = self._split(self._average) if self._averaged else self._network.weights()
        return self._network.with_weights([weights.astype(np.float16) for weights in arrays])

    def _add(self, gradient: Grid, weight: float) -> None:
        norm = float(np.linalg.norm(gradient))
        if 0 < norm < np.inf:
            usual = self._usual_norm or norm
            kept = min(norm, _CLIP * usual)
            self._usual_norm = 0.98 * usual + 0.02 * kept
            gradient *= np.float32(weight * kept / norm)
            self._gradient += gradient

    def _step(self, progress: float) -> None:
        share = min(self._scenes / self._schedule.batch / _WARM_UP, 1, _LAST_RATE + 1.15 * (1 - progress))
        arrays = self._network.weights()
        for optimizer, weights, gradient in zip(self._optimizers, arrays, self._split(self._gradient), strict=True):
            optimizer.step(weights, gradient, self._schedule.rate * share)
        self._gradient[:] = 0
        if progress > 1 - _AVERAGED:
            self._averaged += 1
            self._average += (np.concatenate(arrays, axis=None) - self._average) / np.float32(self._averaged)

    def _split(self, flat: Grid) -> list[Grid]:
        arrays = self._network.weights()
        parts = np.split(flat, np.cumsum([weights.size for weights in arrays[:-1]]))
        return [part.reshape(weights.shape) for part, weights in zip(parts, arrays, strict=True)]
