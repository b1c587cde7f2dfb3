"""Gradient descent on all networks at once. The working grid's learn from the guides that the overview's gives."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial, reduce

import numpy as np
from threadpoolctl import threadpool_limits

from dtmgrid.engines.base import OVERVIEW_FACTOR
from dtmgrid.engines.crf.em import rounds_for
from dtmgrid.engines.crf.model import Networks
from dtmgrid.engines.crf.state import State
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.learner import Learner, Schedule, Task
from dtmgrid.learn.networks.losses import LossWeights

_CROP = 160  # Working cells along the side of the part of a scene that the working grid's networks learn from.
_BATCH = 200  # Scenes that go to the other process at a time.

WorkingLearners = tuple[Learner, Learner]
"""For rasters and for clouds."""


def descend(start: Networks, draw: Callable[[int], Example], schedule: Schedule, *, spawn: bool = False) -> Networks:
    """Train copies of the networks on `draw(0)`, `draw(1)` and so on. One that meets no scene of its kind is kept.

    If `spawn`, the working grid's learn in a second process, with the same result. Threads would gain nothing:
    the arrays are too small to release the interpreter lock for long.
    """
    overview, raster, cloud = (
        Learner(name, getattr(start, name), schedule) for name in ("overview", "raster", "cloud")
    )
    with threadpool_limits(1):
        batches = _batches(overview, draw, schedule)
        raster, cloud = _elsewhere(batches, (raster, cloud)) if spawn else reduce(_taught, batches, (raster, cloud))
    return Networks(overview.finished(), raster.finished(), cloud.finished())


def _batches(overview: Learner, draw: Callable[[int], Example], schedule: Schedule) -> Iterator[list[Task]]:
    for first in range(0, schedule.scenes, _BATCH):
        yield [*map(partial(_survey, overview, draw, schedule.seed), range(first, schedule.scenes)[:_BATCH])]
        overview.report()


def _elsewhere(batches: Iterable[list[Task]], learners: WorkingLearners) -> WorkingLearners:
    """Each batch is taught while the next is made."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        latest = pool.submit(_taught, learners, [])
        for tasks in batches:
            for learner in (learners := latest.result()):
                learner.report()
            latest = pool.submit(_taught, learners, tasks)
        return latest.result()


def _survey(learner: Learner, draw: Callable[[int], Example], seed: int, number: int) -> Task:
    """Learn from a scene's overview, and set the task that it leaves for the working grid."""
    rng, example = np.random.default_rng([seed, number]), draw(number)
    coarse, scene = example.overview(), example.scene
    first, rounds = State.first(coarse.scene), rounds_for(coarse.scene)
    state = learner.study(Task(coarse, first, rounds, LossWeights(labels=1), number))
    rows, cols = example.somewhere(rng, _CROP)
    guide = enlarge(np.stack(state), OVERVIEW_FACTOR, OVERVIEW_FACTOR, scene.height.shape)[:, rows, cols]
    weights = LossWeights(labels=8 if scene.from_points else 2)
    return Task(example.cropped(rows, cols), State(*np.ascontiguousarray(guide)), rounds_for(scene), weights, number)


def _taught(learners: WorkingLearners, tasks: list[Task]) -> WorkingLearners:
    with threadpool_limits(1):
        for task in tasks:
            learners[task.example.scene.from_points].study(task)
    return learners
