"""One progress bar on a terminal, for dask's tasks."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dask.callbacks import Callback
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar() -> Iterator[None]:
    title = TextColumn("{task.description}", markup=False)
    columns = (SpinnerColumn(), title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=False
    ) as progress:
        bar = _Bar(progress)
        with Callback(posttask=bar.count_task, finish=bar.idle):
            yield


class _Bar:
    def __init__(self, progress: Progress) -> None:
        self.progress, self.description = progress, "Working"
        self.task = progress.add_task(self.description, total=None)

    def show(self, description: str, done: int, total: int | None) -> None:
        if description != self.description:
            self.progress.remove_task(self.task)
            self.task, self.description = self.progress.add_task(description, total=total), description
        self.progress.update(self.task, completed=done, total=total)
        if done == total:
            self.idle()

    def idle(self, *_: object) -> None:
        self.show("Working", 0, None)

    def count_task(self, _key: object, _result: object, _graph: object, state: dict[str, Any], _worker: object) -> None:
        self.show("Computing", *_counts(state))


def progress_lines() -> Callback:
    """For a program that runs this one: a line on stderr for each percent of each pass over the data."""
    said = None

    def count_task(_key: object, _result: object, _graph: object, state: dict[str, Any], _worker: object) -> None:
        nonlocal said
        done, total = _counts(state)
        if said != (said := 100 * done // total):
            print(f"Progress: {said}%", file=sys.stderr, flush=True)

    return Callback(posttask=count_task)


def _counts(state: dict[str, Any]) -> tuple[int, int]:
    """How many of a scheduler's tasks are done, and how many there are."""
    done = len(state["finished"])
    return done, done + sum(len(state[name]) for name in ("ready", "waiting", "running"))
