"""The variables of a result that say how much of it is doubtful, and where."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from affine import Affine

from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import locate, transform_of
from dtmgrid.tiling.doubt import STATISTICS
from dtmgrid.tiling.stages import Stages

UNRELIABLE_STATISTICS = ("share", "in_voids", "x", "y")


def doubt_variables(stages: Stages, measure: Callable[[], np.ndarray], dsm: xr.DataArray) -> dict[str, xr.Variable]:
    """`measure` gives the `STATISTICS` of the north-up grid."""
    on_map = partial(_on_map, measure, Frame.of(dsm), transform_of(dsm), dsm.shape)
    values = stages.small("doubt", on_map, (len(STATISTICS),), "f8")
    return {
        "doubtful": xr.Variable((), values[0].astype("f4")),
        "unreliable": xr.Variable("statistic", values[1:], {"statistics": " ".join(UNRELIABLE_STATISTICS)}),
    }


def _on_map(measure: Callable[[], np.ndarray], frame: Frame, transform: Affine, shape: tuple[int, ...]) -> np.ndarray:
    *shares, row, col = measure()
    rows, cols = shape[::-1] if frame.transposed else shape
    row, col = rows - row if frame.flip_rows else row, cols - col if frame.flip_cols else col
    return np.array([*shares, *locate(transform, *((row, col) if frame.transposed else (col, row)))])
