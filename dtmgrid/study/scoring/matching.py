"""Bringing a result and its reference to the same places, whichever is a raster and whichever a cloud."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import xarray as xr

from dtmgrid.api.classify_points import classify_points
from dtmgrid.io.geodesy.units import METRES_PER_UNIT
from dtmgrid.io.grids.frame import Frame
from dtmgrid.study.scoring.labelled import LabelledCloud, PointLookup
from dtmgrid.study.scoring.samples import UNKNOWN, Labels, Samples, share_coordinates
from dtmgrid.study.scoring.scores import HeightTally
from dtmgrid.study.scoring.surface import TOLERANCE, Surface

Terrain = Surface | LabelledCloud
Verdict = tuple[Samples, Labels, Labels]
"""Places, the result's labels there, and the reference's."""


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

    @classmethod
    def of_extraction(cls, result: xr.Dataset, tolerance: float = TOLERANCE) -> Self:
        bound = Surface(result["uncertainty"], "the uncertainty") if "uncertainty" in result else None
        return cls(Surface(result.dtm, "the result"), extraction=result, tolerance=tolerance, bound=bound)

    def height_errors(self, reference: Terrain) -> HeightTally:
        """At the reference's cells or ground points; or at the result's ground points, if it is the cloud."""
        tally = HeightTally()
        if isinstance(self.terrain, Surface):
            surface, sampled, sign = self.terrain, reference, 1
        elif isinstance(reference, Surface):
            surface, sampled, sign = reference, self.terrain, -1
        else:
            return tally
        for samples in sampled.terrain_samples():
            above, distance = surface.offsets(samples)
            tally.add(sign * above, distance, samples.area)
            if isinstance(self._measurements, Surface):
                tally.add_cover(above, self._measurements.heights_at(samples) - samples.z)
            if self.bound is not None:
                tally.add_bound(above, self.bound.heights_at(samples))
        return tally

    def verdicts(self, reference: Terrain) -> Iterator[Verdict]:
        """At the reference's points; or, if that is a raster, at the result's points or its DSM's cells."""
        if isinstance(reference, LabelledCloud):
            label = self._labeller(reference)
            for samples in reference.samples():
                assert samples.labels is not None
                yield samples, label(samples), samples.labels
        elif self._measurements is not None:
            for samples in self._measurements.samples():
                said = self._labeller(None)(samples) if samples.labels is None else samples.labels
                yield samples, said, reference.label(samples, self.tolerance)

    @cached_property
    def _measurements(self) -> Terrain | None:
        if self.extraction is not None:
            dtm = self.extraction.dtm
            labelled = self.extraction.get("gridded", dtm + self.extraction.ndsm)
            return Surface(dtm.copy(data=labelled.data), "the DSM", self.extraction.ground)
        return self.terrain if isinstance(self.terrain, LabelledCloud) else self.dsm

    def _labeller(self, cloud: LabelledCloud | None) -> Callable[[Samples], Labels]:
        if isinstance(self.terrain, LabelledCloud):
            return PointLookup(self.terrain).label
        if cloud is None or self.extraction is None or not self._shares_coordinates(cloud, self.extraction):
            return partial(self.terrain.label, tolerance=self.tolerance)
        ground = classify_points([file.path for file in cloud.cloud.files], self.extraction)
        assert ground is not None
        return partial(_where_covered, ground, self.terrain)

    def _shares_coordinates(self, cloud: LabelledCloud, extraction: xr.Dataset) -> bool:
        same_unit = Frame.of(extraction.dtm).z_scale == METRES_PER_UNIT[cloud.cloud.z_unit]
        return same_unit and share_coordinates(cloud.crs, self.terrain.crs)


def _where_covered(ground: np.ndarray, terrain: Surface, samples: Samples) -> Labels:
    return np.where(np.isnan(terrain.heights_at(samples)), UNKNOWN, ground[samples.number]).astype(np.int8)
