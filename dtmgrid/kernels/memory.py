"""Keeps glibc from handing freed memory back to the system. Elsewhere, nothing is done."""

import ctypes
import sys

_MOST_KEPT, _USUAL_HEAP = 2**30, 400 * 2**20  # Bytes.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_MADV_HUGEPAGE = 14


def reuse_freed_memory() -> None:
    """For the whole process. Each task's arrays would be handed back, and the next task would fault them in again.

    Threads' own arenas and mapped arrays are handed back whatever the threshold, so all arrays share one heap.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
        libc.valloc.restype, size = ctypes.c_void_p, ctypes.c_size_t(_USUAL_HEAP)
        block = ctypes.c_void_p(libc.valloc(size))
        libc.madvise(block, size, _MADV_HUGEPAGE)  # It halves the page faults. Freeing the block keeps the advice.
        libc.free(block)
