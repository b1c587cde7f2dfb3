"""A classified point cloud, to be scored or to score by."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dtmgrid.errors import DtmgridWarning
from dtmgrid.io.crs.units import METRES_PER_UNIT, ground_scale
from dtmgrid.io.points.batch import GROUND
from dtmgrid.io.points.cloud import Cloud
from dtmgrid.study.scoring.samples import OBJECT, UNKNOWN, Labels, ScoredPlaces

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
            labels = np.where(labelled, batch.classes == GROUND, UNKNOWN).astype(np.int8)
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
