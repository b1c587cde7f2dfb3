"""Gradient descent on all networks at once. Lessons of one network and size wait for each other, to make a batch."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.optim.swa_utils import AveragedModel

from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.inputs import network_inputs
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.model import STAND_INS, Networks
from dtmgrid.engines.crf.network import UNet
from dtmgrid.errors import log
from dtmgrid.kernels.network.layers import INPUT_STEP
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.lessons import Course, Lesson, course
from dtmgrid.learn.networks.losses import Truths, losses
from dtmgrid.learn.networks.model import TorchUNet, Views, em_round, final_step
from dtmgrid.learn.simulator.world import Random

_BATCH, _PIECES = 8, 3
_LABELS = {"raster": 2.0, "cloud": 8.0, "last": 3.0, "fine": 2.0}
"""The weight of the logistic loss, where it isn't 1."""
_WARM_UP, _STEADY, _LAST_RATE = 20, 0.2, 0.1
"""The rate rises over so many steps, holds for that share of the scenes, and falls to this share of itself."""
_CLIP = 3  # A lesson's gradient is clipped to this many times the usual norm.
_MOST_EXTRA = 2.5  # A gross failure weighs up to this much. More lets truly ambiguous scenes steer the training.
_HAS_BFLOAT16 = bool(torch.cpu.get_capabilities().get("avx512_bf16"))  # Emulated, it is slower than float32.


class Schedule(NamedTuple):
    scenes: int
    rate: float
    seed: int = 0
    batches: int = 1
    """For each step. The overview's network has several lessons from each scene, and takes twice as many."""
    last_rate: float = 1
    """The last step's, as a multiple of `rate`."""
    averaged: float = 0.0
    """The result is the mean of the weights over this last share of the scenes, so that runs agree."""
    only: tuple[str, ...] = ()
    """If any are named, only these networks learn, from several pieces of each scene."""


