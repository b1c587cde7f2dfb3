"""The only module that uses dask's task graphs and schedulers directly, besides the reset in `forking.py`.

These parts of dask change between its versions. `tests/test_graphs.py` checks each of them by itself.
"""

import operator
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import dask.array as da
import dask.base
import dask.config
import dask.core
import dask.threaded
import numpy as np
from dask.array.core import slices_from_chunks
from dask.blockwise import Blockwise
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from dtmgrid.errors import DtmgridError, DtmgridWarning

Key = Any
Tasks = dict[Key, Any]
Chunks = tuple[tuple[int, ...], ...]

_POLL_SECONDS, _QUIET_POLLS = 0.1, 3
_worker = SimpleNamespace(lock=threading.Lock(), users=0, context=ExitStack(), warned=[])


def require_graph_arrays() -> None:
    """Under dask's experimental query planning, an array can't be made from a task graph."""
    if dask.config.get("array.query-planning", None):
        raise DtmgridError("dtmgrid can't run under dask's array.query-planning; turn it off before importing dask")


class Shortcut(Mapping[Key, Any]):
    """Tasks, of which one is replaced once `is_done`. It then needs no others, so dask culls them and their inputs."""

    def __init__(self, tasks: Tasks, key: Key, is_done: Callable[[], bool], instead: Callable[[], Any]) -> None:
        self._tasks, self._key, self._is_done, self._instead = tasks, key, is_done, instead

    def __getitem__(self, key: Key) -> Any:
        return (self._instead,) if key == self._key and self._is_done() else self._tasks[key]

    def __contains__(self, key: Key) -> bool:
        return key in self._tasks

    def __reduce__(self) -> tuple[type, tuple[Tasks]]:
        return dict, (dict(self),)  # A cluster's scheduler may not see what `is_done` looks at.

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)


def array_of_tasks(
    name: str,
    tasks: Tasks,
    chunks: Chunks,
    dtype: DTypeLike,
    needs: Sequence[Any] = (),
    shared: tuple[str, Mapping[Key, Any]] | None = None,
) -> da.Array:
    """The array whose blocks are the tasks `(name, *index)`. They may use the blocks of the arrays in `needs`.

    `shared` is a named layer of tasks between the two, which arrays that are computed together hold only once.
    """
    graph = HighLevelGraph.from_collections(*(shared or (name, tasks)), dependencies=needs)
    if shared:
        graph = HighLevelGraph({**graph.layers, name: tasks}, {**graph.dependencies, name: {shared[0]}})
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def part_of(values: da.Array, at: int | slice, dtype: str) -> da.Array:
    """`values[at].astype(dtype)`, for a vector in one chunk. dask's own takes much longer to set up."""
    name, shape = f"part-{values.name}-{at}-{dtype}", np.empty(values.shape)[at].shape
    task = (partial(np.asarray, dtype=dtype), (operator.itemgetter(at), (values.name, 0)))
    return array_of_tasks(name, {(name, *[0] * len(shape)): task}, tuple(zip(shape)), dtype, [values])


def block_slices(chunks: Chunks) -> list[tuple[slice, ...]]:
    """Where each block lies, in the order of `block_keys`."""
    return list(slices_from_chunks(chunks))


def block_keys(array: da.Array) -> list[Key]:
    return [(array.name, *index) for index in np.ndindex(array.numblocks)]


def is_fusable(array: da.Array) -> bool:
    """Whether dask may fuse this array's tasks into those of the arrays that are made from it."""
    return isinstance(array.dask.layers[array.name], Blockwise)


def tasks_of(arrays: Iterable[da.Array], keys: list[Key]) -> tuple[Tasks, Tasks]:
    """The tasks as they stand, and optimised for computing `keys`."""
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    return dict(merged), dict(da.optimize(merged, keys))


def dependencies_in(tasks: Tasks) -> dict[Key, set[Key]]:
    return {key: set(dask.core.get_dependencies(tasks, key)) - {key} for key in tasks}


def active_scheduler() -> Any:
    """Its `get` function. That of a cluster is a method of its client."""
    return dask.base.get_scheduler() or dask.threaded.get


def run_locally(get: Any, tasks: Tasks, last: Key, before: Callable[[Key, Mapping[Key, Any]], None]) -> None:
    """`before` is called in this thread as each task starts, with the results that are still held."""

    def hook(task: Key, _graph: object, state: dict[str, Any]) -> None:
        before(task, state["cache"])

    get(tasks, [last], callbacks=[*Callback.active, (None, None, hook, None, None)], optimize_graph=False)


def submit(client: Any, tasks: Tasks, keys: list[Key]) -> list[Any]:
    """The futures of `keys`. Given a plain dict, the client would first hash every task, which is most of its work."""
    layer = uuid.uuid4().hex
    return list(client.get(HighLevelGraph({layer: tasks}, {layer: set()}), keys, sync=False))


def cluster_threads() -> int:
    """Those of the active cluster's workers, or 0."""
    return sum(client.nthreads().values()) if (client := active_client()) else 0


def map_apart(work: Callable[[Any], Any], items: Sequence[Any], batch: int = 1) -> Iterator[Any]:
    """`map`, for work that computes graphs of its own.

    On a cluster, each batch is a task that computes them in its one thread. Otherwise they take turns at all the cores.
    """
    if not (client := active_client()):
        yield from map(work, items)
        return
    tasks = [partial(_in_one_thread, work, items[start : start + batch]) for start in range(0, len(items), batch)]
    futures = client.map(operator.call, tasks, key=f"tiles-{uuid.uuid4().hex}", pure=False)
    try:
        for future in futures:
            outcomes, warned = future.result()
            for message in warned:
                warnings.warn(message, DtmgridWarning, stacklevel=2)
            yield from outcomes
    finally:
        client.cancel(futures)


def active_client() -> Any:
    client = getattr(active_scheduler(), "__self__", None) if "distributed" in sys.modules else None
    return client if hasattr(client, "nthreads") else None


def _in_one_thread(work: Callable[[Any], Any], items: Sequence[Any]) -> tuple[list[Any], set[str]]:
    """Also returns the warnings. Those and dask's settings are the process's, so its threads share one context."""
    with _worker.lock:
        if not _worker.users:
            _worker.context.enter_context(dask.config.set(scheduler=dask.get, num_workers=1))
            _worker.warned = _worker.context.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always", DtmgridWarning)
        _worker.users += 1
    try:
        return list(map(work, items)), {str(one.message) for one in _worker.warned if one.category is DtmgridWarning}
    finally:
        with _worker.lock:
            _worker.users -= 1
            if not _worker.users:
                _worker.context.close()


def await_cancelled(client: Any, patience: float = 60) -> None:
    """Wait up to `patience` seconds for the tasks that workers still run, though the scheduler has dropped them.

    They can't be interrupted, and would write files behind a clean-up.
    """
    deadline, quiet = time.monotonic() + patience, 0
    with suppress(Exception):  # The cluster's own failure may be why they were dropped.
        while quiet < _QUIET_POLLS and time.monotonic() < deadline and client.status == "running":
            time.sleep(_POLL_SECONDS)
            running = {str(key) for stacks in client.call_stack().values() for key in stacks}
            wanted = {str(key) for keys in client.processing().values() for key in keys}
            quiet = 0 if running - wanted else quiet + 1
