"""Gradient descent on all networks at once. The working grid's learn from the guides that the overview's gives."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from dtmgrid.engines.base import OVERVIEW_FACTOR
from dtmgrid.engines.crf.default.schedule import rounds_for
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.model import Networks
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.learner import Learner, Schedule, Task
from dtmgrid.learn.networks.losses import LossWeights

_CROP = 160  # Working cells along the side of the part of a scene that the working grid's networks learn from.
_TAUGHT_ROUNDS = {False: 2, True: 4}  # Of the overview, for rasters and clouds. More teach little that is new.
_BATCH = 200  # Scenes that go to the other processes at a time.

Batch = tuple[list[Task], list[Task]]
"""For rasters and for clouds."""


def descend(start: Networks, draw: Callable[[int], Example], schedule: Schedule, *, spawn: bool = False) -> Networks:
    """Train copies of the networks on `draw(0)`, `draw(1)` and so on. One that meets no scene of its kind is kept.

    If `spawn`, the working grid's learn in a process each, with the same result. Threads would gain nothing:
    the arrays are too small to release the interpreter lock for long.
    """
    overview, *working = (Learner(name, getattr(start, name), schedule) for name in ("overview", "raster", "cloud"))
    with threadpool_limits(1):
        raster, cloud = (_elsewhere if spawn else _here)(_batches(overview, draw, schedule), working)
    return Networks(overview.finished(), raster.finished(), cloud.finished())


def _batches(overview: Learner, draw: Callable[[int], Example], schedule: Schedule) -> Iterator[Batch]:
    for first in range(0, schedule.scenes, _BATCH):
        batch: Batch = [], []
        for task in map(partial(_survey, overview, draw, schedule.seed), range(first, schedule.scenes)[:_BATCH]):
            batch[task.example.scene.from_points].append(task)
        yield batch
        overview.report()


def _here(batches: Iterable[Batch], learners: list[Learner]) -> list[Learner]:
    for batch in batches:
        learners = list(map(_taught, learners, batch))
    return learners


def _elsewhere(batches: Iterable[Batch], learners: list[Learner]) -> list[Learner]:
    """Each batch is taught while the next is made."""
    with ProcessPoolExecutor(len(learners), multiprocessing.get_context("spawn")) as pool:
        latest = [pool.submit(_taught, learner, []) for learner in learners]
        for batch in batches:
            for number, tasks in enumerate(batch):
                (learner := latest[number].result()).report()
                latest[number] = pool.submit(_taught, learner, tasks)
        return list(map(Future.result, latest))


def _survey(learner: Learner, draw: Callable[[int], Example], seed: int, number: int) -> Task:
    """Learn from a scene's overview, and set the task that it leaves for the working grid."""
    rng, example = np.random.default_rng([seed, number]), draw(number)
    coarse, scene = example.overview(), example.scene
    rounds = _TAUGHT_ROUNDS[scene.from_points]
    state = learner.study(Task(coarse, State.first(coarse.scene), rounds, LossWeights(labels=1), number))
    rows, cols = example.somewhere(rng, _CROP)
    guide = enlarge(np.stack(state), OVERVIEW_FACTOR, OVERVIEW_FACTOR, scene.height.shape)[:, rows, cols]
    weights = LossWeights(labels=8 if scene.from_points else 2)
    rounds = 2 if scene.from_points else rounds_for(scene)  # Few clouds are coarse enough to teach the second.
    return Task(example.cropped(rows, cols), State(*np.ascontiguousarray(guide)), rounds, weights, number)


def _taught(learner: Learner, tasks: list[Task]) -> Learner:
    with threadpool_limits(1):
        for task in tasks:
            learner.study(task)
    return learner
