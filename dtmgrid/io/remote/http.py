"""Clouds by http(s) URL. LAS and LAZ are read in ranges where the server allows it; anything else is downloaded."""

import http.client
import io
import os
import re
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any
from urllib.parse import quote, unquote, urlsplit

from dtmgrid.errors import InputError
from dtmgrid.io.remote.addresses import Address, Status
from dtmgrid.version import __version__

_URL = re.compile(r"(?:/vsicurl(?:_streaming)?/)?(https?://.*)", re.IGNORECASE)
_TIMEOUT_SECONDS = 30.0
_PAUSES = (0.2, 1.0)
"""Seconds before each further try, when a server is busy or drops the connection."""
_BUSY = (429, 500, 502, 503, 504)
_SMALLEST_RANGE = 65536


class _RetryableError(InputError):
    """A failure that another try may not meet."""


class Remote(Address):
    @classmethod
    def named(cls, text: str) -> "Remote | None":
        match = _URL.fullmatch(text)
        try:
            return cls(match[1]) if match else None
        except ValueError as error:
            raise InputError(f"{text} is not a valid URL ({error}); check the address") from None

    def __init__(self, url: str) -> None:
        super().__init__(url, unquote(urlsplit(url).path))
        self._in_ranges = False
        self._timeout = _timeout()

    def __str__(self) -> str:
        """Without the query, which may be a signature that doesn't belong in a log."""
        return self._text.partition("?")[0]

    def open(self, mode: str = "rb") -> IO[Any]:
        size = self.stat().st_size
        if self._in_ranges and self.suffix.lower() in (".las", ".laz"):
            return io.BufferedReader(_Ranges(self, size), _SMALLEST_RANGE)
        return super().open(mode)

    def read_range(self, start: int, stop: int) -> bytes:
        for pause in _PAUSES:
            with suppress(_RetryableError):
                return self._read_range(start, stop)
            time.sleep(pause)
        return self._read_range(start, stop)

    def _read_range(self, start: int, stop: int) -> bytes:
        with self._request(Range=f"bytes={start}-{stop - 1}") as response:
            if _size_in_all(response) != self.stat().st_size or _version(response) != self.stat().version:
                raise InputError(f"{self} changed while it was being read; run again")
            data = _Body(self, response).read(stop - start)
        if len(data) < stop - start:
            raise self.failure(http.client.IncompleteRead(data))
        return data

    def _look_up(self) -> Status:
        with self._request(Range="bytes=0-0") as response:
            size, version = _size_in_all(response), _version(response)
            self._in_ranges = size is not None
            if size is None and response.status != http.HTTPStatus.PARTIAL_CONTENT:
                size = response.length
        return Status(self._fetch(Status(-1, version)).stat().st_size if size is None else size, version)

    @contextmanager
    def _stream(self) -> Iterator["_Body"]:
        with self._request() as response:
            yield _Body(self, response)

    def _request(self, **headers: str) -> http.client.HTTPResponse:
        url = quote(self._text, safe="%/:?#[]@!$&'()*+,;=~")
        request = urllib.request.Request(url, headers={"User-Agent": f"dtmgrid/{__version__}", **headers})
        pauses = iter(_PAUSES)
        while True:
            try:
                return urllib.request.urlopen(request, timeout=self._timeout)
            except (OSError, ValueError, http.client.HTTPException) as error:
                failure = self.failure(error)
                if not isinstance(failure, _RetryableError) or (pause := next(pauses, None)) is None:
                    raise InputError(str(failure)) from error
                time.sleep(pause)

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
            kind = _RetryableError if error.code in _BUSY else InputError
            return kind(f"the server of {self} answers {answer}; try again later, or download the file")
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


class _Ranges(io.RawIOBase):
    def __init__(self, remote: Remote, size: int) -> None:
        self._remote, self._size, self._position = remote, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = max(0, min(len(buffer), self._size - self._position))
        if count:
            buffer[:count] = self._remote.read_range(self._position, self._position + count)
            self._position += count
        return count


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
