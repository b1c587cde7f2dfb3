"""From a point cloud to a surface model."""

import logging
import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from dask.base import tokenize
from pyproj import CRS

from dtmgrid.api.fill_voids import fill_voids
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io import units
from dtmgrid.io.clouds import CloudSource, open_cloud
from dtmgrid.io.clouds.buckets import Box, Buckets
from dtmgrid.io.clouds.cloud import describe
from dtmgrid.io.clouds.coverage import Scale, bounds_without_strays, density_of, middle
from dtmgrid.io.clouds.files import open_files
from dtmgrid.io.clouds.gridded import GriddedPoints
from dtmgrid.io.rasters.dsm import CHUNK_SIZE, checked_chunk_size
from dtmgrid.io.rasters.georeference import on_grid, transform_of
from dtmgrid.kernels.compiled import Grid
from dtmgrid.kernels.density import cell_for_density
from dtmgrid.kernels.percentile import cell_index, percentile_grid
from dtmgrid.tiling.tiles import Shape, Tiling, Window

log = logging.getLogger("dtmgrid")

Compute = Callable[[GriddedPoints, Window], Grid]

# A grid may be this large whatever it holds, and larger if it has no more than so many cells for each point.
_CELLS_ALWAYS_ALLOWED = 50_000_000
_MOST_CELLS_A_POINT = 500
_FINEST_RESOLUTION = 0.001


def rasterize(
    cloud: CloudSource,
    *,
    resolution: float | None = None,
    percentile: float = 5,
    fill: bool = True,
    crs: Any = None,
    z_unit: str | None = None,
    chunk_size: int | None = None,
) -> xr.DataArray:
    """Grid a point cloud. The points are decoded now, once, into a scratch folder; the cells are computed lazily.

    Withheld points, noise (classes 7 and 18) and returns that aren't their pulse's last are left out.

    Args:
        cloud: A LAS, LAZ, PLY or text file, several of them, a folder of tiles, or an array with rows of x, y, z.
        resolution: The side of a cell in metres on the ground. By default it follows the density of the points.
        percentile: From 0 to 100. Of a cell's n heights, it takes the `ceil(n * percentile / 100)`-th lowest.
        fill: Whether to fill the voids within the cloud's footprint.
        crs: Replaces the files' CRS, without reprojecting: "EPSG:32631", WKT or a CRS object.
        z_unit: The unit of heights, "m", "ft" or "us-ft", where the files are silent or wrong.
        chunk_size: Cells along the side of a dask chunk.

    Returns:
        Float32 heights in the cloud's unit, on a (y, x) grid snapped to multiples of the cell size. The coordinate
        `measured` tells which cells hold a point; `offset_down` and `offset_right` lead from a cell's centre to
        that point, in cells.
    """
    _check_settings(resolution, percentile)
    chunk_size = checked_chunk_size(chunk_size)
    opened = open_cloud(cloud, crs=crs, z_unit=z_unit)
    buckets = Buckets.of(opened.files)
    scale = units.ground_scale(opened.crs, *middle(buckets))
    bounds = bounds_without_strays(buckets, scale, opened.name)
    density = density_of(buckets, bounds, scale)
    if opened.crs is None:
        units.assume_metres(opened.name, bounds, density**-0.5)
    cell = float(resolution or cell_for_density(density))
    transform, shape = _snapped_grid(bounds, *_steps(cell, scale, opened.crs))
    _check_size(shape, cell, buckets.count, opened.name)
    log.info(f"{buckets.count:,} usable points, {density:.3g} a square metre: cells of {cell:g} m")

    layers = _lazy(partial(_heights, percentile), GriddedPoints(buckets, transform), Tiling.regular(shape, chunk_size))
    attrs = {"units": opened.z_unit, "percentile": percentile, "_FillValue": np.nan}
    dsm = on_grid(layers[0], transform, opened.crs, **attrs).rename("dsm")
    coords = {"measured": ~da.isnan(layers[0]), "offset_down": layers[1], "offset_right": layers[2]}
    dsm = dsm.assign_coords({name: (dsm.dims, values) for name, values in coords.items()})
    if len(opened.files) == 1 and not isinstance(cloud, np.ndarray):
        dsm.encoding["source"] = str(opened.files[0].path)
    return fill_voids(dsm) if fill else dsm


