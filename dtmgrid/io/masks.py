"""Masks: polygons, or a raster's cells that are not 0, or those with the values that follow an @ in its name."""

import math
import operator
import os
import re
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.errors import ParameterError
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.layers import as_raster, to_grid
from dtmgrid.io.vectors.reading import features_in

ON_LINE, MARKED = 1, 2
"""What a mask says of a cell: that a line runs through it, or that it is of the mask's kind."""

_NUMBER = r"-?\d+(?:\.\d+)?|-?\.\d+"
_RANGE = re.compile(rf"\s*(?:(?P<only>{_NUMBER})|(?P<low>{_NUMBER})?\.\.(?P<high>{_NUMBER})?)\s*")


@dataclass(frozen=True)
class Chosen:
    """A mask's source, and which of its values mark."""

    source: Any
    ranges: tuple[tuple[float, float], ...] = ()
    """Each includes both ends. Without any, all values but 0."""

    @classmethod
    def of(cls, mask: Any) -> "Chosen":
        """As in "cover.tif@10,95" or "confidence.tif@0..0.5". A file may have an @ in its own name."""
        if not isinstance(mask, str | os.PathLike) or os.path.lexists(mask):
            return cls(mask)
        path, at, values = os.fspath(mask).rpartition("@")
        matches = [match for part in values.split(",") if part.strip(" .") and (match := _RANGE.fullmatch(part))]
        if at and len(matches) == values.count(",") + 1:
            return cls(path, tuple(_ends(match, mask) for match in matches))
        if at and os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a long name)
            raise ParameterError(f"{mask} doesn't end in values; give them as in F.tif@10,95 or F.tif@0..0.5")
        return cls(mask)

    def marked(self, values: Any, nodata: tuple[float, ...]) -> Any:
        """A range with two ends names each of its values, even one that the raster declares as nodata."""
        if not self.ranges:
            return (values != 0) & ~np.isnan(values)
        inside = [(values >= np.float32(low)) & (values <= np.float32(high)) for low, high in self.ranges]
        if any(-math.inf < low <= value <= high < math.inf for low, high in self.ranges for value in nodata):
            inside.append(np.isnan(values))
        return reduce(operator.or_, inside)


def _ends(match: re.Match[str], mask: object) -> tuple[float, float]:
    low, high = float(match["only"] or match["low"] or -math.inf), float(match["only"] or match["high"] or math.inf)
    if low > high:
        raise ParameterError(f"the range in {mask} is empty; put its lower end first")
    return low, high


def marks_on(mask: Any, like: xr.DataArray, whole: GeoGrid | None = None) -> da.Array:
    """Bytes: 0, `ON_LINE` or `MARKED`.

    If `like` is part of a larger grid, that is `whole`: a mask needs to overlap only that.
    """
    chosen = Chosen.of(mask)
    if features := features_in(chosen.source):
        if chosen.ranges:
            raise ParameterError(f"{features.name} holds vectors, and @ picks a raster's values; leave it out")
        from dtmgrid.io.vectors.burning import burnt  # shapely loads only for those who need it

        return burnt(features, GeoGrid.of(like), whole)
    raster = as_raster(chosen.source, "the mask", bands=1)
    marked = chosen.marked(raster.values, raster.nodata).astype(np.float32)
    # A class fills its cell, whose corners interpolation would round off.
    share = to_grid(replace(raster, values=marked), like, whole, nearest=bool(chosen.ranges))[0]
    return (share >= 0.5) * np.uint8(MARKED)
