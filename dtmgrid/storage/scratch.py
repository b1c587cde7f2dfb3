"""A folder for intermediate results that lives as long as the lazy result that needs it.

In a store, each process keeps the files that it last wrote or read in memory, and lists each group once in a stage.
"""

import atexit
import concurrent.futures.thread  # noqa: F401 (its exit hook must be registered before ours, to run after it)
import io
import json
import math
import mmap
import os
import re
import secrets
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
from cachetools import LRUCache, cached
from numpy.typing import DTypeLike

from dtmgrid.errors import DtmgridError, OutputError
from dtmgrid.storage.addresses import Address, AnyPath
from dtmgrid.storage.locating import writable_path
from dtmgrid.storage.temporary import DiskFolder, close, drafted, own, scratch_failures, writing_to

_GROUP = re.compile(r".*?(?:\.(?=[\d(])|$)")  # A name up to its first number, such as "height." of "height.3.4".

_stage: ContextVar[str | None] = ContextVar("stage", default=None)
_owned: dict[Address, int] = {}  # With the process that made each.
_recent: LRUCache = LRUCache(256 * 2**20, getsizeof=len)
_lock = threading.Lock()


class Scratch:
    """A private folder under $DTMGRID_SCRATCH, on disk or in an object store.

    Put it in the tasks of a graph: the folder goes when they are dropped, or the process ends. Copies sent to
    workers use the folder without owning it. Files appear whole or not at all, so tasks can safely run twice.
    A name always gets the same content, so readers may cache it.
    """

    def __init__(self) -> None:
        self._path = writable_path(os.environ.get("DTMGRID_SCRATCH", ""))
        if isinstance(self._path, Address):
            self._path /= f"dtmgrid-scratch-{secrets.token_hex(16)}"
            own(self, _StoreFolder(self._path))
        else:
            self._folder = DiskFolder()
            self._path = self._folder.path
        self.token = self._path.name
        """Unique to this folder, for the names of dask keys."""

    @property
    def path(self) -> AnyPath:
        if isinstance(self._path, Path) and not os.access(self._path, os.F_OK):
            raise OutputError(
                f"the scratch folder {self._path} is gone or out of a worker's sight; "
                "set DTMGRID_SCRATCH to storage that all workers share, such as s3://bucket/scratch"
            )
        return self._path

    def has(self, name: str) -> bool:
        if isinstance(folder := self.path, Path):
            return os.access(f"{folder}/{name}", os.F_OK)
        listed = _listing(folder, name)
        return name in (folder.names(name) if listed is None else listed)

    def names_in(self, folder: str) -> list[str]:
        """The files that were saved as `folder/...`."""
        within = self.path / folder
        names = within.names() if isinstance(within, Address) else os.listdir(within) if within.is_dir() else []  # noqa: PTH208
        return [f"{folder}/{name}" for name in names if not name.startswith(".")]

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        """A stream whose content takes the name if the block succeeds."""
        if isinstance(folder := self.path, Address):
            yield (stream := io.BytesIO())
            with writing_to(folder.name):
                (folder / name).write_bytes(content := stream.getvalue())
            with _lock, suppress(ValueError):  # Too large to keep.
                _recent[os.fspath(folder / name)] = content
            if (listed := _listing(folder, name)) is not None:
                listed.add(name)
            return
        with scratch_failures(folder):
            if "/" in name:
                (folder / name).parent.mkdir(exist_ok=True)
            with drafted(folder / name) as draft, draft.open("wb") as file:
                yield file

    def content(self, name: str) -> bytes | mmap.mmap:
        if isinstance(folder := self.path, Address):
            return _download(folder / name)
        with io.FileIO(f"{folder}/{name}") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if file.seek(0, os.SEEK_END) else b""

    def save(self, name: str, array: np.ndarray) -> None:
        with self.writing(name) as file:
            file.writelines([array_header(array.shape, array.dtype), np.ascontiguousarray(array).data])

    def load(self, name: str) -> np.ndarray:
        return self.view(name).copy()

    def view(self, name: str) -> np.ndarray:
        """Like `load`, but read-only. From a disk, only the parts that are used are read."""
        content = self.content(name)
        start = content.find(b"\n") + 1
        shape, dtype = _parsed(content[:start])
        return np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)

    def remove(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)
        if isinstance(self._path, Address):
            (_listing(self._path, name) or set()).discard(name)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __dask_tokenize__(self) -> str:
        return self.token


@lru_cache(maxsize=256)
def array_header(shape: tuple[int, ...], dtype: DTypeLike) -> bytes:
    """The line before an array's bytes, which it keeps aligned. That of a .npy file is slow to make and parse."""
    line = json.dumps([shape, np.lib.format.dtype_to_descr(np.dtype(dtype))])
    return f"{line:{len(line) | 63}}\n".encode()


@lru_cache(maxsize=256)
def _parsed(header: bytes) -> tuple[tuple[int, ...], np.dtype]:
    shape, description = json.loads(header)
    return tuple(shape), np.lib.format.descr_to_dtype(description)


@contextmanager
def in_stage(stage: str) -> Iterator[None]:
    """Within, `Scratch.has` may miss files that other processes have written since `stage` began."""
    token = _stage.set(stage)
    try:
        yield
    finally:
        _stage.reset(token)


def _listing(folder: Address, name: str) -> set[str] | None:
    """The names in this one's group, to which the caller adds its own changes. None outside a stage."""
    return None if (stage := _stage.get()) is None else _names_in_stage(folder, _GROUP.findall(name)[0], stage)


@cached(LRUCache(64), condition=threading.Condition())
def _names_in_stage(folder: Address, prefix: str, _stage: str) -> set[str]:
    return set(folder.names(prefix))


@cached(_recent, key=os.fspath, lock=_lock)
def _download(file: Address) -> bytes:
    return file.read_bytes()


class _StoreFolder:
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
