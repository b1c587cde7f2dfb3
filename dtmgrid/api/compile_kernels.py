"""Compile ahead, by putting small scenes through every kind of work."""

import os
import tempfile
import warnings
from itertools import product
from pathlib import Path
from typing import Any, get_args

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS

from dtmgrid.api.classify_points import classify_points
from dtmgrid.api.extract import extract
from dtmgrid.api.fill_voids import fill_voids
from dtmgrid.api.rasterize import rasterize
from dtmgrid.clouds.buckets import gather
from dtmgrid.engines.base import Preset, Source
from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.errors import OutputError
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.kernels.blocks import block_sum
from dtmgrid.kernels.distance import distance_to_surface
from dtmgrid.kernels.jit.compiled import IS_INTERPRETED
from dtmgrid.tiling import TILE

_CRS, _WEST, _NORTH = CRS(32631), 500_000, 5_000_000
_CELLS = (1.0, 0.5, 30.0)
"""Metres: the working grid's own, finer and coarser."""


def compile_kernels() -> Path:
    """Compile and keep the numerical kernels, so that no later run has to. Those of `train` are left to it.

    Returns:
        The folder that they are under: `NUMBA_CACHE_DIR` if that is set, else the package's, else one in the user's
        cache folder. numba reads them only while it can write there too.

    Examples:
        >>> import dtmgrid
        >>> dtmgrid.compile_kernels().is_dir()
        True
    """
    # numba gives each subpackage a folder of its own.
    kernels: list[Any] = [gather, block_sum]
    folders = [] if IS_INTERPRETED else [one.stats.cache_path for one in kernels]
    if not (folders and all(folders)):
        raise OutputError("kernels can't be kept; set NUMBA_CACHE_DIR to a writable folder, and leave numba's JIT on")
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as scratch:
        cloud = Path(scratch, "town.xyz")
        points = _points(_town(0.7))
        points[:, :2] += np.random.default_rng(0).uniform(-0.3, 0.3, (len(points), 2))  # Or they would be a raster.
        np.savetxt(cloud, points)
        for engine, preset, source in product(ENGINES, get_args(Preset), get_args(Source)):
            for cell in _CELLS:
                extract(_town(cell), engine, preset=preset, source=source).compute()
            result = extract(rasterize(cloud, crs=_CRS, fill=False), engine, preset=preset, source=source)
            classify_points(cloud, result, Path(scratch, "town.laz"), overwrite=True)
            result.compute()
        for engine in ENGINES:
            extract(_town(1), engine, **_guidance(_town(1))).compute()
        extract(_town(1) - 900 * (_town(1) > 57), "mrf").compute()  # With blunders to screen out.
        rasterize(Path(scratch, "town.laz")).compute()
        x, y, chance = np.random.default_rng(0).uniform(0, 30, (3, 20_000))
        low_noise = -5.0 * ((abs(x - 15) < 6) & (abs(y - 15) < 6) & (chance < 6))
        rasterize(np.column_stack([_WEST + x, _NORTH + y, low_noise]), crs=_CRS, fill=False).compute()
        fill_voids(_town(1, cols=TILE + 64)).compute()
        distance_to_surface(np.zeros((2, 2), np.float32), (1.0, 1.0), np.zeros((3, 2)), np.zeros(2))
    return Path(os.path.commonpath(folders))


def _town(cell: float, cols: int = 112) -> xr.DataArray:
    """A slope with a house, a wood and a long void."""
    rng = np.random.default_rng(0)
    height = (50 + 0.05 * cell * np.arange(96)[:, None] + rng.normal(0, 0.02, (96, cols))).astype(np.float32)
    height[20:36, 20:40] += 8
    height[10:60, 60:100] += rng.uniform(0, 20, (50, 40))
    height[70:76, 10:-10] = np.nan
    return on_grid(height, Affine(cell, 0, _WEST, 0, -cell, _NORTH), _CRS, units="m")


def _points(dsm: xr.DataArray) -> np.ndarray:
    row, col = np.nonzero(dsm.notnull().to_numpy())
    return np.column_stack([dsm["x"][col], dsm["y"][row], dsm.to_numpy()[row, col]])


def _guidance(dsm: xr.DataArray) -> dict[str, Any]:
    masks = {"object_mask": dsm > 65, "ground_mask": dsm < 50.5, "water_mask": dsm.isnull()}
    maps = {"prior": _town(30), "canopy_height": dsm - 50}
    return {**masks, **maps, "image": dsm, "ground_points": _points(dsm[80::4, ::8])}
