"""The places at which a result is scored: a cloud's points, or a raster's cell centres."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS

from dtmgrid.io.crs.horizontal import same_plane, transformer
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid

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
