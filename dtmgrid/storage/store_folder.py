"""Reading a scratch folder in an object store with few requests, and removing it.

Each process keeps the files that it last wrote or read in memory. Within a stage, it lists each group of files once.
"""

import atexit
import concurrent.futures.thread  # noqa: F401 (its exit hook must be registered before ours, to run after it)
import os
import re
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from cachetools import LRUCache, cached

from dtmgrid.errors import DtmgridError
from dtmgrid.storage.addresses import Address
from dtmgrid.storage.temporary import close, writing_to

_GROUP = re.compile(r".*?(?:\.(?=[\d(])|$)")  # A name up to its first number, such as "height." of "height.3.4".

_stage: ContextVar[str | None] = ContextVar("stage", default=None)
_owned: dict[Address, int] = {}  # With the process that made each.
_recent: LRUCache = LRUCache(256 * 2**20, getsizeof=len)
_lock = threading.Lock()


@contextmanager
def in_stage(stage: str) -> Iterator[None]:
    """Within, `listing` may miss files that other processes have written since `stage` began."""
    token = _stage.set(stage)
    try:
        yield
    finally:
        _stage.reset(token)


def listing(folder: Address, name: str) -> set[str] | None:
    """The names in this one's group, to which the caller adds its own changes. None outside a stage."""
    return None if (stage := _stage.get()) is None else _listing(folder, _GROUP.findall(name)[0], stage)


@cached(LRUCache(64), condition=threading.Condition())
def _listing(folder: Address, prefix: str, _stage: str) -> set[str]:
    return set(folder.names(prefix))


@cached(_recent, key=os.fspath, lock=_lock)
def read(file: Address) -> bytes:
    return file.read_bytes()


def write(folder: Address, name: str, content: bytes) -> None:
    with writing_to(folder.name):
        (folder / name).write_bytes(content)
    with _lock, suppress(ValueError):  # Too large to keep.
        _recent[os.fspath(folder / name)] = content


class Owned:
    """Makes a folder, and removes it when dropped. If that fails, the process tries again as it ends."""

    def __init__(self, path: Address) -> None:
        _owned[path] = os.getpid()
        weakref.finalize(self, _remove, path).atexit = False
        (path / "owner").write_bytes(b"")  # Fails now if the store can't be written.


def _remove(path: Address) -> None:
    if _owned.get(path) == os.getpid():
        close(path.name)
        with suppress(DtmgridError):
            path.remove_tree()
            del _owned[path]


def _remove_all() -> None:
    for path in list(_owned):
        _remove(path)


# By the time that `atexit` runs, asyncio can no longer look up a host's name. This hook runs earlier.
with suppress(RuntimeError):
    getattr(threading, "_register_atexit", atexit.register)(_remove_all)
