"""Where a command's work runs, and how it shows that it is running."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import click

from dtmgrid.cli.messages import is_quiet
from dtmgrid.cli.options import given
from dtmgrid.errors import DtmgridError, say
from dtmgrid.kernels.memory import reuse_freed_memory

_LOCAL_SCHEDULERS = ("threads", "processes", "synchronous")
_CONNECT_SECONDS = 10
_COMPILING = "First run of this kind: compiling numerical kernels, which are kept for later runs."


@contextmanager
def running(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run dask work within as `--workers` and `--scheduler` ask, with progress on a terminal."""
    from dtmgrid.kernels.jit.compiled import on_first_compilation

    on_cluster = scheduler not in (None, *_LOCAL_SCHEDULERS)
    if on_cluster and workers:
        raise click.UsageError("--workers doesn't apply with --scheduler, whose cluster has its own.")
    with ExitStack() as stack:
        stack.enter_context(_cluster(str(scheduler)) if on_cluster else _local(workers, scheduler))
        stack.enter_context(on_first_compilation(lambda: say(_COMPILING)))
        if os.environ.get("DTMGRID_PROGRESS"):
            stack.enter_context(_on_progress(lambda done: print(f"Progress: {done}%", file=sys.stderr, flush=True)))
        elif sys.stderr.isatty() and not is_quiet():
            stack.enter_context(_progress_bar())
        yield


def _local(workers: int | None, scheduler: str | None) -> Any:
    import dask.config
    import dask.threaded

    if workers:
        os.environ["RAYON_NUM_THREADS"] = str(workers)  # the LAZ encoder's threads
    # Given the scheduler itself, dask doesn't import distributed to look for a client.
    default = dask.config.get("scheduler", None) or dask.threaded.get
    return dask.config.set(given(num_workers=workers, scheduler=scheduler or default))


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    try:
        import distributed
    except ImportError:
        raise DtmgridError("--scheduler needs dask.distributed; install it with: pip install distributed") from None
    from dtmgrid.graphs import await_cancelled

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (ValueError, TypeError) as error:
        raise click.UsageError(f"--scheduler {address} is not an address such as tcp://host:8786.") from error
    except OSError as error:
        raise DtmgridError(f"no scheduler answers at {address}; check the address, and that it is running") from error
    with client:
        if not client.nthreads():
            say(f"Waiting for a worker to join {address}.")
        try:
            client.run(reuse_freed_memory, on_error="ignore")  # dask's own setting doubles the workers' time.
            yield
        except distributed.KilledWorker as error:
            raise DtmgridError("workers keep dying; give them more memory, or a smaller --chunk-size") from error
        except (CancelledError, distributed.comm.CommClosedError) as error:
            raise DtmgridError(f"the scheduler at {address} has gone; restart it and run again") from error
        except BaseException:
            await_cancelled(client)
            raise


@contextmanager
def _progress_bar() -> Iterator[None]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("Working"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=100)
        with _on_progress(lambda percent: bar.update(task, completed=percent % 100)):  # 100 would stop its clock.
            yield


def _on_progress(show: Callable[[int], None]) -> Any:
    """`show` is told the percentage of its tasks that each pass over the data has finished."""
    from dask.callbacks import Callback

    show_if_new = lru_cache(maxsize=1)(show)

    def count_task(_key: object, _result: object, _graph: object, state: dict[str, Any], _worker: object) -> None:
        done, left = len(state["finished"]), sum(len(state[name]) for name in ("ready", "waiting", "running"))
        show_if_new(100 * done // (done + left))

    return Callback(posttask=count_task)
