"""When glibc hands freed memory back to the system. Elsewhere, nothing is done."""

import ctypes
import mmap
import sys
from pathlib import Path

_TRIM_ABOVE_RSS = 400 * 2**20
"""Bytes. A smaller process keeps what it frees. More faults fewer pages in, and raises the peak."""

_MOST_KEPT = 2**30  # Bytes at the top of the heap.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def reuse_freed_memory() -> None:
    """For the whole process. Each task's arrays would be handed back, and the next task would fault them in again.

    Threads' own arenas and mapped arrays are handed back whatever the threshold, so all arrays share one heap.
    """
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_ARENA_MAX, 1)
        tune(_M_MMAP_MAX, 0)
        tune(_M_TRIM_THRESHOLD, _MOST_KEPT)


def release_freed_memory() -> None:
    if sys.platform == "linux" and not _is_small() and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _is_small() -> bool:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE < _TRIM_ABOVE_RSS
    except OSError:
        return False
