"""Results as xarray users expect them: with the input's dimensions, and fit for rioxarray's methods."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from rioxarray.raster_array import RasterArray

from dtmgrid.graphs import (
    array_of_tasks,
    is_fusable,
)
from dtmgrid.io.grids.dimensions import grid_dims, grids_in

_NO_LABEL = 255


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

    def dataset(self, result: xr.Dataset) -> xr.Dataset:
        """From the dimensions (y, x) to these. Under other names, y and x stay as coordinates."""
        laid = self._restored(result)
        wrapped = ResultDataset(laid.data_vars.variables, laid.coords, laid.attrs)
        wrapped.encoding = result.encoding
        return wrapped

    def array(self, result: xr.DataArray) -> xr.DataArray:
        """Like `dataset`."""
        return _reprojectable(self._restored(result))

    def _restored(self, data: Any) -> Any:
        data = unfused(data)
        names = {axis: dim for axis, dim in (("y", self.rows), ("x", self.cols)) if axis != dim}
        if names:
            aliases = {axis: (dim, data[axis].to_numpy()) for axis, dim in names.items()}
            data = data.rename(names).assign_coords(aliases)
        return data.transpose(..., self.cols, self.rows) if self.transposed else data


class ResultDataset(xr.Dataset):
    """A Dataset, all of whose grids rioxarray can reproject."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return _reprojectable(super().__getitem__(key))


class ResultArray(xr.DataArray):
    """A DataArray that rioxarray could not reproject: of booleans, or with y and x beside its dimensions."""

    __slots__ = ("_accessor",)

    @property
    def rio(self) -> RasterArray:
        if not hasattr(self, "_accessor"):
            self._accessor: RasterArray = _Accessor(self)
        return self._accessor


class _Accessor(RasterArray):
    def reproject(self, *args: Any, **kwargs: Any) -> xr.DataArray:
        if self._obj.dtype == bool:
            kwargs["nodata"] = _NO_LABEL
        return self._plainly(lambda plain: plain.rio.reproject(*args, **kwargs), _aliases(self._obj))

    def clip(self, *args: Any, **kwargs: Any) -> xr.DataArray:
        return self._plainly(lambda plain: plain.rio.clip(*args, **kwargs), [])

    def _plainly(self, method: Callable[[xr.DataArray], xr.DataArray], without: list[str]) -> xr.DataArray:
        plain = _as(xr.DataArray, self._obj.drop_vars(without))
        if plain.dtype != bool:
            return _reprojectable(method(plain))
        done = method(plain.copy(data=plain.data.astype(np.uint8)).assign_attrs(_FillValue=_NO_LABEL))
        done.attrs.pop("_FillValue", None)
        return _reprojectable(done.copy(data=done.data == 1))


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


def _aliases(data: xr.DataArray) -> list[str]:
    return [axis for axis in "yx" if axis in data.coords and axis not in data.dims]


def _reprojectable(data: Any) -> Any:
    is_awkward = isinstance(data, xr.DataArray) and data.ndim >= 2 and (data.dtype == bool or _aliases(data))
    return _as(ResultArray, data) if is_awkward else data


def _as(kind: type[xr.DataArray], data: xr.DataArray) -> xr.DataArray:
    """The same array, whose variable stays the one that its Dataset holds."""
    return kind(data.variable, dict(data.coords.variables), name=data.name, indexes=dict(data.xindexes), fastpath=True)
