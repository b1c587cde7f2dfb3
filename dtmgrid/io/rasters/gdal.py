"""Opening a raster with GDAL, and putting its refusals into one line."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from dtmgrid.errors import InputError
from dtmgrid.io.rasters.opener import RemoteRaster, mosaic_of_remote_tiles, open_remote, without_prefixes
from dtmgrid.storage.addresses import Address
from dtmgrid.storage.locating import remote
from dtmgrid.storage.names import PathLike, is_on_disk

GDAL_ERRORS = (RasterioError, CPLE_BaseError)

MAX_CELLS = 10**10
"""The largest raster accepted: 100,000 cells a side."""
MAX_SIDE = 10**6
MAX_BLOCK_BYTES = 2**30
"""GDAL decodes a strip or tile in one piece."""
GDAL_CACHE_BYTES = 64 * 2**20


def reason(error: BaseException) -> str:
    """GDAL's own words for the first thing that went wrong, on one line."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(without_prefixes(str(error)).split()).rstrip(".")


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
