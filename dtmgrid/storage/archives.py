"""Files inside zip, tar and gzip files, named as GDAL and rasterio name them. The archive may be anywhere."""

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

from dtmgrid.errors import DtmgridError, InputError
from dtmgrid.storage.addresses import Address, AnyPath, identity
from dtmgrid.storage.client import AbsentError, is_disk_full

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
