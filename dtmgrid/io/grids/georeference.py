"""Where a DataArray's cells lie: its dimensions, affine transform and CRS, read and written exactly."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, TypeVar

import dask
import dask.array as da
import numpy as np
import rioxarray
import rioxarray.exceptions
import xarray as xr
from affine import Affine
from pyproj import CRS
from rasterio.control import GroundControlPoint

from dtmgrid.errors import InputError, warn
from dtmgrid.graphs import array_of_tasks, is_fusable
from dtmgrid.io.crs.units import parse_crs

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

# What a dimension is called, or what CF's `axis`, `standard_name` or `units` call it.
_NAMES = {
    "y": "y lat latitude northing north rlat row rows projection_y_coordinate grid_latitude degrees_north",
    "x": "x lon long longitude easting east rlon col cols column projection_x_coordinate grid_longitude degrees_east",
}
_LONGITUDES = ("lon", "long", "longitude", "degrees_east")

_MISFIT = 0.25
"""In cells. GDAL allows as much when it turns control points into a transform."""
_IRREGULAR = 0.25
"""Coordinates further than this many cells from an even spacing are not a grid's."""
_EXACT = 1e-4
"""Coordinates within this many cells of a stored transform's are the same, but for rounding."""
_MAPPING_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
_SPARE = "grid_mapping_attrs"
_CHUNK = 1024
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")

crs_from_wkt = lru_cache(maxsize=16)(parse_crs)  # thousands of tiles share one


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
    attrs = data.coords.variables[dim].attrs if dim in data.coords else {}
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
        if dask.is_dask_collection(variable) and is_fusable(array := variable.data):
            name = f"result-{array.name}"
            tasks: dict[Any, Any] = {(name, *at): (np.asarray, (array.name, *at)) for at in np.ndindex(array.numblocks)}
            variable.data = array_of_tasks(name, tasks, array.chunks, array.dtype, [array])
    return data


def on_grid(values: object, transform: Affine, crs: Any, **attrs: object) -> xr.DataArray:
    """Wrap a (y, x) or (band, y, x) array."""
    data = xr.DataArray(values, dims=("band", "y", "x")[-np.ndim(values) :], attrs=attrs)  # type: ignore[arg-type]
    data.name = None
    rows, cols = np.arange(data.sizes["y"]), np.arange(data.sizes["x"])
    if is_rotated(transform):
        # As in rioxarray, each cell then has a position of its own, by which a crop or a stride shows.
        x, y = locate(transform, da.from_array(cols + 0.5, _CHUNK)[None], da.from_array(rows + 0.5, _CHUNK)[:, None])
        data = data.assign_coords(yc=(("y", "x"), y), xc=(("y", "x"), x))
    else:
        x, y = locate(transform, 0.5, 0.5)  # rounded as rioxarray rounds, so that its arrays align with ours
        data = data.assign_coords(y=rows * transform.e + y, x=cols * transform.a + x)
    return georeferenced(data, transform, parse_crs(crs))


def georeferenced(data: xr.DataArray, transform: Affine, crs: CRS | None) -> xr.DataArray:
    """A grid with the dimensions y and x, with its place on the map stated as CF and rioxarray expect."""
    mapping = str(grid_mapping_of(data) or "spatial_ref")
    counted_on = _counted_on(data, "y", "x")
    place = _grid_mapping_attrs(crs and crs.to_wkt()) | {"GeoTransform": _as_text(transform)}
    coords = {mapping: xr.Variable((), 0, place, {_SPARE: dict(place)})}
    for dim, attrs in _axis_attrs(crs).items():
        if dim in data.coords:
            coords[dim] = axis = data.coords.variables[dim].copy(deep=False)
            own = {"units": "pixel", "GeoTransform": _as_text(counted_on)} if counted_on else axis.attrs
            axis.attrs = {"axis": dim.upper()} | ({} if counted_on else attrs) | own
            axis.encoding["_FillValue"] = None
    data = data.assign_coords(coords)
    data.attrs = {key: value for key, value in data.attrs.items() if key not in ("grid_mapping", "crs", "transform")}
    data.encoding = data.encoding | {"grid_mapping": mapping}
    return data


@lru_cache(maxsize=16)
def _grid_mapping_attrs(wkt: str | None) -> dict[str, Any]:
    return xr.DataArray(0).rio.write_crs(wkt, "mapping")["mapping"].attrs if wkt else {}


