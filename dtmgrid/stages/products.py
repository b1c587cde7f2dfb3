"""The outputs of an extraction: read from the scratch folder by the window, and handed back as a lazy Dataset."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.engines.base import LABEL_MEANINGS
from dtmgrid.graphs import part_of
from dtmgrid.io.crs.horizontal import bounds_in
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.kernels.jit.compiled import Bytes, Grid
from dtmgrid.stages.bound.doubt import STATISTICS, doubt
from dtmgrid.stages.working import WorkingGrid
from dtmgrid.tiling import TILE, Layer, Readable, Result, Stages, Tiling, Window

OUTSIDE, GROUND, OBJECT, FILLED = np.arange(4, dtype=np.uint8)

EFFECTS, MOVED = ("moved", "rms", "largest", "used", "left_out"), 0.1
"""Of masks or evidence: the share of the terrain that moved by so many metres, the RMS and the largest of those moves,
and counts of points."""

_LABELS = np.array([GROUND, OBJECT, FILLED])
_HEIGHTS = {
    "dtm": "height of the terrain",
    "dsm": "height of the top surface",
    "ndsm": "height above the terrain",
    "gridded": "height of the point that stands for the cell",
    "uncertainty": "bound on 90% of the terrain's errors",
}
VARIABLES: dict[str, dict[str, Any]] = {
    **{name: {"long_name": meaning, "_FillValue": np.nan} for name, meaning in _HEIGHTS.items()},
    "ground": {"long_name": "whether the surface is ground"},
    "rejected": {"long_name": "whether screening rejected the surface"},
    "mask": {"long_name": "label", "_FillValue": OUTSIDE, "flag_values": _LABELS, "flag_meanings": LABEL_MEANINGS},
    "probability": {"long_name": "probability of an object", "_FillValue": np.nan},
}
"""The grids that a result may have, with their attributes."""


@dataclass(frozen=True)
class Products:
    """The finished layers, north up and in metres."""

    result: Result
    bound: Readable
    height: Layer
    outside: Layer
    rejected: Layer
    frame: Frame

    def grids(self, stages: Stages, shape: tuple[int, ...]) -> dict[str, da.Array]:
        """Lazy arrays with the input's shape, orientation and unit of height. They wait for the stages added so far."""
        readers = (
            ("dtm", partial(self._in_input_unit, self.result.terrain), "f4"),
            ("ndsm", self._ndsm, "f4"),
            ("uncertainty", partial(self._in_input_unit, self.bound), "f4"),
            ("rejected", self.rejected.read, "?"),
            ("ground", self.result.ground.read, "?"),
            ("mask", self._mask, "u1"),
            ("probability", self.result.probability.read, "f4"),
        )
        tiling = self.frame.north_up_tiling(Tiling.regular(shape, TILE))
        return {name: self.frame.restore(stages.grid(name, read, tiling, dtype)) for name, read, dtype in readers}

    def doubt(self, stages: Stages, working: WorkingGrid, dsm: xr.DataArray, area: GeoGrid) -> dict[str, xr.Variable]:
        """The lazy variables that tell how much of an area has a wide bound."""
        measure = partial(self._measure_doubt, working, GeoGrid.north_up(dsm, self.frame), area)
        values = stages.small("doubt", measure, (len(STATISTICS),), "f8")
        share, rest = part_of(values, 0, "f4"), part_of(values, slice(1, None), "f8")
        return {
            "doubtful": xr.Variable((), share),
            "unreliable": xr.Variable("statistic", rest, {"statistics": "share in_voids x y"}),
        }

    def _measure_doubt(self, working: WorkingGrid, grid: GeoGrid, area: GeoGrid) -> np.ndarray:
        window = grid.window_over(bounds_in(area.bounds, area.crs, grid.crs)).overlap(grid.whole)
        *shares, row, col = doubt(self.bound, self.height, self.outside, working, window)
        return np.array([*shares, *locate(grid.transform, col, row)])

    def _in_input_unit(self, heights: Readable, window: Window) -> Grid:
        metres = heights.read(window)
        return metres if self.frame.z_scale == 1 else metres / np.float32(self.frame.z_scale)

    def _ndsm(self, window: Window) -> Grid:
        metres = self.height.read(window) - self.result.terrain.read(window)
        return np.divide(metres, np.float32(self.frame.z_scale), out=metres)

    def _mask(self, window: Window) -> Bytes:
        if self.outside.is_all(window, True):
            return np.zeros(window.shape, np.uint8)
        measured = np.where(self.result.ground.read(window), GROUND, OBJECT)
        void = np.where(self.outside.read(window), OUTSIDE, FILLED)
        return np.where(np.isnan(self.height.read(window)), void, measured)


def as_dataset(
    grids: Mapping[str, da.Array], others: Mapping[str, Any], dsm: xr.DataArray, settings: dict[str, Any]
) -> xr.Dataset:
    """Any of the `VARIABLES`, on the grid of `dsm`, each with the settings among its attributes, and `others`."""
    shared = settings | {key: dsm.attrs[key] for key in ("AREA_OR_POINT", "percentile", "offsets") if key in dsm.attrs}
    encoding, variables = {"grid_mapping": dsm.rio.grid_mapping}, {}
    for name, values in grids.items():
        units = {"units": dsm.attrs["units"]} if name in _HEIGHTS else {}
        variables[name] = xr.Variable(dsm.dims, values, shared | units | VARIABLES[name], encoding)
    coords = dsm.drop_vars("disagreement", errors="ignore").coords
    return xr.Dataset({**variables, **others}, coords, settings | {"Conventions": "CF-1.8"})


def as_writable(grid: xr.DataArray) -> Writable:
    """A result's only voids are NaN, so its heights need not be searched for others."""
    writable = Writable.of(grid)
    return replace(writable, values=grid.data) if grid.dtype == np.float32 else writable
