"""Files inside zip, tar and gzip files, named as GDAL and rasterio name them. The archive may be anywhere."""

import gzip
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

from dtmgrid.errors import DtmgridError, InputError
from dtmgrid.storage.addresses import Address, AnyPath, Status, identity

_PREFIX = re.compile(r"/vsi(zip|tar|gzip)/(.+)|(zip|tar|gzip)(?:\+file)?://(.+)|(zip|tar|gzip)\+(\w+://.+)")
_MARKED = re.compile(r"\{(.+)\}/(.*)|(.+?)!/?(.*)")
_BY_SUFFIX = re.compile(r"(.+?\.(?:zip|kmz|tar|tgz|tar\.gz))(?:[/\\](.*))?", re.IGNORECASE)
# RuntimeError: a password, or an unknown compression.
_FAILURES = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


class Member(Address):
    @classmethod
    def named(cls, text: str, locate: Callable[[str], AnyPath | None]) -> "Member | None":
        """From `/vsizip/tiles.zip/a.laz`, `zip+s3://bucket/tiles.zip!a.laz` or `/vsigzip/a.xyz.gz`."""
        if not (prefixed := _PREFIX.fullmatch(text)):
            return None
        kind, rest = filter(None, prefixed.groups())
        if kind == "gzip":
            return cls(text, kind, whole, whole.name.removesuffix(".gz")) if (whole := locate(rest)) else None
        if not (parts := _MARKED.fullmatch(rest) or _BY_SUFFIX.fullmatch(rest)):
            return None
        name, member = [*filter(None, parts.groups()), ""][:2]
        archive = locate(f"/{name}" if name.startswith("vsi") and "/" in name else name)
        return cls(text, kind, archive, member.replace("\\", "/").strip("/")) if archive else None

    def __init__(self, text: str, kind: str, archive: AnyPath, member: str) -> None:
        super().__init__(text, member)
        self._kind, self._archive, self._member = kind, archive.absolute(), member

    def files_within(self) -> list["Member"]:
        """The files directly in this folder of the archive, if it is one."""
        if self._kind == "gzip":
            return []
        with self._reading(), self._archive.open("rb") as packed:
            split = sorted((name.rpartition("/"), name) for name in self._openers(packed))
        return [
            Member(f"{self._text.rstrip('/')}/{name}", self._kind, self._archive, whole)
            for (folder, _, name), whole in split
            if folder == self._member
        ]

    @contextmanager
    def stream(self) -> Iterator["_Content"]:
        with ExitStack() as stack:
            with self._reading():
                packed = stack.enter_context(self._archive.open("rb"))
                stream = stack.enter_context(self._openers(packed)[self._member.removeprefix("./")]())
            yield _Content(self, stream)

    def _look_up(self) -> Status:
        with self._reading():
            version = repr(identity(self._archive))
        return Status(self._fetch(Status(-1, version)).stat().st_size, version)

    def _openers(self, packed: IO[bytes]) -> dict[str, Callable[[], Any]]:
        """By the names of the archive's files."""
        if self._kind == "gzip":
            return {self._member: partial(gzip.open, packed)}
        if self._kind == "zip":
            zipped = zipfile.ZipFile(packed)
            files = (one for one in zipped.infolist() if not one.is_dir())
            return {one.filename.removeprefix("./"): partial(zipped.open, one) for one in files}
        tar = tarfile.open(fileobj=packed)  # noqa: SIM115 (it holds nothing but the caller's stream)
        return {one.name.removeprefix("./"): partial(tar.extractfile, one) for one in tar if one.isfile()}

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
