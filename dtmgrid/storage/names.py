"""What kind of thing a name stands for. Every command and option decides it here."""

import os
import re
from pathlib import PurePath, PurePosixPath
from urllib.parse import unquote

PathLike = str | os.PathLike[str]

_WEB = re.compile(r"(?:/vsicurl(?:_streaming)?/)?(https?://.*)", re.IGNORECASE)
_GDAL_STORE = re.compile(r"/vsi(s3|gs|az|oss)/(.*)")
_GDAL = re.compile(r"[/\\]vsi\w+[/\\?]|[A-Za-z][\w+]+:")


def is_on_disk(name: PathLike) -> bool:
    """Whether this is an ordinary path, to a file that may or may not exist."""
    return not _GDAL.match(os.fspath(name)) or os.path.lexists(name)


def as_url(text: str) -> str | None:
    """Of a name on the web or in a store, which may be spelled as GDAL does. None if fsspec doesn't know it.

    >>> [as_url(name) for name in ("/vsis3/b/a.tif", "/vsicurl/https://host/a.tif", "NETCDF:a.nc:z")]
    ['s3://b/a.tif', 'https://host/a.tif', None]
    """
    from fsspec.registry import known_implementations, registry  # Its import would slow every start.

    if web := _WEB.fullmatch(text):
        return web[1]
    if store := _GDAL_STORE.fullmatch(text):
        return f"{store[1]}://{store[2]}"
    return text if text.partition("://")[0] in {*known_implementations, *registry} else None


def file_name(name: PathLike) -> PurePath:
    """The last part of any name, without a URL's query. It is safe to show."""
    text = os.fspath(name)
    if is_on_disk(text):
        return PurePath(PurePath(text).name)
    last = PurePosixPath(text.partition("?")[0]).name
    return PurePath(unquote(last.rpartition("@")[2] if ":" in last else last) if _WEB.match(text) else last)
