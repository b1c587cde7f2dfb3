"""Files and folders in object stores, through fsspec."""

import errno
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from dtmgrid.errors import DtmgridError, InputError, OutputError
from dtmgrid.storage.addresses import RANGED_SUFFIXES, Address, Status, in_ranges
from dtmgrid.storage.drivers import FLAT, driver_for

Answer = TypeVar("Answer")

_PAUSES = (0.2, 1.0, 3.0)  # Seconds before each retry, on top of those of a store's own client.
_LASTING = (errno.EINVAL, errno.ENOSPC, errno.EROFS, errno.EDQUOT)
_VERSIONS = ("ETag", "etag", "generation", "mtime", "last_modified", "created")
_STREAMED_BYTES = 16 * 2**20


class StorePath(Address):
    """As much of `Path` as inputs and outputs need. Every failure is a `DtmgridError`, unless a method says not."""

    def __init__(self, url: str, status: Status | None = None) -> None:
        super().__init__(url, url.partition("://")[2])
        self.protocol, self._status = url.partition("://")[0], status

    def __truediv__(self, name: str) -> "StorePath":
        return StorePath(f"{self._text.removesuffix('/')}/{name}")

    @property
    def parent(self) -> "StorePath":
        return StorePath(self._text.removesuffix("/").rpartition("/")[0] + "/")

    def with_name(self, name: str) -> "StorePath":
        return self.parent / name

    def with_suffix(self, suffix: str) -> "StorePath":
        return self.with_name(self.stem + suffix)

    def exists(self) -> bool:
        return self._info() is not None

    def is_file(self) -> bool:
        return (self._info() or {}).get("type") == "file"

    def is_dir(self) -> bool:
        """A name with a suffix is taken for a file's, which saves a request, unless it ends in a slash."""
        is_bucket = "/" not in self._text.partition("://")[2]
        if self.suffix and not (self._text.endswith("/") or is_bucket):
            return False
        return (self._info() or {}).get("type") == "directory"

    def iterdir(self) -> list["StorePath"]:
        """The files directly in this folder."""
        entries = self._ask(lambda store, path: store.ls(path, detail=True))
        files = {one["name"].rpartition("/")[2]: one for one in entries if one["type"] == "file"}
        return [StorePath(os.fspath(self / name), _status(one)) for name, one in sorted(files.items()) if name]

    def names(self, prefix: str = "") -> list[str]:
        """Of the files in this folder that begin with `prefix`. A missing folder has none."""
        narrowing = {"prefix": prefix} if self.protocol in FLAT else {}
        found: list[str] = self._ask(lambda store, path: store.find(path, **narrowing), missing=list)
        start = len(driver_for(self._text)[1].rstrip("/")) + 1
        return [name for path in found if (name := path[start:]).startswith(prefix) and name and "/" not in name]

    def read_bytes(self) -> bytes:
        return self._ask(lambda store, path: store.cat_file(path, **_in_one_request(self.protocol)))

    def open(self, mode: str = "rb") -> IO[Any]:
        if self.suffix.lower() in RANGED_SUFFIXES:
            return in_ranges(self._read_range, self.stat().st_size)
        return super().open(mode)

    def head(self, size: int) -> bytes:
        size = min(size, self.stat().st_size)
        return self._read_range(0, size) if size else b""

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        yield in_ranges(self._read_range, self.stat().st_size, _STREAMED_BYTES)

    def write_bytes(self, content: bytes) -> None:
        self._write(lambda store, path: store.pipe_file(path, content))

    def upload(self, file: Path, *, replace: bool) -> None:
        """Without `replace`, raises `FileExistsError` if there is such a file. S3 tests and writes in one step."""
        if not replace and self.exists():
            raise FileExistsError(self)
        mode = {"mode": "create"} if self.protocol == "s3" and not replace else {}
        self._write(lambda store, path: store.put_file(str(file), path, **mode))

    def unlink(self, missing_ok: bool = False) -> None:
        self._ask(lambda store, path: store.rm_file(path), OutputError, missing=list if missing_ok else None)

    def remove_tree(self) -> None:
        self._ask(lambda store, path: store.rm(path, recursive=True), OutputError, missing=list)

    def _info(self) -> dict[str, Any] | None:
        return self._ask(lambda store, path: store.info(path), missing=dict) or None

    def _look_up(self) -> Status:
        return _status(self._ask(lambda store, path: store.info(path)))

    def _read_range(self, start: int, stop: int) -> bytes:
        content = self._ask(lambda store, path: store.cat_file(path, start=start, end=stop))
        if len(content) != stop - start:
            raise InputError(f"{self} changed while it was being read; run again")
        return content

    def _write(self, put: Callable[[Any, str], object]) -> None:
        """An object appears whole. In a store with real folders and files, it is written under another name first."""

        def put_and_rename(store: Any, path: str) -> None:
            folder = path.rpartition("/")[0]
            store.makedirs(folder, exist_ok=True)
            partial = f"{folder}/.{uuid.uuid4().hex}.partial"
            try:
                put(store, partial)
                store.mv(partial, path)
            except BaseException:
                with suppress(OSError):
                    store.rm_file(partial)
                raise

        self._ask(put if self.protocol in FLAT else put_and_rename, OutputError)

    def _ask(
        self,
        request: Callable[[Any, str], Answer],
        failure: type[DtmgridError] = InputError,
        missing: Callable[[], Answer] | None = None,
    ) -> Answer:
        """With retries. `missing` gives the answer if there is no such file."""
        pauses = iter(_PAUSES)
        while True:
            try:
                return request(*driver_for(self._text))
            except (DtmgridError, FileExistsError):
                raise
            except Exception as error:  # Each store's client has its own kinds.
                if missing and isinstance(error, FileNotFoundError):
                    return missing()
                if not _may_pass(error) or (pause := next(pauses, None)) is None:
                    raise failure(self._explained(error, "write" if failure is OutputError else "read")) from error
                time.sleep(pause)

    def _explained(self, error: Exception, verb: str) -> str:
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        if isinstance(error, FileNotFoundError):
            if verb == "read":
                return f"{self} does not exist; check the path"
            return f"cannot write {self}: there is no such bucket; check its name, or create it first"
        if isinstance(error, PermissionError) or "credential" in cause.lower():
            return f"cannot {verb} {self} ({cause}); check the store's credentials, here and on any workers"
        return f"cannot {verb} {self} ({cause}); check the address and the store's endpoint, or try again later"


def _in_one_request(protocol: str) -> dict[str, int]:
    """s3fs would first ask for the size, to fetch a large file in parts."""
    return {"max_concurrency": 1} if protocol == "s3" else {}


def _status(info: dict[str, Any]) -> Status:
    return Status(info["size"], next((str(info[key]) for key in _VERSIONS if key in info), ""))


def _may_pass(error: Exception) -> bool:
    """Whether a retry may succeed."""
    is_plain = type(error) is OSError and error.errno not in _LASTING
    return is_plain or isinstance(error, ConnectionError | TimeoutError)
