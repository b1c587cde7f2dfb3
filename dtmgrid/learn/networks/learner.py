"""One network in training."""

import logging
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.inputs import network_inputs
from dtmgrid.engines.crf.default.state import State, View
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.backward import through_network
from dtmgrid.learn.networks.forward import forward
from dtmgrid.learn.networks.losses import LossWeights, loss_gradient
from dtmgrid.learn.networks.optimizer import Soap

log = logging.getLogger("dtmgrid.learn")

_SCENES_PER_STEP = 4  # More gives steadier steps, and fewer.
_SCENES_PER_REPORT = 2000
_WARM_UP = 120  # Scenes.
_OUTLIER = 2  # A round's gradient is cut to this many times the usual length.


class Schedule(NamedTuple):
    scenes: int
    rate: float
    seed: int = 0


class Task(NamedTuple):
    """So many rounds of EM from this state."""

    example: Example
    state: State
    rounds: int
    weights: LossWeights
    number: int
    """Its scene's place in the schedule."""


class Learner:
    def __init__(self, name: str, start: UNet, schedule: Schedule) -> None:
        self._name, self._schedule, self._network = name, schedule, start.with_weights(start.weights())
        self._optimizers = [Soap(weights.shape) for weights in start.weights()]
        self._gradient = np.zeros(sum(weights.size for weights in start.weights()), np.float32)
        self.scenes, self._usual_length, self._errors = 0, 0.0, list[float]()

    def study(self, task: Task) -> State:
        """Returns the last round's state. Each round is scored by itself: no gradient flows to the one before."""
        state = task.state
        for _ in range(task.rounds):
            view = View.of(task.example.scene, state)
            answer, tape = forward(self._network, network_inputs(view, self._network.smallest_side))
            done = Round.of(view, answer)
            of_answer, rmse = loss_gradient(done, task.example, task.weights)
            self._add(np.concatenate(through_network(self._network, tape, of_answer), axis=None))
            state = done.state
        self._errors.append(rmse)
        self.scenes += 1
        if self.scenes % _SCENES_PER_STEP == 0:
            self._step(task.number / self._schedule.scenes)
        return state

    def report(self) -> None:
        """Now and then, log the geometric mean of the scenes' RMSEs."""
        if len(self._errors) >= _SCENES_PER_REPORT:
            usual, self._errors = np.exp(np.log(np.add(self._errors, 0.01)).mean()), []
            log.info("After %d scenes, the %s network is %.3f m off", self.scenes, self._name, usual)

    def finished(self) -> UNet:
        """Half precision is ample, and halves the file."""
        return self._network.with_weights([weights.astype(np.float16) for weights in self._network.weights()])

    def _add(self, gradient: Grid) -> None:
        length = float(np.linalg.norm(gradient))
        if 0 < length < np.inf:
            usual = self._usual_length or length
            kept = min(length, _OUTLIER * usual)
            self._usual_length = 0.98 * usual + 0.02 * kept
            gradient *= np.float32(kept / length)
            self._gradient += gradient

    def _step(self, progress: float) -> None:
        share = min(self.scenes / _WARM_UP, 1, 1.2 * (1 - progress))
        arrays = self._network.weights()
        parts = np.split(self._gradient, np.cumsum([weights.size for weights in arrays[:-1]]))
        for optimizer, weights, gradient in zip(self._optimizers, arrays, parts, strict=True):
            optimizer.step(weights, gradient, self._schedule.rate * share)
        self._gradient[:] = 0
