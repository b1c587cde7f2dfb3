"""The `dtmgrid` command. Nothing heavy is imported until a command runs, so that `--help` is instant."""

import atexit
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from dtmgrid.cli.compare import compare
from dtmgrid.cli.evaluate import evaluate
from dtmgrid.cli.extract import extract
from dtmgrid.cli.grids import edit, fill, rasterize
from dtmgrid.cli.messages import one_line
from dtmgrid.cli.options import note_repeats
from dtmgrid.cli.prepare import compile_, train
from dtmgrid.errors import DtmgridError, ParameterError
from dtmgrid.kernels.memory import reuse_freed_memory
from dtmgrid.redaction import redacted
from dtmgrid.version import __version__

FAILURE, MISUSE = 1, 2

_COMMANDS = [extract, rasterize, fill, edit, evaluate, compare, train, compile_]
_HELP = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
_ECHO_SECONDS = 1
"""Supervisors signal a process and then its group. Only a later repeat means "now, without cleaning up"."""


class Stopped(BaseException):
    """A signal asked the program to end. Unwinding removes what is half written."""

    def __init__(self, number: int) -> None:
        self.signal = signal.Signals(number)


class Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Hand the command any options that stand before its name."""
        if args and args[0].startswith("-") and "--version" not in args:
            at = next((index for index, word in enumerate(args) if word in self.commands), 0)
            args = [args[at], *args[:at], *args[at + 1 :]]
        return super().parse_args(ctx, args)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> tuple:
        name, command, rest = super().resolve_command(ctx, args)
        if command:
            note_repeats(command, ctx, rest)
        return name, command, rest

    def main(self, *args: Any, **kwargs: Any) -> NoReturn:
        kwargs["standalone_mode"] = False
        reuse_freed_memory()
        os.environ["DASK_ARRAY__QUERY_PLANNING"] = "False"  # That kind of array can't be made from a task graph.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # dask has the cores, and idle BLAS threads spin on them.
        try:
            with _stopping_on_signals(), _collecting_rarely():
                status = super().main(*args, **kwargs)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            status = MISUSE
        except Stopped as stop:
            click.echo(f"Stopped by {stop.signal.name}.", err=True)
            status = 128 + stop.signal
        except Exception as error:
            message, status = _explain(error)
            click.echo(f"Error: {redacted(one_line(message))}", err=True)
        sys.exit(status)


def _explain(error: Exception) -> tuple[str, int]:
    match error:
        case click.MissingParameter(ctx=click.Context() as ctx, param=click.Argument()):
            # click gives a lone path to the last argument, and would call the first one missing.
            wanted = (param.human_readable_name for param in ctx.command.params if isinstance(param, click.Argument))
            return f"Missing argument: give {' '.join(wanted)}. See '{ctx.command_path} --help'.", MISUSE
        case click.UsageError(ctx=click.Context() as ctx):
            return f"{error.format_message()} See '{ctx.command_path} --help'.", MISUSE
        case click.ClickException():
            return error.format_message(), error.exit_code
        case ParameterError():
            return str(error), MISUSE
        case DtmgridError():
            return str(error), FAILURE
        case MemoryError():
            return "out of memory; give fewer --workers or a smaller --chunk-size", FAILURE
        case OSError(strerror=str()):
            return f"{error.filename}: {error.strerror}" if error.filename else str(error.strerror), FAILURE
    return f"unexpected {type(error).__name__}: {error}; run again with -vv for the details to report", FAILURE


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Searching the libraries' objects for cycles, on import and at exit, would take a quarter of a small run."""
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _stopping_on_signals() -> Iterator[None]:
    stopped_at = None

    def stop(number: int, _frame: object) -> None:
        nonlocal stopped_at
        if stopped_at is None:
            stopped_at = time.monotonic()
            raise Stopped(number)
        if time.monotonic() - stopped_at > _ECHO_SECONDS:
            os._exit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {n: signal.signal(n, stop) for n in numbers if signal.getsignal(n) is not signal.SIG_IGN}
    try:
        yield
    finally:
        if stopped_at is None:  # otherwise the handler still guards the cleaning up at exit
            for number, handler in previous.items():
                signal.signal(number, handler)


@click.group("dtmgrid", cls=Program, commands=_COMMANDS, context_settings=_HELP)
@click.version_option(__version__, message="dtmgrid %(version)s")
def main() -> None:
    """Bare-earth terrain models from surface models and point clouds.

    \b
      dtmgrid extract dsm.tif dtm.tif
      dtmgrid extract tiles/ dtm.tif --classified classified/
    """
