"""When glibc hands freed memory back to the system. Elsewhere, nothing is done."""

import ctypes
import mmap
import sys
from pathlib import Path

LARGEST_REUSED = 24 * 2**20
"""Bytes: just over a chunk's largest arrays. Less faults them in for every chunk, and more raises the peak."""

_TRIM_ABOVE_RSS = (
    400 * 2**20
)  # Bytes. A smaller process keeps what it frees. More faults fewer pages in, and raises the peak.
_MOST_KEPT = 64 * 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """For the whole process. Each task's arrays would be handed back, and the next task would fault them in again."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_MMAP_THRESHOLD, LARGEST_REUSED)
        tune(_M_TRIM_THRESHOLD, _MOST_KEPT)


def release_freed_memory() -> None:
    if sys.platform == "linux" and not _is_small() and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _is_small() -> bool:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE < _TRIM_ABOVE_RSS
    except OSError:
        return False