def colours_on(cloud: CloudSource, like: xr.DataArray) -> xr.DataArray:
    """The mean red, green and blue of the points in each cell of a grid in the cloud's CRS: 0 to 1, NaN in voids."""
    files = open_files(cloud)
    if plain := [file for file in files if not file.coloured]:
        raise InputError(f"{plain[0].path} has no colours: give an orthoimage as the image instead")
    buckets = Buckets.of(files)
    if not buckets.brightest:
        raise InputError(f"the points of {describe(files)} are all black: give an orthoimage as the image instead")
    tiling = Tiling.of_chunks(*like.chunks[-2:]) if like.chunks else Tiling.regular(like.shape[-2:], CHUNK_SIZE)
    transform = transform_of(like)
    return on_grid(_lazy(_colours, GriddedPoints(buckets, transform), tiling), transform, like.rio.crs)


def _check_settings(resolution: object, percentile: object) -> None:
    if not (
        resolution is None or (isinstance(resolution, Real) and _FINEST_RESOLUTION <= float(resolution) < math.inf)
    ):
        raise ParameterError(f"the resolution is in metres and at least {_FINEST_RESOLUTION}, not {resolution!r}")
    if not (isinstance(percentile, Real) and 0 <= float(percentile) <= 100):
        raise ParameterError(f"the percentile must be from 0 to 100, not {percentile!r}")


def _steps(cell: float, scale: Scale, crs: CRS | None) -> tuple[float, float]:
    """The cell in units of x and y. Where the scale changes over the map it is rounded, so that neighbours align."""
    across, down = cell / scale[0], cell / scale[1]
    if crs is None or scale[0] == scale[1] == crs.axis_info[0].unit_conversion_factor:
        return across, down
    return float(f"{across:.3g}"), float(f"{down:.3g}")


def _snapped_grid(bounds: Box, across: float, down: float) -> tuple[Affine, Shape]:
    """As in GDAL, a cell includes its west and north borders."""
    left, right = math.floor(bounds.west / across), math.floor(bounds.east / across) + 1
    top, bottom = math.floor(bounds.north / -down), math.floor(bounds.south / -down) + 1
    return Affine(across, 0, left * across, 0, -down, -top * down), (bottom - top, right - left)


def _check_size(shape: Shape, cell: float, points: int, name: str) -> None:
    if math.prod(shape) > max(_CELLS_ALWAYS_ALLOWED, _MOST_CELLS_A_POINT * points):
        raise InputError(
            f"{name} would need {shape[1]:,} × {shape[0]:,} cells of {cell:g} m for {points:,} points, "
            f"and the limit is {_CELLS_ALWAYS_ALLOWED:,} cells or {_MOST_CELLS_A_POINT} a point; "
            "give a coarser --resolution, or run distant parts on their own"
        )


def _lazy(compute: Compute, points: GriddedPoints, tiling: Tiling) -> da.Array:
    """Three layers, computed by the tile. The points are a task of their own, which a cluster sends only once."""
    token = tokenize(compute, points.buckets, tuple(points.transform), tiling.chunks)
    source, name = f"points-{token}", f"rasterize-{token}"
    graph: dict[Any, Any] = {source: (partial(_itself, points),)}
    for index in tiling.indices():
        graph[name, 0, *index] = (partial(_once, compute, name, tiling.window(index)), source)
    return da.Array(graph, name, ((3,), *tiling.chunks), meta=np.empty((0, 0, 0), np.float32))


def _itself(points: GriddedPoints) -> GriddedPoints:
    return points


def _once(compute: Compute, name: str, window: Window, points: GriddedPoints) -> Grid:
    """A tile is kept, since every later compute of a lazy result asks for it again."""
    scratch, name = points.buckets.scratch, f"{name}.{window.top}.{window.left}"
    if scratch.has(name):
        return scratch.load(name)
    layers = compute(points, window)
    scratch.save(name, layers)
    return layers


def _heights(percentile: float, points: GriddedPoints, window: Window) -> Grid:
    layers = np.zeros((3, *window.shape), np.float32)
    layers[0] = np.nan
    for part, found in points.portions(window, "z"):
        place = layers[:, *part.within(window)]
        place[0], place[1:] = percentile_grid(found["row"], found["col"], found["z"], part.shape, percentile)
    return layers


def _colours(points: GriddedPoints, window: Window) -> Grid:
    layers = np.full((3, *window.shape), np.nan, np.float32)
    for part, found in points.portions(window, "colour"):
        cell, cells = cell_index(found["row"], found["col"], *part.shape), math.prod(part.shape)
        count, *sums = (np.bincount(cell, weights, cells)[:cells] for weights in (None, *found["colour"].T))
        with np.errstate(invalid="ignore"):
            layers[:, *part.within(window)] = (np.array(sums) / count / points.buckets.brightest).reshape(
                3, *part.shape
            )
    return layers
