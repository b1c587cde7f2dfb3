"""Compiling side by side. numba compiles one kernel at a time in a process, so other processes take some of them.

`first_runs.txt` lists the kernels that each kind of run calls, in order. Helpers work through it from the end and leave
their results in the cache, where the run finds them on its way from the start. A stale list only makes that slower.
"""

import gc
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from dtmgrid.kernels.jit.folders import writable_folder

LISTING = Path(__file__).with_name("first_runs.txt")

_MOST_HELPERS = 3
"""Each takes a second to start, and its own memory."""


class Helpers:
    """The processes that compile for these kinds of run, using all cores but one."""

    def __init__(self, kinds: Sequence[str], cores: int | None) -> None:
        available = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        self._kinds, self._count = kinds, min((cores or available) - 1, available - 1, _MOST_HELPERS)
        self._processes: list[subprocess.Popen[bytes]] = []

    def start(self) -> None:
        """Unless they have been started, or could keep nothing."""
        if self._processes or not self._kinds or not writable_folder():
            return
        # They must import this very package, and nothing from the working folder.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        nowhere = subprocess.DEVNULL
        with suppress(OSError):
            for number in range(self._count):
                command = [sys.executable, "-P", "-m", __name__, str(number), str(self._count), *self._kinds]
                helper = subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
                self._processes.append(helper)

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
            process.wait()


def listed(kinds: Sequence[str]) -> list[tuple[str, str]]:
    """The kernels of these kinds of run, each once: its full name, and the types of its arguments."""
    lines = [line.split(maxsplit=2) for line in LISTING.read_text().splitlines() if not line.startswith("#")]
    return list(dict.fromkeys((name, types) for kind in kinds for its, name, types in lines if its == kind))


def compile_listed(name: str, types: str) -> None:
    from numba.core.sigutils import normalize_signature

    module, _, function = name.rpartition(".")
    getattr(import_module(f"dtmgrid.{module}"), function).compile(normalize_signature(types)[0])


if __name__ == "__main__":
    gc.set_threshold(50_000)
    for entry in listed(sys.argv[3:])[::-1][int(sys.argv[1]) :: int(sys.argv[2])]:
        with suppress(Exception):  # The run itself compiles whatever is left, and reports what is wrong.
            compile_listed(*entry)
