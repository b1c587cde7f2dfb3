"""Lazy resampling from one grid to another, with a result that doesn't depend on the chunks."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from dask.array.core import normalize_chunks
from dask.base import tokenize
from pyproj import CRS
from rasterio.enums import Resampling
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT

from dtmgrid.graphs import array_of_tasks
from dtmgrid.io.crs.horizontal import full_turn, near_longitude, same_plane, transformer, warn_of_unknown_shift
from dtmgrid.io.grids.georeference import Data, georeferenced, grid_mapping_of, grids_in, locate, on_grid, subgrid
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.windows import CHUNK_SIZE
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling import Shape, Tiling, Window

_OUTLINE = 33  # Positions along each side of a window that tell what it needs of the source.
_EXACT = {"tolerance": 1e-12, "XSCALE": 1, "YSCALE": 1}
"""By default GDAL is up to an eighth of a cell off, and widens its kernel: both differently in each chunk."""
_ANY_PLANE = "EPSG:3857"  # GDAL needs a CRS even where nothing is projected.


@dataclass(frozen=True)
class Warp:
    """Where the cells of a target grid lie in a source grid."""

    target: Affine
    source: Affine
    projection: tuple[CRS, CRS] | None = None
    """The target's CRS and the source's, if they differ."""
    meridian: tuple[float, CRS] | None = None
    """The middle of a source in degrees, whose longitudes may be a whole turn from the target's, and its CRS."""

    @classmethod
    def between(cls, target: GeoGrid, source: GeoGrid) -> Self:
        ours, theirs = target.crs, source.crs
        projection = (ours, theirs) if ours and theirs and not same_plane(ours, theirs) else None
        meridian = (source.centre[0], theirs) if theirs and full_turn(theirs) else None
        return cls(target.transform, source.transform, projection, meridian)

    def at(self, row: np.ndarray, col: np.ndarray) -> np.ndarray:
        """Source rows and columns of target rows and columns, all counted from the grids' corners."""
        x, y = locate(self.target, *np.broadcast_arrays(col, row))
        if self.projection:
            x, y = transformer(*self.projection).transform(x, y)
        if self.meridian:
            x = near_longitude(x, *self.meridian)
        with np.errstate(invalid="ignore"):  # what can't be projected goes far outside the source
            return np.nan_to_num(np.stack(locate(~self.source, x, y)[::-1]), nan=-1e12, posinf=-1e12, neginf=-1e12)

    def reach(self, window: Window, shape: tuple[int, ...]) -> Window | None:
        """The part of a source of this shape that a window needs, if any."""
        down, across = np.linspace(window[:2], window[2:], _OUTLINE).T
        positions = self.at(down[:, None], across).reshape(2, -1)
        ends = np.r_[np.floor(positions.min(axis=1)), np.ceil(positions.max(axis=1))]
        part = Window(*ends.astype(int).tolist()).grown(2).overlap(Window(0, 0, *shape[-2:]))
        part = part._replace(left=0, right=shape[-1]) if self._crosses_seam(positions) else part
        return part if min(part.shape) > 0 else None

    def density(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """How many whole source rows and columns fit in the target's middle cell; at least one of each."""
        down, across = np.clip(np.hypot(*self.steps(shape)) + 1e-3, 1, 1024).astype(int).tolist()
        return down, across

    def steps(self, shape: tuple[int, ...]) -> np.ndarray:
        """The source rows and columns that a step down, and a step across, make in the middle of the target."""
        for way in (1, -1):
            positions = self.at(shape[-2] / 2 + np.array([0, way, 0]), shape[-1] / 2 + np.array([0, 0, way]))
            if not self._crosses_seam(positions):
                break
        return np.asarray(positions.T[1:] - positions.T[0])

    def _crosses_seam(self, positions: np.ndarray) -> bool:
        """Whether source positions lie either side of the meridian where a global source's two edges meet."""
        turn = self.meridian and full_turn(self.meridian[1])
        return bool(turn and np.ptp(positions[1]) * abs(self.source.a) > turn / 2)


def resample(source: da.Array, warp: Warp, chunks: tuple[tuple[int, ...], ...], *, nearest: bool = False) -> da.Array:
    """A (band, y, x) array on the target grid: averaged where it is finer, then bilinear. NaN where it has no value.

    With `nearest`, each cell takes the value under its centre.
    """
    down, across = (1, 1) if nearest else warp.density(tuple(map(sum, chunks)))
    # Blocks begin at the target's corner, so that a cell made of whole source cells is exactly their mean.
    top, left = (-np.round(warp.at(np.zeros(1), np.zeros(1))[:, 0]) % (down, across)).astype(int).tolist()
    if (down, across) != (1, 1):
        bottom, right = -(top + source.shape[1]) % down, -(left + source.shape[2]) % across
        padded = da.pad(source, ((0, 0), (top, bottom), (left, right)), constant_values=np.nan)
        source = da.coarsen(_mean, padded, {1: down, 2: across})
    source, warp = source.rechunk({0: -1}), replace(warp, source=subgrid(warp.source, -top, -left, down, across))
    name, tiling, tasks = f"resample-{tokenize(source, warp, chunks, nearest)}", Tiling.of_chunks(*chunks), {}
    for index in tiling.indices():
        if reach := warp.reach(window := tiling.window(index), source.shape):
            task: tuple = partial(interpolated, warp, reach, window, nearest), window_task(reach, source)
        else:
            task = np.full, (len(source), *window.shape), np.nan, source.dtype
        tasks[name, 0, *index] = task
    return array_of_tasks(name, tasks, (source.chunks[0], *chunks), source.dtype, [source])


def _mean(blocks: Grid, axis: tuple[int, ...] | None = None) -> Grid:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(blocks, axis, np.float64) / np.sum(~np.isnan(blocks), axis), np.float32)


