"""What a result or a reference may be: a raster, a classified cloud, or check points. Heights are in metres."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS
from scipy import ndimage

from dtmgrid.api.preview import rise
from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.crs.horizontal import same_plane, transformer
from dtmgrid.io.crs.units import METRES_PER_UNIT, height_unit
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.points.batch import GROUND as GROUND_CLASS
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.text import TextFile
from dtmgrid.io.rasters.dsm import as_dsm, open_dsm
from dtmgrid.io.vectors.reading import features_in, is_vector
from dtmgrid.io.vectors.tables import read_table
from dtmgrid.kernels.distance import distance_to_surface
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.reading.heights import Datums, cure
from dtmgrid.stages.evidence.reading.points import GroundPoints
from dtmgrid.stages.evidence.reading.sources import PointSource, open_points
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.study.scores import GROUND, UNKNOWN, Labels
from dtmgrid.tiling import TILE, Stages, Tiling, Window

Data = PathLike | list[PathLike] | xr.DataArray

TOLERANCE, _TOLERANCE_PER_SLOPE = 0.5, 1.25
"""Metres from a level terrain within which a point is ground, and metres more for each unit of rise over run."""
_SEARCH_CELLS, _MOST_SEARCHES = 128, 2**14
"""How far beyond a tile the nearest point of a surface is looked for, and for how many places of a batch."""
_WATER_CLASS = 9
"""Some surveys count it as terrain and others don't, so it is neither right nor wrong as ground."""


