"""What is wanted of a cloud's files, so that no more is decoded."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dtmgrid.io.points.box import Box


class Meridian(NamedTuple):
    """Longitudes are brought to within half a turn of this one, which keeps a cloud across 180° in one piece."""

    longitude: float
    turn: float
    """360°, in the CRS's unit."""


@dataclass(frozen=True)
class Selection:
    area: Box | None = None
    """Files, and nodes of a COPC file, that lie outside it are skipped."""
    meridian: Meridian | None = None
    colours: bool = False

    def unwrapped(self, x: np.ndarray) -> np.ndarray:
        if self.meridian is None:
            return x
        with np.errstate(invalid="ignore"):
            return x - self.meridian.turn * np.round((x - self.meridian.longitude) / self.meridian.turn)

    def meets(self, west: Any, south: Any, east: Any, north: Any) -> Any:
        """Whether boxes, in a file's own coordinates, may hold wanted points."""
        if self.area is None:
            return np.ones(np.shape(west), bool)
        shifts = (-self.meridian.turn, 0, self.meridian.turn) if self.meridian else (0,)
        return np.any([self.area.shifted(shift).meets(west, south, east, north) for shift in shifts], axis=0)
