"""How far each pass over the data has come, by dask's tasks: as a bar on a terminal, or as lines for a program."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from dask.callbacks import Callback
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar() -> Iterator[None]:
    columns = SpinnerColumn(), TextColumn("Working"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=100)
        with _on_progress(lambda percent: bar.update(task, completed=percent % 100)):  # 100 would stop its clock.
            yield


def progress_lines() -> Callback:
    return _on_progress(lambda percent: print(f"Progress: {percent}%", file=sys.stderr, flush=True))


def _on_progress(show: Callable[[int], None]) -> Callback:
    show_if_new = lru_cache(maxsize=1)(show)

    def count_task(_key: object, _result: object, _graph: object, state: dict[str, Any], _worker: object) -> None:
        done, left = len(state["finished"]), sum(len(state[name]) for name in ("ready", "waiting", "running"))
        show_if_new(100 * done // (done + left))

    return Callback(posttask=count_task)
