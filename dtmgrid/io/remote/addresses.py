"""Cloud files that aren't on a local disk. An address answers the few questions that readers ask of a `Path`."""

import os
import shutil
from abc import abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, Self
from weakref import WeakValueDictionary

from dtmgrid.tiling.scratch import Scratch

_COPY = "cloud"
_copies: "WeakValueDictionary[tuple, Scratch]" = WeakValueDictionary()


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
        self._copy: Scratch | None = None

    def __fspath__(self) -> str:
        return self._text

    def __str__(self) -> str:
        return self._text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Address) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def absolute(self) -> Self:
        return self

    resolve = absolute

    def stat(self) -> Status:
        self._status = self._status or self._look_up()
        return self._status

    def head(self, size: int) -> bytes:
        with self._stream() as stream:
            return stream.read(size)

    def open(self, mode: str = "rb") -> IO[Any]:
        """A stream that can seek: a copy in the scratch folder, which lasts as long as anything uses it."""
        return self._fetch(self.stat()).open(mode)

    def _fetch(self, status: Status) -> Path:
        self._copy = self._copy or _copies.get((self._text, status))
        if self._copy is None:
            copy = Scratch()
            with self._stream() as source, copy.writing(_COPY) as path, path.open("wb") as target:
                shutil.copyfileobj(source, target)
            self._copy = _copies[self._text, status] = copy
        return self._copy.path / _COPY

    @abstractmethod
    def _look_up(self) -> Status: ...

    @abstractmethod
    def _stream(self) -> AbstractContextManager[Any]:
        """The content, to be read once from its start. Any failure is an `InputError`."""


CloudPath = Path | Address


def identity(path: CloudPath) -> tuple:
    """Equal for two readings of a file only if it hasn't changed in between."""
    if isinstance(path, Address):
        return os.fspath(path), *path.stat()
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
