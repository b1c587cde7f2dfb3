"""Bringing a result and its reference to the same places, whichever is a raster and whichever a cloud."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import xarray as xr

from dtmgrid.api.classify_points import classify_points
from dtmgrid.io.crs.horizontal import same_plane
from dtmgrid.io.crs.units import METRES_PER_UNIT
from dtmgrid.io.grids.frame import Frame
from dtmgrid.study.scoring.labelled import LabelledCloud, PointLookup
from dtmgrid.study.scoring.marks import Marks
from dtmgrid.study.scoring.samples import UNKNOWN, Labels, ScoredPlaces
from dtmgrid.study.scoring.scores import HeightErrors, Strata, Tally
from dtmgrid.study.scoring.strata import Splitter
from dtmgrid.study.scoring.surface import TOLERANCE, Surface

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
