"""Files by URL or in a store. An address answers the few questions that readers and writers ask of a `Path`."""

import filecmp
import glob
import os
import posixpath
import re
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import total_ordering
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple, Self
from urllib.parse import unquote
from weakref import WeakValueDictionary

from dtmgrid.errors import InputError, OutputError
from dtmgrid.redaction import redacted
from dtmgrid.storage.client import FLAT, WEB, AbsentError, ask
from dtmgrid.storage.temporary import DiskFolder, draft_of, scratch_failures

_READ_IN_PARTS = (".las", ".laz", ".zip")
_SMALLEST_RANGE = 65536
_VERSIONS = ("ETag", "etag", "generation", "Last-Modified", "mtime", "last_modified", "created")

_copying = threading.RLock()
_copies: "WeakValueDictionary[tuple, DiskFolder]" = WeakValueDictionary()
_latest_copies = deque[DiskFolder](maxlen=16)  # An address may last for one task only.


class Status(NamedTuple):
    st_size: int
    version: str
    """Changes when the content does."""


class _NoRangeError(InputError):
    """A web server has begun to send the whole file, as it may."""


@total_ordering
class Address(os.PathLike):
    """Every failure is a `DtmgridError`. As text it is safe to show; `os.fspath` has the secrets."""

    def __init__(self, url: str, status: Status | None = None) -> None:
        self.protocol = url.partition("://")[0].lower()
        parts = re.fullmatch(r"(.*?://[^/?]*/?)([^?#]*)(.*)" if self.protocol in WEB else r"(.*?://[^/]*/?)(.*)()", url)
        if not parts:
            raise InputError(f"{url!r} is not a valid URL; check the address")
        self._root, self.path, self._query = parts.groups()
        self._text, self._status = url, status
        self._copies: dict[tuple[str, ...], DiskFolder] = {}  # By the companions that were asked for.

    def __fspath__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return redacted(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Address) and self._text == other._text

    def __lt__(self, other: os.PathLike) -> bool:
        return self._text < os.fspath(other)

    def __hash__(self) -> int:
        return hash(self._text)

    def __truediv__(self, name: str) -> "Address":
        return self.at(posixpath.join(self.path, name))

    def at(self, path: str) -> "Address":
        """Another path in the same bucket, or on the same server with the same password and query."""
        return Address(f"{self._root.removesuffix('/')}/{path}{self._query}")

    @property
    def name(self) -> str:
        return posixpath.basename((unquote(self.path) if self.protocol in WEB else self.path).rstrip("/"))

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> "Address":
        return self.at(re.sub("[^/]*/?$", "", self.path, count=1))

    def with_name(self, name: str) -> "Address":
        return self.parent / name

    def with_suffix(self, suffix: str) -> "Address":
        return self.at(self.path.removesuffix(self.suffix) + suffix)

    def absolute(self) -> Self:
        return self

    resolve = absolute

    def exists(self) -> bool:
        return self._type() is not None

    def is_file(self) -> bool:
        return self._type() == "file"

    def is_dir(self) -> bool:
        """A name with a suffix is taken for a file's, which saves a request, unless it ends in a slash."""
        may_be = self.protocol not in WEB and (self.path.endswith("/") or self.suffix in ("", ".gdb"))
        return may_be and self._type() == "directory"

    def stat(self) -> Status:
        """As it was when first asked."""
        if self._status is None:
            info = self._info()
            if info["size"] is None:
                self._copies[()] = self._copy_of([self], _version(info))
                info["size"] = self.on_disk().stat().st_size
            self._status = Status(info["size"], _version(info))
        return self._status

    def iterdir(self) -> "list[Address]":
        """The files directly in this folder, in the order of their names."""
        entries = ask(self._text, lambda store, path: store.ls(path, detail=True))
        files = {one["name"].rpartition("/")[2]: one for one in entries if one["type"] == "file"}
        statuses = {name: Status(one["size"], _version(one)) for name, one in files.items() if name}
        return [Address(os.fspath(self / name), status) for name, status in sorted(statuses.items())]

    def names(self, prefix: str = "") -> list[str]:
        """Of the files in this folder that begin with `prefix`. A missing folder has none."""

        def find(store: Any, path: str) -> list[str]:
            with suppress(FileNotFoundError):
                found = store.find(path, **{"prefix": prefix} if self.protocol in FLAT else {"maxdepth": 1})
                return [name[len(path.rstrip("/")) + 1 :] for name in found]
            return []

        return [name for name in ask(self._text, find) if name and name.startswith(prefix) and "/" not in name]

    def beside(self, names: Iterable[str]) -> "list[Address]":
        """Those that exist of these files in the same folder: in any case, where the folder may be listed."""
        wanted = {name.lower(): name for name in names}
        if wanted and self.protocol in FLAT:
            with suppress(AbsentError):
                return [self.with_name(name) for name in self.parent.names(self.stem) if name.lower() in wanted]
        return [path for path in map(self.with_name, wanted.values()) if path.is_file()]

    def open(self, mode: str = "rb") -> IO[Any]:
        return self.in_ranges() if self.suffix.lower() in _READ_IN_PARTS else self.on_disk().open(mode)

    def in_ranges(self) -> IO[bytes]:
        from fsspec.caching import ReadAheadCache
        from fsspec.spec import AbstractBufferedFile

        size = self.stat().st_size
        if self._copies:
            return self.on_disk().open("rb")
        file = AbstractBufferedFile(None, self.name, size=size, cache_type="none")
        file.cache = ReadAheadCache(_SMALLEST_RANGE, self.read_range, size)
        return file

    def read_bytes(self) -> bytes:
        return ask(self._text, lambda store, path: store.cat_file(path))

    def read_range(self, start: int, stop: int) -> bytes:
        size, version = self.stat()
        changed = f"{self} changed while it was being read; run again"

        async def check(response: Any) -> None:
            response.raise_for_status()
            is_range = response.status == 206
            if not is_range or (version and _version(response.headers) not in ("", version)):
                response.close()
                raise InputError(changed) if is_range else _NoRangeError()

        if start >= (stop := min(stop, size)):
            return b""
        if not (self._copies or (self._text, version) in _copies):
            with suppress(_NoRangeError):
                checks = {"raise_for_status": check} if self.protocol in WEB else {}
                content = ask(self._text, lambda store, path: store.cat_file(path, start=start, end=stop, **checks))
                if len(content) != stop - start:
                    raise InputError(changed)
                return content
        with self.on_disk().open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    def on_disk(self, companions: Iterable[str] = ()) -> Path:
        """A copy of this file or folder, with any files beside it that have the suffixes in `companions`."""
        if not ((copy := self._copies.get(key := tuple(companions))) and copy.path.is_dir()):
            is_folder = self._status is None and self.is_dir()
            files = self.iterdir() if is_folder else [self, *self.beside(self.stem + suffix for suffix in key)]
            version = "".join(file.stat().version for file in files)
            copy = self._copies[key] = self._copy_of(files, version, self.name * is_folder)
        return copy.path / (self.name or "file")

    def write_bytes(self, content: bytes) -> None:
        self._write(lambda store, path: store.pipe_file(path, content))

    def upload(self, file: Path, *, replace: bool) -> None:
        """Without `replace`, raises `FileExistsError` if there is such a file. S3 tests and writes in one step."""

        def put(**options: object) -> None:
            options |= {"max_concurrency": 4} if self.protocol == "s3" else {}
            self._write(lambda store, path: store.put_file(str(file), path, **options))

        if not replace and self.exists():
            raise FileExistsError(self)
        try:
            put(**{"mode": "create"} if self.protocol == "s3" and not replace else {})
        except OutputError:
            if not (stored := self.at(self.path)).exists():
                put()  # Not every S3 store has exclusive writes.
            elif stored.stat().st_size != file.stat().st_size or not filecmp.cmp(file, stored.on_disk(), False):
                if replace:
                    raise
                raise FileExistsError(self) from None
            # Otherwise the upload succeeded, and only its answer was lost.

    def unlink(self, missing_ok: bool = True) -> None:
        with suppress(AbsentError):
            ask(self._text, lambda store, path: store.rm_file(path), "remove")

    def remove_tree(self) -> None:
        def remove(store: Any, path: str) -> None:
            if not glob.has_magic(path):
                return store.rm(path, recursive=True)
            for name in store.find(path):  # `rm` would take brackets for a pattern.
                store.rm_file(name)

        with suppress(AbsentError):
            ask(self._text, remove, "remove")

    def _type(self) -> str | None:
        with suppress(AbsentError):
            return self._info()["type"]
        return None

    def _info(self) -> dict[str, Any]:
        return ask(self._text, lambda store, path: store.info(path))

    def _copy_of(self, files: "list[Address]", version: str, folder: str = "") -> DiskFolder:
        with _copying:
            if not ((copy := _copies.get((self._text, version))) and copy.path.is_dir()):
                _latest_copies.append(copy := DiskFolder())
                with scratch_failures(copy.path):
                    (copy.path / folder).mkdir(exist_ok=True)
                    for file in files:
                        file._download(copy.path / folder / (file.name or "file"))
                if version:
                    _copies[self._text, version] = copy
            return copy

    def _download(self, target: Path) -> None:
        ask(self._text, lambda store, path: store.get_file(path, str(target)))

    def _write(self, put: Callable[[Any, str], object]) -> None:
        """An object appears whole. In a store with real folders and files, it is written under another name first."""

        def put_and_rename(store: Any, path: str) -> None:
            store.makedirs(folder := posixpath.dirname(path), exist_ok=True)
            draft = f"{folder}/{draft_of(Path(self.name))}"
            try:
                put(store, draft)
                store.mv(draft, path)
            except BaseException:
                with suppress(OSError):
                    store.rm_file(draft)
                raise

        ask(self._text, put if self.protocol in FLAT else put_and_rename, "write")


AnyPath = Path | Address


def identity(path: AnyPath) -> tuple:
    """Equal for two readings of a file only if it hasn't changed in between. It begins: name, size, version."""
    if isinstance(path, Address):
        return os.fspath(path), *path.stat()
    status = path.stat()
    return str(path.absolute()), status.st_size, status.st_mtime_ns, status.st_ino, status.st_ctime_ns


def head_of(path: AnyPath, size: int) -> bytes:
    """Its first bytes."""
    if isinstance(path, Address):
        return path.read_range(0, size)
    with path.open("rb") as file:
        return file.read(size)


def _version(info: Mapping[str, Any]) -> str:
    return next((str(info[key]) for key in _VERSIONS if key in info), "")
