"""The sides of a comparison: a raster, a classified cloud, or check points. Heights are in metres."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS
from scipy import ndimage
from scipy.spatial import KDTree

from dtmgrid.api.preview import rise
from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.crs.horizontal import same_plane, transformer
from dtmgrid.io.crs.units import METRES_PER_UNIT, ground_scale
from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.batch import GROUND as GROUND_CLASS
from dtmgrid.io.points.cloud import Cloud
from dtmgrid.kernels.distance import distance_to_surface
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.reading.heights import Datums, cure
from dtmgrid.stages.evidence.reading.points import GroundPoints
from dtmgrid.stages.evidence.reading.sources import PointSource
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Tiling, Window

Labels = NDArray[np.int8]
OBJECT, GROUND, UNKNOWN = 0, 1, -1


@dataclass(frozen=True)
class ScoredPlaces:
    """A batch of places."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    """Metres."""
    crs: CRS | None
    labels: Labels | None = None
    slope: np.ndarray | None = None
    """Of each cell, as rise over run. Points have none."""
    number: np.ndarray | None = None
    """Each point's row in its source."""
    tile: GeoGrid | None = None
    """If given, `x` and `y` are the columns and rows of its cells."""

    def __len__(self) -> int:
        return len(self.x)

    @property
    def ground(self) -> np.ndarray:
        return np.asarray(self.labels == GROUND)

    def where(self, chosen: np.ndarray | slice) -> "ScoredPlaces":
        arrays: Any = {name: value[chosen] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)

    def positions_in(self, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
        """Without a CRS on either side, the coordinates are taken as they are."""
        x, y = locate(self.tile.transform, self.x + 0.5, self.y + 0.5) if self.tile else (self.x, self.y)
        return (x, y) if same_plane(self.crs, crs) else transformer(self.crs, crs).transform(x, y)


TOLERANCE = 0.5
"""Metres from a level terrain within which a point is ground."""
_TOLERANCE_PER_SLOPE = 1.25
"""Metres more for each unit of rise over run."""
_SEARCH_CELLS = 128
"""How far beyond a tile the nearest point of the surface is looked for."""
_MOST_SEARCHES = 2**15


class Surface:
    """The grid is computed once, into scratch space, where points in any order can look it up."""

    def __init__(self, heights: xr.DataArray, name: str, ground: xr.DataArray | None = None) -> None:
        frame, stages = Frame.of(heights), Stages()
        self.name, self.grid, self.z_scale = name, GeoGrid.of(heights), frame.z_scale
        self.crs, self.north_up = self.grid.crs, GeoGrid.north_up(heights)
        self._cell = (frame.cell_across, frame.cell_down) if frame.transposed else (frame.cell_down, frame.cell_across)
        self._tiling = Tiling.regular(heights.shape, TILE)
        self._heights = stages.store("heights", heights.data * np.float32(frame.z_scale))
        self._ground = None if ground is None else stages.store("ground", ground.data)
        stages.small("stored", partial(np.zeros, 1), (1,), float).compute()

    def samples(self) -> Iterator[ScoredPlaces]:
        """The centres of the cells that have a height."""
        for index in self._tiling.indices():
            tile, window = self._tiling.window(index), self._tiling.window(index, 1)
            heights, inner = self._heights.read(window), tile.within(window)
            row, col = at = np.nonzero(~np.isnan(heights[inner]))
            labels = None if self._ground is None else self._ground.read(tile)[at].astype(np.int8)
            z, slope = heights[inner][at], _slope(heights, self._cell)[inner][at]
            yield ScoredPlaces(col, row, z, self.crs, labels, slope, tile=self.grid.part(tile))

    def terrain_samples(self) -> Iterator[ScoredPlaces]:
        return self.samples()

    def heights_at(self, samples: ScoredPlaces) -> np.ndarray:
        """Bilinear between cell centres; NaN in voids and off the grid."""
        heights = np.full(len(samples), np.nan, np.float32)
        for members, patch in self._patches(samples, halo=1):
            heights[members] = patch.interpolated(patch.heights)
        return heights

    def slopes_at(self, samples: ScoredPlaces) -> np.ndarray:
        """Rise over run, from the differences between its own cells."""
        slopes = np.full(len(samples), np.nan, np.float32)
        for members, patch in self._patches(samples, halo=2):
            slopes[members] = patch.interpolated(_slope(patch.heights, self._cell))
        return slopes

    def nearest_at(self, samples: ScoredPlaces) -> np.ndarray:
        """The value of the cell that holds each sample."""
        values = np.full(len(samples), np.nan, np.float32)
        for members, patch in self._patches(samples, halo=0):
            values[members] = ndimage.map_coordinates(patch.heights, [patch.row, patch.col], order=0, mode="nearest")
        return values

    def total_distance(self, samples: ScoredPlaces, above: np.ndarray, area: np.ndarray) -> float:
        """The sum of area times distance to the nearest point, for samples that the surface lies `above`.

        Of many, some are drawn in proportion to their share in the vertical distance, which the distance can't exceed.
        """
        vertical, weight = np.abs(above), area
        if len(samples) > _MOST_SEARCHES:
            running = np.cumsum(vertical * area, dtype=np.float64)
            share = running[-1] / _MOST_SEARCHES
            drawn = running.searchsorted(share * (np.arange(_MOST_SEARCHES) + 0.5))
            samples, vertical = samples.where(drawn), vertical[drawn]
            weight = share / np.maximum(vertical, 1e-9)
        distance = np.zeros(len(samples))
        for members, patch in self._patches(samples, halo=_SEARCH_CELLS):
            points = np.stack([patch.row * self._cell[0], patch.col * self._cell[1], samples.z[members]])
            distance[members] = distance_to_surface(patch.heights, self._cell, points, vertical[members])
        return float(distance @ weight)

    def label(self, samples: ScoredPlaces, tolerance: float) -> Labels:
        """Ground is what lies near this terrain, by a tolerance that grows with its slope."""
        labels = np.full(len(samples), UNKNOWN, np.int8)
        for members, patch in self._patches(samples, halo=2):
            allowed = tolerance + _TOLERANCE_PER_SLOPE * patch.interpolated(_slope(patch.heights, self._cell))
            gap = np.abs(samples.z[members] - patch.interpolated(patch.heights))
            labels[members] = np.where(np.isnan(gap), UNKNOWN, gap <= allowed)
        return labels

    def _patches(self, samples: ScoredPlaces, halo: int) -> Iterator[tuple[np.ndarray | slice, "_Patch"]]:
        """The samples that may have a height, tile by tile."""
        if samples.tile and (window := self.grid.window_of(samples.tile)):
            if self.grid.meets(window):
                yield np.s_[:], _Patch(self._heights.read(window.grown(halo)), samples.y + halo, samples.x + halo)
            return
        whole = self._tiling.whole
        with np.errstate(invalid="ignore"):  # what can't be projected is infinite
            col, row = locate(~self.grid.transform, *samples.positions_in(self.crs))
        inside = np.flatnonzero((row >= 0) & (row <= whole.bottom) & (col >= 0) & (col <= whole.right))
        cells = np.minimum(np.stack([row[inside], col[inside]]), np.array(whole.shape)[:, None] - 1).astype(np.intp)
        tiles = np.ravel_multi_index(tuple(cells // TILE), self._tiling.counts)
        for tile in np.flatnonzero(np.bincount(tiles)):
            members, (down, across) = inside[tiles == tile], cells[:, tiles == tile]
            window = Window(down.min(), across.min(), down.max() + 1, across.max() + 1).grown(halo).overlap(whole)
            heights = self._heights.read(window)
            members = members[~np.isnan(heights[down - window.top, across - window.left])]
            yield members, _Patch(heights, row[members] - window.top - 0.5, col[members] - window.left - 0.5)


@dataclass(frozen=True)
class _Patch:
    """A window of heights, and positions in cells from its first centre."""

    heights: Grid
    row: np.ndarray
    col: np.ndarray

    def interpolated(self, grid: Grid) -> np.ndarray:
        """Cells without a height leave their weight to the others."""
        if self.row.dtype.kind == "i":
            return grid[self.row, self.col]
        at = partial(ndimage.map_coordinates, coordinates=[self.row, self.col], output="f8", order=1, mode="nearest")
        void = np.isnan(self.heights)
        return at(np.where(void, 0, grid)) / at((~void).astype(np.float32)) if void.any() else at(grid)


def _slope(heights: Grid, cell: tuple[float, float]) -> Grid:
    """Rise over run; NaN in voids."""
    return np.sqrt((rise(heights, 0) / cell[0]) ** 2 + (rise(heights, 1) / cell[1]) ** 2) + 0 * heights


_WATER_CLASS = 9
"""Some surveys count it as terrain and others don't, so it is neither right nor wrong as ground."""
_SAME_POINT = 0.02
"""Metres. Saving a cloud at a resolution of 1 cm moves its points by less."""


class LabelledCloud:
    def __init__(self, cloud: Cloud) -> None:
        self.cloud, self.name, self.crs = cloud, cloud.name, cloud.crs

    def samples(self) -> Iterator[ScoredPlaces]:
        """Every point. Water, noise and withheld points have no label."""
        done, z_scale = 0, METRES_PER_UNIT[self.cloud.z_unit]
        for batch in self.cloud.batches():
            labelled = batch.valid & (batch.classes != _WATER_CLASS)
            labels = np.where(labelled, batch.classes == GROUND_CLASS, UNKNOWN).astype(np.int8)
            yield ScoredPlaces(
                batch.x, batch.y, batch.z * z_scale, self.crs, labels, number=done + np.arange(len(batch))
            )
            done += len(batch)

    def terrain_samples(self) -> Iterator[ScoredPlaces]:
        return (samples.where(samples.ground) for samples in self.samples())

    def has_ground(self) -> bool:
        return any(map(len, self.terrain_samples()))


class PointLookup:
    """A cloud's labels by position, since other tools may reorder points or keep only the ground. Held in memory."""

    def __init__(self, cloud: LabelledCloud) -> None:
        self._cloud = cloud
        batches = [(np.column_stack([s.x, s.y, s.z]), s.ground) for s in cloud.samples()]
        points, self._ground = (np.concatenate(column) for column in zip(*batches, strict=True))
        self._scale = np.array([*ground_scale(cloud.crs, *np.nanmedian(points[:, :2], axis=0)), 1])
        self._points = np.nan_to_num(points * self._scale)

    def label(self, samples: ScoredPlaces) -> Labels:
        wanted = np.nan_to_num(np.column_stack([*samples.positions_in(self._cloud.crs), samples.z]) * self._scale)
        # Order comes first, being quick and able to tell duplicates apart.
        assert samples.number is not None
        twin = np.minimum(samples.number, len(self._points) - 1)
        lost = np.linalg.norm(self._points[twin] - wanted, axis=1) > _SAME_POINT
        if lost.any():
            twin[lost] = self._tree.query(wanted[lost], distance_upper_bound=_SAME_POINT)[1]
        found = twin < len(self._points)
        labels = np.full(len(samples), UNKNOWN if found.all() else self._label_of_missing, np.int8)
        labels[found] = self._ground[twin[found]]
        return labels

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)

    @cached_property
    def _label_of_missing(self) -> int:
        if not self._ground.all():
            return UNKNOWN
        message = f"{self._cloud.name} holds only ground: taking the points that it lacks as objects"
        warnings.warn(message, DtmgridWarning, stacklevel=2)
        return OBJECT


class Marks:
    """Read as `extract` reads ground points, but never levelled on the result, whose errors that would hide."""

    def __init__(self, source: PointSource, grid: GeoGrid, z_scale: float, offset: float | None) -> None:
        """`grid` and `z_scale` are the result's."""
        self.name, self.crs = source.name, grid.crs
        points = GroundPoints(source, grid, grid, z_scale, offset, crs_option="--reference-crs")
        _check_datums(points.provenance.datums, source.name)
        row, col, z, number = np.concatenate(list(points.batches())).T
        elsewhere = np.full((3, points.read - len(z)), np.nan)  # They count as not scored.
        x, y, z = np.hstack([[*locate(grid.transform, col + 0.5, row + 0.5), z + points.offset], elsewhere])
        self._samples = ScoredPlaces(
            x, y, z, grid.crs, number=np.append(number, np.full(len(z) - len(number), -1)).astype(int)
        )

    def terrain_samples(self) -> Iterator[ScoredPlaces]:
        yield self._samples


def _check_datums(datums: Datums, name: str) -> None:
    advice = cure("--reference-offset")
    if datums >= Datums.LIKELY_DIFFER:
        raise InputError(f"of {name} and the result, one is above the ellipsoid and the other above a geoid; {advice}")
    if datums is Datums.MAY_DIFFER:
        message = (
            f"{name} states a vertical datum that the result doesn't, and was not converted; if they differ, {advice}"
        )
        warnings.warn(message, DtmgridWarning, stacklevel=2)
