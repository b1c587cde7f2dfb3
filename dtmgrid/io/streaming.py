"""Computing dask arrays block by block into the calling thread, on any scheduler.

Workers never share an output file, so they need no lock, and one that dies can't damage it. Blocks arrive in a fixed
order, so a file's bytes don't depend on who was quickest. Workers stay at most two batches ahead of the receiver.
"""

import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import dask.config
import numpy as np
from dask.system import CPU_COUNT

from dtmgrid.errors import DtmgridError
from dtmgrid.graphs import (
    Key,
    active_client,
    active_scheduler,
    await_cancelled,
    block_keys,
    block_slices,
    dependencies_in,
    run_locally,
    submit,
    tasks_of,
)

Receiver = Callable[[tuple[slice, ...], np.ndarray], None]
"""Takes the place of a block in its array, and its values."""

_LEAST_BATCH = 4
"""Blocks. Otherwise there is one for each thread."""
_WIDELY_SHARED = 16
"""A result that more tasks use is no block of data on its way to a receiver, but a file or a barrier."""


def stream(jobs: Sequence[tuple[da.Array, Receiver]]) -> None:
    """Compute the arrays in one pass, handing each block to its array's receiver and then letting go of it."""
    waiting = _in_step(jobs)

    def deliver(key: Key, block: np.ndarray) -> None:
        for receive, place in waiting.pop(key, ()):
            receive(place, np.asarray(block))

    merged, graph = tasks_of((array for array, _ in jobs), list(waiting))
    if client := active_client():
        # Optimising drops persisted blocks, which stand for themselves.
        graph |= {future.key: future for future in sys.modules["distributed"].futures_of(merged)}
        _on_cluster(client, _Plan.of(graph, list(waiting), sum(client.nthreads().values())), deliver)
    else:
        _locally(_Plan.of(graph, list(waiting), dask.config.get("num_workers", None) or CPU_COUNT), deliver)
    if waiting:
        raise DtmgridError("this dask scheduler doesn't report its results; use threads, processes or distributed")


def _in_step(jobs: Sequence[tuple[da.Array, Receiver]]) -> dict[Key, list]:
    """Each block's receivers and places, in an order that takes all arrays along together. Scalars come first."""
    blocks = []
    for array, receive in jobs:
        keyed = zip(block_keys(array), block_slices(array.chunks), strict=True)
        for number, (key, place) in enumerate(keyed, 1):
            blocks.append((number / array.npartitions if array.ndim else 0, key, receive, place))
    waiting: dict[Key, list] = {}
    for _, key, receive, place in sorted(blocks, key=lambda block: block[0]):
        waiting.setdefault(key, []).append((receive, place))
    return waiting


@dataclass(frozen=True)
class _Plan:
    """A graph, cut into the batches of its outputs."""

    graph: dict[Key, Any]
    dependencies: dict[Key, set[Key]]
    batches: list[list[Key]]
    batch_of: dict[Key, int]
    """Of every task."""
    sources: set[Key]
    """The tasks that bring data into memory. They wait for their batch; the others follow their inputs at once."""

    @classmethod
    def of(cls, graph: dict[Key, Any], keys: list[Key], threads: int) -> "_Plan":
        size = max(threads, _LEAST_BATCH)
        batches = [keys[start : start + size] for start in range(0, len(keys), size)]
        dependencies = dependencies_in(graph)
        users = Counter(needed for needs in dependencies.values() for needed in needs)
        shared = {key for key, count in users.items() if count > _WIDELY_SHARED}
        sources = {key for key in graph if dependencies[key] <= shared}
        batch_of: dict[Key, int] = {}
        for number, batch in enumerate(batches):
            stack = list(batch)
            while stack:
                if unplaced := [key for key in dependencies[stack[-1]] if key not in batch_of]:
                    stack += unplaced
                elif (key := stack.pop()) not in batch_of:
                    batch_of[key] = number if key in sources else max(map(batch_of.__getitem__, dependencies[key]))
        return cls(graph, dependencies, batches, batch_of, sources)


def _locally(plan: _Plan, deliver: Callable[..., None]) -> None:
    # A scheduler keeps what it is asked for until the end. So ask for a receipt, and take the blocks in passing.
    graph = {key: plan.graph[key] for key in plan.batch_of}
    receipts = [("receipt", number) for number in range(len(plan.batches))]
    for number, batch in enumerate(plan.batches):
        graph[receipts[number]] = (_first, None, batch, receipts[number - 1] if number else None)
    for key in plan.sources & plan.batch_of.keys():
        if plan.batch_of[key] >= 2:
            graph[key] = (_first, graph[key], receipts[plan.batch_of[key] - 2])
    due = dict(zip(receipts, plan.batches, strict=True))

    def before_task(task: Key, held: Mapping[Key, Any]) -> None:
        for key in due.get(task, ()):
            deliver(key, held[key])

    run_locally(active_scheduler(), graph, receipts[-1], before_task)


def _on_cluster(client: Any, plan: _Plan, deliver: Callable[..., None]) -> None:
    """A cluster computes whatever it is sent, so it is sent one batch for each that has been received."""
    tasks: list[dict[Key, Any]] = [{} for _ in plan.batches]
    held_until = {key: number for number, batch in enumerate(plan.batches) for key in batch}
    for key, number in plan.batch_of.items():
        tasks[number][key] = plan.graph[key]
        for needed in plan.dependencies[key]:
            if plan.batch_of[needed] < number:
                held_until[needed] = max(number, held_until.get(needed, 0))
    held: dict[Key, Any] = {}

    def send(batch: dict[Key, Any]) -> None:
        earlier = {needed: held[needed] for key in batch for needed in plan.dependencies[key] if needed not in batch}
        if wanted := [key for key in batch if key in held_until]:
            held.update(zip(wanted, submit(client, batch | earlier, wanted), strict=True))

    unsent = iter(tasks)
    try:
        send(next(unsent, {}))
        for number, keys in enumerate(plan.batches):
            send(next(unsent, {}))
            for key in keys:
                deliver(key, held[key].result())
            for key in [key for key in held if held_until[key] <= number]:
                del held[key]
    except BaseException:
        for future in held.values():
            future.release()
        await_cancelled(client)
        raise


def _first(value: object, *_awaited: object) -> object:
    return value
