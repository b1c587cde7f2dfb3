"""Finding and running the `dtmgrid` command, with its messages, progress and cancelling."""

import os
import queue
import re
import shlex
import shutil
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException, QgsProcessingFeedback

SETTING = "DTMGRID_COMMAND"

_HOW_TO_INSTALL = (
    "Install it apart from QGIS, with Python 3.11 or later: in a terminal, run 'pipx install .' in dtmgrid's folder. "
    "If it is installed, give its path under Settings > Options > Processing > Providers > dtmgrid."
)
# QGIS points these at its own Python, GDAL and PROJ, which would break the command's.
_OF_QGIS = ("PYTHONHOME", "PYTHONPATH", "GDAL_DATA", "GDAL_DRIVER_PATH", "PROJ_LIB", "PROJ_DATA")
_PROGRESS = re.compile(r"Progress: (\d+)%")
_POLL_SECONDS, _CLEANING_SECONDS = 0.1, 30


def find() -> str:
    """A program started from the desktop often lacks the folder that pipx installs to on its PATH."""
    chosen = ProcessingConfig.getSetting(SETTING)
    folders = os.pathsep.join([os.environ.get("PATH", ""), str(Path.home() / ".local" / "bin")])
    if command := shutil.which(chosen or "dtmgrid", path=folders):
        return command
    raise QgsProcessingException(f"The command {chosen or 'dtmgrid'} was not found. {_HOW_TO_INSTALL}")


def run(arguments: list[str], feedback: QgsProcessingFeedback) -> bool:
    """Whether it finished, rather than being cancelled."""
    command = [find(), *arguments]
    feedback.pushCommandInfo(shlex.join(command))
    said = ""
    with _start(command) as process:
        for line in _lines_until_cancelled(process, feedback):
            if progress := _PROGRESS.fullmatch(line):
                feedback.setProgress(int(progress[1]))
                continue
            said = line
            if not line.startswith("Error:"):
                (feedback.pushWarning if line.startswith("Warning:") else feedback.pushInfo)(line)
        if feedback.isCanceled():
            _stop(process)
            return False
    if process.returncode:
        cause = said[len("Error: ") :] if said.startswith("Error:") else f"it ended with status {process.returncode}"
        raise QgsProcessingException(f"dtmgrid: {cause}")
    return True


def _start(command: list[str]) -> subprocess.Popen:
    environment = {name: value for name, value in os.environ.items() if name not in _OF_QGIS}
    try:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**environment, "DTMGRID_PROGRESS": "1", "PYTHONIOENCODING": "utf-8"},
            encoding="utf-8",
            errors="replace",
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise QgsProcessingException(f"{command[0]} can't be run ({error.strerror}). {_HOW_TO_INSTALL}") from error


def _lines_until_cancelled(process: subprocess.Popen, feedback: QgsProcessingFeedback) -> Iterator[str]:
    """Read on another thread, so that a silent command can be cancelled too."""
    lines: queue.SimpleQueue = queue.SimpleQueue()

    def read() -> None:
        for line in process.stdout:
            lines.put(line.rstrip())
        lines.put(None)

    threading.Thread(target=read, daemon=True).start()
    while not feedback.isCanceled():
        try:
            line = lines.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            continue
        if line is None:
            return
        yield line


def _stop(process: subprocess.Popen) -> None:
    """Asked to end, the command removes what it has half written."""
    process.terminate()
    try:
        process.wait(_CLEANING_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
