"""What `classify_points` changes in the records that it writes."""

from dataclasses import dataclass

import numpy as np
from affine import Affine
from scipy import ndimage

from dtmgrid.api.point_labels import Labels
from dtmgrid.clouds.gridded import place
from dtmgrid.io.points.batch import GROUND, UNCLASSIFIED
from dtmgrid.io.points.las.headers import HEIGHT_ABOVE_GROUND
from dtmgrid.io.points.las.reading import coordinates
from dtmgrid.io.points.las.records import Records
from dtmgrid.io.points.selection import Selection
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.tiles import Window

_REACH = 32
"""Cells that the terrain is carried level beyond its footprint, which a slanting pulse's crown may overhang."""
_SIDE = 512  # Cells, of the windows in which the terrain is read. Wider takes fewer reads, and more memory.


@dataclass(frozen=True)
class Terrain:
    layer: Layer
    transform: Affine
    scale: float
    """The cloud's units of height in one of the terrain's."""

    def under(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Bilinear, and NaN far from the terrain."""
        at, heights = np.stack(place(self.transform, x, y)) - 0.5, np.full(len(x), np.nan)
        near = np.flatnonzero(((at > -_REACH) & (np.add(self.layer.tiling.whole.shape, _REACH) > at.T).T).all(axis=0))
        down, across = (at[:, near] + _REACH).astype(np.int64) // _SIDE
        order = np.argsort(square := down << 32 | across, kind="stable")
        for members in np.split(near[order], np.flatnonzero(np.diff(square[order])) + 1) if len(near) else ():
            heights[members] = self._in_one_window(at[:, members])
        return heights * self.scale

    def _in_one_window(self, at: np.ndarray) -> np.ndarray:
        window = Window(*np.floor(at.min(axis=1)).astype(int).tolist(), *(at.max(axis=1).astype(int) + 2).tolist())
        heights = ndimage.map_coordinates(self.layer.read(window), (at.T - window[:2]).T, np.float64, order=1)
        if (beyond := np.isnan(heights)).any():
            window = window.grown(_REACH)
            terrain = self.layer.read(window)
            distance, nearest = ndimage.distance_transform_edt(np.isnan(terrain), return_indices=True)
            carried = np.where(distance <= _REACH, terrain[tuple(nearest)], np.nan)
            heights[beyond] = ndimage.map_coordinates(carried, (at[:, beyond].T - window[:2]).T, order=1)
        return heights


@dataclass(frozen=True)
class Edits:
    labels: Labels | None
    """None leaves every class as it is."""
    keep_classes: bool
    terrain: Terrain | None
    """For heights above it."""
    selection: Selection
    """With an area, the points outside it are dropped."""

    @property
    def adds_heights(self) -> bool:
        return self.terrain is not None

    @property
    def crops(self) -> bool:
        return self.selection.area is not None

    def edit(self, points: Records, file: int, start: int) -> np.ndarray:
        if self.labels is not None:
            points.classification = self._classes(
                np.asarray(points.classification), self.labels.of(file, start, len(points))
            )
        if self.terrain is None and self.selection.area is None:
            return points.array
        x, y, z = coordinates(points)
        x = self.selection.unwrapped(x)
        if self.terrain is not None:
            points.array[HEIGHT_ABOVE_GROUND] = z - self.terrain.under(x, y)
        return points.array if self.selection.area is None else points.array[self.selection.area.holds(x, y)]

    def _classes(self, classes: np.ndarray, ground: np.ndarray) -> np.ndarray:
        plain = classes <= GROUND
        ground = ground & plain if self.keep_classes else ground
        return np.where(ground, GROUND, np.where(plain, UNCLASSIFIED, classes)).astype(np.uint8)
