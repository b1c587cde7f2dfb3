"""Which kind of input a path, a folder or a list of them names."""

import os
from collections.abc import Iterable
from pathlib import Path

from dtmgrid.errors import ParameterError
from dtmgrid.io.clouds import is_cloud, list_files
from dtmgrid.io.outputs import PathLike
from dtmgrid.io.rasters.gdal import files_of, is_virtual
from dtmgrid.io.rasters.listing import rasters_in

_NEVER_NOTES = (".las", ".laz", ".ply")


def names_clouds(source: object) -> bool:
    """Whether this names point clouds, rather than rasters or an array. A mixture is refused."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    kinds = {_is_cloud(path): path for path in reversed(paths) if isinstance(path, str | os.PathLike)}
    if len(kinds) > 1:
        if not Path(kinds[False]).is_dir():
            files_of(kinds[False])  # a missing or damaged file is the likelier mistake
        raise ParameterError(f"{kinds[False]} is a raster and {kinds[True]} a point cloud; give one kind of input")
    return True in kinds


def _is_cloud(path: PathLike) -> bool:
    if is_virtual(path):
        return is_cloud(path)
    if not (is_cloud(path) and Path(path).is_dir() and (rasters := rasters_in(Path(path)))):
        return is_cloud(path)
    # Text beside raster tiles is an index or a note, and a raster beside text clouds is their product: the smaller.
    clouds = [Path(file) for file in list_files(path)]
    return clouds[0].suffix.lower() in _NEVER_NOTES or _size(clouds) >= _size(rasters)


def _size(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size for file in files)
