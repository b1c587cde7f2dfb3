"""Grids in the scratch folder, as a lazy Dataset with the input's orientation and coordinates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dtmgrid.io.rasters.frame import Frame
from dtmgrid.tiling.products import OUTSIDE
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Tiling, Window


@dataclass(frozen=True)
class Variable:
    """What a result's grid holds."""

    dtype: DTypeLike
    attrs: dict[str, Any] = field(default_factory=dict)
    is_height: bool = False
    """Whether it is in the input's unit of height."""


_HEIGHT = Variable(np.float32, {"_FillValue": np.nan}, is_height=True)
_CLASSES = {"_FillValue": int(OUTSIDE), "flag_values": "1 2 3", "flag_meanings": "ground object filled_void"}

VARIABLES = {
    "dtm": _HEIGHT,
    "dsm": _HEIGHT,
    "ndsm": _HEIGHT,
    "uncertainty": _HEIGHT,
    "ground": Variable(bool),
    "mask": Variable(np.uint8, _CLASSES),
    "probability": Variable(np.float32, {"_FillValue": np.nan}),
}


def lazy_grids(
    stages: Stages, readers: Mapping[str, Callable[[Window], np.ndarray]], dsm: xr.DataArray
) -> dict[str, da.Array]:
    """Arrays that lie as `dsm` does, from readers of north-up windows. They wait for the stages added so far."""
    frame = Frame.of(dsm)
    tiling = Tiling.of_chunks(*frame.north_up(da.empty(dsm.shape, chunks=TILE)).chunks)
    return {
        name: frame.restore(stages.grid(name, read, tiling, VARIABLES[name].dtype)) for name, read in readers.items()
    }


def as_dataset(grids: Mapping[str, da.Array], dsm: xr.DataArray, settings: dict[str, Any]) -> xr.Dataset:
    """Any of the `VARIABLES`, on the grid of `dsm`, each with the settings among its attributes."""
    shared = settings | {key: dsm.attrs[key] for key in ("AREA_OR_POINT", "percentile") if key in dsm.attrs}
    encoding = {"grid_mapping": dsm.rio.grid_mapping}
    variables = {}
    for name, values in grids.items():
        units = {"units": dsm.attrs["units"]} if VARIABLES[name].is_height else {}
        variables[name] = xr.Variable(dsm.dims, values, shared | units | VARIABLES[name].attrs, encoding)
    return xr.Dataset(variables, dsm.coords, settings)
