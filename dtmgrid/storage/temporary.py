"""Temporary files and folders on disk. Each is removed with its owner, or by a later run if its owner was killed."""

import os
import platform
import secrets
import shutil
import sys
import tempfile
import threading
import weakref
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.config

from dtmgrid.errors import OutputError
from dtmgrid.storage.names import is_on_disk

if sys.platform != "win32":
    import fcntl

_MACHINE = f"{zlib.crc32(platform.node().encode()):08x}"
_PREFIX = f"dtmgrid-scratch-{platform.node()}-"

_locked_folders: "weakref.WeakValueDictionary[tuple[Path, int], _Folder]" = weakref.WeakValueDictionary()
# Folders whose result was dropped while a cluster may still be computing it, as after `result = result.persist()`.
_lingering: list[object] = []
_changed = threading.Condition()
_writers = Counter[str]()
_closed: set[str] = set()


def draft_of(path: Path) -> Path:
    """A new name beside `path`, hidden and ending in ".partial", so that it can't pass for a result."""
    return path.with_name(f".{path.name[:50]}.{_MACHINE}-{os.getpid()}-{secrets.token_hex(4)}.partial")


def remove_abandoned_drafts(folder: Path) -> None:
    for draft in folder.glob(f".*.{_MACHINE}-*.partial") if os.name == "posix" else ():
        with suppress(OSError, ValueError):
            try:
                os.kill(int(draft.name.split("-")[-2]), 0)  # Sends nothing: only asks whether the process exists.
            except ProcessLookupError:
                draft.unlink()


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """A path to write to, which is renamed to `path` if the block succeeds."""
    draft = draft_of(path)
    try:
        yield draft
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


@contextmanager
def scratch_failures(folder: object) -> Iterator[None]:
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        raise OutputError(
            f"can't write to the scratch folder {folder} ({error.strerror or error}); "
            "free some space, or set DTMGRID_SCRATCH to another place"
        ) from error


class DiskFolder:
    """A private folder under $DTMGRID_SCRATCH if that is on disk, or dask's `temporary-directory`, or the system's.

    A pickled copy names the folder without owning it, and may not find it on another machine.
    """

    def __init__(self) -> None:
        choices = os.environ.get("DTMGRID_SCRATCH"), dask.config.get("temporary-directory", None)
        parent = Path(next(filter(is_on_disk, filter(None, choices)), None) or tempfile.gettempdir()).absolute()
        with scratch_failures(parent):
            locked = _locked_folders.get((parent, os.getpid()))
            if locked is None or not locked.path.is_dir():
                locked = _locked_folders[parent, os.getpid()] = _locked_folder(parent)
            folder = _Folder(locked.path / secrets.token_hex(16), locked)
        self.path = folder.path
        own(self, folder)


class _Folder:
    def __init__(self, path: Path, parent: "_Folder | None" = None) -> None:
        path.mkdir(mode=0o700, parents=True)
        self.path, self._parent = path, parent
        weakref.finalize(self, _remove, path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


def _locked_folder(parent: Path) -> _Folder:
    """A process's folder of folders, with one lock for all. Those whose locks the system has released are removed."""
    folder = _Folder(parent / f"{_PREFIX}{secrets.token_hex(16)}")
    if sys.platform != "win32":
        with suppress(OSError), drafted(folder.path / "owner") as draft:
            weakref.finalize(folder, os.close, lock := os.open(draft, os.O_CREAT | os.O_RDWR, 0o600))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        for other in set(parent.glob(f"{_PREFIX}*")) - {folder.path}:
            with suppress(OSError), (other / "owner").open("r+b") as owner:
                fcntl.flock(owner, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(other)
    return folder


def own(owner: object, folder: object) -> None:
    """Keep `folder` alive as long as `owner`, and beyond that while a cluster is at work."""
    if not _cluster_is_busy():
        _lingering.clear()
    weakref.finalize(owner, lambda: _lingering.append(folder) if _cluster_is_busy() else None)


def _cluster_is_busy() -> bool:
    with suppress(KeyError, ValueError, AttributeError):
        return bool(sys.modules["distributed"].Client.current().futures)
    return False


@contextmanager
def writing_to(place: str) -> Iterator[None]:
    """dask's threads finish their tasks after a failure or Ctrl-C, and must not write behind the clean-up."""
    with _changed:
        if place in _closed:
            raise OutputError("the run has ended, and its files were removed; run it again")
        _writers[place] += 1
    try:
        yield
    finally:
        with _changed:
            _writers[place] -= 1
            _changed.notify_all()


def close(place: str) -> None:
    """Refuse further `writing_to` it in this process, and wait for what has begun."""
    with _changed:
        _closed.add(place)
        _changed.wait_for(lambda: not _writers[place])
        del _writers[place]
