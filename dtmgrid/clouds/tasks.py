"""Passes over a cloud's files, run now on whichever dask scheduler is active."""

import uuid
from collections.abc import Callable, Sequence
from typing import TypeVar

from dtmgrid.graphs import (
    active_scheduler,
)

Outcome = TypeVar("Outcome")


def run_all(name: str, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Each job is a task. It must return little, and bear being run twice."""
    label = f"{name}-{uuid.uuid4().hex}"
    graph = {(label, number): (job,) for number, job in enumerate(jobs)}
    return list(active_scheduler()(graph, list(graph))) if graph else []
