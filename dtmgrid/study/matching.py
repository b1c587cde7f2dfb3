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

from dtmgrid.api.classify_points import classify_points
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.crs.horizontal import same_plane
from dtmgrid.io.crs.units import METRES_PER_UNIT
from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.layers import as_raster, name_of
from dtmgrid.io.vectors.reading import features_in, is_vector
from dtmgrid.io.vectors.tables import polygons_on, read_table
from dtmgrid.storage.names import is_on_disk
from dtmgrid.study.scores import HeightErrors, Strata, Stratum, Tally
from dtmgrid.study.terrains import TOLERANCE, UNKNOWN, LabelledCloud, Labels, Marks, PointLookup, ScoredPlaces, Surface

Splitter = Callable[[ScoredPlaces], Strata]

_DEGREES = (0, 2, 5, 10, 20, 30, 90)
_MOST_CLASSES = 100


def splitter(by: Any, records: Callable[[], pd.DataFrame | None], *terrains: Any) -> Splitter | None:
    """`records` reads the check points' own columns. Slopes are those of the first of `terrains` that is a raster."""
    rasters = [terrain for terrain in terrains if isinstance(terrain, Surface)]
    if by is None:
        return None
    if isinstance(by, str) and by == "slope":
        if not rasters:
            raise ParameterError("two clouds have no slope to split by; give a DTM as one side, or a raster of classes")
        return partial(_by_slope, rasters[0])
    source, _, field = by.rpartition("@") if isinstance(by, str) and is_vector(by.rpartition("@")[0]) else (by, "", "")
    if features_in(source):
        grid = rasters[0].grid if rasters else GeoGrid(Affine.identity(), (1, 1), terrains[0].crs)
        return partial(_by_polygons, grid, _polygons(source, field, grid))
    if isinstance(by, str) and is_on_disk(by) and not os.path.lexists(by) and (table := records()) is not None:
        column = _column(table, by, "the reference", ", or a file that exists")
        return partial(_by_column, _classes(column, f"the column {by}"))
    raster = as_raster(by, "the raster of classes", bands=1)
    classes = on_grid(raster.values[0], raster.grid.transform, raster.grid.crs, units="m")
    return partial(_by_raster, Surface(classes, raster.name))


def _by_slope(terrain: Surface, samples: ScoredPlaces) -> Strata:
    degrees = np.degrees(np.arctan(terrain.slopes_at(samples)))
    classes = {Stratum(low, f"{low}–{high}°"): (degrees >= low) & (degrees < high) for low, high in pairwise(_DEGREES)}
    return {stratum: members for stratum, members in classes.items() if members.any()}


def _by_raster(classes: Surface, samples: ScoredPlaces) -> Strata:
    return _classes(pd.Series(classes.nearest_at(samples)), classes.name)


def _by_column(classes: Strata, samples: ScoredPlaces) -> Strata:
    assert samples.number is not None
    return {stratum: rows[samples.number] & (samples.number >= 0) for stratum, rows in classes.items()}


def _by_polygons(grid: GeoGrid, classes: dict[Stratum, Any], samples: ScoredPlaces) -> Strata:
    row, col = grid.cells_of(*samples.positions_in(grid.crs), None)
    return {stratum: shapely.intersects_xy(area, col, row) for stratum, area in classes.items()}


def _polygons(source: Any, field: str, grid: GeoGrid) -> dict[Stratum, Any]:
    """By the field that is named, or else the first of text, or else by their numbers."""
    name, table = name_of(source, "the polygons"), read_table(source)
    outlines, rows = polygons_on(table, grid, name)
    if not len(outlines):
        raise InputError(f"{name} holds no polygons; give polygons, a raster of classes, or a column's name")
    texts = (column for _, column in table.items() if pd.api.types.infer_dtype(column) == "string")
    values = _column(table, field, name) if field else next(texts, pd.Series(np.arange(len(table)) + 1))
    areas = {stratum: shapely.union_all(outlines[among[rows]]) for stratum, among in _classes(values, name).items()}
    shapely.prepare(list(areas.values()))
    return areas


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


Terrain = Surface | LabelledCloud
Reference = Terrain | Marks
Verdict = tuple[ScoredPlaces, Labels, Labels]
"""Places, the result's labels there, and the reference's."""
Listener = Callable[[ScoredPlaces, HeightErrors, Strata], None]


