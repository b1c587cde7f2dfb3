"""Bringing a result and its reference to the same places, and splitting those into classes."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from scipy.spatial import KDTree

from dtmgrid.api.classify_points import classify_points
from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.crs.horizontal import assumed_shared, same_plane
from dtmgrid.io.crs.units import ground_scale
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.layers import as_raster, name_of
from dtmgrid.io.vectors.reading import features_in, is_vector
from dtmgrid.io.vectors.tables import polygons_on, read_table
from dtmgrid.storage.names import is_on_disk
from dtmgrid.study.scores import GROUND, OBJECT, UNKNOWN, HeightErrors, Labels, Strata, Stratum, Tally
from dtmgrid.study.terrains import TOLERANCE, LabelledCloud, Places, Reference, Surface, Terrain

Splitter = Callable[[Places], Strata]
Listener = Callable[[Places, HeightErrors, Strata], None]

_SUSPICIOUS_BIAS = 5.0
"""Metres. A larger bias, with little scatter about it, is seldom a filter's doing."""
_SAME_POINT = 0.02
"""Metres. Saving a cloud at a resolution of 1 cm moves its points by less."""
_DEGREES = (0, 2, 5, 10, 20, 30, 90)
_MOST_CLASSES = 100


@dataclass(frozen=True)
class Candidate:
    """A result to be scored."""

    terrain: Terrain
    measured: Terrain | None = None
    """The DSM or the classified cloud that the terrain stands for. Its labels count, if it has any."""
    bound: Surface | None = None
    """What the terrain's errors are claimed to stay within."""
    tolerance: float = TOLERANCE
    extraction: xr.Dataset | None = None
    """What `extract` returned, by which the engine labels a cloud's points."""
    rivals: Sequence[Surface] = ()
    """Terrains that it is ranked against. Nothing is scored where one of them has no height."""

    @classmethod
    def of_extraction(cls, result: xr.Dataset, tolerance: float = TOLERANCE) -> Self:
        dsm = result.dtm.copy(data=result.get("gridded", result.dtm + result.ndsm).data)
        bound = Surface(result["uncertainty"], "the uncertainty") if "uncertainty" in result else None
        return cls(Surface(result.dtm, "the result"), Surface(dsm, "the DSM", result.ground), bound, tolerance, result)

    def add_heights(self, tally: Tally, reference: Reference, split: Splitter, *listeners: Listener) -> None:
        """At the reference's cells or ground points; or at the result's ground points, if it is the cloud."""
        surface, sampled = (self.terrain, reference) if isinstance(self.terrain, Surface) else (reference, self.terrain)
        if not isinstance(surface, Surface):
            return
        for places in sampled.ground_places():
            above, area, slope = surface.heights_at(places) - places.z, np.ones(len(places), np.float32), None
            above[self._beyond_rivals(places)] = np.nan
            if places.slope is not None:
                area = np.sqrt(1 + places.slope**2)
                slope = np.degrees(np.arctan(surface.slopes_at(places)) - np.arctan(places.slope))
            cover = self.measured.heights_at(places) - places.z if isinstance(self.measured, Surface) else None
            bound = self.bound.heights_at(places) if self.bound else None
            errors, strata = HeightErrors(above if sampled is reference else -above, cover, bound, slope), split(places)
            for part, members in tally.parts(strata):
                known = np.flatnonzero(~np.isnan(above) & (True if isinstance(members, slice) else members))
                scored = np.s_[:] if len(known) == len(places) else known
                distance = surface.total_distance(places.where(scored), np.abs(above[scored]), area[scored])
                part.heights.add(errors.where(members))
                part.heights.sums["mean_distance"] += distance, area[scored].sum(dtype=float)
            for listener in listeners:
                listener(places, errors, strata)

    def add_labels(
        self, tally: Tally, reference: Reference, split: Splitter, *listeners: Callable[[Places, Labels, Labels], None]
    ) -> None:
        for places, said, truth in self._labels(reference):
            truth = np.where(self._beyond_rivals(places), np.int8(UNKNOWN), truth)
            for part, members in tally.parts(split(places)):
                part.labels.add(said[members], truth[members])
            for listener in listeners:
                listener(places, said, truth)

    def _labels(self, reference: Reference) -> Iterator[tuple[Places, Labels, Any]]:
        """The result's and the reference's: at the latter's points or, if it is a raster, at what was measured."""
        if isinstance(reference, LabelledCloud):
            label = self._labeller(reference)
            yield from ((places, label(places), places.labels) for places in reference.places())
        elif isinstance(reference, Surface) and self.measured:
            for places in self.measured.places():
                said = self._labeller(None)(places) if places.labels is None else places.labels
                yield places, said, reference.label(places, self.tolerance)

    def _labeller(self, points: LabelledCloud | None) -> Callable[[Places], Labels]:
        if isinstance(self.measured, LabelledCloud):
            return _PointLookup(self.measured).label
        terrain = self.terrain
        assert isinstance(terrain, Surface)
        is_alike = points and points.z_scale == terrain.z_scale and same_plane(points.crs, terrain.crs)
        if not (points and is_alike and self.extraction):
            return partial(terrain.label, tolerance=self.tolerance)
        ground: Any = classify_points([file.path for file in points.cloud.files], self.extraction)
        return lambda places: np.where(np.isnan(terrain.heights_at(places)), np.int8(UNKNOWN), ground[places.number])

    def _beyond_rivals(self, places: Places) -> np.ndarray:
        beyond = np.zeros(len(places), bool)
        for rival in self.rivals:
            beyond |= np.isnan(rival.heights_at(places))
        return beyond


