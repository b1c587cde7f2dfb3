"""When glibc hands freed memory back to the system. Elsewhere, nothing is done."""

import ctypes
import sys

LARGEST_REUSED = 24 * 2**20
"""Bytes: just over a chunk's largest arrays. Less faults them in for every chunk, and more raises the peak."""

_MOST_KEPT = 64 * 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_freed_memory() -> None:
    """For the whole process. Each task's arrays would be handed back, and the next task would fault them in again."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_MMAP_THRESHOLD, LARGEST_REUSED)
        tune(_M_TRIM_THRESHOLD, _MOST_KEPT)


def release_freed_memory() -> None:
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
