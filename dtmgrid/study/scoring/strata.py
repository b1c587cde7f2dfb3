"""The classes by which errors are split: those of slope, or the values of a raster."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.rasters.layers import as_raster
from dtmgrid.study.scoring.samples import ScoredPlaces
from dtmgrid.study.scoring.scores import Strata, Stratum
from dtmgrid.study.scoring.surface import Surface

SLOPE = "slope"

_DEGREES = (0, 2, 5, 10, 20, 30, 90)
_MOST_CLASSES = 100


@dataclass(frozen=True)
class BySlope:
    terrain: Surface

    def __call__(self, samples: ScoredPlaces) -> Strata:
        degrees = np.degrees(np.arctan(self.terrain.slopes_at(samples)))
        classes = {
            Stratum(low, f"{low}–{high}°"): (degrees >= low) & (degrees < high) for low, high in pairwise(_DEGREES)
        }
        return {stratum: members for stratum, members in classes.items() if members.any()}


@dataclass(frozen=True)
class ByClass:
    classes: Surface

    def __call__(self, samples: ScoredPlaces) -> Strata:
        values = self.classes.nearest_at(samples)
        present = np.unique(values[~np.isnan(values)])
        if len(present) > _MOST_CLASSES:
            raise InputError(f"{self.classes.name} has over {_MOST_CLASSES} values; give a raster of classes")
        return {Stratum(value, f"{value:g}"): values == value for value in present.tolist()}


Splitter = BySlope | ByClass


def splitter(by: Any, *terrains: object) -> Splitter | None:
    """Slopes are those of the first of `terrains` that is a raster."""
    if by is None:
        return None
    if not (isinstance(by, str) and by == SLOPE):
        raster = as_raster(by, "the raster of classes", bands=1)
        return ByClass(
            Surface(on_grid(raster.values[0], raster.grid.transform, raster.grid.crs, units="m"), raster.name)
        )
    if rasters := [terrain for terrain in terrains if isinstance(terrain, Surface)]:
        return BySlope(rasters[0])
    raise ParameterError("two clouds have no slope to split by; give a DTM as one side, or a raster of classes")