class _PointLookup:
    """A cloud's labels by position, since other tools may reorder points or keep only the ground. Held in memory."""

    def __init__(self, cloud: LabelledCloud) -> None:
        batches = [(np.column_stack([one.x, one.y, one.z]), one.labels == GROUND) for one in cloud.places()]
        points, self._ground = (np.concatenate(column) for column in zip(*batches, strict=True))
        self._scale = np.array([*ground_scale(cloud.crs, *np.nanmedian(points[:, :2], axis=0)), 1])
        self._cloud, self._points = cloud, np.nan_to_num(points * self._scale)

    def label(self, places: Places) -> Labels:
        wanted = np.nan_to_num(np.column_stack([*places.positions_in(self._cloud.crs), places.z]) * self._scale)
        # The point in the same row is tried first, which is quick and tells duplicates apart.
        twin = np.minimum(places.number, len(self._points) - 1)
        if (lost := np.linalg.norm(self._points[twin] - wanted, axis=1) > _SAME_POINT).any():
            twin[lost] = self._tree.query(wanted[lost], distance_upper_bound=_SAME_POINT)[1]
        found = twin < len(self._points)
        labels = np.full(len(places), UNKNOWN if found.all() else self._label_of_missing, np.int8)
        labels[found] = self._ground[twin[found]]
        return labels

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._points)

    @cached_property
    def _label_of_missing(self) -> int:
        if not self._ground.all():
            return UNKNOWN
        warn(f"{self._cloud.name} holds only ground: taking the points that it lacks as objects")
        return OBJECT


def check_alignment(tally: Tally, result: Terrain, reference: Reference) -> None:
    """Refuse a pair with nothing in common, and warn of what may have been misread."""
    pair = f"{result.name} and {reference.name}"
    if not (tally.labels.scored or tally.heights.scored):
        common = "points" if isinstance(result, LabelledCloud) and isinstance(reference, LabelledCloud) else "area"
        raise InputError(f"{pair} have no {common} in common; check the CRS and the unit of height of both")
    if (result.crs is None) != (reference.crs is None):
        warn(assumed_shared(result.name, reference.name, result.crs))
    bias, mean_square = (tally.heights.sums[name][0] / max(tally.heights.scored, 1) for name in ("bias", "rmse"))
    if abs(bias) > max(_SUSPICIOUS_BIAS, 0.8 * mean_square**0.5):
        warn(f"{pair} differ by {bias:+.1f} m on average: check their units of height and vertical datums")