class Learner:
    """One network in training."""

    def __init__(self, name: str, start: UNet, schedule: Schedule) -> None:
        self.name, self.network = name, TorchUNet(start)
        self.average = AveragedModel(self.network)
        self._averaged_from = 1 - schedule.averaged
        self._rate = schedule.rate * (schedule.last_rate if name == "last" else 1)
        self._learns = name in schedule.only or not schedule.only
        self._per_step = schedule.batches * (2 if STAND_INS.get(name, name) == "overview" else 1)
        matrices, biases = ([one for one in self.network.parameters() if one.ndim == ndim] for ndim in (2, 1))
        self.optimizers = (
            torch.optim.Muon(matrices, weight_decay=0.03, momentum=0.92, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(biases, weight_decay=0, fused=True),
        )
        self.parts: list[Any] = [self.network, self.average, *self.optimizers]
        self.batches, self.usual_norm, self.errors = 0, 0.0, list[float]()

    def learn(self, lessons: Sequence[Lesson], progress: float) -> list[State]:
        views = views_of(lessons)
        with torch.autocast("cpu", torch.bfloat16, _HAS_BFLOAT16), torch.set_grad_enabled(self._learns):
            output = self.network(inputs_of(lessons, self.network.design))
        cut = output.detach().requires_grad_(self._learns)
        answer = (final_step if lessons[0].view.level == "last" else em_round)(cut, views)
        if self._learns:
            truths = Truths(*_stacked((lesson.truths() for lesson in lessons), lessons[0].side, (-1,)))
            loss, rmse = losses(answer, views, truths, _LABELS.get(self.name, 1))
            gradient = torch.autograd.grad(loss.sum(), cut)[0].nan_to_num_(0, 0, 0)
            output.backward(gradient * self._weights(lessons, gradient, rmse)[:, None, None, None])
            self.batches += 1
            self.errors += rmse.tolist()
            if self.batches % self._per_step == 0:
                self._step(progress)
        arrays = (values.detach().numpy() for values in answer)
        return [next_state(lesson, *parts) for lesson, *parts in zip(lessons, *arrays, strict=True)]

    def _weights(self, lessons: Sequence[Lesson], gradient: torch.Tensor, rmse: torch.Tensor) -> torch.Tensor:
        """The loss alone gives a gross failure, such as a roof kept or a bare hill cut, less weight than a success."""
        norms = gradient.flatten(1).norm(dim=1) * lessons[0].side + 1e-12
        kept = norms.clamp(max=_CLIP * (self.usual_norm or float(norms.median())))
        self.usual_norm += (float(kept.mean()) - self.usual_norm) / min(self.batches + 1, 20)
        usual, given = torch.tensor([(lesson.usual_error(), lesson.example.weight) for lesson in lessons]).T
        return kept / norms * given * (rmse / usual).sqrt().clamp(1, _MOST_EXTRA)

    def _step(self, progress: float) -> None:
        share = min(self.batches / self._per_step / _WARM_UP, 1, _LAST_RATE + (1 - progress) / (1 - _STEADY))
        for optimizer in self.optimizers:
            optimizer.param_groups[0]["lr"] = self._rate * share
            optimizer.step()
            optimizer.zero_grad()
        if progress > self._averaged_from:
            self.average.update_parameters(self.network)

    def for_runtime(self) -> UNet:
        return cast(TorchUNet, self.average.module if self.average.n_averaged else self.network).for_runtime()


class Descent:
    """Trains copies of the networks. One that meets no scene of its kind stays as it was."""

    def __init__(self, start: Networks, schedule: Schedule) -> None:
        self._start, self.schedule, self.scenes_done = start, schedule, 0
        self._learners = {name: Learner(name, network, schedule) for name, network in start.by_name().items()}

    def advance(self, draw: Callable[[Random], Example], scenes: int) -> None:
        """By so many scenes, up to the schedule's end."""
        waiting = defaultdict[tuple[str, int], list[tuple[Course, Lesson]]](list)

        def teach(least: int) -> None:
            while key := next((key for key, queue in waiting.items() if len(queue) >= least), None):
                batch, waiting[key] = waiting[key][:_BATCH], waiting[key][_BATCH:]
                states = self._learners[key[0]].learn(
                    [one for _, one in batch], self.scenes_done / self.schedule.scenes
                )
                for (rest, _), state in zip(batch, states, strict=True):
                    enrol(rest, state)

        def enrol(rest: Course, state: Any) -> None:
            try:
                lesson = rest.send(state)
            except StopIteration:
                return
            name = lesson.network if lesson.network in self._learners else STAND_INS[lesson.network]
            waiting[name, lesson.side].append((rest, lesson))

        with threadpool_limits(1):  # The arrays are too small to share out, and results would vary with the threads.
            for _ in range(min(scenes, self.schedule.scenes - self.scenes_done)):
                rng = Random(self.schedule.seed, self.scenes_done, 7)
                enrol(course(draw(rng), rng, _PIECES if self.schedule.only else 1), None)
                self.scenes_done += 1
                teach(_BATCH)
            teach(1)
        for learner in self._learners.values():
            if learner.errors:
                usual, learner.errors = np.exp(np.log(learner.errors).mean()), []
                log.info("After %d scenes, the %s network is %.3f m off", self.scenes_done, learner.name, usual)

    def networks(self) -> Networks:
        found: dict[str, Any] = {name: one.for_runtime() for name, one in self._learners.items()}
        return replace(self._start, **found)

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors and numbers, for `torch.save`."""
        return {"scenes done": self.scenes_done} | {
            name: ([part.state_dict() for part in one.parts], one.batches, one.usual_norm)
            for name, one in self._learners.items()
        }

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        self.scenes_done = stored["scenes done"]
        for name, one in self._learners.items():
            states, one.batches, one.usual_norm = stored[name]
            for part, state in zip(one.parts, states, strict=True):
                part.load_state_dict(state)


def inputs_of(lessons: Sequence[Lesson], network: UNet) -> torch.Tensor:
    inputs = torch.from_numpy(np.stack([network_inputs(lesson.view, network) for lesson in lessons]))
    return (inputs.mT * float(INPUT_STEP)).contiguous()


def views_of(lessons: Sequence[Lesson]) -> Views:
    return Views(*_stacked((lesson.views() for lesson in lessons), lessons[0].side, (-1, 1, 1)))


def _stacked(rows: Iterable[tuple[Any, ...]], side: int, shape_of_numbers: tuple[int, ...]) -> list[torch.Tensor]:
    """A tensor for each field, with grids padded to `side`."""
    fields = []
    for values in zip(*rows, strict=True):
        if np.isscalar(values[0]):
            fields.append(np.array(values, np.float32).reshape(shape_of_numbers))
            continue
        fields.append(np.zeros((len(values), *values[0].shape[:-2], side, side), np.float32))
        for padded, grid in zip(fields[-1], values, strict=True):
            padded[..., : grid.shape[-2], : grid.shape[-1]] = grid
    return list(map(torch.from_numpy, fields))


def next_state(lesson: Lesson, output: np.ndarray, log_odds: np.ndarray, change: np.ndarray) -> State:
    view = lesson.view
    scene = np.s_[..., : len(view.residual), : view.residual.shape[1]]
    log_bound, cover = output[scene][m_step.LOG_BOUND].clip(-6, 5), output[scene][m_step.COVER].copy()
    return State(view.state.terrain + change[scene], log_odds[scene] * view.measured, log_bound, cover)
