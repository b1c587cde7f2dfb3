"""The raster files that a path, a folder or a list of them names."""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

from dtmgrid.errors import ParameterError, warn
from dtmgrid.io.rasters.gdal import GDAL_ERRORS, TIFF, is_ours, opened, ungeoreferenced_allowed
from dtmgrid.storage.addresses import AnyPath, identity
from dtmgrid.storage.locating import as_folder, files_in
from dtmgrid.storage.names import PathLike, is_on_disk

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
        tiles = _without_products(rasters_in(folder)) if (folder := as_folder(name)) else []
        for tile in [*map(os.fspath, tiles)] or [name]:
            files.setdefault(os.path.realpath(tile) if is_on_disk(tile) else tile, tile)
    return list(files.values())


def rasters_in(folder: AnyPath) -> list[AnyPath]:
    files = [path for path in files_in(folder) if not path.name.startswith(".")]
    kinds = ([path for path in files if path.name.lower().endswith(endings)] for endings in _KINDS)
    return next(filter(None, kinds), [])


def _without_products(tiles: list[AnyPath]) -> list[AnyPath]:
    """An earlier run may have left its outputs among the tiles."""
    with ungeoreferenced_allowed():
        products = [tile for tile in tiles if tile.suffix.lower() in TIFF and _is_product(tile)]
    if not 0 < len(products) < len(tiles):
        return tiles
    warn(f"leaving out of the folder's tiles what dtmgrid has made: {', '.join(tile.name for tile in products[:5])}")
    return [tile for tile in tiles if tile not in products]


def _is_product(path: AnyPath) -> bool:
    with suppress(OSError, *GDAL_ERRORS):
        return _has_our_tags(path, identity(path))
    return False


@lru_cache(maxsize=2**16)
def _has_our_tags(path: AnyPath, _identity: tuple) -> bool:
    """Remembered, since a command lists its inputs several times."""
    with opened(path, placed=False, is_one_file=True) as file:
        return is_ours(file) and "working_cell" in file.tags()
