"""Opening a raster with GDAL from any place, and putting its refusals into one line.

By URL or in a store, GDAL reads through rasterio's opener and fsspec, and sees no secret.
"""

import atexit
import contextvars
import io
import itertools
import math
import os
import posixpath
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio._vsiopener import _OPEN_FILE_EXIT_STACKS, _opener_registration
from rasterio.abc import MultiByteRangeResourceContainer
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from dtmgrid.errors import InputError
from dtmgrid.storage.addresses import Address, head_of
from dtmgrid.storage.client import AbsentError
from dtmgrid.storage.locating import remote
from dtmgrid.storage.names import PathLike, is_on_disk

GDAL_ERRORS = (RasterioError, CPLE_BaseError)

MAX_CELLS = 10**10
"""The largest raster accepted: 100,000 cells a side."""
MAX_SIDE = 10**6
MAX_BLOCK_BYTES = 2**30
"""GDAL decodes a strip or tile in one piece."""
GDAL_CACHE_BYTES = 64 * 2**20

Answer = TypeVar("Answer")

_PREFIX = re.compile(r"/vsiriopener_\w+/\d+/")
TIFF, _TIFF_STARTS = (".tif", ".tiff", ".gtiff", ".cog"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WORLD_FILES = (".tfw", ".tifw", ".wld")
_COMPANIONS = (*_WORLD_FILES, ".prj", ".hdr", ".sgrd", ".rdc", ".ige")
# GDAL's own threads can't call the opener. Nor can GDAL find the end of a file there, as it must to tell a text's type.
_SETTINGS: dict[str, Any] = {"GDAL_NUM_THREADS": 1, "VRT_NUM_THREADS": 1, "CPL_ENABLE_USERFAULTFD": False}
_SETTINGS |= {"AAIGRID_DATATYPE": "Float64", "GRASSASCIIGRID_DATATYPE": "Float64"}
_REMOTE_SOURCE = re.compile(rb"(<SourceFilename[^>]*>)(?=/vsi(?:s3|gs|az|oss|curl)/)")
_NEEDS_SIDECARS = re.compile(rb"(?i)(?<!\.tif)(?<!\.tiff)</Source(?:Filename|Dataset)>|MaskBand")

_visits: dict[str, "_Visit"] = {}
_numbers = itertools.count()
# GDAL closes a mosaic's tiles under a lock of its own, which a thread that holds the interpreter's must not wait for.
_closing = threading.Lock()


def reason(error: BaseException) -> str:
    """GDAL's own words for the first thing that went wrong, on one line."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(_PREFIX.sub("", str(error)).split()).rstrip(".")


def ungeoreferenced_allowed() -> warnings.catch_warnings:
    """Silences rasterio's warning, since we give our own."""
    return warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)


class _Unplaced(DatasetReader):
    """Parsing the georeferencing is most of what it takes to open a small file."""

    def read_crs(self) -> None:
        return None

    def read_transform(self) -> list[float]:
        return [0, 1, 0, 0, 0, 1]


@contextmanager
def opened(path: PathLike, *, placed: bool = True, is_one_file: bool = False) -> Iterator[DatasetReader]:
    """From any place. Unless `placed`, only cells and tags are wanted. With `is_one_file`, no sidecar is sought."""
    address, reader = remote(path) or mosaic_of_remote_tiles(path), DatasetReader if placed else _Unplaced
    with (
        rasterio.Env(GTIFF_REPORT_COMPD_CS=True),  # Unless asked, GDAL hides the vertical datum of GeoTIFF 1.0.
        open_remote(address, is_one_file) if address else reader(os.fspath(path), sharing=False) as file,
    ):
        yield file


@contextmanager
def open_raster(path: PathLike, *, any_size: bool = False) -> Iterator[DatasetReader]:
    """Open a raster to look at its header, refusing one that is missing, unreadable or absurd.

    `any_size` is for a map of which only a window will be read.
    """
    with ExitStack() as stack:
        try:
            with ungeoreferenced_allowed():
                file = stack.enter_context(opened(path))
        except GDAL_ERRORS as error:
            raise InputError(_why_unreadable(os.fspath(path), error)) from error
        _check_header(file, any_size)
        yield file


def source_of(file: DatasetReader) -> str | Address:
    """What any process finds an open raster by again."""
    if isinstance(file, RemoteRaster):
        return file.address
    return str(Path(file.name).absolute()) if is_on_disk(file.name) else file.name


def files_of(path: PathLike) -> list[str]:
    """Every file that a raster is read from: a mosaic's tiles too."""
    with open_raster(path, any_size=True) as file:
        return files_behind(file)


