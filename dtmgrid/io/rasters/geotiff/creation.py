"""GDAL creation options: our defaults, and the checking of a user's before any work is done."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.io import MemoryFile

from dtmgrid.errors import ParameterError
from dtmgrid.io.rasters.gdal import GDAL_ERRORS, reason

Options = Mapping[str, object]

TILE = 256

# These write a second file, or move the georeferencing into one, or change the grid.
_REFUSED = ("TFW", "RPB", "RPCTXT", "PROFILE", "STREAMABLE_OUTPUT", "TILING_SCHEME", "TARGET_SRS", "RES", "EXTENT")
_TAKE_PREDICTOR = ("DEFLATE", "LZW", "ZSTD")
_ROUNDING = ("DISCARD_LSB", "MAX_Z_ERROR", "MAX_Z_ERROR_OVERVIEW", "JXL_LOSSLESS")


def creation_options(dtype: np.dtype, cog: bool, options: Options | None) -> dict[str, str]:
    """Options for the GTiff or COG driver: the user's, over defaults that suit them."""
    given = {str(name).upper(): _as_text(value) for name, value in (options or {}).items()}
    compression, continuous = given.get("COMPRESS", "DEFLATE").upper(), dtype.kind == "f"
    defaults = {"COMPRESS": compression, "BIGTIFF": "IF_SAFER"}
    if compression in _TAKE_PREDICTOR and continuous:
        defaults["PREDICTOR"] = "YES" if cog else "3"
    if compression == "DEFLATE":
        defaults["LEVEL" if cog else "ZLEVEL"] = "1"  # higher levels take thrice the time to save a few percent
    if cog:
        defaults["RESAMPLING"] = "AVERAGE" if continuous else "NEAREST"
    elif given.get("TILED", "YES").upper() in ("YES", "TRUE", "ON", "1"):
        defaults |= {"TILED": "YES", "BLOCKXSIZE": str(TILE), "BLOCKYSIZE": str(TILE)}
    if not continuous and given.get("PREDICTOR", "").upper() in ("3", "FLOATING_POINT"):
        del given["PREDICTOR"]  # meant for the heights that are written alongside
    return defaults | given


def options_for(options: Options | None, *, labels: bool) -> Options:
    """Those that round values are meant for the heights: a rounded label is another label."""
    if options and not hasattr(options, "items"):
        raise ParameterError(f"options is a {type(options).__name__}; give a dict, such as {{'COMPRESS': 'LZW'}}")
    return {name: value for name, value in (options or {}).items() if not (labels and str(name).upper() in _ROUNDING)}


def check_options(options: Options | None, cog: bool = False, dtype: np.dtype | None = None) -> None:
    """Refuse options that GDAL would reject or ignore, by trying them on a tiny raster in memory."""
    if not options:
        return
    dtype = dtype or np.dtype(np.float32)
    chosen = creation_options(dtype, cog, options)
    if refused := [name for name in chosen if name in _REFUSED]:
        raise ParameterError(f"the creation option {refused[0]} would alter the grid or need a second file; drop it")
    with _complaints() as complaints:
        try:
            _try_writing(dtype, cog, chosen)
        except GDAL_ERRORS as error:
            complaints.append(reason(error))
    if complaints:
        listed = " ".join(f"{name}={value}" for name, value in options.items())
        complaint = re.sub(r"^CPLE_\w+ in |/vsimem/\S+ ?|\S+\.tif: ", "", complaints[0]).rstrip(".")
        driver = "COG" if cog else "GTiff"
        raise ParameterError(f"cannot write with {listed}: {complaint}; see the options of GDAL's {driver} driver")


def _as_text(value: object) -> str:
    return ("YES" if value else "NO") if isinstance(value, bool) else str(value)


def _try_writing(dtype: np.dtype, cog: bool, options: dict[str, str]) -> None:
    profile = {"width": 16, "height": 16, "count": 1, "dtype": dtype, "transform": Affine.scale(2, -2)}
    with MemoryFile() as plain, MemoryFile() as trial:
        with plain.open(driver="GTiff", **profile) as file:
            file.write(np.ones((1, 16, 16), dtype))
        rasterio.shutil.copy(plain.name, trial.name, driver="COG" if cog else "GTiff", **options)
        with rasterio.open(trial.name) as file:
            file.read()


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """GDAL's warnings, which rasterio only logs."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            messages.append(" ".join(record.getMessage().split()))
        return False

    loggers = [logging.getLogger(name) for name in ("rasterio._env", "rasterio._err")]
    for logger in loggers:
        logger.addFilter(collect)
    try:
        with rasterio.Env():
            yield messages
    finally:
        for logger in loggers:
            logger.removeFilter(collect)
