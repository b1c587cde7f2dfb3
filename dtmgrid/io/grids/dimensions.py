"""Which dimensions of an xarray object are its grid's, and results that get their names and order back."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import rioxarray.exceptions
import xarray as xr

from dtmgrid.errors import InputError
from dtmgrid.graphs import array_of_tasks, is_fusable

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

# What a dimension is called, or what CF's `axis`, `standard_name` or `units` call it.
_NAMES = {
    "y": "y lat latitude northing north rlat row rows projection_y_coordinate grid_latitude degrees_north",
    "x": "x lon long longitude easting east rlon col cols column projection_x_coordinate grid_longitude degrees_east",
}
_LONGITUDES = ("lon", "long", "longitude", "degrees_east")


def named_dims(data: xr.DataArray | xr.Dataset) -> tuple[Hashable, Hashable] | None:
    """Those of the rows and of the columns, if their names or attributes tell."""
    with suppress(rioxarray.exceptions.MissingSpatialDimensionError):
        if {data.rio.y_dim, data.rio.x_dim} <= set(data.dims):
            return data.rio.y_dim, data.rio.x_dim
    rows, cols = ([dim for dim in data.dims if _words(data, dim) & set(_NAMES[axis].split())] for axis in "yx")
    return (rows[0], cols[0]) if len(rows) == len(cols) == 1 and rows != cols else None


def grid_dims(data: xr.DataArray) -> tuple[Hashable, Hashable]:
    """Those of the rows and of the columns: the last two, if nothing else tells."""
    if named := named_dims(data):
        return named
    if data.ndim < 2:
        raise InputError(f"{data.name or 'the array'} has the dimensions {data.dims}; give a grid of rows and columns")
    return data.dims[-2], data.dims[-1]


def is_in_degrees(data: xr.DataArray) -> bool:
    """Whether the columns are called longitudes, and could be."""
    rows, cols = grid_dims(data)
    if not (_words(data, cols) & set(_LONGITUDES) and rows in data.coords and cols in data.coords):
        return False
    return bool(abs(data[cols]).max() <= 360 and abs(data[rows]).max() <= 90)


def in_yx(data: Data) -> Data:
    """With the grid's dimensions last, and named y and x."""
    rows, cols = grid_dims(data if isinstance(data, xr.DataArray) else data[grids_in(data)[0]])
    names = {dim: axis for dim, axis in ((rows, "y"), (cols, "x")) if dim != axis}
    if names:
        data = data.drop_vars([axis for axis in names.values() if axis not in names], errors="ignore").rename(names)
    return data.transpose(..., "y", "x")


def grids_in(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that are grids. The bounds of CF's coordinates have two dimensions too."""
    dims = set(named_dims(dataset) or ())
    return [name for name, variable in dataset.data_vars.items() if variable.ndim >= 2 and dims <= set(variable.dims)]


def _words(data: xr.DataArray | xr.Dataset, dim: Hashable) -> set[str]:
    attrs = data[dim].attrs if dim in data.coords else {}
    return {str(word).lower() for word in (dim, *map(attrs.get, ("axis", "standard_name", "units")))}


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