def files_behind(file: DatasetReader) -> list[str]:
    """Like `files_of`. GDAL itself stops at a mosaic within a mosaic."""
    files = dict.fromkeys(file.files)
    pending = list(files)[1:]
    while pending:
        if (name := pending.pop()).lower().endswith(".vrt"):
            with open_raster(name, any_size=True) as inner:
                pending += [name for name in inner.files if name not in files]
                files |= dict.fromkeys(inner.files)
    return list(files)


def is_ours(file: DatasetReader) -> bool:
    """Whether dtmgrid wrote it."""
    return file.tags().get("TIFFTAG_SOFTWARE", "").startswith("dtmgrid")


def bytes_per_cell(file: DatasetReader) -> int:
    return sum(np.dtype(dtype).itemsize for dtype in file.dtypes)


def _why_unreadable(name: str, error: BaseException) -> str:
    path = Path(name)
    if is_on_disk(name):
        if not path.exists():
            return f"{path} does not exist; check the path"
        if path.is_dir():
            return f"{path} is a folder; name one file or, for a DSM or a cloud, the folder that its tiles are in"
        if not os.access(path, os.R_OK):
            return f"{path} may not be read; check its permissions"
        if path.stat().st_size == 0:
            return f"{path} is empty; get a whole copy"
    elif "does not exist" in reason(error) or "No such file" in reason(error):
        return f"{name} does not exist; check the path"
    return f"{name} is not a raster that GDAL can open, or is damaged ({reason(error)}); check the file"


def _check_header(file: DatasetReader, any_size: bool) -> None:
    if file.count == 0:
        example = f", such as {file.subdatasets[0]}" if file.subdatasets else ""
        raise InputError(f"{file.name} has no band of its own; name one of its subdatasets{example}")
    if any(dtype.startswith("complex") for dtype in file.dtypes):
        raise InputError(f"{file.name} holds complex numbers; give a raster of real values")
    if not any_size and (file.width * file.height > MAX_CELLS or max(file.shape) > MAX_SIDE):
        raise InputError(
            f"{file.name} claims {file.width:,} × {file.height:,} cells, beyond the limit of {MAX_CELLS:,} "
            f"({MAX_SIDE:,} a side); check its header, or split it"
        )
    if math.prod(file.block_shapes[0]) * bytes_per_cell(file) > MAX_BLOCK_BYTES:
        raise InputError(
            f"{file.name} is stored in blocks beyond the limit of {MAX_BLOCK_BYTES >> 30} GiB; "
            "rewrite it with gdal_translate -co TILED=YES"
        )
    if file.transform.is_degenerate or not np.isfinite(file.transform[:6]).all():
        raise InputError(f"{file.name} has cells of no size; repair its geotransform")


class RemoteRaster(DatasetReader):
    """It goes by its address, and not by the name that GDAL was given."""

    address: Address
    name = ""
    visit: "_Visit"

    @property
    def files(self) -> list[str]:
        self.visit.trusts_names = self.driver == "VRT"
        others, self.visit.trusts_names = super().files[1:], False
        return [self.name, *(os.fspath(self.visit.located(name)) if _PREFIX.match(name) else name for name in others)]


@contextmanager
def open_remote(address: Address, is_one_file: bool) -> Iterator[DatasetReader]:
    """A GeoTIFF or a VRT is read in place, and anything else from a copy. A failed request is raised as it is."""
    with _closing:
        prefix, context, _ = _registered()
    for variable, value in context.items():
        value.update(variable.get({}))  # The caller may have openers of its own.
        variable.set(value)
    number = str(next(_numbers))
    visit = _visits[number] = _Visit(address, f"{prefix}{number}/")
    try:
        copy = visit.copy(is_one_file)
        with rasterio.Env(**{} if copy else _SETTINGS):
            file = RemoteRaster(str(copy or visit.prefix + address.path), sharing=False)
            file.address, file.name, file.visit = address, os.fspath(address), visit
            try:
                yield file
            finally:
                with _closing:
                    file.close()
    finally:
        del _visits[number]
        if visit.failure:
            raise visit.failure


def mosaic_of_remote_tiles(name: PathLike) -> Address | None:
    """For a VRT on disk whose tiles are not."""
    with suppress(OSError):
        if (path := Path(name)).suffix.lower() == ".vrt" and _REMOTE_SOURCE.search(path.read_bytes()):
            return Address(f"file://{path.absolute().as_posix()}")
    return None


