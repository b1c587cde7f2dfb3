"""One lazy dask graph made of stages, each of which starts when the one before has finished.

Tasks hand on nothing but files in the scratch folder, so memory stays flat however far a stage looks. Each leaves a
mark when it is done, so that a second compute, or a cluster that lost a worker, repeats no work.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from dtmgrid.errors import DtmgridWarning
from dtmgrid.graphs import array_of_tasks, require_graph_arrays
from dtmgrid.kernels.memory import release_freed_memory
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scratch import Scratch
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window


class Stages:
    def __init__(self) -> None:
        require_graph_arrays()
        self.scratch = Scratch()
        self._tasks: dict[Any, Any] = {}
        self._inputs: list[Any] = []
        self._awaited: list[Any] = []
        self._last_barrier: list[str] = []

    def store(self, name: str, array: Any) -> Layer:
        """Copy a numpy or dask array of float32 or bool to a layer, before the next stage."""
        chunked = _in_tiles(array)
        layer = Layer(
            self.scratch, name, Tiling.of_chunks(*chunked.chunks[-2:]), False if array.dtype == bool else np.nan
        )
        self._inputs.append(chunked)
        label = self._label(f"read-{name}")
        for index in layer.tiling.indices():
            block = (chunked.name, *[0] * (chunked.ndim - 2), *index)
            self._tasks[label, *index] = (partial(_store, layer, index), block)
            self._awaited.append((label, *index))
        return layer

    def check(self, name: str, work: Callable[[Any], None], value: da.Array) -> None:
        """Call `work` with a lazy scalar, before the next stage."""
        label = self._label(name)
        self._inputs.append(value)
        self._tasks[label] = (partial(_with_value, self.scratch, f"done.{label}", work), (value.name,))
        self._awaited.append(label)

    def each(self, name: str, work: Callable[[Index], None], tiling: Tiling) -> None:
        """Add a stage that works on every tile."""
        label, barrier = self._label(name), self._barrier()
        self._awaited = [(label, *index) for index in tiling.indices()]
        for key in self._awaited:
            mark = f"done.{label}.{key[1]}.{key[2]}"
            self._tasks[key] = (partial(_unless_done, self.scratch, mark, partial(work, key[1:])), barrier)

    def once(self, name: str, work: Callable[[], None]) -> None:
        """Add a stage of a single task."""
        label, barrier = self._label(name), self._barrier()
        self._tasks[label] = (partial(_unless_done, self.scratch, f"done.{label}", work), barrier)
        self._awaited = [label]

    def grid(self, name: str, read: Callable[[Window], np.ndarray], tiling: Tiling, dtype: DTypeLike) -> da.Array:
        """A lazy array whose chunks are read after all the stages so far."""
        blocks = {index: partial(read, tiling.window(index)) for index in tiling.indices()}
        return self._array(name, blocks, tiling.chunks, dtype)

    def small(self, name: str, read: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: DTypeLike) -> da.Array:
        """Like `grid`, for an array of one chunk."""
        return self._array(name, {(0,) * len(shape): read}, tuple((size,) for size in shape), dtype)

    def _array(self, name: str, blocks: dict[Any, Any], chunks: tuple[Any, ...], dtype: DTypeLike) -> da.Array:
        label, barrier = self._label(name), self._barrier()
        reads = {(label, *index): (partial(_after, read), barrier) for index, read in blocks.items()}
        return array_of_tasks(label, reads, chunks, dtype, self._inputs, (f"stages-{barrier}", dict(self._tasks)))

    def _barrier(self) -> str:
        if self._awaited or not self._last_barrier:
            # Waiting for the last barrier too stops dask from fusing stages of one task, which might then run twice.
            label = self._label("wait")
            self._tasks[label] = (_wait, self._awaited + self._last_barrier)
            self._awaited, self._last_barrier = [], [label]
        return self._last_barrier[0]

    def _label(self, name: str) -> str:
        return f"{name}-{len(self._tasks)}{self.scratch.token}"


def warn(message: str) -> None:
    """Warn from within a task. On a cluster, the warning reaches the clients."""
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        warnings.warn(message, DtmgridWarning, stacklevel=2)
    else:
        sys.modules["distributed"].warn(message, DtmgridWarning)


def _in_tiles(array: Any) -> da.Array:
    """Keep the chunks that an array has unless they are slivers or huge: rechunking holds many in memory."""
    tiles = (*array.shape[:-2], TILE, TILE)
    if not isinstance(array, da.Array):
        return da.from_array(array, chunks=tiles, name=False)
    sides = zip(array.chunksize[-2:], array.shape[-2:], strict=True)
    if all(min(TILE // 8, size) <= side <= 2 * TILE for side, size in sides):
        tiles = (*array.shape[:-2], *array.chunks[-2:])
    return array.rechunk(tiles)


def _store(layer: Layer, index: Index, block: np.ndarray) -> None:
    mark = f"done.{layer.name}.{index[0]}.{index[1]}"
    _unless_done(layer.scratch, mark, partial(layer.write, index, block), None)


def _with_value(scratch: Scratch, mark: str, work: Callable[[Any], None], value: Any) -> None:
    _unless_done(scratch, mark, partial(work, value), None)


def _unless_done(scratch: Scratch, mark: str, work: Callable[[], None], _barrier: None) -> None:
    if not scratch.has(mark):
        work()
        with scratch.writing(mark) as path:
            path.touch()


def _after(read: Callable[[], np.ndarray], _barrier: None) -> np.ndarray:
    return read()


def _wait(_tasks: list[None]) -> None:
    """Between stages, hand freed memory back. glibc would keep it, and each stage's peak would add to the last's."""
    release_freed_memory()
