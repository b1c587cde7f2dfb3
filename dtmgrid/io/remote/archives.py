"""Clouds inside local zip, tar and gzip files, named as GDAL and rasterio name rasters there."""

import gzip
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dtmgrid.errors import DtmgridError, InputError
from dtmgrid.io.remote.addresses import Address, Status, identity

_PREFIX = re.compile(r"/vsi(zip|tar|gzip)/(?!\{?/?vsi)(.+)|(zip|tar|gzip)(?:\+file)?://(.+)")
_MARKED = re.compile(r"\{(.+)\}/(.*)|(.+?)!/?(.*)")
_BY_SUFFIX = re.compile(r"(.+?\.(?:zip|kmz|tar|tgz|tar\.gz))(?:[/\\](.*))?", re.IGNORECASE)
# RuntimeError: a password, or an unknown compression.
_FAILURES = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


class Member(Address):
    @classmethod
    def named(cls, text: str) -> "Member | None":
        """From `/vsizip/tiles.zip/a.laz`, `zip://tiles.zip!a.laz` or `/vsigzip/a.xyz.gz`."""
        if not (prefixed := _PREFIX.fullmatch(text)):
            return None
        kind, rest = filter(None, prefixed.groups())
        if kind == "gzip":
            return cls(text, kind, Path(rest), Path(rest).name.removesuffix(".gz"))
        if not (parts := _MARKED.fullmatch(rest) or _BY_SUFFIX.fullmatch(rest)):
            return None
        archive, member = [*filter(None, parts.groups()), ""][:2]
        return cls(text, kind, Path(archive), member.replace("\\", "/").strip("/"))

    def __init__(self, text: str, kind: str, archive: Path, member: str) -> None:
        super().__init__(text, member)
        self._kind, self._archive, self._member = kind, archive.absolute(), member

    def files_within(self) -> list["Member"]:
        """The files directly in this folder of the archive, if it is one."""
        if self._kind == "gzip":
            return []
        with self._reading(), self._opened() as archive:
            names = archive.namelist() if self._kind == "zip" else [one.name for one in archive if one.isfile()]
        split = sorted((name.removeprefix("./").rpartition("/"), name) for name in names)
        return [
            Member(f"{self._text.rstrip('/')}/{name}", self._kind, self._archive, whole)
            for (folder, _, name), whole in split
            if name and folder == self._member
        ]

    def _look_up(self) -> Status:
        with self._reading():
            version = repr(identity(self._archive))
        return Status(self._fetch(Status(-1, version)).stat().st_size, version)

    @contextmanager
    def _stream(self) -> Iterator["_Content"]:
        with ExitStack() as stack:
            with self._reading():
                stream = stack.enter_context(self._opened())
                if self._kind == "zip":
                    stream = stack.enter_context(stream.open(self._member))
                elif self._kind == "tar":
                    files = {one.name.removeprefix("./"): one for one in stream if one.isfile()}
                    stream = stack.enter_context(stream.extractfile(files[self._member.removeprefix("./")]))
            yield _Content(self, stream)

    def _opened(self) -> Any:
        opener: Any = {"zip": zipfile.ZipFile, "tar": tarfile.open, "gzip": gzip.open}[self._kind]
        return opener(self._archive)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except DtmgridError:
            raise
        except FileNotFoundError:
            raise InputError(f"{self._archive} does not exist: check the path") from None
        except KeyError:
            raise InputError(f"{self._archive.name} holds no file {self._member}: check the name") from None
        except _FAILURES as error:
            cause = " ".join(str(error).split())
            raise InputError(f"cannot unpack {self} ({cause}): check the archive, or unpack it first") from error


class _Content:
    """Tells a failure to read the archive from a failure to write its copy."""

    def __init__(self, member: Member, stream: Any) -> None:
        self._member, self._stream = member, stream

    def read(self, size: int) -> bytes:
        with self._member._reading():
            return self._stream.read(size)
