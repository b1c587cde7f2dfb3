"""Gradient descent on all networks at once. The working grid's learn from the guides that the overview's gives."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dtmgrid.engines.base import OVERVIEW_FACTOR
from dtmgrid.engines.crf.default.schedule import from_guide, working_rounds
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.model import Networks
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.learner import Learner, Schedule
from dtmgrid.learn.networks.losses import LossWeights, usual_error

_CROP = 160  # Working cells along the side of the part of a scene that the working grid's networks learn from.
_RASTER_ROUNDS, _CLOUD_ROUNDS = 3, 4  # On the overview. More teach little that is new.
_SECOND_ROUND = 0.1  # The share of fine clouds that get one, since few clouds are coarse enough to need it.


class Pyramid(NamedTuple):
    """A scene on both grids."""

    number: int
    """Its place in the schedule."""
    working: Example
    overview: Example

    @classmethod
    def of(cls, number: int, example: Example) -> "Pyramid":
        return cls(number, example, example.overview())


class Task(NamedTuple):
    """What the overview leaves for the working grid."""

    number: int
    example: Example
    state: State
    rounds: int


class WorkingLearners(NamedTuple):
    raster: Learner
    cloud: Learner


def new_learners(start: Networks, schedule: Schedule) -> tuple[Learner, WorkingLearners]:
    overview, *working = (Learner(name, getattr(start, name), schedule) for name in ("overview", "raster", "cloud"))
    return overview, WorkingLearners(*working)


def finished(overview: Learner, working: WorkingLearners) -> Networks:
    return Networks(overview.finished(), working.raster.finished(), working.cloud.finished())


def descend(start: Networks, draw: Callable[[int], Example], schedule: Schedule) -> Networks:
    """Train copies of the networks on `draw(0)`, `draw(1)` and so on. One that meets no scene of its kind is kept."""
    overview, working = new_learners(start, schedule)
    with threadpool_limits(1):
        scenes = (Pyramid.of(number, draw(number)) for number in range(schedule.scenes))
        train_working(working, train_overview(overview, scenes, schedule))
    return finished(overview, working)


def train_overview(learner: Learner, scenes: Iterable[Pyramid], schedule: Schedule) -> Iterator[Task]:
    for scene in scenes:
        weights = LossWeights(1, scene=scene.working.weight, usual_error=usual_error(scene.working))
        state = State.first(scene.overview.scene)
        for _ in range(_CLOUD_ROUNDS if scene.overview.scene.from_points else _RASTER_ROUNDS):
            state = learner.train_round(scene.overview, state, "overview", weights)
        learner.end_scene(scene.number)
        if scene.working.scene.from_points or scene.number % schedule.working_every == 0:
            yield _task(scene, state, np.random.default_rng([schedule.seed, scene.number]))


def _task(scene: Pyramid, state: State, rng: np.random.Generator) -> Task:
    from_points = scene.working.scene.from_points
    rows, cols = scene.working.somewhere(rng, _CROP)
    guide = enlarge(np.stack(state), OVERVIEW_FACTOR, OVERVIEW_FACTOR, scene.working.terrain.shape)[:, rows, cols]
    rounds = 2 if from_points and rng.random() < _SECOND_ROUND else working_rounds(scene.working.scene.cell)
    return Task(scene.number, scene.working.cropped(rows, cols), from_guide(np.ascontiguousarray(guide)), rounds)


def train_working(learners: WorkingLearners, tasks: Iterable[Task]) -> WorkingLearners:
    for number, example, state, rounds in tasks:
        learner, labels = (learners.cloud, 8) if example.scene.from_points else (learners.raster, 2)
        weights = LossWeights(labels, scene=example.weight)
        for _ in range(rounds):
            state = learner.train_round(example, state, "working", weights)
        learner.end_scene(number)
    return learners
