"""Time a command as a whole process, and watch the memory of everything that it starts."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

ENGINES = ("crf", "mrf")

_POLL_SECONDS, _FOLDER_POLL_SECONDS = 0.05, 2


class Cost(NamedTuple):
    seconds: float
    mebibytes: float
    """The peak of the resident memory summed over all processes."""
    processor_seconds: float = 0
    scratch_mebibytes: float = 0


class FailedError(Exception):
    pass


def extraction(engine: str, source: Path, output: Path) -> list[object]:
    return [sys.executable, "-m", "dtmgrid", "extract", source, output, "--engine", engine, "--overwrite"]


def warm_up(engines: list[str], inputs: list[Path], folder: Path) -> None:
    """Compile the kernels, which only the very first run pays for."""
    for engine in engines:
        for source in inputs:
            measure(extraction(engine, source, folder / "warm.tif"))


def measure(command: list[object], scratch: Path | None = None) -> Cost:
    """With `scratch`, the size of that folder is watched too."""
    with tempfile.TemporaryFile("w+") as log:
        start, peaks, ended = time.perf_counter(), [0], threading.Event()
        before, sizes = os.times(), [0]
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        threading.Thread(target=_watch, args=(process.pid, peaks, ended), daemon=True).start()
        if scratch:
            threading.Thread(target=_watch_folder, args=(scratch, sizes, ended), daemon=True).start()
        process.wait()
        seconds = time.perf_counter() - start
        ended.set()
        if process.returncode:
            log.seek(0)
            raise FailedError(log.read().strip().rpartition("\n")[2] or f"exit {process.returncode}")
    after = os.times()
    processor = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(seconds, max(peaks) / 2**20, processor, max(sizes) / 2**20)


def heading(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: object) -> None:
    print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def _watch(pid: int, totals: list[int], ended: threading.Event) -> None:
    while not ended.wait(_POLL_SECONDS):
        with suppress(psutil.Error):
            root = psutil.Process(pid)
            totals.append(sum(process.memory_info().rss for process in [root, *root.children(recursive=True)]))


def _watch_folder(folder: Path, totals: list[int], ended: threading.Event) -> None:
    while not ended.wait(_FOLDER_POLL_SECONDS):
        total = 0
        for parent, _, names in os.walk(folder):
            for name in names:
                with suppress(OSError):
                    total += Path(parent, name).stat().st_size
        totals.append(total)
