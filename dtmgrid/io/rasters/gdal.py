"""Opening a raster with GDAL, and putting its refusals into one line."""

import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from dtmgrid.errors import InputError
from dtmgrid.io.outputs import PathLike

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
    return " ".join(str(error).split()).rstrip(".")


def ungeoreferenced_allowed() -> warnings.catch_warnings:
    """Silences rasterio's warning, since we give our own."""
    return warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)


@contextmanager
def open_raster(path: PathLike) -> Iterator[DatasetReader]:
    """Open a raster to look at its header, refusing one that is missing, unreadable or absurd."""
    try:
        # Unless asked, GDAL hides the vertical datum of GeoTIFF 1.0.
        with ungeoreferenced_allowed(), rasterio.Env(GTIFF_REPORT_COMPD_CS=True):
            file = rasterio.open(os.fspath(path))
    except GDAL_ERRORS as error:
        raise InputError(_why_unreadable(os.fspath(path), error)) from error
    with file:
        _check_header(file)
        yield file


def is_virtual(path: PathLike) -> bool:
    """Whether only GDAL can tell what this names: a URL, a member of an archive, or a subdataset."""
    name = os.fspath(path)
    return bool(re.match(r"[/\\]vsi\w+[/\\?]|[A-Za-z][\w+]+:", name)) and not os.path.lexists(name)


def files_of(path: PathLike) -> list[str]:
    """Every file that a raster is read from: a mosaic's tiles too."""
    with open_raster(path) as file:
        return files_behind(file)


def files_behind(file: DatasetReader) -> list[str]:
    """Like `files_of`. GDAL itself stops at a mosaic within a mosaic."""
    files = dict.fromkeys(file.files)
    pending = list(files)[1:]
    while pending:
        if (name := pending.pop()).lower().endswith(".vrt"):
            with open_raster(name) as inner:
                pending += [name for name in inner.files if name not in files]
                files |= dict.fromkeys(inner.files)
    return list(files)


def is_ours(file: DatasetReader) -> bool:
    """Whether dtmgrid wrote it."""
    return file.tags().get("TIFFTAG_SOFTWARE", "").startswith("dtmgrid")


def bytes_per_cell(file: DatasetReader) -> int:
    return sum(np.dtype(dtype).itemsize for dtype in file.dtypes)


def _why_unreadable(name: str, error: BaseException) -> str:
    if is_virtual(name):
        if re.search("does not exist|No such file|404", reason(error)):
            return f"{name} does not exist; check the path"
        return f"{name} is not a raster that GDAL can open, or is damaged ({reason(error)}); check the file"
    path = Path(name)
    if not path.exists():
        return f"{path} does not exist; check the path"
    if path.is_dir():
        return f"{path} is a folder; name one file or, for a DSM or a cloud, the folder that its tiles are in"
    if not os.access(path, os.R_OK):
        return f"{path} may not be read; check its permissions"
    if path.stat().st_size == 0:
        return f"{path} is empty; get a whole copy"
    return f"{path} is not a raster that GDAL can open, or is damaged ({reason(error)}); check the file"


def _check_header(file: DatasetReader) -> None:
    if file.count == 0:
        example = f", such as {file.subdatasets[0]}" if file.subdatasets else ""
        raise InputError(f"{file.name} has no band of its own; name one of its subdatasets{example}")
    if any(dtype.startswith("complex") for dtype in file.dtypes):
        raise InputError(f"{file.name} holds complex numbers; give a raster of real values")
    if file.width * file.height > MAX_CELLS or max(file.shape) > MAX_SIDE:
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
