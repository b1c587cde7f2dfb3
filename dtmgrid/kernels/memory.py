"""When glibc hands freed memory back to the system. Elsewhere, nothing is done."""

import ctypes
import mmap
import sys
from pathlib import Path

_TRIM_ABOVE_RSS = 2**40
"""Bytes. A smaller process keeps what it frees. More faults fewer pages in, and raises the peak."""

_MOST_KEPT = 2**30  # Bytes at the top of the heap.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_MADV_HUGEPAGE = 14


def reuse_freed_memory() -> None:
    """For the whole process. Each task's arrays would be handed back, and the next task would fault them in again.

    Threads' own arenas and mapped arrays are handed back whatever the threshold, so all arrays share one heap.
    """
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_ARENA_MAX, 1)
        tune(_M_MMAP_MAX, 0)
        tune(_M_TRIM_THRESHOLD, _MOST_KEPT)
        _ask_for_huge_pages()


def _ask_for_huge_pages() -> None:
    """For the heap that is yet to be used, which halves the page faults. Freeing the block keeps the advice."""
    libc = ctypes.CDLL(None)
    libc.valloc.restype = ctypes.c_void_p
    block, size = ctypes.c_void_p(libc.valloc(ctypes.c_size_t(400 << 20))), ctypes.c_size_t(400 << 20)
    libc.madvise(block, size, _MADV_HUGEPAGE)
    libc.free(block)


def release_freed_memory() -> None:
    if sys.platform == "linux" and not _is_small() and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _is_small() -> bool:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE < _TRIM_ABOVE_RSS
    except OSError:
        return False
