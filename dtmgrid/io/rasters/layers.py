"""Masks and orthoimages on any grid or CRS, brought lazily to a DSM's grid."""

import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.outputs import PathLike
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.georeference import crs_of, on_grid, transform_of
from dtmgrid.io.rasters.resampling import Warp, resample
from dtmgrid.io.rasters.windows import CHUNK_SIZE, Bands, spread
from dtmgrid.io.units import parse_crs
from dtmgrid.kernels.compiled import Grid

Layer = xr.DataArray | PathLike

_STRETCH = (1, 99)
"""The percentiles of each band of an image that become 0 and 1."""


def mask_on(mask: Layer, like: xr.DataArray) -> xr.DataArray:
    """True in the cells of `like` that are mostly covered by values of the mask other than 0 and nodata."""
    layer = _as_layer(mask, bands=1)
    marked = ((layer.data != 0) & ~da.isnan(layer.data)).astype(np.float32)
    return _labelled(_to_grid(layer.copy(data=marked, deep=False), like)[0] >= 0.5, like)


def image_on(image: Layer, like: xr.DataArray) -> xr.DataArray:
    """The (band, y, x) pixels of an image in the cells of `like`, stretched to about 0-1; NaN where it has none."""
    layer = _as_layer(image)
    rows, cols = (spread(cells) for cells in layer.shape[1:])
    sample = da.block([[layer.data[:, down, across] for across in cols] for down in rows]).rechunk(-1)
    meta = np.empty((0, 0, 0), np.float32)
    limits = sample.map_blocks(_limits, chunks=(len(layer), 1, 2), meta=meta)
    low, high = limits[..., :1], limits[..., 1:]
    return _labelled(da.clip((_to_grid(layer, like) - low) / (high - low), -1, 2), like)


def values_on(grid: Layer, like: xr.DataArray) -> xr.DataArray:
    """A raster's first band, interpolated to the cells of `like`; NaN where it has no value."""
    return _labelled(_to_grid(_as_layer(grid, bands=1), like)[0], like)


def _as_layer(layer: Layer, bands: int | None = None) -> xr.DataArray:
    """Lazy float32 (band, y, x), NaN for nodata, named as messages should call it."""
    if not isinstance(layer, xr.DataArray):
        with open_raster(layer) as file:
            values = Bands.of(file, bands).lazy(partial(_as_floats, nodata=file.nodata), CHUNK_SIZE)
            return on_grid(values, file.transform, parse_crs(file.crs or None)).rename(Path(file.name).name)
    name = layer.name or "the mask or image"
    if layer.ndim not in (2, 3):
        raise InputError(f"{name} has dimensions {layer.dims}; give (y, x) or (band, y, x)")
    if {"y", "x"} <= set(layer.dims):
        layer = layer.transpose(..., "y", "x")
    stored = (layer if layer.chunks else layer.chunk(CHUNK_SIZE)).data
    stored = (stored if stored.ndim == 3 else stored[None])[:bands].rechunk({0: -1})
    values = stored.map_blocks(_as_floats, layer.attrs.get("_FillValue"), meta=np.empty((0, 0, 0), np.float32))
    return on_grid(values, transform_of(layer), crs_of(layer)).rename(name)


def _as_floats(stored: np.ndarray, nodata: float | None) -> Grid:
    values = np.ma.getdata(stored)
    absent = np.ma.getmaskarray(stored) | ~np.isfinite(values)
    if nodata is not None:
        absent = absent | (values == nodata).all(axis=0)  # pure red is not nodata for having no green
    return np.where(absent, np.float32(np.nan), values).astype(np.float32)


def _to_grid(layer: xr.DataArray, like: xr.DataArray) -> da.Array:
    chunks = (like if like.chunks else like.chunk(CHUNK_SIZE)).data.chunks[-2:]
    warp, fits = _warp(layer, like), layer.shape[-2:] == like.shape[-2:]
    if fits and (warp.source.is_identity or (warp.source == warp.target and not warp.projection)):
        return layer.data.rechunk((-1, *chunks))
    if warp.source.is_identity and not warp.target.is_identity:
        raise InputError(f"{layer.name} has neither georeferencing nor the DSM's shape; georeference it")
    rows, cols = like.shape[-2:]
    outline = warp.at(np.linspace(0, rows, 33)[:, None], np.linspace(0, cols, 33)).reshape(2, -1)
    if (outline.max(axis=1) <= 0).any() or (outline.min(axis=1) >= layer.shape[-2:]).any():
        raise InputError(f"{layer.name} doesn't overlap the DSM; check the CRS of both")
    return resample(layer.data, warp, chunks)


def _warp(layer: xr.DataArray, like: xr.DataArray) -> Warp:
    target, source = crs_of(like), crs_of(layer)
    warp = Warp(transform_of(like), transform_of(layer))
    if target and source:
        return warp if target == source else Warp(warp.target, warp.source, (target, source))
    if (target or source) and warp.source not in (warp.target, Affine.identity()):
        message = f"only one of {layer.name} and the DSM has a CRS: assuming that they share it"
        warnings.warn(message, DtmgridWarning, stacklevel=2)
    return warp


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
