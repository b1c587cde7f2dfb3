"""Grids in the scratch folder, as a lazy Dataset with the input's orientation and coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import DTypeLike

from dtmgrid.engines.base import LABEL_MEANINGS
from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.stages.bound.doubt import STATISTICS
from dtmgrid.stages.products import FILLED, GROUND, OBJECT, OUTSIDE
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Tiling, Window


@dataclass(frozen=True)
class Variable:
    """What a result's grid holds."""

    long_name: str
    dtype: DTypeLike
    attrs: dict[str, Any] = field(default_factory=dict)
    is_height: bool = False
    """Whether it is in the input's unit of height."""


def _height(long_name: str) -> Variable:
    return Variable(long_name, np.float32, {"_FillValue": np.nan}, is_height=True)


UNRELIABLE_STATISTICS = ("share", "in_voids", "x", "y")
_LABELS = np.array([GROUND, OBJECT, FILLED])
_CLASSES = {"_FillValue": OUTSIDE, "flag_values": _LABELS, "flag_meanings": LABEL_MEANINGS}

VARIABLES = {
    "dtm": _height("height of the terrain"),
    "dsm": _height("height of the top surface"),
    "ndsm": _height("height above the terrain"),
    "gridded": _height("height of the point that stands for the cell"),
    "uncertainty": _height("bound on 90% of the terrain's errors"),
    "ground": Variable("whether the surface is ground", bool),
    "rejected": Variable("whether screening rejected the surface", bool),
    "mask": Variable("label", np.uint8, _CLASSES),
    "probability": Variable("probability of an object", np.float32, {"_FillValue": np.nan}),
}


def lazy_grids(
    stages: Stages, readers: Mapping[str, Callable[[Window], np.ndarray]], frame: Frame, shape: tuple[int, ...]
) -> dict[str, da.Array]:
    """Arrays that lie as the input does, from readers of north-up windows. They wait for the stages added so far."""
    tiling = frame.north_up_tiling(Tiling.regular(shape, TILE))
    return {
        name: frame.restore(stages.grid(name, read, tiling, VARIABLES[name].dtype)) for name, read in readers.items()
    }


def as_dataset(
    grids: Mapping[str, da.Array], others: Mapping[str, Any], dsm: xr.DataArray, settings: dict[str, Any]
) -> xr.Dataset:
    """Any of the `VARIABLES`, on the grid of `dsm`, each with the settings among its attributes, and `others`."""
    shared = settings | {key: dsm.attrs[key] for key in ("AREA_OR_POINT", "percentile", "offsets") if key in dsm.attrs}
    encoding = {"grid_mapping": dsm.rio.grid_mapping}
    variables = {}
    for name, values in grids.items():
        units = {"units": dsm.attrs["units"]} if VARIABLES[name].is_height else {}
        attrs = shared | units | VARIABLES[name].attrs | {"long_name": VARIABLES[name].long_name}
        variables[name] = xr.Variable(dsm.dims, values, attrs, encoding)
    return xr.Dataset(
        {**variables, **others},
        dsm.drop_vars("disagreement", errors="ignore").coords,
        settings | {"Conventions": "CF-1.8"},
    )


def as_writable(grid: xr.DataArray) -> Writable:
    """A result's only voids are NaN, so its heights need not be searched for others."""
    writable = Writable.of(grid)
    return replace(writable, values=grid.data) if grid.dtype == np.float32 else writable


def doubt_variables(stages: Stages, measure: Callable[[], np.ndarray], transform: Affine) -> dict[str, xr.Variable]:
    """`measure` gives the `STATISTICS` of the north-up grid, which has this transform."""
    on_map = partial(_on_map, measure, transform)
    values = stages.small("doubt", on_map, (len(STATISTICS),), "f8")
    return {
        "doubtful": xr.Variable((), values[0].astype("f4")),
        "unreliable": xr.Variable("statistic", values[1:], {"statistics": " ".join(UNRELIABLE_STATISTICS)}),
    }


def _on_map(measure: Callable[[], np.ndarray], transform: Affine) -> np.ndarray:
    *shares, row, col = measure()
    return np.array([*shares, *locate(transform, col, row)])
