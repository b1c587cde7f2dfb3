"""Masks and orthoimages on any grid or CRS, brought lazily to a DSM's grid."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io.geodesy.crs import assumed_shared
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.outputs import PathLike
from dtmgrid.io.rasters.arrays import StoredArray
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.voids import Decoder
from dtmgrid.io.rasters.windows import CHUNK_SIZE, Bands, spread
from dtmgrid.io.vectors.reading import Features, features_in
from dtmgrid.io.warping.resampling import Warp, resample
from dtmgrid.kernels.jit.compiled import Grid

Layer = xr.DataArray | PathLike

_STRETCH = (1, 99)
"""The percentiles of each band of an image that become 0 and 1."""


@dataclass(frozen=True)
class _Raster:
    values: da.Array
    """Float32 (band, y, x), with NaN for voids."""
    grid: GeoGrid
    name: str


def mask_on(mask: Any, like: xr.DataArray, whole: GeoGrid | None = None) -> xr.DataArray:
    """True in the cells of `like` that are mostly covered by polygons, or by values other than 0 and nodata.

    If `like` is part of a larger grid, that is `whole`: a layer needs to overlap only that.
    """
    if features := features_in(mask):
        return _labelled(_burnt(features, like, whole), like)
    layer = _as_raster(mask, "the mask", bands=1)
    marked = ((layer.values != 0) & ~da.isnan(layer.values)).astype(np.float32)
    return _labelled(_to_grid(replace(layer, values=marked), like, whole)[0] >= 0.5, like)


def image_on(image: Layer, like: xr.DataArray, whole: GeoGrid | None = None) -> xr.DataArray:
    """The (band, y, x) pixels of an image in the cells of `like`, stretched to about 0-1; NaN where it has none."""
    layer = _as_raster(image, "the image")
    rows, cols = map(spread, layer.grid.shape)
    sample = da.block([[layer.values[:, down, across] for across in cols] for down in rows]).rechunk(-1)
    meta = np.empty((0, 0, 0), np.float32)
    limits = sample.map_blocks(_limits, chunks=(len(layer.values), 1, 2), meta=meta)
    low, high = limits[..., :1], limits[..., 1:]
    return _labelled(da.clip((_to_grid(layer, like, whole) - low) / (high - low), -1, 2), like)


def values_on(grid: Layer, like: xr.DataArray) -> xr.DataArray:
    """The stored values of a raster's first band, interpolated to the cells of `like`; NaN where it has none."""
    return _labelled(_to_grid(_as_raster(grid, "the raster", bands=1), like)[0], like)


def _as_raster(layer: object, role: str, bands: int | None = None) -> _Raster:
    if isinstance(layer, xr.DataArray | xr.Dataset):
        stored = StoredArray.of(layer, role, may_lack_crs=True)
        values = stored.decoded(stored.decoder.for_any_values())
        return _Raster(
            (values if values.ndim == 3 else values[None])[:bands], stored.grid, str(stored.data.name or role)
        )
    if not isinstance(layer, str | os.PathLike):
        raise ParameterError(f"{role} is the path of one file or an xarray.DataArray, not {type(layer).__name__}")
    with open_raster(layer) as file:
        name = Path(file.name).name
        decoder = Decoder.of(name, np.dtype(file.dtypes[0]), 1, 0, file.nodata).for_any_values()
        return _Raster(Bands.of(file, bands).lazy(decoder, CHUNK_SIZE), GeoGrid.of_file(file), name)


def _burnt(features: Features, like: xr.DataArray, whole: GeoGrid | None) -> da.Array:
    from dtmgrid.io.vectors.burning import burnt, reaches  # shapely loads only for those who need it

    grid = GeoGrid.of(like)
    if features.bounds is None:
        _warn(f"{features.name} holds no features, so it marks nothing")
    elif not reaches(features, whole or grid):
        raise _apart(features.name)
    return burnt(features, grid)


def _to_grid(layer: _Raster, like: xr.DataArray, whole: GeoGrid | None = None) -> da.Array:
    chunks = (like if like.chunks else like.chunk(CHUNK_SIZE)).data.chunks[-2:]
    target, source = GeoGrid.of(like), layer.grid
    whole = whole or target
    if source.transform.is_identity and source.shape == whole.shape:
        source = whole
    elif source.transform.is_identity and not whole.transform.is_identity:
        raise InputError(f"{layer.name} has neither georeferencing nor the DSM's shape; georeference it")
    if (source.crs is None) != (target.crs is None) and source.transform != whole.transform:
        _warn(assumed_shared(layer.name, "the DSM", source.crs))
    if (window := source.window_of(target)) and window.overlap(source.whole) == window:
        return layer.values[:, *window.within(source.whole)].rechunk((-1, *chunks))
    rows, cols = (np.linspace(0, cells, 33) for cells in whole.shape)
    outline = Warp.between(whole, source).at(rows[:, None], cols).reshape(2, -1)
    if (outline.max(axis=1) <= 0).any() or (outline.min(axis=1) >= source.shape).any():
        raise _apart(layer.name)
    return resample(layer.values, Warp.between(target, source), chunks)


def _apart(name: str) -> InputError:
    return InputError(f"{name} doesn't overlap the DSM; check the CRS of both")


def _warn(message: str) -> None:
    warnings.warn(message, DtmgridWarning, stacklevel=4)


def _limits(sample: Grid) -> Grid:
    return np.array([_band_limits(band[~np.isnan(band)]) for band in sample], np.float32)[:, None]


def _band_limits(values: Grid) -> tuple[float, float]:
    if values.size == 0:
        return 0, 255
    low, high = np.percentile(values, _STRETCH)
    if low == high:
        low, high = values.min(), values.max()
    return (low, high) if high > low else (low, low + max(abs(low), 1))


def _labelled(values: da.Array, like: xr.DataArray) -> xr.DataArray:
    dims = like.dims[-2:]
    coords = {name: coord for name, coord in like.coords.items() if name in dims or name == like.rio.grid_mapping}
    return xr.DataArray(values, coords, ("band", *dims)[-values.ndim :]).rename(None)