@dataclass(frozen=True)
class Candidate:
    """A result to be scored."""

    terrain: Terrain
    dsm: Surface | None = None
    """The surface that a DTM was made from, whose cells two DTMs can then label."""
    extraction: xr.Dataset | None = None
    """What `extract` returned, if the result has an engine's own labels."""
    tolerance: float = TOLERANCE
    bound: Surface | None = None
    """What the DTM's errors are claimed to stay within."""
    cloud: LabelledCloud | None = None
    """The classified cloud that a DTM was made from, whose labels then count."""
    rivals: Sequence[Surface] = ()
    """Terrains that it is ranked against. Nothing is scored where one of them has no height."""

    @classmethod
    def of_extraction(cls, result: xr.Dataset, tolerance: float = TOLERANCE) -> Self:
        bound = Surface(result["uncertainty"], "the uncertainty") if "uncertainty" in result else None
        return cls(Surface(result.dtm, "the result"), extraction=result, tolerance=tolerance, bound=bound)

    def add_height_errors(
        self, tally: Tally, reference: Reference, split: Splitter | None = None, listeners: Sequence[Listener] = ()
    ) -> None:
        """At the reference's cells or ground points; or at the result's ground points, if it is the cloud."""
        sampled: Reference
        if isinstance(self.terrain, Surface):
            surface, sampled, sign = self.terrain, reference, 1
        elif isinstance(reference, Surface):
            surface, sampled, sign = reference, self.terrain, -1
        else:
            return
        for samples in sampled.terrain_samples():
            above, area, turn = surface.heights_at(samples) - samples.z, np.ones(len(samples), np.float32), None
            above[self._beyond_rivals(samples)] = np.nan
            if samples.slope is not None:
                area = np.sqrt(1 + samples.slope**2)
                turn = np.degrees(np.arctan(surface.slopes_at(samples)) - np.arctan(samples.slope))
            dsm, bound = self._measurements, self.bound.heights_at(samples) if self.bound else None
            cover = dsm.heights_at(samples) - samples.z if isinstance(dsm, Surface) else None
            errors, strata = HeightErrors(sign * above, cover, bound, turn), split(samples) if split else {}
            for part, members in tally.parts(strata):
                known = np.flatnonzero(~np.isnan(above) & (True if isinstance(members, slice) else members))
                scored = np.s_[:] if len(known) == len(samples) else known
                distance = surface.total_distance(samples.where(scored), above[scored], area[scored])
                part.heights.add(errors.where(members), distance, area[scored].sum(dtype=float))
            for listener in listeners:
                listener(samples, errors, strata)

    def verdicts(self, reference: Reference) -> Iterator[Verdict]:
        """At the reference's points; or, if that is a raster, at the result's points or its DSM's cells."""
        if isinstance(reference, LabelledCloud):
            label = self._labeller(reference)
            for samples in reference.samples():
                assert samples.labels is not None
                yield samples, label(samples), np.where(self._beyond_rivals(samples), np.int8(UNKNOWN), samples.labels)
        elif isinstance(reference, Surface) and self._measurements is not None:
            for samples in self._measurements.samples():
                said = self._labeller(None)(samples) if samples.labels is None else samples.labels
                truth = reference.label(samples, self.tolerance)
                yield samples, said, np.where(self._beyond_rivals(samples), np.int8(UNKNOWN), truth)

    def _beyond_rivals(self, samples: ScoredPlaces) -> np.ndarray:
        beyond = np.zeros(len(samples), bool)
        for rival in self.rivals:
            beyond |= np.isnan(rival.heights_at(samples))
        return beyond

    @cached_property
    def _measurements(self) -> Terrain | None:
        if self.cloud is not None:
            return self.cloud
        if self.extraction is not None:
            dtm = self.extraction.dtm
            labelled = self.extraction.get("gridded", dtm + self.extraction.ndsm)
            return Surface(dtm.copy(data=labelled.data), "the DSM", self.extraction.ground)
        return self.terrain if isinstance(self.terrain, LabelledCloud) else self.dsm

    def _labeller(self, cloud: LabelledCloud | None) -> Callable[[ScoredPlaces], Labels]:
        if isinstance(self.terrain, LabelledCloud):
            return PointLookup(self.terrain).label
        if self.cloud is not None:
            return PointLookup(self.cloud).label
        if cloud is None or self.extraction is None or not self._shares_coordinates(cloud, self.extraction):
            return partial(self.terrain.label, tolerance=self.tolerance)
        ground = classify_points([file.path for file in cloud.cloud.files], self.extraction)
        assert ground is not None
        return partial(_where_covered, ground, self.terrain)

    def _shares_coordinates(self, cloud: LabelledCloud, extraction: xr.Dataset) -> bool:
        same_unit = Frame.of(extraction.dtm).z_scale == METRES_PER_UNIT[cloud.cloud.z_unit]
        return same_unit and same_plane(cloud.crs, self.terrain.crs)


def add_verdict(tally: Tally, verdict: Verdict, split: Splitter | None) -> None:
    samples, said, truth = verdict
    for part, members in tally.parts(split(samples) if split else {}):
        part.labels.add(said[members], truth[members])


def _where_covered(ground: np.ndarray, terrain: Surface, samples: ScoredPlaces) -> Labels:
    return np.where(np.isnan(terrain.heights_at(samples)), UNKNOWN, ground[samples.number]).astype(np.int8)
