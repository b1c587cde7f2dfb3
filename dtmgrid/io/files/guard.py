"""The guard against a forgotten output, which would make a command's last input take its place."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import numpy as np

from dtmgrid.errors import InputError, OutputError, ParameterError
from dtmgrid.io.crs.horizontal import same_plane
from dtmgrid.io.files.outputs import is_same_file
from dtmgrid.io.points.cloud import is_cloud
from dtmgrid.io.rasters.gdal import is_ours, open_raster
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import as_folder, listable_path, writable_path
from dtmgrid.storage.names import PathLike

Product = Literal["terrain", "surface", "model"]

_SHARED = 0.5  # A raster that shares more than this of its area with an input may be an earlier product of it.
_NEAR = 2.0  # Tile widths within which a raster lies beside an input.


def refuse_another_input(output: PathLike, inputs: Sequence[PathLike], overwrite: bool, *, makes: Product) -> None:
    """Refuse to replace a file that is plainly one more input, even with `overwrite`."""
    output = writable_path(output)
    if not output.is_file() or any(is_same_file(output, path) for path in inputs):  # `check_outputs` refuses those.
        return
    files = [path for path in map(listable_path, inputs) if path and not as_folder(path)]
    if makes == "model":
        if (output.stat().st_size and is_cloud(output) and not _is_zip(output)) or _tags_of(output) is not None:
            raise ParameterError(f"{output} looks like data: end the line with the model to write, such as my.model")
        return
    if (tags := _tags_of(output)) is None or (tags["ours"] and _could_be_last_output(tags, makes)):
        return
    is_foreign = not tags["ours"]
    rasters = [file for file in files if not is_cloud(file)]
    is_alike = any(_without_numbers(output) == _without_numbers(file) for file in rasters)
    is_in_series = (is_foreign and len(rasters) > 1) or (is_alike and (is_foreign or makes == "terrain"))
    if is_in_series or any(_lies_beside(output, file) for file in rasters):
        raise ParameterError(
            f"{output} looks like one more tile or DSM: name the output after the inputs, or delete that file first"
        )
    if is_foreign and not overwrite and rasters:
        raise OutputError(
            f"{output} exists, and dtmgrid didn't make it; if it is an input, name the output after it, "
            "or else give --overwrite to replace it"
        )


def _is_zip(path: AnyPath) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"PK"


def _tags_of(raster: AnyPath) -> dict[str, object] | None:
    with suppress(InputError), open_raster(raster) as file:
        return file.tags() | {"ours": is_ours(file)}
    return None


def _could_be_last_output(tags: dict[str, object], makes: Product) -> bool:
    """A loop may reuse one name for the products of neighbouring tiles. But `rasterize` and `fill` make inputs."""
    return "working_cell" in tags or makes == "surface"


def _without_numbers(path: AnyPath) -> list[str]:
    return re.split(r"\d+", path.name)


def _lies_beside(raster: AnyPath, other: AnyPath) -> bool:
    """Whether the two have the same kind of cells, and are near each other but mostly cover other land."""
    from dtmgrid.io.grids.grid import GeoGrid  # With xarray, which a cloud's decoding needn't wait for.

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
