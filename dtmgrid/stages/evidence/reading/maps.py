"""A prior terrain or a canopy map on any grid, as lazy metres at the nodes of a lattice over the input."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.layers import Raster, map_around, placed
from dtmgrid.io.rasters.warping import Warp, resample
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.ground import SPACING, Lattice
from dtmgrid.stages.evidence.reading.heights import DatumShift, Provenance
from dtmgrid.tiling import TILE, Tiling

_TALLEST_TREE = 100
"""Metres. Canopy maps mark water, snow and voids by higher codes."""


@dataclass(frozen=True)
class MapOnNodes:
    values: da.Array
    """Metres at the centres of the lattice's blocks."""
    lattice: Lattice
    resolution: float
    """The side of the map's cells, in metres."""
    provenance: Provenance


def prior_on(given: Any, grid: GeoGrid, whole: GeoGrid, cell: tuple[float, float]) -> MapOnNodes:
    """In the input's vertical datum, if PROJ can convert it. `grid` is north up, and a part of `whole`."""
    raster = map_around(given, whole, "the prior", is_terrain=True)
    shift = DatumShift.between(raster.grid.crs, grid)
    found = _on_nodes(raster, Provenance("the prior", shift.datums), grid, whole, cell)
    if shift.conversion is None:
        return found
    shifted = partial(_shifted, shift, grid.coarser(*found.lattice.block))
    return replace(found, values=found.values.map_blocks(shifted, meta=np.empty((0, 0), np.float32)))


def canopy_on(given: Any, grid: GeoGrid, whole: GeoGrid, cell: tuple[float, float]) -> MapOnNodes:
    raster = map_around(given, whole, "the canopy map", is_terrain=False)
    heights = da.where(raster.values <= _TALLEST_TREE, da.maximum(raster.values, 0), np.float32(np.nan))
    return _on_nodes(replace(raster, values=heights), Provenance("the canopy map"), grid, whole, cell)


def _on_nodes(
    raster: Raster, provenance: Provenance, grid: GeoGrid, whole: GeoGrid, cell: tuple[float, float]
) -> MapOnNodes:
    source = placed(raster, whole)
    source_cells = abs(np.linalg.det(Warp.between(grid, source).steps(grid.shape)))
    resolution = math.sqrt(math.prod(cell) / max(source_cells, 1e-12))
    lattice = Lattice(cell, max(SPACING, resolution / 3))
    nodes, values = grid.coarser(*lattice.block), raster.values[0]
    chunks = Tiling.regular(grid.shape, TILE).coarser(*lattice.block).chunks
    # Interpolation holds the values beyond the outermost centres, which is wrong on a slope.
    values = da.pad(values, 1, constant_values=np.nan)
    extended = values.map_overlap(_extended, 2, np.nan, meta=np.empty((0, 0), np.float32))
    extended = da.stack([extended, (~da.isnan(values)).astype(np.float32)])
    heights, inside = resample(extended, Warp.between(nodes, source.part(source.whole.grown(1))), chunks)
    values = da.where(inside > 0, heights, np.float32(np.nan))
    return MapOnNodes(values, lattice, max(resolution, float(lattice.step.max())), provenance)


def _extended(values: Grid) -> Grid:
    """Linearly, by a cell into every void."""
    for axis in (0, 1):
        ahead, behind = (2 * np.roll(values, way, axis) - np.roll(values, 2 * way, axis) for way in (1, -1))
        values = np.where(np.isnan(values), (np.fmin(ahead, behind) + np.fmax(ahead, behind)) / 2, values)
    return values


def _shifted(shift: DatumShift, nodes: GeoGrid, heights: Grid, block_info: Any = None) -> Grid:
    (top, bottom), (left, right) = block_info[0]["array-location"]
    row, col = np.mgrid[top:bottom, left:right] + 0.5
    return (heights + np.nan_to_num(shift.at(*locate(nodes.transform, col, row)))).astype(np.float32)
