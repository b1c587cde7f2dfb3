"""Running in a forked process, such as a `multiprocessing` worker on Linux.

It inherits its parent's pools of threads without the threads, so work handed to one would wait for ever.
"""

import os
import sys
import threading

_forked = False


def is_forked() -> bool:
    """Whether pools of threads that other libraries keep must be avoided."""
    workers = sys.modules.get("multiprocessing")
    return _forked or bool(workers and workers.parent_process() and workers.get_start_method(True) in (None, "fork"))


def guard_forks() -> None:
    """Make forked processes usable: those to come, and this one if it was forked before the import."""
    if is_forked():
        _after_fork()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def _after_fork() -> None:
    global _forked
    _forked = True
    if scheduler := sys.modules.get("dask.threaded"):
        vars(scheduler).update(default_pool=None, pools_lock=threading.Lock(), main_thread=threading.current_thread())
        scheduler.pools.clear()
