"""`descend` for long runs, with the same result: in three processes, and in stages that resume from a checkpoint.

One process draws scenes, the caller trains the overview's network, and a third trains the working grid's. Threads
would gain nothing: the arrays are too small to release the interpreter lock for long.
"""

import logging
import multiprocessing
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from dtmgrid.engines.crf.model import Networks
from dtmgrid.errors import InputError
from dtmgrid.io.files.outputs import staged
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks import descent
from dtmgrid.learn.networks.descent import Pyramid, WorkingLearners
from dtmgrid.learn.networks.learner import Learner, Schedule

log = logging.getLogger("dtmgrid.learn")

Draw = Callable[[int], Example]

_STAGE = 2000  # Scenes between checkpoints.
_HANDOVER = 100  # Scenes that go to the working grid's process at a time.
_AHEAD = 200  # Scenes drawn before they are needed.

_draw: Draw  # In the drawing process.


class Checkpoint(NamedTuple):
    schedule: Schedule
    recipe: object
    scenes_done: int
    overview: Learner
    working: WorkingLearners


def descend_in_stages(start: Networks, draw: Draw, schedule: Schedule, checkpoint: Path, recipe: object) -> Networks:
    """Resume from `checkpoint` if it exists, and rewrite it after each stage. It must be of an equal `recipe`.

    The checkpoint is a pickle, so resume only from one that you made.
    """
    state = Checkpoint(schedule, recipe, 0, *descent.new_learners(start, schedule))
    if checkpoint.exists():
        state = pickle.loads(checkpoint.read_bytes())
        if (state.schedule, state.recipe) != (schedule, recipe):
            raise InputError(f"{checkpoint} is of a run with other settings; delete it, or name another checkpoint")
        log.info("Resuming after %d scenes", state.scenes_done)
    with _process(draw) as drawing, _process(None) as training, threadpool_limits(1):
        scenes = _drawn(drawing, range(state.scenes_done, schedule.scenes))
        while state.scenes_done < schedule.scenes:
            count = min(_STAGE, schedule.scenes - state.scenes_done)
            working = _train_stage(state, islice(scenes, count), training)
            state = state._replace(scenes_done=state.scenes_done + count, working=working)
            for learner in (state.overview, *working):
                learner.report()
            with staged(checkpoint) as (draft,):
                draft.write_bytes(pickle.dumps(state))
    return descent.finished(state.overview, state.working)


def _train_stage(state: Checkpoint, scenes: Iterator[Pyramid], training: Executor) -> WorkingLearners:
    latest = training.submit(descent.train_working, state.working, [])
    guided = descent.train_overview(state.overview, scenes, state.schedule)
    while tasks := list(islice(guided, _HANDOVER)):
        latest = training.submit(descent.train_working, latest.result(), tasks)
    return latest.result()


def _drawn(drawing: Executor, numbers: range) -> Iterator[Pyramid]:
    waiting = deque[Future[Pyramid]]()
    try:
        for number in numbers:
            waiting.append(drawing.submit(_pyramid, number))
            if len(waiting) > _AHEAD:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def _process(draw: Draw | None) -> Executor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), partial(_set_up, draw))


def _set_up(draw: Draw | None) -> None:
    global _draw
    if draw:
        _draw = draw
    threadpool_limits(1)
    if hasattr(os, "nice"):  # Both wait for the caller, so on two cores it must never wait for a core.
        os.nice(3)


def _pyramid(number: int) -> Pyramid:
    return Pyramid.of(number, _draw(number))
