"""What kind of thing a name stands for. Every command and option decides it here."""

import os
import re
from enum import Enum, auto
from pathlib import PurePath, PurePosixPath
from urllib.parse import unquote

PathLike = str | os.PathLike[str]

_ARCHIVE = re.compile(r"/vsi(zip|tar|gzip)/.|(zip|tar|gzip)(\+\w+)?://.")
_WEB = re.compile(r"(?:/vsicurl(?:_streaming)?/)?(https?://.*)", re.IGNORECASE)
_GDAL_STORE = re.compile(r"/vsi(s3|gs|az|oss)/(.*)")
_SCHEME = re.compile(r"(\w{2,})://")
_GDAL = re.compile(r"[/\\]vsi\w+[/\\?]|[A-Za-z][\w+]+:")


class Location(Enum):
    DISK = auto()
    STORE = auto()
    """`s3://bucket/key`, or any other protocol that fsspec knows."""
    WEB = auto()
    ARCHIVE = auto()
    """A file or a folder in a zip, tar or gzip file."""
    GDAL = auto()
    """Anything else that only GDAL understands, such as a subdataset."""


def location_of(name: PathLike) -> Location:
    """
    >>> [location_of(name).name for name in ("a.tif", "s3://b/a.tif", "https://host/a.tif", "zip://t.zip!a.tif")]
    ['DISK', 'STORE', 'WEB', 'ARCHIVE']
    """
    text = os.fspath(name)
    if not _GDAL.match(text) or os.path.lexists(text):
        return Location.DISK
    if _ARCHIVE.match(text):
        return Location.ARCHIVE
    if _WEB.fullmatch(text):
        return Location.WEB
    if _GDAL_STORE.fullmatch(text) or ((scheme := _SCHEME.match(text)) and _is_protocol(scheme[1])):
        return Location.STORE
    return Location.GDAL


def is_on_disk(name: PathLike) -> bool:
    """Whether this is an ordinary path, to a file that may or may not exist."""
    return location_of(name) is Location.DISK


def as_url(name: PathLike) -> str:
    """Of a name on the web or in a store, which may be spelled as GDAL does."""
    text = os.fspath(name)
    if web := _WEB.fullmatch(text):
        return web[1]
    return f"{store[1]}://{store[2]}" if (store := _GDAL_STORE.fullmatch(text)) else text


def file_name(name: PathLike) -> PurePath:
    """The last part of any name, without a URL's query. It is safe to show."""
    text = os.fspath(name)
    if is_on_disk(text):
        return PurePath(PurePath(text).name)
    last = PurePosixPath(text.partition("?")[0]).name
    return PurePath(unquote(last.rpartition("@")[2] if ":" in last else last) if _WEB.match(text) else last)


def _is_protocol(scheme: str) -> bool:
    from fsspec.registry import known_implementations, registry  # Its import would slow every start.

    return scheme in known_implementations or scheme in registry
