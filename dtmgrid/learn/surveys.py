"""Real labelled data as examples: classified clouds, and pairs of a DSM and its DTM."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dtmgrid.engines.base import Scene, Source
from dtmgrid.engines.levels import working_factor
from dtmgrid.errors import InputError
from dtmgrid.io.crs import units
from dtmgrid.io.grids.grid import Frame
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.rasters.dsm import open_dsm
from dtmgrid.io.rasters.layers import values_on
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.learn.examples import Example, Returns
from dtmgrid.storage.names import PathLike

_TERRAIN_CLASSES = (2, 9)  # Ground and water.
_VIRTUAL = 66  # IGN's class for points that were made up, under bridges.
_TILE = 512
_TOLERANCE = {"lidar": 0.3, "stereo": 1.0}  # Metres from the DTM that are ground. More takes in low plants.


def read_returns(path: PathLike, *, crs: Any = None, z_unit: str | None = None) -> Returns:
    """A classified cloud, in memory and in metres."""
    cloud = open_cloud(path, crs=crs, z_unit=z_unit)
    parts = []
    for batch in cloud.batches():
        keep = batch.usable & (batch.classes != _VIRTUAL)
        parts.append((batch.x[keep], batch.y[keep], batch.z[keep], np.isin(batch.classes[keep], _TERRAIN_CLASSES)))
    x, y, z, ground = (np.concatenate(column) for column in zip(*parts, strict=True))
    if not ground.any():
        raise InputError(f"{cloud.name} has no ground points to learn from: classify them as class 2 first")
    across, down = units.ground_scale(cloud.crs, float(np.median(x)), float(np.median(y)))
    metres = ((y.max() - y) * down, (x - x.min()) * across, z * units.METRES_PER_UNIT[cloud.z_unit])
    y, x, z = (values.astype(np.float32) for values in metres)
    return Returns(y, x, z, np.where(ground, np.float32(0), np.float32(np.inf)))


def cloud_examples(returns: Returns, cell: float, source: Source) -> Iterator[Example]:
    side = _TILE * cell * working_factor(cell)
    down, across = (along.max() / np.ceil(along.max() / side + 1e-6) + cell for along in (returns.y, returns.x))
    tile = (returns.y // down).astype(np.int64) * 2**24 + (returns.x // across).astype(np.int64)
    order = np.argsort(tile, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
        part = returns.where(members)
        part = replace(part, y=part.y % down, x=part.x % across)
        yield Example.of_cloud(part, part.terrain(cell), cell, source)


def read_surface(path: PathLike) -> Scene:
    """A raster, in memory and in metres."""
    return _in_metres(open_dsm(path))


def _in_metres(dsm: xr.DataArray) -> Scene:
    frame = Frame.of(dsm)
    height = np.ascontiguousarray(frame.north_up(dsm.to_numpy()) * frame.z_scale, np.float32)
    return Scene(height, frame.side)


@dataclass(frozen=True)
class Pair:
    """A DSM and the terrain under it, in memory and in metres."""

    surface: Scene
    terrain: Grid

    @classmethod
    def read(cls, dsm_path: PathLike, dtm_path: PathLike, *, crs: Any = None, z_unit: str | None = None) -> "Pair":
        dsm, dtm = (open_dsm(path, crs=crs, z_unit=z_unit) for path in (dsm_path, dtm_path))
        surface, under = _in_metres(dsm), Frame.of(dsm).north_up(values_on(dtm.rename(str(dtm_path)), dsm).to_numpy())
        terrain = np.ascontiguousarray(under * Frame.of(dtm).z_scale, np.float32)
        lift = (surface.height - terrain)[~np.isnan(surface.height - terrain)]
        if not len(lift):
            raise InputError(f"{dsm_path} and {dtm_path} don't overlap: give each DSM followed by its own DTM")
        if lift.mean() < -0.1:
            raise InputError(f"{dtm_path} lies above {dsm_path}: give each DSM first, then its DTM")
        return cls(surface, terrain)

    def examples(self, source: Source) -> Iterator[Example]:
        height, cell = self.surface.height, self.surface.cell
        # A DSM holds each cell's highest point, which on a slope lies above the terrain at its centre.
        tolerance = _TOLERANCE[source] + np.nan_to_num(magnitude(*gradient(self.terrain))) / 2
        ground: Mask = np.abs(height - self.terrain) < tolerance
        rows, cols = (np.array_split(np.arange(n), -(-n // (_TILE * working_factor(cell)))) for n in height.shape)
        for tile in (np.ix_(down, across) for down in rows for across in cols):
            scene = Scene(height[tile], cell, source)
            yield Example.of_raster(scene, self.terrain[tile], ground[tile])
