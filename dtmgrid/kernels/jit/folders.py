"""Where compiled kernels are kept. Nothing heavy is imported here."""

import os
import sys
from pathlib import Path

SUFFIX = ".nbc"


def cache_folders() -> list[Path]:
    """Kernels are read from any of these, and written to the first that allows it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "dtmgrid"]
    variable, usual = ("LOCALAPPDATA", "~/AppData/Local") if sys.platform == "win32" else ("XDG_CACHE_HOME", "~/.cache")
    users = Path(os.environ.get(variable) or os.path.expanduser(usual))  # noqa: PTH111 (Path's raises without a home)
    return [Path(__file__).parent / "__pycache__", *([users / "dtmgrid"] if users.is_absolute() else [])]


def writable_folder() -> Path | None:
    """The folder that new kernels go to, if there is any."""
    for folder in cache_folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    return None


def nothing_is_compiled() -> bool:
    return not any(os.access(folder, os.R_OK) and any(folder.glob(f"*{SUFFIX}")) for folder in cache_folders())