def with_attrs_restored(data: xr.DataArray) -> xr.DataArray:
    """`xr.where` strips coordinates of their attributes, and so a grid of its CRS, but leaves their encoding."""
    stripped = {name: coord for name, coord in data.coords.variables.items() if not (coord.ndim or coord.attrs)}
    spares = {name: ((), 0, coord.encoding[_SPARE]) for name, coord in stripped.items() if _SPARE in coord.encoding}
    if not spares and "spatial_ref" in stripped:
        warn("the array has lost its CRS, as happens in xr.where; give it back with .rio.write_crs()")
    return data.assign_coords(spares) if spares else data


def is_rotated(transform: Affine) -> bool:
    return bool(transform.b or transform.d)


def grid_mapping_of(data: xr.DataArray) -> Hashable | None:
    """The coordinate that holds the CRS. Arithmetic drops the note of which it is."""
    if (named := data.rio.grid_mapping) in data.coords:
        return named
    coords = data.coords.variables
    return next((name for name, one in coords.items() if not one.ndim and _MAPPING_ATTRS & set(one.attrs)), None)


def crs_of(data: xr.DataArray) -> CRS | None:
    if not data.rio.crs and (mapping := grid_mapping_of(data)):
        data = data.copy(deep=False).rio.write_grid_mapping(str(mapping), inplace=True)
    on_axes = (coord.attrs["crs"] for coord in data.coords.values() if "crs" in coord.attrs)  # as odc-geo may have it
    return crs_from_wkt(data.rio.crs.to_wkt()) if data.rio.crs else parse_crs(next(on_axes, None))


def transform_of(data: xr.DataArray) -> Affine:
    """From columns and rows to x and y: the stored transform, to the bit, unless the coordinates have left it."""
    stored, (rows, cols) = _stored_transform(data), grid_dims(data)
    if whole := _counted_on(data, rows, cols):
        (across, left), (down, top) = _axis(data, cols, (1, 0)), _axis(data, rows, (1, 0))
        return subgrid(whole, top, left, down, across)
    if stored and is_rotated(stored) and "xc" in data.coords and "yc" in data.coords:
        return _from_cell_centres(data["xc"].transpose(rows, cols), data["yc"].transpose(rows, cols), stored)
    if rows not in data.coords or cols not in data.coords or (stored and is_rotated(stored)):
        return stored or Affine.identity()
    a, c = _axis(data, cols, (stored.a, stored.c) if stored else None)
    e, f = _axis(data, rows, (stored.e, stored.f) if stored else None)
    if data.coords.variables[cols].attrs.get("units") in _KILOMETRES and _metres_per_unit(crs_of(data)) == 1:
        a, c, e, f = (1000 * value for value in (a, c, e, f))
    return Affine(a, 0, c, 0, e, f)


def locate(transform: Affine, col: np.ndarray | float, row: np.ndarray | float) -> tuple:
    """The (x, y) of positions counted in cells from the grid's corner."""
    a, b, c, d, e, f = transform[:6]
    return a * col + b * row + c, d * col + e * row + f


def subgrid(transform: Affine, row: float, col: float, down: float = 1, across: float = 1) -> Affine:
    """Of the cells that begin at this row and column of a grid, and span this many of its rows and columns."""
    (a, b, _, d, e, _), (x, y) = transform[:6], locate(transform, col, row)
    return Affine(a * across, b * down, x, d * across, e * down, y)


def _axis_attrs(crs: CRS | None) -> dict[str, dict[str, str]]:
    if crs is None:
        return {"x": {}, "y": {}}
    if crs.is_geographic:
        return {
            "x": {"standard_name": "longitude", "units": "degrees_east"},
            "y": {"standard_name": "latitude", "units": "degrees_north"},
        }
    unit = "m" if (metres := _metres_per_unit(crs)) == 1 else f"{metres!r} m"
    return {dim: {"standard_name": f"projection_{dim}_coordinate", "units": unit} for dim in "xy"}


def _metres_per_unit(crs: CRS | None) -> float:
    return crs.axis_info[0].unit_conversion_factor if crs else 1


def _as_text(transform: Affine) -> str:
    return " ".join(str(float(value)) for value in transform.to_gdal())


def _from_text(text: Any) -> Affine:
    return Affine.from_gdal(*map(float, text.split() if isinstance(text, str) else text))


def _mapping_attrs(data: xr.DataArray) -> dict[Any, Any]:
    mapping = grid_mapping_of(data)
    return {} if mapping is None else data.coords.variables[mapping].attrs


