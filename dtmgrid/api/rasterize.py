"""From a point cloud to a surface model."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.api.fill_voids import fill_voids
from dtmgrid.clouds.buckets import Kind
from dtmgrid.clouds.gridded import cells_over
from dtmgrid.clouds.surfaces import Surfaces
from dtmgrid.clouds.survey import Survey
from dtmgrid.errors import InputError, ParameterError, log
from dtmgrid.io.crs.horizontal import same_plane
from dtmgrid.io.grids.georeference import on_grid, unfused
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.batch import Box
from dtmgrid.io.points.cloud import CloudSource, open_cloud
from dtmgrid.io.rasters.area import GridRequest
from dtmgrid.io.rasters.dsm import checked_chunk_size
from dtmgrid.io.rasters.warping import onto
from dtmgrid.storage.names import PathLike
from dtmgrid.tiling import TILE, Tiling, Window

Returns = Literal["last", "first", "all"]

_KINDS = {"last": Kind.LAST, "first": Kind.FIRST, "all": Kind.ALL}
# A grid may be this large whatever it holds, and larger if it has no more than this many cells for each point.
_CELLS_ALWAYS_ALLOWED = 50_000_000
_MOST_CELLS_A_POINT = 500


def rasterize(
    cloud: CloudSource,
    *,
    resolution: float | None = None,
    percentile: float = 5,
    returns: Returns | None = None,
    bounds: Sequence[float] | None = None,
    like: xr.DataArray | PathLike | None = None,
    fill: bool = True,
    crs: Any = None,
    z_unit: str | None = None,
    chunk_size: int | None = None,
) -> xr.DataArray:
    """Grid a point cloud. The points are decoded now, once, into a scratch folder; the cells are computed lazily.

    Withheld points, noise (classes 7 and 18) and patches of unclassified low noise are left out.

    Args:
        cloud: A LAS, LAZ, PLY or text file or its URL, several of them, a folder, or an array with rows of x, y, z.
        resolution: The side of a cell in metres on the ground. By default it follows the density of the points.
            Points that are the cells of a raster keep its grid.
        percentile: From 0 to 100. Of a cell's n heights, it takes the `ceil(n * percentile / 100)`-th lowest.
        returns: Each pulse's "last" return, its "first", or "all". By default the last, or all above percentile 50.
        bounds: West, south, east and north of the area to grid, in the cloud's CRS. Tiles outside it aren't read.
        like: A raster, or its path, whose grid the result takes.
        fill: Whether to fill the voids within the cloud's footprint.
        crs: Replaces the files' CRS, without reprojecting: "EPSG:32631", WKT or a CRS object.
        z_unit: The unit of heights, "m", "ft" or "us-ft", where the files are silent or wrong.
        chunk_size: Cells along the side of a dask chunk.

    Returns:
        Float32 heights in the cloud's unit, on a (y, x) grid that is by default snapped to multiples of the cell size.
        The coordinate `measured` tells which cells hold a point, unless the points are a raster; `offset_down` and
        `offset_right` lead from a cell's centre to that point, in cells.

    Examples:
        >>> import dtmgrid
        >>> dtmgrid.rasterize("sample_data/cloud.laz", resolution=2, percentile=100).shape
        (160, 160)
    """
    request = GridRequest.of(bounds, like, resolution)
    dsm = rasterize_on(cloud, request, percentile, returns, crs, z_unit, chunk_size)
    dsm = fill_voids(dsm) if fill else dsm
    if request.like and not same_plane(request.like.crs, (own := GeoGrid.of(dsm)).crs):
        dsm = onto(dsm, request.for_output(own))
    return unfused(dsm)


def rasterize_on(
    cloud: CloudSource,
    request: GridRequest,
    percentile: float = 5,
    returns: Returns | None = None,
    crs: Any = None,
    z_unit: str | None = None,
    chunk_size: int | None = None,
    colours: bool = False,
) -> xr.DataArray:
    """Unfilled, on `request.for_points`. Its `encoding["cloud"]` makes the cloud's other surfaces.

    With `colours` they are decoded in the same pass, for `colours_on`.
    """
    kind, chunk_size = _kind_of(percentile, returns), checked_chunk_size(chunk_size)
    opened = open_cloud(cloud, crs=crs, z_unit=z_unit)
    survey = Survey.of(opened, request, colours and all(file.coloured for file in opened.files))
    grid = request.for_points(survey.grid(request.resolution))
    grid = _trimmed(grid, survey) if request.margin and request.has_area else grid
    _check_size(grid, survey)
    usable = survey.buckets.count(Kind.LAST)
    log.info(f"{usable:,} usable points, {survey.density:.3g} a square metre: cells of {max(grid.cell):.3g} m")

    surfaces = Surfaces(survey, Box(*grid.bounds))
    layers = surfaces.percentile(kind, percentile, grid.transform, Tiling.regular(grid.shape, chunk_size))
    attrs = {"units": survey.z_unit, "percentile": percentile, "_FillValue": np.nan}
    dsm = on_grid(layers[0], grid.transform, grid.crs, **attrs).rename("dsm")
    coords = {"measured": ~da.isnan(layers[0]), "offset_down": layers[1], "offset_right": layers[2]}
    dsm = dsm.assign_coords({name: (dsm.dims, values) for name, values in coords.items()})
    dsm.encoding["cloud"] = surfaces
    if survey.is_raster_of(grid.cell):
        # As if read from a GeoTIFF: its voids are looked for, and engines don't take it for the low points of a cloud.
        dsm = dsm.drop_vars("measured")
        dsm.encoding["rasterio_dtype"] = "float32"
    if len(opened.files) == 1 and not isinstance(cloud, np.ndarray):
        dsm.encoding["source"] = str(opened.files[0].path)
    return dsm


def _kind_of(percentile: object, returns: object) -> Kind:
    if not (isinstance(percentile, Real) and 0 <= float(percentile) <= 100):
        raise ParameterError(f"the percentile must be from 0 to 100, not {percentile!r}")
    if returns is None:  # a high percentile asks for the top, which last returns miss
        return Kind.ALL if float(percentile) > 50 else Kind.LAST
    if not (isinstance(returns, str) and returns in _KINDS):
        raise ParameterError(f"there are no returns {returns!r}; choose last, first or all")
    return _KINDS[returns]


def _trimmed(grid: GeoGrid, survey: Survey) -> GeoGrid:
    """A margin ends where the cloud does, and begins where one of the whole cloud's tiles would."""
    cloud = cells_over(survey.bounds, grid.transform)
    top, left, bottom, right = cloud.overlap(grid.whole)
    return grid.part(Window(top - (top - cloud.top) % TILE, left - (left - cloud.left) % TILE, bottom, right))


def _check_size(grid: GeoGrid, survey: Survey) -> None:
    (rows, cols), points = grid.shape, survey.buckets.count(Kind.LAST)
    if math.prod(grid.shape) > max(_CELLS_ALWAYS_ALLOWED, _MOST_CELLS_A_POINT * points):
        raise InputError(
            f"{survey.name} would need {cols:,} × {rows:,} cells of {max(grid.cell):.3g} m for {points:,} points, "
            f"and the limit is {_CELLS_ALWAYS_ALLOWED:,} cells or {_MOST_CELLS_A_POINT} a point; "
            "give a coarser --resolution, or run distant parts on their own"
        )
