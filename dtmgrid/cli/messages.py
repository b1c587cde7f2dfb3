"""What the command line says, all of it on stderr: its choices, warnings and details."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from pathlib import Path
from typing import Any

from dtmgrid.errors import NOTICE, DtmgridWarning, log
from dtmgrid.redaction import redacted


def one_line(message: object) -> str:
    return " ".join(line.strip() for line in str(message).splitlines())


def is_quiet() -> bool:
    return any(isinstance(handler, _Printer) and handler.threshold > NOTICE for handler in log.handlers)


def was_noted(flag: str) -> bool:
    """Whether the library has logged something with `flag` among its extras during this command."""
    return any(isinstance(handler, _Printer) and flag in handler.flags for handler in log.handlers)


@contextmanager
def speaking(verbosity: int) -> Iterator[None]:
    """Print the library's log and warnings. -1 keeps only warnings, -2 nothing; 1 adds details, 2 tracebacks."""
    levels = (logging.ERROR, logging.WARNING, NOTICE, logging.INFO, logging.DEBUG)
    printer, level = _Printer(levels[max(-2, min(verbosity, 2)) + 2]), log.level
    log.addHandler(printer)
    log.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings(), _native_messages_hidden() if verbosity < 2 else nullcontext():
            warnings.simplefilter("always", DtmgridWarning)
            warnings.showwarning = _show_warning
            yield
    except Exception:
        log.debug("The failure in full:", exc_info=True)
        raise
    finally:
        log.removeHandler(printer)
        log.setLevel(level)


@contextmanager
def _native_messages_hidden() -> Iterator[None]:
    """libtiff prints a line of its own for every tile that a full disk refuses. Python's stderr stays open."""
    if sys.stderr is None or sys.stderr is not sys.__stderr__ or os.name != "posix":
        yield
        return
    with os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace") as stderr, redirect_stderr(stderr):
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)


class _Printer(logging.Handler):
    """Prints each warning once, however many chunks give it."""

    def __init__(self, threshold: int) -> None:
        super().__init__()
        self.threshold = threshold
        self.warned: set[str] = set()
        self.flags: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        self.flags.update(vars(record))
        text = redacted(self.format(record))
        if record.levelno < self.threshold or text in self.warned:
            return
        if record.levelno == logging.WARNING:
            self.warned.add(text)
            text = f"Warning: {one_line(text)}"
        print(text, file=sys.stderr)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, DtmgridWarning):
        log.warning("%s", message)
    else:  # other libraries' warnings are meant for us, not for the user
        log.debug("%s: %s", category.__name__, message)