@dataclass(frozen=True)
class Places:
    """A batch of the places at which a result is scored: points, or a raster's cell centres."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    crs: CRS | None
    labels: Labels | None = None
    slope: np.ndarray | None = None
    """Of each cell, as rise over run. Points have none."""
    number: Any = None
    """Each point's row in its source, or -1. Cells have none."""
    tile: GeoGrid | None = None
    """If given, `x` and `y` are the columns and rows of its cells."""

    def __len__(self) -> int:
        return len(self.x)

    def where(self, chosen: np.ndarray | slice) -> "Places":
        arrays: Any = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    def positions_in(self, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
        """Without a CRS on either side, the coordinates are taken as they are."""
        x, y = locate(self.tile.transform, self.x + 0.5, self.y + 0.5) if self.tile else (self.x, self.y)
        return (x, y) if same_plane(self.crs, crs) else transformer(self.crs, crs).transform(x, y)


class _Patch(NamedTuple):
    """A window of heights, and the places in it: their positions in cells from its first centre, and their heights."""

    heights: Grid
    row: np.ndarray
    col: np.ndarray
    z: np.ndarray

    def interpolated(self, grid: Grid) -> np.ndarray:
        """Bilinearly. Cells without a height leave their weight to the others."""
        if self.row.dtype.kind == "i":
            return grid[self.row, self.col]
        at = partial(ndimage.map_coordinates, coordinates=[self.row, self.col], output="f8", order=1, mode="nearest")
        void = np.isnan(self.heights)
        return at(np.where(void, 0, grid)) / at((~void).astype(np.float32)) if void.any() else at(grid)

    def nearest(self) -> np.ndarray:
        return ndimage.map_coordinates(self.heights, [self.row, self.col], order=0, mode="nearest")


class Surface:
    """A raster. It is computed once, into scratch space, where places in any order can look it up by the tile."""

    def __init__(self, heights: xr.DataArray, name: str | None = None, ground: xr.DataArray | None = None) -> None:
        frame, stages = Frame.of(heights), Stages()
        self.name = name or file_name(heights.encoding.get("source", str(heights.name or "the array"))).name
        self.grid, self.north_up, self.z_scale = GeoGrid.of(heights), GeoGrid.north_up(heights), frame.z_scale
        self.crs, self._tiling = self.grid.crs, Tiling.regular(heights.shape, TILE)
        self._cell = (frame.cell_across, frame.cell_down) if frame.transposed else (frame.cell_down, frame.cell_across)
        self._heights = stages.store("heights", heights.data * np.float32(frame.z_scale))
        self._ground = None if ground is None else stages.store("ground", ground.data)
        stages.run()

    def places(self) -> Iterator[Places]:
        """The centres of the cells that have a height."""
        for index in self._tiling.indices():
            tile, window = self._tiling.window(index), self._tiling.window(index, 1)
            heights, inner = self._heights.read(window), tile.within(window)
            row, col = at = np.nonzero(~np.isnan(heights[inner]))
            labels = None if self._ground is None else self._ground.read(tile)[at].astype(np.int8)
            z, slope = heights[inner][at], self._slope(heights)[inner][at]
            yield Places(col, row, z, self.crs, labels, slope, tile=self.grid.part(tile))

    ground_places = places

    def heights_at(self, places: Places) -> np.ndarray:
        return self._at(places, 1, lambda patch: patch.interpolated(patch.heights))

    def slopes_at(self, places: Places) -> np.ndarray:
        return self._at(places, 2, lambda patch: patch.interpolated(self._slope(patch.heights)))

    def nearest_at(self, places: Places) -> np.ndarray:
        return self._at(places, 0, _Patch.nearest)

    def label(self, places: Places, tolerance: float = TOLERANCE) -> Labels:
        """Ground is what lies near this terrain, by a tolerance that grows with its slope."""

        def margin(patch: _Patch) -> np.ndarray:
            allowed = tolerance + _TOLERANCE_PER_SLOPE * patch.interpolated(self._slope(patch.heights))
            return allowed - np.abs(patch.z - patch.interpolated(patch.heights))

        margins = self._at(places, 2, margin)
        return np.where(np.isnan(margins), np.int8(UNKNOWN), margins >= 0)

    def total_distance(self, places: Places, vertical: np.ndarray, area: np.ndarray) -> float:
        """The sum of area times distance to the nearest point, which can't exceed the `vertical` distance.

        Of many places, some are drawn in proportion to their share in the sum of the vertical distances.
        """
        total, weight = 0.0, area
        if len(places) > _MOST_SEARCHES:
            running = np.cumsum(vertical * area, dtype=np.float64)
            share = running[-1] / _MOST_SEARCHES
            drawn = running.searchsorted(share * (np.arange(_MOST_SEARCHES) + 0.5))
            places, vertical = places.where(drawn), vertical[drawn]
            weight = share / np.maximum(vertical, 1e-9)
        for members, (heights, row, col, z) in self._patches(places, _SEARCH_CELLS):
            points = np.stack([row * self._cell[0], col * self._cell[1], z])
            total += distance_to_surface(heights, self._cell, points, vertical[members]).astype(float) @ weight[members]
        return total

    def _slope(self, heights: Grid) -> Grid:
        """Rise over run; NaN in voids."""
        return np.sqrt((rise(heights, 0) / self._cell[0]) ** 2 + (rise(heights, 1) / self._cell[1]) ** 2) + 0 * heights

    def _at(self, places: Places, halo: int, value: Callable[[_Patch], np.ndarray]) -> np.ndarray:
        """NaN in voids and off the grid."""
        values = np.full(len(places), np.nan, np.float32)
        for members, patch in self._patches(places, halo):
            values[members] = value(patch)
        return values

    def _patches(self, places: Places, halo: int) -> Iterator[tuple[np.ndarray | slice, _Patch]]:
        """The places that may have a height, tile by tile."""
        if places.tile and (window := self.grid.window_of(places.tile)):
            if self.grid.meets(window):
                heights = self._heights.read(window.grown(halo))
                yield np.s_[:], _Patch(heights, places.y + halo, places.x + halo, places.z)
            return
        whole = self._tiling.whole
        with np.errstate(invalid="ignore"):  # what can't be projected is infinite
            col, row = locate(~self.grid.transform, *places.positions_in(self.crs))
        inside = np.flatnonzero((row >= 0) & (row <= whole.bottom) & (col >= 0) & (col <= whole.right))
        cells = np.minimum(np.stack([row[inside], col[inside]]), np.array(whole.shape)[:, None] - 1).astype(np.intp)
        tiles = np.ravel_multi_index(tuple(cells // TILE), self._tiling.counts)
        for tile in np.flatnonzero(np.bincount(tiles)):
            members, (down, across) = inside[tiles == tile], cells[:, tiles == tile]
            window = Window(down.min(), across.min(), down.max() + 1, across.max() + 1).grown(halo).overlap(whole)
            heights, top, left = self._heights.read(window), window.top, window.left
            members = members[~np.isnan(heights[down - top, across - left])]
            yield members, _Patch(heights, row[members] - top - 0.5, col[members] - left - 0.5, places.z[members])


class LabelledCloud:
    def __init__(self, source: Data, **reading: Any) -> None:
        self.cloud = open_cloud(source, **reading)
        self.name, self.crs, self.z_scale = self.cloud.name, self.cloud.crs, METRES_PER_UNIT[self.cloud.z_unit]

    def places(self) -> Iterator[Places]:
        """Every point. Water, noise and withheld points have no label."""
        done = 0
        for batch in self.cloud.batches():
            labelled = batch.valid & (batch.classes != _WATER_CLASS)
            labels = np.where(labelled, batch.classes == GROUND_CLASS, np.int8(UNKNOWN))
            numbers = done + np.arange(len(batch))
            yield Places(batch.x, batch.y, batch.z * self.z_scale, self.crs, labels, number=numbers)
            done += len(batch)

    def ground_places(self) -> Iterator[Places]:
        return (places.where(np.asarray(places.labels == GROUND)) for places in self.places())

    def has_ground(self) -> bool:
        return any(map(len, self.ground_places()))


class CheckPoints:
    """Read as `extract` reads ground points, but never levelled on the result, whose errors that would hide."""

    def __init__(self, source: PointSource, result: Surface, offset: float | None) -> None:
        self.name, self.crs, grid = source.name, result.crs, result.grid
        points = GroundPoints(source, grid, grid, result.z_scale, offset, crs_option="--reference-crs")
        name, datums, advice = source.name, points.provenance.datums, cure("--reference-offset")
        if datums >= Datums.LIKELY_DIFFER:
            raise InputError(f"of {name} and the result, one is above the ellipsoid and one above a geoid; {advice}")
        if datums is Datums.MAY_DIFFER:
            doubt = f"{name} states a vertical datum that the result doesn't, and was not converted"
            warn(f"{doubt}; if they differ, {advice}")
        row, col, z, number = np.concatenate(list(points.batches())).T
        elsewhere = np.full((3, points.read - len(z)), np.nan)  # They count as not scored.
        x, y, z = np.hstack([[*locate(grid.transform, col + 0.5, row + 0.5), z + points.offset], elsewhere])
        self._places = Places(x, y, z, grid.crs, number=np.append(number, [-1] * elsewhere.shape[1]).astype(int))

    def ground_places(self) -> Iterator[Places]:
        yield self._places


Terrain = Surface | LabelledCloud
Reference = Terrain | CheckPoints


def open_heights(data: Data, **reading: Any) -> xr.DataArray:
    """The reading options are for files: a DataArray carries its own CRS and unit."""
    return open_dsm(data, **reading) if isinstance(data, str | os.PathLike | list | tuple) else as_dsm(data)


def open_terrain(data: Data, **reading: Any) -> Terrain:
    return LabelledCloud(data, **reading) if names_clouds(data) else Surface(open_heights(data, **reading))


def open_reference(data: Any, result: Terrain, crs: Any, z_unit: str | None, offset: float | None) -> Reference:
    """Points without labels are check points, which are placed on the grid of `result`."""
    if not _is_check_points(data, crs):
        if offset is not None:
            raise ParameterError("an offset applies only to a reference of points without labels; leave it out")
        return open_terrain(data, crs=crs, z_unit=z_unit)
    source = open_points(data, crs)
    if not isinstance(result, Surface):
        raise InputError(f"{source.name} has no ground points (class 2, or label 0), so it can score only a DTM")
    return CheckPoints(replace(source, z_unit=height_unit(None, z_unit)) if z_unit else source, result, offset)


def _is_check_points(data: Any, crs: Any) -> bool:
    if isinstance(data, np.ndarray | pd.DataFrame) or is_vector(data):
        return True
    if not names_clouds(data):
        return False
    with warnings.catch_warnings(action="ignore"):  # The second reading gives them.
        points = LabelledCloud(data, crs=crs)
        if isinstance(first := points.cloud.files[0], TextFile):
            return first.is_from_satellite or not points.has_ground()
        if points.has_ground():
            return False
    warn(f"{points.name} has no ground points (class 2): taking all its points as ground; if not, classify it")
    return True


def records_of(source: Any) -> pd.DataFrame | None:
    """The own columns of points, with a row for each `Places.number`. Rasters and binary clouds have none."""
    if features_in(source):
        table = read_table(source)
        rows = np.repeat(np.arange(len(table)), shapely.get_num_coordinates(table["geometry"].to_numpy()))
        return table.drop(columns="geometry").iloc[rows].reset_index(drop=True)
    if isinstance(source, pd.DataFrame):
        return source.reset_index(drop=isinstance(source.index, pd.RangeIndex))
    with warnings.catch_warnings(action="ignore"):  # Scoring has given them.
        files = open_cloud(source).files if names_clouds(source) else ()
    texts = [file.records() for file in files if isinstance(file, TextFile)]
    return pd.concat(texts, ignore_index=True) if texts and len(texts) == len(files) else None
