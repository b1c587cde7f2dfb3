"""The guard against a forgotten output, which would make a command's last input take its place."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dtmgrid.errors import InputError, OutputError, ParameterError
from dtmgrid.io.crs.horizontal import same_plane
from dtmgrid.io.files.outputs import file_identity
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.cloud import LAS_SUFFIXES, is_cloud
from dtmgrid.io.rasters.gdal import is_ours, open_raster
from dtmgrid.io.rasters.opener import TIFF
from dtmgrid.storage.addresses import AnyPath, head_of
from dtmgrid.storage.locating import as_folder, listable_path, writable_path
from dtmgrid.storage.names import PathLike

_SHARED = 0.5  # A raster that shares more than this of its area with an input may be an earlier product of it.
_NEAR = 2.0  # Tile widths within which a raster lies beside an input.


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
