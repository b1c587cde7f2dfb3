"""Files that aren't on a local disk. An address answers the few questions that readers ask of a `Path`."""

import io
import os
import shutil
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, Self
from weakref import WeakValueDictionary

from dtmgrid.redaction import redacted
from dtmgrid.storage.disk_folder import DiskFolder

RANGED_SUFFIXES = (".las", ".laz")
"""The files that tasks read in parts. Others are read whole, so they are copied to the disk."""

_COPY = "copy"
_SMALLEST_RANGE = 65536
_copies: "WeakValueDictionary[tuple, DiskFolder]" = WeakValueDictionary()
_workers_copies = deque[DiskFolder](maxlen=4)  # A worker's addresses last for one task only.


class Status(NamedTuple):
    st_size: int
    version: str
    """Changes when the content does."""


class Address(os.PathLike):
    def __init__(self, text: str, inner_path: str) -> None:
        self._text = text
        path = PurePosixPath(inner_path)
        self.name, self.stem, self.suffix = path.name, path.stem, path.suffix
        self._status: Status | None = None
        self._copy: DiskFolder | None = None

    def __fspath__(self) -> str:
        return self._text

    def __str__(self) -> str:
        return redacted(self._text)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Address) and self._text == other._text

    def __lt__(self, other: os.PathLike) -> bool:
        return self._text < os.fspath(other)

    def __hash__(self) -> int:
        return hash(self._text)

    def absolute(self) -> Self:
        return self

    resolve = absolute

    def stat(self) -> Status:
        self._status = self._status or self._look_up()
        return self._status

    def head(self, size: int) -> bytes:
        with self.stream() as stream:
            return stream.read(size)

    def open(self, mode: str = "rb") -> IO[Any]:
        """A stream that can seek: a copy on the disk, which lasts as long as anything uses it."""
        return self._fetch(self.stat()).open(mode)

    @abstractmethod
    def stream(self) -> AbstractContextManager[Any]:
        """The content, to be read once from its start. Any failure is an `InputError`."""

    @abstractmethod
    def _look_up(self) -> Status: ...

    def _fetch(self, status: Status) -> Path:
        if self._copy and self._copy.is_visible:
            return self._copy.path / _COPY
        if (copy := _copies.get((self._text, status))) is None:
            copy = DiskFolder()
            with self.stream() as source, copy.writing(_COPY) as target:
                shutil.copyfileobj(source, target)
            _copies[self._text, status] = copy
        if self._copy:
            _workers_copies.append(copy)
        self._copy = copy
        return copy.path / _COPY


AnyPath = Path | Address


def identity(path: AnyPath) -> tuple:
    """Equal for two readings of a file only if it hasn't changed in between."""
    if isinstance(path, Address):
        return os.fspath(path), *path.stat()
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def in_ranges(read: Callable[[int, int], bytes], size: int, smallest: int = _SMALLEST_RANGE) -> IO[bytes]:
    """A stream of `size` bytes, which `read` fetches from a start to a stop."""
    return io.BufferedReader(_Ranges(read, size), smallest)


class _Ranges(io.RawIOBase):
    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read, self._size, self._position = read, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = max(0, min(len(buffer), self._size - self._position))
        if count:
            buffer[:count] = self._read(self._position, self._position + count)
            self._position += count
        return count

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._position)) or b""
