"""Passes over a cloud's files, run now on whichever dask scheduler is active."""

import uuid
from collections.abc import Callable, Sequence
from typing import TypeVar

import dask.threaded
from dask.base import get_scheduler

Outcome = TypeVar("Outcome")


def run_all(name: str, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Each job is a task. It must return little, and bear being run twice."""
    label = f"{name}-{uuid.uuid4().hex}"
    graph = {(label, number): (job,) for number, job in enumerate(jobs)}
    get = get_scheduler() or dask.threaded.get
    return list(get(graph, list(graph))) if graph else []
