"""fsspec, the one client of every URL and store: its settings, and its failures in our words."""

import errno
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import quote

from dtmgrid.errors import DtmgridError, InputError, OutputError
from dtmgrid.version import __version__

Answer = TypeVar("Answer")

FLAT = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
"""The stores that have objects, and no real folders."""
WEB = ("http", "https")

_PAUSES = (0.2, 1.0, 3.0)  # Seconds before asking a web server again. The clients of stores retry by themselves.
_LONGEST_PAUSE = 60
_BUSY = (429, 500, 502, 503, 504)
_TRUE = ("YES", "TRUE", "ON", "1")


class AbsentError(InputError):
    """A file is missing or may not be read. Without the right to list, S3 says the second of a missing one."""


def ask(url: str, request: Callable[[Any, str], Answer], verb: str = "read") -> Answer:
    """What `request` returns for the file system and the path within it."""
    pauses = list(_PAUSES)
    while True:
        try:
            return request(*_file_system(url))
        except Exception as caught:  # Each store's client has its own kinds.
            if isinstance(caught, DtmgridError) or (verb == "read" and is_disk_full(caught)):
                raise
            is_web = url.lower().startswith(WEB)
            # fsspec calls a URL missing whatever went wrong.
            error = (caught.__cause__ or caught) if is_web and isinstance(caught, FileNotFoundError) else caught
            if not (is_web and pauses and (_is_broken_off(error) or getattr(error, "status", None) in _BUSY)):
                raise _explained(url, error, verb) from None  # The client's own message may hold a password.
            asked = (getattr(error, "headers", None) or {}).get("Retry-After", "")
            time.sleep(max(pauses.pop(0), min(int(asked), _LONGEST_PAUSE) if asked.isdigit() else 0))


def is_disk_full(error: BaseException) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


def _file_system(url: str) -> tuple[Any, str]:
    import fsspec  # Its import would slow every start.

    protocol = url.partition("://")[0].lower()
    if protocol in WEB:
        seconds = os.environ.get("GDAL_HTTP_TIMEOUT", "")
        given = {"silence": float(seconds)} if seconds.replace(".", "", 1).isdigit() else {}
        given |= fsspec.config.conf.get("http", {}).get("client_kwargs", {})
        web = fsspec.filesystem("http", get_client=_session, encoded=True, client_kwargs=given)
        return web, quote(url, safe="%/:?#[]@!$&'()*+,;=~")
    options = _s3_options(fsspec.config.conf.get("s3", {})) if protocol in ("s3", "s3a") else {}
    store, path = fsspec.url_to_fs(url, **options, **{"use_listings_cache": False} if protocol in FLAT else {})
    store.invalidate_cache()
    return store, path


async def _session(silence: float = 30, **options: Any) -> Any:
    import aiohttp

    ours: dict[str, Any] = {
        "timeout": aiohttp.ClientTimeout(sock_connect=silence, sock_read=silence),
        "headers": {"User-Agent": f"dtmgrid/{__version__}", "Accept-Encoding": "identity"},
        "auto_decompress": False,
        "cookie_jar": aiohttp.CookieJar(unsafe=True),  # Also from a host that is named by its number.
        "requote_redirect_url": False,  # That would spoil a signature.
        "trust_env": True,  # Proxies and ~/.netrc.
    }
    return aiohttp.ClientSession(**ours | options)


def _s3_options(settings: dict[str, Any]) -> dict[str, Any]:
    """With the settings that GDAL's users know, and s3fs doesn't."""
    options: dict[str, Any] = {"max_concurrency": 1}  # Otherwise each read would first ask for the size.
    if os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in _TRUE:
        options["anon"] = True
    if os.environ.get("AWS_REQUEST_PAYER"):
        extras = {"RequestPayer": "requester", **settings.get("s3_additional_kwargs", {})}  # Older s3fs needs both.
        options |= {"requester_pays": True, "s3_additional_kwargs": extras}
    if (host := os.environ.get("AWS_S3_ENDPOINT")) and "ENDPOINT_URL" not in f"{[*os.environ]}{settings}".upper():
        scheme = "https" if os.environ.get("AWS_HTTPS", "YES").upper() in _TRUE else "http"
        options["endpoint_url"] = host if "://" in host else f"{scheme}://{host}"
    return options


def _is_broken_off(error: BaseException) -> bool:
    kinds = ("ClientPayloadError", "ServerDisconnectedError")
    return type(error).__name__ in kinds or getattr(error, "errno", None) == errno.ECONNRESET


def _explained(url: str, error: BaseException, verb: str) -> DtmgridError:
    failure, absent = (InputError, AbsentError) if verb == "read" else (OutputError, OutputError)
    status = getattr(error, "status", None)
    cause = f"HTTP {status}" if status else " ".join(str(error).split()).rstrip(".") or type(error).__name__
    if isinstance(error, ImportError):
        cure = "install dtmgrid's s3 extra: pip install '.[s3]', or s3fs" if url.startswith("s3") else cause
        return DtmgridError(f"{url} needs a package that is missing; {cure}")
    if isinstance(error, FileNotFoundError) and verb == "write":
        return OutputError(f"cannot write {url}: there is no such bucket; check its name, or create it first")
    if isinstance(error, FileNotFoundError) or status in (404, 410):
        return AbsentError(f"{url} does not exist; check the path")
    if isinstance(error, PermissionError) or status in (401, 403) or "credential" in cause.lower():
        return absent(f"cannot {verb} {url} ({cause}); check the name and the credentials, here and on any workers")
    if isinstance(error, TimeoutError) and url.lower().startswith(WEB):
        return failure(f"{url} timed out; check the connection, or allow more seconds with GDAL_HTTP_TIMEOUT")
    if _is_broken_off(error):
        return failure(f"the connection broke while reading {url}; try again, or download the file")
    return failure(f"cannot {verb} {url} ({cause}); check the address and any endpoint, or try again later")
