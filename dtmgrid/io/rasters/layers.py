"""Orthoimages and other rasters on any grid or CRS, brought lazily to a DSM's grid."""

import os
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.crs.horizontal import assumed_shared, warn_of_unknown_shift
from dtmgrid.io.crs.units import METRES_PER_UNIT, implied_feet, vertical_unit
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.arrays import StoredArray
from dtmgrid.io.rasters.dsm import as_dsm
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.heights import HeightFile, in_our_units, sampled
from dtmgrid.io.rasters.listing import list_rasters
from dtmgrid.io.rasters.mosaic import Mosaic, window_around
from dtmgrid.io.rasters.voids import BEYOND_LAND, HeightDecoder
from dtmgrid.io.rasters.warping import Warp, resample
from dtmgrid.io.rasters.windows import CHUNK_SIZE, Bands, spread
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.names import PathLike, file_name

_STRETCH = (1, 99)
"""The percentiles of each band of an image that become 0 and 1."""


@dataclass(frozen=True)
class Raster:
    values: da.Array
    """Float32 (band, y, x), with NaN for voids."""
    grid: GeoGrid
    name: str
    nodata: tuple[float, ...] = ()
    """The stored values that it declares to be voids."""


def image_on(image: xr.DataArray | PathLike, like: xr.DataArray, whole: GeoGrid | None = None) -> xr.DataArray:
    """The (band, y, x) pixels of an image in the cells of `like`, stretched to about 0-1; NaN where it has none."""
    layer = as_raster(image, "the image")
    rows, cols = map(spread, layer.grid.shape)
    sample = da.block([[layer.values[:, down, across] for across in cols] for down in rows]).rechunk(-1)
    meta = np.empty((0, 0, 0), np.float32)
    limits = sample.map_blocks(_limits, chunks=(len(layer.values), 1, 2), meta=meta)
    low, high = limits[..., :1], limits[..., 1:]
    return labelled(da.clip((to_grid(layer, like, whole) - low) / (high - low), -1, 2), like)


def values_on(grid: xr.DataArray | PathLike, like: xr.DataArray) -> xr.DataArray:
    """The stored values of a raster's first band, interpolated to the cells of `like`; NaN where it has none."""
    return labelled(to_grid(as_raster(grid, "the raster", bands=1), like)[0], like)


def name_of(given: object, role: str) -> str:
    """For messages and tags. It is `role` for what has no name."""
    if isinstance(given, list | tuple):
        return ", ".join(name_of(one, role) for one in given)
    if isinstance(given, str | os.PathLike):
        return file_name(given).name
    return str(given.name or role) if isinstance(given, xr.DataArray) else role


def as_raster(layer: object, role: str, bands: int | None = None) -> Raster:
    """With the values as stored."""
    if isinstance(layer, xr.DataArray | xr.Dataset):
        stored = StoredArray.of(layer, role, may_lack_crs=True)
        values = stored.decoded(stored.decoder.for_any_values(-BEYOND_LAND))
        values = (values if values.ndim == 3 else values[None])[:bands]
        return Raster(values, stored.grid, name_of(stored.data, role), stored.decoder.declared)
    if not isinstance(layer, str | os.PathLike):
        raise ParameterError(f"{role} is the path of one file or an xarray.DataArray, not {type(layer).__name__}")
    with open_raster(layer) as file:
        decoder = HeightDecoder.of(name_of(file.name, role), 1, 0, file.nodata).for_any_values(-BEYOND_LAND)
        values = Bands.of(file, bands).lazy(decoder, CHUNK_SIZE)
        return Raster(values, GeoGrid.of_file(file), decoder.name, decoder.declared)


