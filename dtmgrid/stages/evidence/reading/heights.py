"""From the heights of outside evidence to the input's: their unit, and their vertical datum."""

import warnings
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple, Self

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import height_datum, horizontal, same_plane
from dtmgrid.io.grids.grid import GeoGrid


class Datums(IntEnum):
    """What is known of the vertical datums of the evidence and the input. Later ones are worse."""

    SET_BY_HAND = auto()
    SAME = auto()
    """As stated, or after PROJ's conversion."""
    UNKNOWN = auto()
    """The evidence states none."""
    MAY_DIFFER = auto()
    """They are two geoids, or the input states none."""
    LIKELY_DIFFER = auto()
    """As DIFFER, but only a column's name says so, and its heights may have been converted since."""
    DIFFER = auto()
    """One is the ellipsoid and the other a geoid, and PROJ lacks the grid between them."""


class Provenance(NamedTuple):
    """For messages about a source."""

    name: str
    datums: Datums = Datums.UNKNOWN
    cure: str = ""
    """How the user can bring it to the input's datum."""


def metres_per_unit(stated: str | None, crs: CRS | None, grid: GeoGrid, z_scale: float) -> float:
    """Heights that state no unit have the input's, which is `z_scale`, if their positions do."""
    unit = stated or units.vertical_unit(crs)
    if unit is None and same_plane(crs, grid.crs):
        return z_scale
    return units.METRES_PER_UNIT[units.height_unit(crs, unit)]


@dataclass(frozen=True)
class DatumShift:
    datums: Datums
    conversion: tuple[CRS, CRS] | None = None
    """From the input's CRS to the evidence's, if PROJ has the grids for it."""

    @classmethod
    def between(cls, source: CRS | None, grid: GeoGrid) -> Self:
        theirs, ours = height_datum(source), height_datum(grid.crs)
        if not (source and grid.crs and theirs and ours):
            return cls(Datums.MAY_DIFFER if theirs else Datums.UNKNOWN)
        if theirs == ours:
            return cls(Datums.SAME)
        # PROJ doesn't know the ellipsoid as a vertical CRS, which is how CARS states it.
        one, other = (
            horizontal(crs).to_3d() if height_datum(crs) == "ellipsoid" else crs for crs in (grid.crs, source)
        )
        converting = cls(Datums.SAME, (one, other))
        try:
            if np.isfinite(converting.at(*np.array(grid.centre)[:, None])).all():
                return converting
        except ProjError:
            pass
        return cls(Datums.DIFFER if "ellipsoid" in (theirs, ours) else Datums.MAY_DIFFER)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The metres to add to the evidence's heights, at places in the input's CRS. NaN beyond PROJ's grids."""
        if self.conversion is None:
            return np.zeros(np.shape(x))
        with warnings.catch_warnings(action="ignore"):  # of better grids that aren't installed
            convert = Transformer.from_crs(*self.conversion, always_xy=True, allow_ballpark=False)
        zero = (
            convert.transform(x, y, np.zeros(np.shape(x)))[2] * self.conversion[1].axis_info[2].unit_conversion_factor
        )
        return np.where(np.isfinite(zero), -zero, np.nan)


def cure(flag: str | None = None) -> str:
    """What brings heights to the input's datum."""
    by_hand = f"give the difference with {flag}" if flag else "convert the heights"
    return f"{by_hand}, or state both datums and install PROJ's geoid grid with `pyproj sync`"