@cache
def _registered() -> tuple[str, contextvars.Context, object]:
    """Once for all threads. `rasterio.open(opener=...)` would alter GDAL's table of handlers while others read it."""
    context, registration = contextvars.Context(), _opener_registration("", _Opener())
    prefix = context.run(registration.__enter__)
    context.run(_OPEN_FILE_EXIT_STACKS.set, {})
    atexit.register(context.run, registration.__exit__, None, None, None)
    return prefix, context, registration


class _Visit:
    """One opening of a raster, and the files that GDAL asks for meanwhile."""

    def __init__(self, address: Address, prefix: str) -> None:
        self.address, self.prefix = address, prefix
        self.failure: BaseException | None = None
        self.siblings: list[Address] = []
        self.trusts_names = False
        """To list a mosaic's tiles, GDAL would ask the server for each."""
        self._files: dict[str, Address | None] = {prefix + address.path: address}

    def copy(self, is_one_file: bool) -> Path | None:
        """None where the opener will do. Through it, GDAL can't read a world file, a .prj or netCDF."""
        file, own = self.address, (f"{self.address.suffix}.aux.xml", f"{self.address.suffix}.msk")
        if file.is_dir():
            return file.on_disk()
        file.stat()
        if file.suffix.lower() == ".vrt":
            return None
        if file.suffix.lower() in TIFF or head_of(file, 4) in _TIFF_STARTS:
            self.siblings = [file, *file.beside(() if is_one_file else (file.stem + end for end in own + _WORLD_FILES))]
            if not any(other.suffix.lower() in _WORLD_FILES for other in self.siblings):
                return None
        return file.on_disk(own + _COMPANIONS)

    def located(self, name: str) -> Address:
        path = name.removeprefix(self.prefix)
        if path == self.address.path:
            return self.address
        return (path.startswith("/vsi") and remote(path)) or self.address.at(posixpath.normpath(path))

    def find(self, name: str) -> Address:
        if name not in self._files:
            self._files[name] = None
            with suppress(AbsentError):
                (address := self.located(name)).stat()
                self._files[name] = address
        if not (found := self._files[name]):
            raise FileNotFoundError(name)
        return found

    def guarded(self, request: Callable[[], Answer], otherwise: Answer) -> Answer:
        """No exception can pass through GDAL."""
        try:
            return otherwise if self.failure else request()
        except FileNotFoundError:
            pass
        except BaseException as error:
            self.failure = error
        return otherwise


class _Opener(MultiByteRangeResourceContainer):
    def open(self, path: str, mode: str = "rb", **_: Any) -> "_File":
        if file := self._ask(path, lambda visit, name: _File(visit, visit.find(name)), None):
            return file
        raise FileNotFoundError(path)

    def isfile(self, path: str) -> bool:
        return bool(self._ask(path, lambda visit, name: visit.trusts_names or visit.find(name), None))

    def size(self, path: str) -> int:
        return self._ask(path, lambda visit, name: 0 if visit.trusts_names else visit.find(name).stat().st_size, 0)

    def ls(self, path: str) -> list[str]:
        """A GeoTIFF and its sidecars, lest GDAL ask for dozens by name."""
        if names := self._ask(path, lambda visit, _: [file.path for file in visit.siblings], []):
            return names
        raise FileNotFoundError(path)

    def isdir(self, path: str) -> bool:
        return False

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)

    def _ask(self, path: str, request: Callable[[_Visit, str], Any], otherwise: Any) -> Any:
        number, _, rest = path.partition("/")
        visit = _visits.get(number)
        return visit.guarded(lambda: request(visit, visit.prefix + rest), otherwise) if visit else otherwise


class _File(AbstractContextManager):
    def __init__(self, visit: _Visit, address: Address) -> None:
        self._visit, self._address, self._stream = visit, address, address.in_ranges()
        if address.suffix.lower() == ".vrt":  # Its tiles too are to be read through the opener.
            self._stream = io.BytesIO(_REMOTE_SOURCE.sub(rb"\1" + visit.prefix.encode(), text := self._stream.read()))
            visit.siblings = [] if _NEEDS_SIDECARS.search(text) else [address]
        self.seek, self.tell = self._stream.seek, self._stream.tell

    def read(self, size: int) -> bytes:
        return self._visit.guarded(lambda: self._stream.read(size), b"")

    def get_byte_ranges(self, offsets: list[int], sizes: list[int]) -> list[bytes]:
        return [
            self._visit.guarded(partial(self._address.read_range, start, start + size), b"").ljust(size, b"\0")
            for start, size in zip(offsets, sizes, strict=True)
        ]

    def __exit__(self, *_: object) -> None:
        self._stream.close()
