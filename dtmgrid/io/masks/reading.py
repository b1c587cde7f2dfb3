"""Masks: polygons, or a raster's cells that are not 0, or those with the values that follow an @ in its name."""

import warnings
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.errors import DtmgridWarning, ParameterError
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.masks.chosen import MARKED, Chosen
from dtmgrid.io.rasters.layers import apart, as_raster, labelled, to_grid
from dtmgrid.io.vectors.reading import Features, features_in


def mask_on(mask: Any, like: xr.DataArray, whole: GeoGrid | None = None) -> xr.DataArray:
    """True in the cells of `like` that the mask mostly covers, or that its lines touch."""
    return labelled(marks_on(mask, like, whole) > 0, like)


def marks_on(mask: Any, like: xr.DataArray, whole: GeoGrid | None = None) -> da.Array:
    """Bytes: 0, `ON_LINE` or `MARKED`.

    If `like` is part of a larger grid, that is `whole`: a mask needs to overlap only that.
    """
    chosen = Chosen.of(mask)
    if features := features_in(chosen.source):
        if chosen.ranges:
            raise ParameterError(f"{features.name} holds vectors, and @ picks a raster's values; leave it out")
        return _burnt(features, like, whole)
    raster = as_raster(chosen.source, "the mask", bands=1)
    marked = chosen.marked(raster.values, raster.nodata).astype(np.float32)
    # A class fills its cell, whose corners interpolation would round off.
    share = to_grid(replace(raster, values=marked), like, whole, nearest=bool(chosen.ranges))[0]
    return (share >= 0.5) * np.uint8(MARKED)


def _burnt(features: Features, like: xr.DataArray, whole: GeoGrid | None) -> da.Array:
    from dtmgrid.io.vectors.burning import burnt, reaches  # shapely loads only for those who need it

    grid = GeoGrid.of(like)
    if features.bounds is None:
        warnings.warn(f"{features.name} holds no features, so it marks nothing", DtmgridWarning, stacklevel=2)
    elif not reaches(features, whole or grid):
        raise apart(features.name)
    return burnt(features, grid)
