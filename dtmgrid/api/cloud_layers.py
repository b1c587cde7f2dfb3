"""What a cloud gives `extract` besides its low surface: colours, offsets, the producer's ground, and its top."""

from collections.abc import Mapping

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.clouds.buckets import Buckets
from dtmgrid.clouds.surfaces import Surfaces, mean_colours
from dtmgrid.clouds.survey import selection_of
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.box import Box
from dtmgrid.io.points.cloud import describe
from dtmgrid.io.points.files import CloudSource, open_files
from dtmgrid.tiling.tiles import TILE, Tiling


def colours_on(cloud: CloudSource, like: xr.DataArray) -> xr.DataArray:
    """The mean red, green and blue of the points in each cell of a grid in the cloud's CRS: 0 to 1, NaN in voids."""
    grid = GeoGrid.of(like)
    files = open_files(cloud, grid.crs)
    if plain := [file for file in files if not file.coloured]:
        raise InputError(f"{plain[0].path} has no colours: give an orthoimage as the image instead")
    buckets = Buckets.of(files, selection_of(Box(*grid.bounds), grid.crs, colours=True))
    if not len(buckets.index):
        raise InputError(f"{describe(files)} doesn't overlap the surface: give the cloud that it was made of")
    if not buckets.brightest:
        raise InputError(f"the points of {describe(files)} are all black: give an orthoimage as the image instead")
    return on_grid(mean_colours(buckets, grid.transform, _tiling_of(like.data)), grid.transform, grid.crs)


def offsets_of(dsm: xr.DataArray) -> da.Array:
    """Down and right. dask would fuse `da.stack` in some graphs and not in others, which a cluster warns of."""
    down, right = (da.asarray(dsm[name].data) for name in ("offset_down", "offset_right"))
    return da.blockwise(_stacked, "ayx", down, "yx", right, "yx", new_axes={"a": 2}, dtype=down.dtype)


def classified_ground(
    arrays: Mapping[str, da.Array], dsm: xr.DataArray, classes: tuple[int, ...]
) -> dict[str, da.Array]:
    """The fields of a scene in which the producer's ground stands for its cells, and all other cells are objects."""
    if (surfaces := _surfaces_behind(dsm)) is None:
        raise ParameterError("use_classes needs a point cloud, or the grid that rasterize made of one, unchanged")
    percentile, transform = dsm.attrs.get("percentile", 5), GeoGrid.of(dsm).transform
    layers = surfaces.percentile(classes, percentile, transform, _tiling_of(arrays["height"]))
    classified = ~da.isnan(layers[0])
    ground = classified | arrays.get("known_ground", False)
    return {
        "height": da.where(classified, layers[0] * np.float32(surfaces.survey.z_scale), arrays["height"]),
        "offset": da.where(classified, layers[1:], arrays.get("offset", np.float32(0))),
        "known_ground": ground,
        "known_object": ~ground | arrays.get("known_object", False),
    }


def top_surface(grids: Mapping[str, da.Array], dsm: xr.DataArray) -> dict[str, da.Array]:
    """What a cloud adds to a result's grids. Its `ndsm` is measured to its top, not to what the engine saw."""
    if (surfaces := _surfaces_behind(dsm)) is None:
        return {}
    terrain = grids["dtm"]
    top = surfaces.top(GeoGrid.of(dsm), _tiling_of(terrain))
    top = da.where(da.isnan(terrain) | grids["rejected"], np.float32(np.nan), top)
    return {"dsm": top, "ndsm": top - terrain, "gridded": terrain + grids["ndsm"]}


def _stacked(*layers: np.ndarray) -> np.ndarray:
    return np.stack(layers)


def _surfaces_behind(dsm: xr.DataArray) -> Surfaces | None:
    """xarray drops the encoding when values change, and rioxarray the offsets when the grid does."""
    return dsm.encoding.get("cloud") if "offset_down" in dsm.coords else None


def _tiling_of(array: da.Array | np.ndarray) -> Tiling:
    if isinstance(array, da.Array):
        return Tiling.of_chunks(*array.chunks[-2:])
    return Tiling.regular(array.shape[-2:], TILE)