def unsplit(_places: Places) -> Strata:
    return {}


def splitter(by: Any, records: Callable[[], pd.DataFrame | None], *sides: Reference) -> Splitter:
    """`records` reads the check points' own columns. Slopes are those of the first of `sides` that is a raster."""
    raster = next((side for side in sides if isinstance(side, Surface)), None)
    if by is None:
        return unsplit
    if isinstance(by, str) and by == "slope":
        if raster is None:
            raise ParameterError("two clouds have no slope to split by; give a DTM as one side, or a raster of classes")
        return partial(_by_slope, raster)
    source, _, field = by.rpartition("@") if isinstance(by, str) and is_vector(by.rpartition("@")[0]) else (by, "", "")
    if features_in(source):
        return _by_polygons(source, field, raster.grid if raster else GeoGrid(Affine.identity(), (1, 1), sides[0].crs))
    if isinstance(by, str) and is_on_disk(by) and not os.path.lexists(by) and (table := records()) is not None:
        classes = _classes(_column(table, by, "the reference", ", or a file that exists"), f"the column {by}")
        return lambda places: {one: rows[places.number] & (places.number >= 0) for one, rows in classes.items()}
    read = as_raster(by, "the raster of classes", bands=1)
    values = Surface(on_grid(read.values[0], read.grid.transform, read.grid.crs, units="m"), read.name)
    return lambda places: _classes(pd.Series(values.nearest_at(places)), values.name)


def _by_slope(terrain: Surface, places: Places) -> Strata:
    degrees = np.degrees(np.arctan(terrain.slopes_at(places)))
    classes = {Stratum(low, f"{low}–{high}°"): (degrees >= low) & (degrees < high) for low, high in pairwise(_DEGREES)}
    return {stratum: members for stratum, members in classes.items() if members.any()}


def _by_polygons(source: Any, field: str, grid: GeoGrid) -> Splitter:
    """By the field that is named, or else the first of text, or else by their numbers."""
    name, table = name_of(source, "the polygons"), read_table(source)
    outlines, rows = polygons_on(table, grid, name)
    if not len(outlines):
        raise InputError(f"{name} holds no polygons; give polygons, a raster of classes, or a column's name")
    texts = (column for _, column in table.items() if pd.api.types.infer_dtype(column) == "string")
    values = _column(table, field, name) if field else next(texts, pd.Series(np.arange(len(table)) + 1))
    areas = {stratum: shapely.union_all(outlines[among[rows]]) for stratum, among in _classes(values, name).items()}
    shapely.prepare(list(areas.values()))

    def split(places: Places) -> Strata:
        row, col = grid.cells_of(*places.positions_in(grid.crs), None)
        return {stratum: shapely.intersects_xy(area, col, row) for stratum, area in areas.items()}

    return split


def _column(table: pd.DataFrame, title: str, name: str, otherwise: str = "") -> pd.Series:
    columns = {str(own).strip().lower(): column for own, column in table.items() if own != "geometry"}
    if title.lower() not in columns:
        raise InputError(f"{name} has no column {title}; give one of {', '.join(columns)}{otherwise}")
    return columns[title.lower()]


def _classes(values: pd.Series, name: str) -> Strata:
    """Which of the values are in each class. Empty ones are in none."""
    codes, present = pd.factorize(values)
    if len(present) > _MOST_CLASSES:
        raise InputError(f"{name} has over {_MOST_CLASSES} values; give a column, polygons or a raster of classes")
    ranks = np.nan_to_num(pd.to_numeric(np.asarray(present, object), errors="coerce").astype(float))
    titles = (f"{value:g}" if isinstance(value, float | np.floating) else str(value) for value in present)
    return {Stratum(ranks[code], title): codes == code for code, title in enumerate(titles) if title.strip()}
