"""Files by http(s) URL. LAS and LAZ are read in ranges where the server allows it; anything else is downloaded.

fsspec's HTTP client checks neither that an answer is the range asked for, nor that the file is unchanged. This does.
"""

import http.client
import http.cookiejar
import os
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import IO, Any, TypeVar
from urllib.parse import quote, unquote, urlsplit

from dtmgrid.errors import InputError
from dtmgrid.storage.addresses import RANGED_SUFFIXES, Address, Status, in_ranges
from dtmgrid.version import __version__

Answer = TypeVar("Answer")

_TIMEOUT_SECONDS = 30.0
_PAUSES = (0.2, 1.0)
"""Seconds before each retry, when a server is busy or drops the connection."""
_LONGEST_PAUSE = 60.0
_BUSY = (429, 500, 502, 503, 504)
_SKIPPED_BYTES = 2**22

_cookies = http.cookiejar.CookieJar()


class _RetryableError(InputError):
    """A failure that a retry may not meet."""

    pause = 0.0
    """The seconds that the server asks for."""


class Remote(Address):
    def __init__(self, url: str) -> None:
        try:
            super().__init__(url, unquote(urlsplit(url).path))
        except ValueError as error:
            raise InputError(f"{url} is not a valid URL ({error}); check the address") from None
        self._serves_ranges = False
        self._timeout = _timeout()

    def open(self, mode: str = "rb") -> IO[Any]:
        size = self.stat().st_size
        if self._serves_ranges and self.suffix.lower() in RANGED_SUFFIXES:
            return in_ranges(self._read_range, size)
        return super().open(mode)

    @contextmanager
    def stream(self) -> Iterator["_Body"]:
        with _with_retries(self._request) as response:
            yield _Body(self, response)

    def _read_range(self, start: int, stop: int) -> bytes:
        return _with_retries(partial(self._request_range, start, stop))

    def _request_range(self, start: int, stop: int) -> bytes:
        with self._request(Range=f"bytes={start}-{stop - 1}") as response:
            is_whole, body = response.status == http.HTTPStatus.OK, _Body(self, response)
            size = (response.length or self.stat().st_size) if is_whole else _size_in_all(response)
            if (size, _version(response)) != self.stat():
                raise InputError(f"{self} changed while it was being read; run again")
            for skipped in range(0, start if is_whole else 0, _SKIPPED_BYTES):  # A server may ignore any range.
                body.read(min(_SKIPPED_BYTES, start - skipped))
            data = body.read(stop - start)
        if len(data) < stop - start:
            raise self.failure(http.client.IncompleteRead(data))
        return data

    def _look_up(self) -> Status:
        with _with_retries(partial(self._request, Range="bytes=0-0")) as response:
            size, version = _size_in_all(response), _version(response)
            self._serves_ranges = size is not None
            if size is None and response.status != http.HTTPStatus.PARTIAL_CONTENT:
                size = response.length
        return Status(self._fetch(Status(-1, version)).stat().st_size if size is None else size, version)

    def _request(self, **headers: str) -> http.client.HTTPResponse:
        parts = urlsplit(self._text)
        login, _, host = parts.netloc.rpartition("@")
        url = quote(parts._replace(netloc=host).geturl(), safe="%/:?#[]@!$&'()*+,;=~")
        request = urllib.request.Request(url, headers={"User-Agent": f"dtmgrid/{__version__}", **headers})
        try:
            return _opener(f"{parts.scheme}://{host}/", login).open(request, timeout=self._timeout)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise self.failure(error) from error

    def failure(self, error: Exception) -> InputError:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
            answer = f"HTTP {error.code} {error.reason}"
            if error.code in (404, 410):
                return InputError(f"{self} was not found on the server ({answer}); check the address")
            if error.code in (401, 403):
                return InputError(f"{self} may not be read ({answer}); give a public or signed URL, or download it")
            if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return InputError(f"{self} is empty: copy or export it again")
            message = f"the server of {self} answers {answer}; try again later, or download the file"
            if error.code not in _BUSY:
                return InputError(message)
            busy, asked = _RetryableError(message), error.headers.get("Retry-After", "")
            busy.pause = float(asked) if asked.isdigit() else 0.0
            return busy
        cause = error.reason if isinstance(error, urllib.error.URLError) else error
        if isinstance(cause, TimeoutError):
            return InputError(
                f"{self} timed out after {self._timeout:g} s without an answer; "
                "check the connection, or allow more seconds with GDAL_HTTP_TIMEOUT"
            )
        if isinstance(cause, http.client.IncompleteRead | ConnectionResetError):
            return _RetryableError(f"the connection broke while reading {self}; try again, or download the file")
        return InputError(f"cannot reach {self} ({getattr(cause, 'strerror', None) or cause}); check the address")


class _Body:
    """A response's content. One that ends early is a failure, where http.client would let it pass for the end."""

    def __init__(self, remote: Remote, response: http.client.HTTPResponse) -> None:
        self._remote, self._response = remote, response

    def read(self, size: int) -> bytes:
        try:
            data = self._response.read(size)
            if not data and self._response.length:
                raise http.client.IncompleteRead(data)
        except (OSError, http.client.HTTPException) as error:
            raise self._remote.failure(error) from error
        return data


def _with_retries(request: Callable[[], Answer]) -> Answer:
    for pause in _PAUSES:
        try:
            return request()
        except _RetryableError as error:
            time.sleep(min(max(pause, error.pause), _LONGEST_PAUSE))
    return request()


@lru_cache(maxsize=16)
def _opener(site: str, login: str) -> urllib.request.OpenerDirector:
    """It sends `user:password` to that site only, and not to others that it is redirected to."""
    handlers: list[urllib.request.BaseHandler] = [urllib.request.HTTPCookieProcessor(_cookies)]
    if login:
        user, _, password = map(unquote, login.partition(":"))
        passwords = urllib.request.HTTPPasswordMgrWithPriorAuth()
        passwords.add_password(None, site, user, password, is_authenticated=True)
        handlers.append(urllib.request.HTTPBasicAuthHandler(passwords))
    return urllib.request.build_opener(*handlers)


def _timeout() -> float:
    """The setting that rasters by URL follow too."""
    with suppress(KeyError, ValueError):
        if 0 < (seconds := float(os.environ["GDAL_HTTP_TIMEOUT"])) < 1e6:
            return seconds
    return _TIMEOUT_SECONDS


def _size_in_all(response: http.client.HTTPResponse) -> int | None:
    """The file's size, if the answer is a range of it."""
    total = response.headers.get("Content-Range", "").rpartition("/")[2]
    return int(total) if response.status == http.HTTPStatus.PARTIAL_CONTENT and total.isdigit() else None


def _version(response: http.client.HTTPResponse) -> str:
    return response.headers.get("ETag") or response.headers.get("Last-Modified") or ""