def map_around(given: Any, area: GeoGrid, role: str, *, is_terrain: bool) -> Raster:
    """Metres around an area, from an array, or from a file or tiles of any extent.

    What isn't terrain is a height above it: 0 is never a void, and the unit is metres unless it states another.
    """
    name = name_of(given, role)
    if isinstance(given, xr.DataArray | xr.Dataset):
        stored = StoredArray.of(as_dsm(given) if is_terrain else given, role, may_lack_crs=True)
        decoder, unit = in_our_units(stored.decoder, stored.data.attrs.get("units"), stored.grid.crs)
        values = stored.decoded(decoder if is_terrain else replace(decoder, possible=(-BEYOND_LAND, BEYOND_LAND)))
        values, grid = values[0] if values.ndim == 3 else values, stored.grid
    elif isinstance(given, str | os.PathLike | list | tuple):
        paths = list_rasters(given)
        files = [HeightFile.open(path, None, None, None, any_size=True, is_terrain=is_terrain) for path in paths]
        is_placed = not files[0].grid.transform.is_identity
        if not (files := [file for file in files if not is_placed or min(window_around(area, file.grid).shape) > 0]):
            raise apart(name)
        mosaic = Mosaic.of(files, area if is_placed else None)
        grid, unit = mosaic.grid, mosaic.unit
        if is_terrain:
            unit = unit or vertical_unit(grid.crs) or implied_feet(grid.crs)
        metres, bounds = METRES_PER_UNIT[unit or "m"], grid.bounds
        mosaic = mosaic.with_files(sampled(files, name, bounds, metres, finds_codes=is_terrain)[0])
        values = mosaic.lazy(CHUNK_SIZE, metres)[0]
    else:
        raise ParameterError(f"{role} is a path, a list of them or an xarray.DataArray, not {type(given).__name__}")
    return Raster(values[None] * np.float32(METRES_PER_UNIT[unit or "m"]), grid, name)


def placed(raster: Raster, whole: GeoGrid) -> GeoGrid:
    """The raster's grid, which must overlap the input's. Without georeferencing, it must have the input's shape."""
    source = raster.grid
    if source.transform.is_identity and source.shape == whole.shape:
        return whole
    if source.transform.is_identity and not whole.transform.is_identity:
        raise InputError(f"{raster.name} has neither georeferencing nor the DSM's shape; georeference it")
    if (source.crs is None) != (whole.crs is None) and source.transform != whole.transform:
        warn(assumed_shared(raster.name, "the DSM", source.crs))
    warn_of_unknown_shift(raster.name, source.crs, whole.crs)
    rows, cols = (np.linspace(0, cells, 33) for cells in whole.shape)
    outline = Warp.between(whole, source).at(rows[:, None], cols).reshape(2, -1)
    if (outline.max(axis=1) <= 0).any() or (outline.min(axis=1) >= source.shape).any():
        raise apart(raster.name)
    return source


def to_grid(raster: Raster, like: xr.DataArray, whole: GeoGrid | None = None, *, nearest: bool = False) -> da.Array:
    chunks = (like if like.chunks else like.chunk(CHUNK_SIZE)).data.chunks[-2:]
    target = GeoGrid.of(like)
    source = placed(raster, whole or target)
    if (window := source.window_of(target)) and window.overlap(source.whole) == window:
        return raster.values[:, *window.within(source.whole)].rechunk((-1, *chunks))
    return resample(raster.values, Warp.between(target, source), chunks, nearest=nearest)


def apart(name: str) -> InputError:
    return InputError(f"{name} doesn't overlap the DSM; check the CRS of both")


def _limits(sample: Grid) -> Grid:
    return np.array([_band_limits(band[~np.isnan(band)]) for band in sample], np.float32)[:, None]


def _band_limits(values: Grid) -> tuple[float, float]:
    if values.size == 0:
        return 0, 255
    low, high = np.percentile(values, _STRETCH)
    if low == high:
        low, high = values.min(), values.max()
    return (low, high) if high > low else (low, low + max(abs(low), 1))


def labelled(values: da.Array, like: xr.DataArray) -> xr.DataArray:
    dims = like.dims[-2:]
    coords = {name: coord for name, coord in like.coords.items() if name in dims or name == like.rio.grid_mapping}
    return xr.DataArray(values, coords, ("band", *dims)[-values.ndim :]).rename(None)
