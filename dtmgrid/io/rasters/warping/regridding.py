"""Lazy grids, moved to the grid that the user asked for."""

from collections.abc import Hashable

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from dtmgrid.io.crs.horizontal import warn_of_unknown_shift
from dtmgrid.io.grids.dimensions import Data, grids_in
from dtmgrid.io.grids.georeference import georeferenced, grid_mapping_of, on_grid
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.warping.resampling import Warp, resample
from dtmgrid.io.rasters.windows import CHUNK_SIZE
from dtmgrid.tiling.tiles import Window


def cropped(data: xr.DataArray, window: Window) -> xr.DataArray:
    """The part of a (y, x) grid that lies in a window."""
    grid = GeoGrid.of(data)
    window = window.overlap(grid.whole)
    if window == grid.whole:
        return data
    return georeferenced(data[window.within(grid.whole)], grid.part(window).transform, grid.crs)


def onto(data: Data, target: GeoGrid) -> Data:
    """Lazy (y, x) grids on another. Where its cells are theirs, values are kept exactly, and so are 2-D coordinates.

    Otherwise heights are averaged or interpolated, and a cell takes the label that covers most of it.
    """
    if isinstance(data, xr.DataArray):
        return onto(data.to_dataset(name="values"), target)["values"].rename(data.name)
    names = grids_in(data)
    first, source = data[names[0]], GeoGrid.of(data[names[0]])
    if source == target:
        return data
    window = source.window_of(target)
    if window and window.overlap(source.whole) == window:
        frame = georeferenced(first[window.within(source.whole)], target.transform, target.crs)
        coords = {name: coord.variable for name, coord in frame.coords.items()}
    else:
        frame = on_grid(da.empty(target.shape), target.transform, target.crs)
        coords = {name: coord.variable for name, coord in frame.coords.items()}
        for name, coord in data.coords.items():
            if not {"y", "x"} & set(coord.dims) and name != grid_mapping_of(first):
                coords[name] = coord.variable
            elif window and coord.dims == ("y", "x") and name not in ("xc", "yc"):
                coords[name] = xr.Variable(coord.dims, _framed(da.asarray(coord.data), window), coord.attrs)
    variables: dict[Hashable, xr.Variable] = {name: variable.variable for name, variable in data.data_vars.items()}
    for name in names:
        values = _framed(data[name].data, window) if window else _resampled(data[name], source, target)
        encoding = data[name].encoding | {"grid_mapping": grid_mapping_of(frame)}
        variables[name] = xr.Variable(("y", "x"), values, data[name].attrs, encoding)
    moved = xr.Dataset(variables, coords, data.attrs)
    moved.encoding = data.encoding
    return moved


def _framed(values: da.Array, window: Window) -> da.Array:
    """A window of the array, which is NaN, 0 or False beyond it."""
    whole = Window(0, 0, *values.shape)
    inner, blank = window.overlap(whole), np.nan if values.dtype.kind == "f" else 0
    if inner == window:
        return values[inner.within(whole)]
    framed = da.full(window.shape, blank, dtype=values.dtype, chunks=CHUNK_SIZE)
    if min(inner.shape) > 0:
        framed[inner.within(window)] = values[inner.within(whole)]
    return framed


def _resampled(data: xr.DataArray, source: GeoGrid, target: GeoGrid) -> da.Array:
    warn_of_unknown_shift("the output's grid", target.crs, source.crs)
    warp, chunks = Warp.between(target, source), normalize_chunks(CHUNK_SIZE, target.shape)
    if data.dtype.kind == "f":
        return resample(data.data[None], warp, chunks)[0]
    if data.dtype == bool:
        return resample(data.data.astype(np.float32)[None], warp, chunks)[0] >= 0.5
    labels, void = np.asarray(data.attrs["flag_values"], data.dtype), data.dtype.type(data.attrs["_FillValue"])
    covered = da.where(data.data == void, np.float32(np.nan), data.data == labels[:, None, None]).astype(np.float32)
    return resample(covered, warp, chunks).map_blocks(_commonest, labels, void, drop_axis=0, dtype=data.dtype)


def _commonest(shares: np.ndarray, labels: np.ndarray, void: np.generic) -> np.ndarray:
    return np.where(np.isnan(shares[0]), void, labels[np.nan_to_num(shares).argmax(axis=0)])