def window_task(window: Window, array: da.Array, *patches: tuple[Window, str]) -> tuple:
    """The task that reads a window of an array, with patches pasted over it. Each is a place and a key."""
    tiling, bands = Tiling.of_chunks(*array.chunks[-2:]), (0,) * (array.ndim - 2)
    blocks = [(tiling.window(at), (array.name, *bands, *at)) for at in tiling.touching(window)]
    places, keys = zip(*blocks, *patches, strict=True)
    return partial(pasted, window, places), list(keys)


def pasted(window: Window, places: Sequence[Window], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """A window over arrays that lie at these places, the last on top. NaN where there is none."""
    values = np.full((*arrays[0].shape[:-2], *window.shape), np.nan, arrays[0].dtype)
    for place, array in zip(places, arrays, strict=True):
        shared = place.overlap(window)
        values[..., *shared.within(window)] = array[..., *shared.within(place)]
    return values


def interpolated(warp: Warp, reach: Window, window: Window, nearest: bool, source: Grid) -> Grid:
    """A window of the target, from the (band, y, x) part of the source that lies in `reach`."""
    warp = replace(warp, source=subgrid(warp.source, *reach[:2]), target=subgrid(warp.target, *window[:2]))
    if not warp.meridian:
        return _warped(source, warp, window.shape, nearest)
    # GDAL doesn't wrap longitudes, so the source is moved by whole turns to each side of its seam.
    x, y = locate(warp.target, *np.meshgrid((0, window.shape[1]), (0, window.shape[0])))
    x = transformer(*warp.projection).transform(x, y)[0] if warp.projection else x
    turns = np.unique(np.nan_to_num(x - near_longitude(x, *warp.meridian)).round(6))
    places = (shifted(warp.source, turn) for turn in turns)
    return np.fmax.reduce([_warped(source, replace(warp, source=one), window.shape, nearest) for one in places])


def shifted(transform: Affine, east: float) -> Affine:
    return Affine(*np.add(transform[:6], (0, 0, east, 0, 0, 0)).tolist())


def _warped(source: Grid, warp: Warp, shape: Shape, nearest: bool) -> Grid:
    (count, height, width), place, target = source.shape, warp.source, warp.target
    target_crs, source_crs = warp.projection or (warp.meridian[1] if warp.meridian else _ANY_PLANE,) * 2
    if source_crs is _ANY_PLANE:  # Rasterio takes a transform near the identity for none.
        place, target = (Affine(*(3 * term for term in one[:6])) for one in (place, target))
    grid = {"crs": target_crs, "transform": target, "height": shape[0], "width": shape[1]}
    method = Resampling.nearest if nearest else Resampling.bilinear
    with MemoryFile() as memory:
        with memory.open("GTiff", width, height, count, source_crs, place, source.dtype, np.nan) as file:
            file.write(source)
        with memory.open() as file, WarpedVRT(file, source_crs, resampling=method, **grid, **_EXACT) as warped:
            return np.asarray(warped.read(), source.dtype)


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