def _stored_transform(data: xr.DataArray) -> Affine | None:
    attrs = _mapping_attrs(data)
    stored = _from_text(attrs["GeoTransform"]) if "GeoTransform" in attrs else None
    if "gcps" in attrs and (stored is None or stored.is_identity):
        return fitted_transform(str(data.name or "the array"), data.rio.get_gcps())
    return stored


def _counted_on(data: xr.DataArray, rows: Hashable, cols: Hashable) -> Affine | None:
    """Where coordinates count cells, as odc-geo's do if rotated, the transform of the grid that they count on."""
    if rows not in data.coords or cols not in data.coords:
        return None
    axis = data.coords.variables[cols]
    if "GeoTransform" in axis.attrs:
        return _from_text(axis.attrs["GeoTransform"])
    if "gcps" in _mapping_attrs(data):
        return fitted_transform(str(data.name or "the array"), data.rio.get_gcps())
    if axis.encoding.get("_transform") is not None:
        return Affine(*axis.encoding["_transform"][:6])
    return _stored_transform(data) if axis.attrs.get("units") == "pixel" else None


def _axis(data: xr.DataArray, dim: Hashable, stored: tuple[float, float] | None) -> tuple[float, float]:
    """The step and the outer edge of evenly spaced cell centres."""
    coordinate = data.coords.variables[dim]
    if coordinate.dtype.kind not in "iuf":
        raise InputError(f"the {dim} coordinates are {coordinate.dtype}; give the positions of the cells")
    centres = np.asarray(coordinate, np.float64)
    index = np.arange(len(centres)) + 0.5
    step = stored[0] if stored else float(coordinate.attrs.get("resolution", 1))
    if len(centres) > 1:
        step = float(centres[-1] - centres[0]) / (len(centres) - 1)
    rounding = float(np.spacing(np.float32(abs(centres).max()))) if coordinate.dtype == np.float32 else 0
    if stored and stored[0] and math.isfinite(step):
        # A crop, a stride or a flip of the stored grid keeps its centres.
        stride, first = round(step / stored[0]), round((centres[0] - stored[1]) / stored[0] - 0.5)
        exact = stored[0] * stride, stored[1] + stored[0] * (first + (1 - stride) / 2)
        if stride and abs(exact[1] + exact[0] * index - centres).max() <= max(_EXACT * abs(stored[0]), rounding):
            return exact
        if math.isclose(abs(step), abs(stored[0]), rel_tol=1e-6):
            step = math.copysign(stored[0], step)
    edge = float(centres[0]) - step / 2
    if not np.abs(edge + step * index - centres).max() < _IRREGULAR * abs(step):
        cause = "too coarse as float32" if rounding > _IRREGULAR * abs(step) else "not evenly spaced"
        raise InputError(f"the {dim} coordinates are {cause}; give those of a regular grid, or resample")
    return step, edge


def _from_cell_centres(x: xr.DataArray, y: xr.DataArray, stored: Affine) -> Affine:
    """rioxarray gives a rotated grid the coordinates xc and yc, which show how it has been cropped."""
    col, row = locate(~stored, *(axis[:2, :2].compute(scheduler="synchronous").to_numpy() for axis in (x, y)))
    across, down = round(col[0, -1] - col[0, 0]) or 1, round(row[-1, 0] - row[0, 0]) or 1
    left, top = round(col[0, 0] - across / 2, 4), round(row[0, 0] - down / 2, 4)
    return subgrid(stored, float(top), float(left), down, across)


def fitted_transform(name: str, points: Sequence[GroundControlPoint]) -> Affine:
    """The regular grid that the points lie on. A raster that they bend is refused."""
    cells = np.array([(point.col, point.row, 1) for point in points], float)
    places = np.array([(point.x, point.y) for point in points], float)
    if np.isfinite(places).all() and np.isfinite(cells).all() and np.linalg.matrix_rank(cells) == 3:
        fit = np.linalg.lstsq(cells, places - places[0])[0]
        fit[abs(fit) < 1e-9 * abs(fit[:2]).max()] = 0  # rounding must not make it a rotated grid
        if np.linalg.det(fit[:2]) and abs((cells @ fit - places + places[0]) @ np.linalg.inv(fit[:2])).max() <= _MISFIT:
            warn(f"{name} is placed by control points: outputs get the regular grid that they lie on instead")
            (a, d), (b, e) = ([float(f"{step:.12g}") for step in steps] for steps in fit[:2])
            c, f = (fit[2] + places[0]).tolist()
            return Affine(a, b, c, d, e, f)
    raise InputError(f"the control points of {name} lie on no regular grid; warp it to one first, e.g. with gdalwarp")
