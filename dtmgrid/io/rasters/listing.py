"""The raster files that a path, a folder or a list of them names."""

import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import rasterio

from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io.outputs import PathLike
from dtmgrid.io.rasters.gdal import GDAL_ERRORS, is_ours, is_virtual, ungeoreferenced_allowed

RasterSource = PathLike | Iterable[PathLike]
"""A file, a folder of tiles, or several of either."""

# A folder gives the first of these kinds that it holds: a mosaic beside its tiles would repeat them.
_KINDS = (
    (".tif", ".tiff", ".gtiff", ".cog", ".asc", ".img", ".hgt",
     ".dt0", ".dt1", ".dt2", ".dem", ".bil", ".flt", ".sdat"),
    (".hgt.zip", ".hgt.gz"),  # SRTM as it is downloaded, which GDAL opens unpacked or not.
    (".nc", ".grd", ".jp2"),
    (".vrt",),
)  # fmt: skip


def list_rasters(source: RasterSource) -> list[str]:
    """With each folder's tiles in the order of their names. A file named twice counts once."""
    names = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise ParameterError("a DSM is a path, a list of paths, a folder of tiles or an xarray.DataArray")
    files: dict[str, str] = {}
    for name in (str(os.fspath(name)) for name in names):
        # A folder without tiles may be a raster itself, as an Arc/Info grid is.
        tiles = _without_products(rasters_in(Path(name))) if Path(name).is_dir() else []
        for tile in [*map(str, tiles)] or [name]:
            files.setdefault(tile if is_virtual(tile) else os.path.realpath(tile), tile)
    return list(files.values())


def rasters_in(folder: Path) -> list[Path]:
    try:
        files = sorted(path for path in folder.iterdir() if not (path.name.startswith(".") or path.is_dir()))
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}; check the folder") from error
    kinds = ([path for path in files if path.name.lower().endswith(endings)] for endings in _KINDS)
    return next(filter(None, kinds), [])


def _without_products(tiles: list[Path]) -> list[Path]:
    """An earlier run may have left its outputs among the tiles."""
    with ungeoreferenced_allowed(), rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
        products = [tile for tile in tiles if _is_product(tile)]
    if not 0 < len(products) < len(tiles):
        return tiles
    message = (
        f"leaving out of the folder's tiles what dtmgrid has made: {', '.join(tile.name for tile in products[:5])}"
    )
    warnings.warn(message, DtmgridWarning, stacklevel=2)
    return sorted(set(tiles) - set(products))


def _is_product(path: Path) -> bool:
    """Only its tags are read, which is several times as quick as opening it in full."""
    with suppress(*GDAL_ERRORS), rasterio.open(path, driver="GTiff", GEOREF_SOURCES="NONE") as file:
        return is_ours(file) and "working_cell" in file.tags()
    return False
