"""Which kind of input a path, a folder or a list of them names, and the files behind it."""

import os
from collections.abc import Iterable
from pathlib import Path

from dtmgrid.errors import ParameterError
from dtmgrid.io.masks import Chosen
from dtmgrid.io.points.cloud import BINARY_SUFFIXES, is_cloud, list_files
from dtmgrid.io.rasters.gdal import files_of
from dtmgrid.io.rasters.listing import list_rasters, rasters_in
from dtmgrid.io.vectors.reading import is_vector, vector_files
from dtmgrid.storage.locating import as_folder
from dtmgrid.storage.names import PathLike, is_on_disk


def names_clouds(source: object) -> bool:
    """Whether this names point clouds, rather than rasters or an array. A mixture is refused."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    kinds = {_is_cloud(path): path for path in reversed(paths) if isinstance(path, str | os.PathLike)}
    if len(kinds) > 1:
        if not as_folder(kinds[False]):
            files_of(kinds[False])  # a missing or damaged file is the likelier mistake
        raise ParameterError(f"{kinds[False]} is a raster and {kinds[True]} a point cloud; give one kind of input")
    return True in kinds


def files_read(paths: Iterable[str | None]) -> list[PathLike]:
    """Every file behind these inputs: a folder's tiles, and a mosaic's."""
    files: list[PathLike] = []
    for path in (Chosen.of(path).source for path in paths if path):
        if is_vector(path):
            files += vector_files(path)
        elif names_clouds(path):
            files += list_files(path)
        else:
            for tile in list_rasters(path):  # thousands of GeoTIFFs needn't be opened just to hear their own names
                is_whole = tile.lower().endswith(".tif") and (not is_on_disk(tile) or Path(tile).is_file())
                files += [tile] if is_whole else files_of(tile)
    return files


def _is_cloud(path: PathLike) -> bool:
    if not is_cloud(path):
        return False
    if not ((folder := as_folder(path)) and (rasters := rasters_in(folder))):
        return True
    # Text beside raster tiles is an index or a note, and a raster beside text clouds is their product: the smaller.
    clouds = list_files(path)
    if clouds[0].suffix.lower() in BINARY_SUFFIXES:
        return True
    return sum(file.stat().st_size for file in clouds) >= sum(file.stat().st_size for file in rasters)
