"""The variables of a result that say how much of it is doubtful, and where."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from affine import Affine

from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.stages.bound.doubt import STATISTICS
from dtmgrid.tiling.stages import Stages

UNRELIABLE_STATISTICS = ("share", "in_voids", "x", "y")


def doubt_variables(stages: Stages, measure: Callable[[], np.ndarray], dsm: xr.DataArray) -> dict[str, xr.Variable]:
    """`measure` gives the `STATISTICS` of the north-up grid."""
    on_map = partial(_on_map, measure, GeoGrid.north_up(dsm).transform)
    values = stages.small("doubt", on_map, (len(STATISTICS),), "f8")
    return {
        "doubtful": xr.Variable((), values[0].astype("f4")),
        "unreliable": xr.Variable("statistic", values[1:], {"statistics": " ".join(UNRELIABLE_STATISTICS)}),
    }


def _on_map(measure: Callable[[], np.ndarray], transform: Affine) -> np.ndarray:
    *shares, row, col = measure()
    return np.array([*shares, *locate(transform, col, row)])
