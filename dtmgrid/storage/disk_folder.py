"""A private folder on disk that is removed with its owner, or by the next run if its owner was killed."""

import mmap
import os
import shutil
import socket
import sys
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import dask.config

from dtmgrid.errors import OutputError
from dtmgrid.storage.lifetime import own
from dtmgrid.storage.names import is_on_disk

if sys.platform != "win32":
    import fcntl

_PREFIX = f"dtmgrid-scratch-{socket.gethostname()}-"
_OWNER = "owner"

_locked_folders: "weakref.WeakValueDictionary[tuple[Path, int], _LockedFolder]" = weakref.WeakValueDictionary()


class DiskFolder:
    """Under $DTMGRID_SCRATCH if that is on disk, or else dask's `temporary-directory`, or the system's."""

    def __init__(self) -> None:
        choices = os.environ.get("DTMGRID_SCRATCH"), dask.config.get("temporary-directory", None)
        parent = next(filter(is_on_disk, filter(None, choices)), None) or tempfile.gettempdir()
        folder = _Folder(Path(parent).absolute())
        self._path, self.name = folder.path, folder.path.name
        own(self, folder)

    @property
    def is_visible(self) -> bool:
        """A copy that was sent to another machine may not find it."""
        return self._path.is_dir()

    @property
    def path(self) -> Path:
        if not self.is_visible:
            raise OutputError(
                f"the scratch folder {self._path} is gone or out of a worker's sight; "
                "set DTMGRID_SCRATCH to storage that all workers share, such as s3://bucket/scratch"
            )
        return self._path

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def names_in(self, folder: str) -> list[str]:
        return [f"{folder}/{path.name}" for path in self.path.glob(f"{folder}/*")]

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        partial = self.path / f"{uuid.uuid4().hex}.partial"
        try:
            with partial.open("wb") as file:
                yield file
            if "/" in name:
                (self._path / name).parent.mkdir(exist_ok=True)
            partial.replace(self._path / name)
        except OSError as error:
            raise OutputError(
                f"can't write to the scratch folder {self._path} ({error.strerror or error}); "
                "free some space, or set DTMGRID_SCRATCH to another place"
            ) from error
        finally:
            partial.unlink(missing_ok=True)

    def content(self, name: str) -> bytes | mmap.mmap:
        with (self.path / name).open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if os.fstat(file.fileno()).st_size else b""

    def remove(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)


class _Folder:
    """Owns a folder within its process's locked one."""

    def __init__(self, parent: Path) -> None:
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
