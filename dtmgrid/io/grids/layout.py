"""Results as xarray users expect them: with the input's dimensions."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dtmgrid.graphs import array_of_tasks, is_fusable
from dtmgrid.io.grids.dimensions import Data, grid_dims, grids_in


@dataclass(frozen=True)
class Layout:
    """The names and the order of a grid's dimensions."""

    rows: Hashable = "y"
    cols: Hashable = "x"
    transposed: bool = False

    @classmethod
    def of(cls, given: object) -> Self:
        if isinstance(given, xr.Dataset) and (names := grids_in(given)):
            given = given[names[0]]
        if not isinstance(given, xr.DataArray):
            return cls()
        rows, cols = grid_dims(given)
        return cls(rows, cols, given.dims.index(cols) < given.dims.index(rows))

    def array(self, data: Data) -> Data:
        """From the dimensions (y, x) to these."""
        names = {axis: dim for axis, dim in (("y", self.rows), ("x", self.cols)) if axis != dim}
        data = unfused(data).rename(names) if names else unfused(data)
        return data.transpose(..., self.cols, self.rows) if self.transposed else data


def unfused(data: Any) -> Any:
    """A Dataset or DataArray that `dask.compute` can take.

    That fuses a blockwise array into the one that is made from it, and then misses it if it is wanted too.
    """
    data = data.copy(deep=False)
    own = data.variables if isinstance(data, xr.Dataset) else {None: data.variable, **data.coords.variables}
    for variable in own.values():
        if variable.chunks and is_fusable(array := variable.data):
            name = f"result-{array.name}"
            tasks: dict[Any, Any] = {(name, *at): (np.asarray, (array.name, *at)) for at in np.ndindex(array.numblocks)}
            variable.data = array_of_tasks(name, tasks, array.chunks, array.dtype, [array])
    return data
