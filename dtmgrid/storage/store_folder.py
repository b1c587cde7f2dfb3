"""A private folder in an object store, read with few requests.

Each process keeps the files that it last wrote or read in memory. Within a stage, it lists each group of files once.
"""

import atexit
import concurrent.futures.thread  # noqa: F401 (its exit hook must be registered before ours, to run after it)
import io
import os
import re
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import BinaryIO

from dtmgrid.errors import DtmgridError
from dtmgrid.storage.lifetime import close, own, writing_to
from dtmgrid.storage.stores import StorePath

_CACHE_BYTES = 256 * 2**20
_GROUP = re.compile(r".*?(?:\.(?=[\d(])|$)")  # A name up to its first number, such as "height." of "height.3.4".

_stage: ContextVar[str | None] = ContextVar("stage", default=None)
_owned: dict[StorePath, int] = {}  # With the process that made each.


@contextmanager
def in_stage(stage: str) -> Iterator[None]:
    """Within, `has` may miss files that other processes have written since `stage` began."""
    token = _stage.set(stage)
    try:
        yield
    finally:
        _stage.reset(token)


class StoreFolder:
    def __init__(self, parent: StorePath) -> None:
        self.name = f"dtmgrid-scratch-{uuid.uuid4().hex}"
        self.path = parent / self.name
        (self.path / "owner").write_bytes(b"")  # Fails now if the store can't be written.
        own(self, _Owned(self.path))

    def has(self, name: str) -> bool:
        if listing := self._listing(name):
            return listing.has(name)
        return name in self.path.names(name)

    def names_in(self, folder: str) -> list[str]:
        return [f"{folder}/{name}" for name in (self.path / folder).names()]

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        yield (stream := io.BytesIO())
        with writing_to(self.name):
            (self.path / name).write_bytes(content := stream.getvalue())
        _recent.add((self.name, name), content)
        if listing := self._listing(name):
            listing.changes[name] = True

    def content(self, name: str) -> bytes:
        if (content := _recent.get((self.name, name))) is None:
            _recent.add((self.name, name), content := (self.path / name).read_bytes())
        return content

    def remove(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)
        if listing := self._listing(name):
            listing.changes[name] = False

    def _listing(self, name: str) -> "_Listing | None":
        stage = _stage.get()
        return None if stage is None else _listing(self.path, _GROUP.findall(name)[0], stage)


class _Listing:
    """The names in a folder that begin with `prefix`, fetched when first needed, and this process's changes since."""

    def __init__(self, folder: StorePath, prefix: str) -> None:
        self.changes: dict[str, bool] = {}
        self._folder, self._prefix, self._lock = folder, prefix, threading.Lock()
        self._names: set[str] | None = None

    def has(self, name: str) -> bool:
        if name in self.changes:
            return self.changes[name]
        with self._lock:
            if self._names is None:
                self._names = set(self._folder.names(self._prefix))
        return name in self._names


@lru_cache(maxsize=64)
def _listing(folder: StorePath, prefix: str, _stage: str) -> _Listing:
    return _Listing(folder, prefix)


class _Recent:
    """The contents that were used last, up to `_CACHE_BYTES`."""

    def __init__(self) -> None:
        self._contents, self._size, self._lock = OrderedDict[tuple[str, str], bytes](), 0, threading.Lock()

    def get(self, key: tuple[str, str]) -> bytes | None:
        with self._lock:
            if key in self._contents:
                self._contents.move_to_end(key)
            return self._contents.get(key)

    def add(self, key: tuple[str, str], content: bytes) -> None:
        with self._lock:
            self._size += len(content) - len(self._contents.pop(key, b""))
            self._contents[key] = content
            while self._size > _CACHE_BYTES:
                self._size -= len(self._contents.popitem(last=False)[1])


_recent = _Recent()


class _Owned:
    """Removes the folder when it is dropped. If that fails, the process tries again as it ends."""

    def __init__(self, path: StorePath) -> None:
        _owned[path] = os.getpid()
        weakref.finalize(self, _remove, path).atexit = False


def _remove(path: StorePath) -> None:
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
