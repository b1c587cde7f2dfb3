"""The places at which a result is scored: a cloud's points, or a raster's cell centres."""

from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS, Transformer

from dtmgrid.io.points.cloud import same_crs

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
    """Each point's place in its cloud."""

    def __len__(self) -> int:
        return len(self.x)

    @property
    def ground(self) -> np.ndarray:
        return np.asarray(self.labels == GROUND)

    def where(self, chosen: np.ndarray) -> "ScoredPlaces":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: value[chosen] for name, value in values.items() if isinstance(value, np.ndarray)})

    def positions_in(self, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
        """Without a CRS on either side, the coordinates are taken as they are."""
        transformer = _transformer(self.crs, crs)
        return (self.x, self.y) if transformer is None else transformer.transform(self.x, self.y)


def share_coordinates(one: CRS | None, other: CRS | None) -> bool:
    return one is None or other is None or same_crs(one, other)


@lru_cache(maxsize=8)
def _transformer(source: CRS | None, target: CRS | None) -> Transformer | None:
    if source is None or target is None or share_coordinates(source, target):
        return None
    return Transformer.from_crs(source.to_2d(), target.to_2d(), always_xy=True)
