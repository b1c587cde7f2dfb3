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
    columns = SpinnerColumn(), TextColumn("Working"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)

        def count_task(_key: object, _result: object, _graph: object, state: dict[str, Any], _worker: object) -> None:
            done, total = _counts(state)
            bar.update(task, completed=done / total if done < total else 0)  # A finished bar would stop its clock.

        with Callback(posttask=count_task):
            yield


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
