"""A folder for intermediate results that lives as long as the lazy result that needs it."""

import io
import mmap
import os
import shutil
import socket
import sys
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, Self

import dask.config
import numpy as np

from dtmgrid.errors import OutputError

if sys.platform != "win32":
    import fcntl

_PARSING = threading.Lock()  # Python 3.11's `ast` can raise SystemError when two threads parse at once.
_PREFIX = f"dtmgrid-scratch-{socket.gethostname()}-"
_OWNER = "owner"

# Folders whose result was dropped while a cluster may still be computing it, as after `result = result.persist()`.
_lingering: list["_Folder"] = []
_locked_folders: "weakref.WeakValueDictionary[tuple[Path, int], _LockedFolder]" = weakref.WeakValueDictionary()


class Scratch:
    """A private folder under $DTMGRID_SCRATCH, dask's `temporary-directory`, or the system's.

    Put it in the tasks of a graph: the folder goes when they are dropped, or the process ends. Copies sent to
    workers use the folder without owning it. Files appear whole or not at all, so tasks can safely run twice.
    """

    def __init__(self) -> None:
        parent = os.environ.get("DTMGRID_SCRATCH") or dask.config.get("temporary-directory", None)
        folder = _Folder(Path(parent or tempfile.gettempdir()).absolute())
        self._path = folder.path
        weakref.finalize(self, _drop, folder)

    @property
    def token(self) -> str:
        """Unique to this folder, for the names of dask keys."""
        return self._path.name

    @property
    def path(self) -> Path:
        if not self._path.is_dir():
            raise OutputError(
                f"the scratch folder {self._path} is gone or out of a worker's sight; "
                "set DTMGRID_SCRATCH to storage that all workers share"
            )
        return self._path

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A temporary path that takes the name if the block succeeds."""
        partial = self.path / f"{uuid.uuid4().hex}.partial"
        try:
            yield partial
            partial.replace(self._path / name)
        except OSError as error:
            raise OutputError(
                f"can't write to the scratch folder {self._path} ({error.strerror or error}); "
                "free some space, or set DTMGRID_SCRATCH to another place"
            ) from error
        finally:
            partial.unlink(missing_ok=True)

    def save(self, name: str, array: np.ndarray) -> None:
        with self.writing(name) as path, path.open("wb") as file:
            np.save(file, np.asarray(array, order="C"), allow_pickle=False)

    def load(self, name: str) -> np.ndarray:
        with self._open(name) as file:
            shape, dtype = _read_header(file)
            return np.fromfile(file, dtype).reshape(shape)

    def view(self, name: str) -> np.ndarray:
        """Like `load`, but read-only, and reading only the parts that are used."""
        with self._open(name) as file:
            shape, dtype = _read_header(file)
            return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), file.tell())

    def _open(self, name: str) -> BinaryIO:
        return (self.path / name).open("rb")

    def remove(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __dask_tokenize__(self) -> str:
        return self.token


def _read_header(file: BinaryIO) -> tuple[tuple[int, ...], np.dtype]:
    """Of a file from `np.save`. Most tiles have the same, and parsing one takes longer than reading a halo."""
    size = file.read(10)[-2:]
    return _parsed(size + file.read(int.from_bytes(size, "little")))


@lru_cache(maxsize=256)
def _parsed(header: bytes) -> tuple[tuple[int, ...], np.dtype]:
    with _PARSING:
        shape, _, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(header))
    return shape, dtype


class _Folder:
    """Owns a folder within its process's locked one."""

    def __init__(self, parent: Path) -> None:
        if not _cluster_is_busy():
            _lingering.clear()
        try:
            locked = _locked_folders.get((parent, os.getpid()))
            if locked is None or not locked.path.is_dir():
                locked = _locked_folders[parent, os.getpid()] = _LockedFolder(parent)
            self._locked, self.path = locked, locked.path / uuid.uuid4().hex
            self.path.mkdir()
        except OSError as error:
            raise OutputError(
                f"can't make a scratch folder in {parent} ({error.strerror}); set DTMGRID_SCRATCH to another place"
            ) from error
        weakref.finalize(self, _release, self.path, os.getpid())


class _LockedFolder:
    """A process's folder of scratch folders. One lock in it, and so one open file, tells that they aren't abandoned."""

    def __init__(self, parent: Path) -> None:
        self.path = parent / f"{_PREFIX}{uuid.uuid4().hex}"
        self.path.mkdir(mode=0o700, parents=True)
        lock = os.open(self.path / "claiming", os.O_CREAT | os.O_RDWR, 0o600)
        weakref.finalize(self, _release, self.path, os.getpid(), lock)
        if _try_lock(lock):
            (self.path / "claiming").rename(self.path / _OWNER)
            _sweep(parent, self.path)


def _drop(folder: _Folder) -> None:
    if _cluster_is_busy():
        _lingering.append(folder)


def _release(path: Path, owner: int, lock: int | None = None) -> None:
    if os.getpid() == owner:
        if lock is not None:
            os.close(lock)
        shutil.rmtree(path, ignore_errors=True)


def _try_lock(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _sweep(parent: Path, own: Path) -> None:
    """Remove the folders of this machine's killed runs: the system has released their locks."""
    for folder in set(parent.glob(f"{_PREFIX}*")) - {own}:
        with suppress(OSError), (folder / _OWNER).open("r+b") as lock:
            if _try_lock(lock.fileno()):
                shutil.rmtree(folder)


def _cluster_is_busy() -> bool:
    with suppress(KeyError, ValueError, AttributeError):
        return bool(sys.modules["distributed"].Client.current().futures)
    return False
