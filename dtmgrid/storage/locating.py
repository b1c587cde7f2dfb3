"""From a name to the object that reads or writes it: a path, an address, or a member of an archive."""

import gzip
import os
import posixpath
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dtmgrid.errors import DtmgridError, InputError, OutputError
from dtmgrid.storage.addresses import Address, AnyPath, identity
from dtmgrid.storage.client import WEB, AbsentError, is_disk_full
from dtmgrid.storage.names import PathLike, as_url, is_on_disk

ARCHIVE = re.compile(r"/vsi(zip|tar|gzip)/(.+)|(zip|tar|gzip)(?:\+file)?://(.+)|(zip|tar|gzip)\+(\w+://.+)")
_MARKED = re.compile(r"\{(.+)\}/?(.*)|(.+?)!/?(.*)")
_BY_SUFFIX = re.compile(r"(.+?\.(?:zip|kmz|tar|tgz|tar\.gz))(?:[/\\](.*))?", re.IGNORECASE)
# RuntimeError: a password, or an unknown compression.
_FAILURES = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


class Member(Address):
    """A packed file can't be read in parts, so it is read from a copy."""

    @classmethod
    def named(cls, text: str, locate: Callable[[str], AnyPath | None]) -> "Member | None":
        """From `/vsizip/tiles.zip/a.laz`, `zip+s3://bucket/tiles.zip!a.laz` or `/vsigzip/a.xyz.gz`."""
        kind, rest = filter(None, ARCHIVE.findall(text)[0])
        if kind == "gzip":
            return cls(text, kind, whole, whole.name.removesuffix(".gz")) if (whole := locate(rest)) else None
        if not (parts := _MARKED.fullmatch(rest) or _BY_SUFFIX.fullmatch(rest)):
            return None
        name, path = [*filter(None, parts.groups()), ""][:2]
        archive = locate(f"/{name}" if name.startswith("vsi") and "/" in name else name)
        return cls(text, kind, archive, path.replace("\\", "/").strip("/").removeprefix("./")) if archive else None

    def __init__(self, text: str, kind: str, archive: AnyPath, path: str) -> None:
        super().__init__(f"{kind}:///{path}")
        self._text, self.archive = text, archive.absolute()

    def at(self, path: str) -> "Member":
        if path == self.path:
            return self
        return Member(f"/vsi{self.protocol}/{{{os.fspath(self.archive)}}}/{path}", self.protocol, self.archive, path)

    def iterdir(self) -> list[Address]:
        with self._files() as files:
            return [self.at(name) for name in sorted(files) if posixpath.dirname(name) == self.path.rstrip("/")]

    def read_bytes(self) -> bytes:
        return self.on_disk().read_bytes()

    def _info(self) -> dict[str, Any]:
        with self._files() as files:
            if self.path in files:
                return {"type": "file", "size": None, "etag": identity(self.archive)}
            if any(name.startswith(posixpath.join(self.path, "")) for name in files):
                return {"type": "directory", "size": 0}
        raise AbsentError(f"{self.archive.name} holds no file {self.path}: check the name")

    def _download(self, target: Path) -> None:
        with self._files() as files, files[self.path]() as source, target.open("wb") as file:
            shutil.copyfileobj(source, file, 2**24)

    @contextmanager
    def _files(self) -> Iterator[dict[str, Callable[[], Any]]]:
        """What opens each of the archive's files, by its name."""
        try:
            with self.archive.open("rb") as packed:
                if self.protocol == "gzip":
                    yield {self.archive.name.removesuffix(".gz"): partial(gzip.open, packed)}
                elif self.protocol == "zip":
                    zipped = zipfile.ZipFile(packed)
                    files = (one for one in zipped.infolist() if not one.is_dir())
                    yield {one.filename.removeprefix("./"): partial(zipped.open, one) for one in files}
                else:
                    with tarfile.open(fileobj=packed) as tar:
                        members = (one for one in tar if one.isfile())
                        yield {one.name.removeprefix("./"): partial(tar.extractfile, one) for one in members}
        except FileNotFoundError:
            raise AbsentError(f"{self.archive} does not exist: check the path") from None
        except _FAILURES as error:
            if isinstance(error, DtmgridError) or is_disk_full(error):
                raise
            cause = " ".join(str(error).split())
            raise InputError(f"cannot unpack {self} ({cause}): check the archive, or unpack it first") from error


def locate(name: PathLike) -> AnyPath | None:
    """None if only GDAL can read it."""
    if isinstance(name, Address):
        return name
    if is_on_disk(text := os.fspath(name)):
        return Path(text)
    if ARCHIVE.fullmatch(text):
        return Member.named(text, locate)
    return Address(url) if (url := as_url(text)) else None


def container_of(name: PathLike) -> AnyPath | None:
    """The file itself, or the outermost archive that holds it."""
    path = locate(name)
    return container_of(path.archive) if isinstance(path, Member) else path


def remote(name: PathLike) -> Address | None:
    """None if it is on this machine, packed or not."""
    path = locate(name)
    return path if isinstance(path, Address) and isinstance(container_of(path), Address) else None


def listable_path(name: PathLike) -> AnyPath | None:
    """For a name on disk or in a store, which may be a folder's."""
    path = locate(name)
    return None if isinstance(path, Member) or (isinstance(path, Address) and path.protocol in WEB) else path


def as_folder(name: object) -> AnyPath | None:
    """None unless this names a folder: on disk, in a store or in an archive."""
    path = locate(name) if isinstance(name, str | os.PathLike) else None
    if isinstance(path, Address):
        return path if path.is_dir() else None
    return path if path and os.path.isdir(path) else None  # noqa: PTH112 (Path.is_dir raises for a long name)


def files_in(folder: AnyPath) -> list[AnyPath]:
    """In the order of their names. A broken link counts, so that a tile isn't left out without a word."""
    if isinstance(folder, Address):
        return list(folder.iterdir())
    try:
        return [path for path in sorted(folder.iterdir()) if not path.is_dir()]
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}; check the folder") from error


def writable_path(name: PathLike) -> AnyPath:
    if path := listable_path(name):
        return path
    if not os.fspath(name).startswith("/vsi") and "://" not in os.fspath(name):
        return Path(name)  # A colon in a new file's name.
    raise OutputError(f"cannot write to {os.fspath(name)}; name a place on disk or in a store, such as s3://bucket/...")


def on_disk(name: PathLike) -> Path:
    """The file itself or a short-lived copy, for libraries that read only from a disk."""
    return path.on_disk() if isinstance(path := locate(name), Address) else Path(name)
