"""One lazy dask graph made of stages, each of which starts when the one before has finished.

Tasks hand on nothing but files in the scratch folder, so memory stays flat however far a stage looks. Each stage
leaves a mark when it is done, so that a second compute, or a cluster that lost a worker, repeats no finished stage.
"""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.system import CPU_COUNT
from numpy.typing import DTypeLike

from dtmgrid.graphs import Shortcut, active_client, array_of_tasks, block_keys, require_graph_arrays
from dtmgrid.storage.scratch import Scratch, in_stage
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window

_FIRST_STAGE = "inputs"
_TASKS_A_CORE, _TASKS_ON_CLUSTER = 16, 1024  # Of a stage. One for each tile would cost more than an empty tile's work.


class Stages:
    def __init__(self) -> None:
        require_graph_arrays()
        self.scratch = Scratch()
        self._tasks: dict[Any, Any] = {}
        self._inputs: list[Any] = []
        self._awaited: list[Any] = []
        self._serial: list[tuple[str, Callable[[], None]]] = []
        self._last_barrier: list[str] = []

    def store(self, name: str, array: Any) -> Layer:
        """Copy a numpy or dask array of float32 or bool to a layer, before the next stage."""
        chunked = _in_tiles(array)
        tiling, label = Tiling.of_chunks(*chunked.chunks[-2:]), self._label(f"read-{name}")
        layer = Layer(self.scratch, name, tiling, False if array.dtype == bool else np.nan)
        self._consume(label, chunked, [partial(layer.write_unless_void, index) for index in tiling.indices()])
        return layer

    def check(self, name: str, work: Callable[[Any], None], value: da.Array) -> None:
        """Call `work` with a lazy scalar, before the next stage."""
        self._consume(self._label(name), value, [work])

    def each(self, name: str, work: Callable[[Index], None], tiling: Tiling, tasks: int | None = None) -> None:
        """Add a stage that works on every tile, shared out among at most this many tasks."""
        if len(indices := tiling.indices()) == 1:
            return self.once(name, partial(work, indices[0]))
        tasks = tasks or (_TASKS_ON_CLUSTER if active_client() else _TASKS_A_CORE * max(CPU_COUNT, 4))
        label, barrier = self._label(name), self._barrier()
        self._awaited = [(label, number) for number in range(min(tasks, len(indices)))]
        for key in self._awaited:
            share = partial(_for_each, work, indices[key[1] :: tasks])
            self._tasks[key] = (partial(_unless_done, self.scratch, label, share), barrier)

    def once(self, name: str, work: Callable[[], None]) -> None:
        """Add a stage of a single task. The next barrier does its work."""
        self._serial.append((name, work))

    def grid(self, name: str, read: Callable[[Window], np.ndarray], tiling: Tiling, dtype: DTypeLike) -> da.Array:
        """A lazy array whose chunks are read after all the stages so far."""
        blocks = {index: partial(read, tiling.window(index)) for index in tiling.indices()}
        return self._array(name, blocks, tiling.chunks, dtype)

    def small(self, name: str, read: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: DTypeLike) -> da.Array:
        """Like `grid`, for an array of one chunk."""
        return self._array(name, {(0,) * len(shape): read}, tuple((size,) for size in shape), dtype)

    def finished(self) -> da.Array:
        """Computing this runs the stages so far, for what they leave in the scratch folder."""
        return self.small("finished", partial(np.zeros, 1), (1,), float)

    def run(self) -> None:
        self.finished().compute()

    def _consume(self, label: str, array: da.Array, works: list[Callable[[Any], None]]) -> None:
        """Hand each block of an input to its own function."""
        self._inputs.append(array)
        for work, block in zip(works, block_keys(array), strict=True):
            self._awaited.append(key := (label, *block[1:][-2:]))
            self._tasks[key] = (partial(_unless_done, self.scratch, label, work, _FIRST_STAGE), block)

    def _array(self, name: str, blocks: dict[Any, Any], chunks: tuple[Any, ...], dtype: DTypeLike) -> da.Array:
        label, barrier = self._label(name), self._barrier()
        reads = {(label, *index): (partial(_after, read), barrier) for index, read in blocks.items()}
        stages = Shortcut(dict(self._tasks), barrier, partial(self.scratch.has, f"done-{barrier}"), _new_stage)
        return array_of_tasks(label, reads, chunks, dtype, self._inputs, (f"stages-{barrier}", stages))

    def _barrier(self) -> str:
        if self._awaited or self._serial or not self._last_barrier:
            label = self._label(f"once-{self._serial[0][0]}" if self._serial else "wait")
            done = frozenset(key[0] for key in self._awaited)
            finish = partial(_finish, self.scratch, done, label, [work for _, work in self._serial])
            self._tasks[label] = (finish, self._awaited + self._last_barrier)
            self._awaited, self._serial, self._last_barrier = [], [], [label]
        return self._last_barrier[0]

    def _label(self, name: str) -> str:
        return f"{name}-{len(self._tasks)}{self.scratch.token}"


def _in_tiles(array: Any) -> da.Array:
    """Keep the chunks that an array has unless they are slivers or huge: rechunking holds many in memory."""
    tiles = (*array.shape[:-2], TILE, TILE)
    if not isinstance(array, da.Array):
        return da.from_array(array, chunks=tiles, name=False)
    sides = zip(array.chunksize[-2:], array.shape[-2:], strict=True)
    if all(min(TILE // 8, size) <= side <= 2 * TILE for side, size in sides):
        tiles = (*array.shape[:-2], *array.chunks[-2:])
    return array.rechunk(tiles)


def _unless_done(scratch: Scratch, label: str, work: Callable[..., None], stage: str, *values: Any) -> None:
    with in_stage(stage):
        if not scratch.has(f"done-{label}"):
            work(*values)


def _after(read: Callable[[], np.ndarray], stage: str) -> np.ndarray:
    with in_stage(stage):
        return read()


def _for_each(work: Callable[[Index], None], indices: list[Index]) -> None:
    for index in indices:
        work(index)


def _finish(
    scratch: Scratch, stages: frozenset[str], label: str, serial: list[Callable[[], None]], _tasks: list[object]
) -> str:
    """Mark these stages as done, and run those of a single task that follow them."""
    if not scratch.has(f"done-{label}"):
        for stage in stages:
            _mark(scratch, stage)
        for work in serial:
            with in_stage(_new_stage()):
                work()
        _mark(scratch, label)
    return _new_stage()


def _mark(scratch: Scratch, stage: str) -> None:
    with scratch.writing(f"done-{stage}"):
        pass


def _new_stage() -> str:
    """A name for the stage that begins, which is new each time that it does."""
    return uuid.uuid4().hex
