"""Which kind of input a name stands for, the files behind it, and the guard against taking one for the output."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from dtmgrid.errors import InputError, OutputError, ParameterError
from dtmgrid.io.crs.horizontal import same_plane
from dtmgrid.io.files.outputs import file_identity
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.masks import Chosen
from dtmgrid.io.points.cloud import BINARY_SUFFIXES, LAS_SUFFIXES, is_cloud, list_files
from dtmgrid.io.rasters.gdal import TIFF, files_of, is_ours, open_raster
from dtmgrid.io.rasters.listing import list_rasters, rasters_in
from dtmgrid.io.vectors.reading import is_vector, vector_files
from dtmgrid.storage.addresses import AnyPath, head_of
from dtmgrid.storage.locating import as_folder, listable_path, writable_path
from dtmgrid.storage.names import PathLike, is_on_disk

_SHARED = 0.5  # A raster that shares more than this of its area with an input may be an earlier product of it.
_NEAR = 2.0  # Tile widths within which a raster lies beside an input.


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


def refuse_another_input(output: PathLike, inputs: Sequence[PathLike], overwrite: bool, *, of_terrain: bool) -> None:
    """Refuse to replace a file that is plainly one more input, even with `overwrite`."""
    output = writable_path(output)
    if not output.is_file() or file_identity(output) in map(file_identity, inputs):  # `check_outputs` refuses those.
        return
    if (tags := _tags_of(output)) is None:
        return
    # A loop may reuse one name for the products of neighbouring tiles. But `rasterize` and `fill` make inputs.
    is_foreign = not tags["ours"]
    if not is_foreign and ("working_cell" in tags or not of_terrain):
        return
    rasters = [path for path in map(listable_path, inputs) if path and not (as_folder(path) or is_cloud(path))]
    is_alike = any(_without_numbers(output) == _without_numbers(file) for file in rasters)
    is_in_series = (is_foreign and len(rasters) > 1) or (is_alike and (is_foreign or of_terrain))
    if is_in_series or any(_lies_beside(output, file) for file in rasters):
        raise ParameterError(
            f"{output} looks like one more tile or DSM: name the output after the inputs, or delete that file first"
        )
    if is_foreign and not overwrite and rasters:
        raise OutputError(
            f"{output} exists, and dtmgrid didn't make it; if it is an input, name the output after it, "
            "or else give --overwrite to replace it"
        )


def refuse_data(model: PathLike) -> None:
    """Refuse to write a model, which is a zip, over a cloud or a raster, or under such a name."""
    path = writable_path(model)
    is_data = path.is_file() and (_tags_of(path) or (is_cloud(path) and head_of(path, 2) not in (b"", b"PK")))
    if is_data or path.suffix.lower() in (*LAS_SUFFIXES, *TIFF):
        raise ParameterError(f"{path} looks like data: end the line with the model to write, such as my.model")


def _tags_of(raster: AnyPath) -> dict[str, object] | None:
    with suppress(InputError), open_raster(raster) as file:
        return file.tags() | {"ours": is_ours(file)}
    return None


def _without_numbers(path: AnyPath) -> list[str]:
    return re.split(r"\d+", path.name)


def _lies_beside(raster: AnyPath, other: AnyPath) -> bool:
    """Whether the two have the same kind of cells, and are near each other but mostly cover other land."""

    if _tags_of(other) is None:
        return False
    one, two = GeoGrid.of(raster), GeoGrid.of(other)
    if bool(one.crs) != bool(two.crs) or not same_plane(one.crs, two.crs) or one.transform.is_identity:
        return False
    side, other_side = (np.hypot(grid.transform.b, grid.transform.e) for grid in (one, two))
    if not np.isclose(side, other_side, rtol=0.01):
        return False
    (low, high), (other_low, other_high) = (np.reshape(grid.bounds, (2, 2)) for grid in (one, two))
    shared = np.minimum(high, other_high) - np.maximum(low, other_low)
    smaller = min(np.prod(high - low), np.prod(other_high - other_low))
    return bool(shared.clip(0).prod() < _SHARED * smaller and (-shared <= _NEAR * (other_high - other_low)).all())
