"""Where a DataArray's cells lie: its affine transform and CRS, read and written exactly."""

import math

import numpy as np
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from affine import Affine
from pyproj import CRS

from dtmgrid.errors import InputError
from dtmgrid.io.units import parse_crs

_IRREGULAR = 0.25
"""Coordinates further than this many cells from an even spacing are not a grid's."""


def on_grid(values: object, transform: Affine, crs: CRS | None, **attrs: object) -> xr.DataArray:
    """Wrap a (y, x) or (band, y, x) array. A rotated grid has no x and y coordinates, only its transform."""
    data = xr.DataArray(values, dims=("band", "y", "x")[-np.ndim(values) :], attrs=attrs)  # type: ignore[arg-type]
    if not is_rotated(transform):
        data = data.assign_coords(
            y=transform.f + transform.e * (np.arange(data.sizes["y"]) + 0.5),
            x=transform.c + transform.a * (np.arange(data.sizes["x"]) + 0.5),
        )
    data.name = None
    if crs is not None:
        data.rio.write_crs(crs, inplace=True)
    return data.rio.write_transform(transform, inplace=True)


def is_rotated(transform: Affine) -> bool:
    return bool(transform.b or transform.d)


def crs_of(data: xr.DataArray) -> CRS | None:
    return parse_crs(data.rio.crs or None)


def transform_of(data: xr.DataArray) -> Affine:
    """The transform of the last two dimensions: the stored one, to the bit, unless the coordinates have left it."""
    stored = _stored_transform(data)
    rows, cols = data.dims[-2:]
    if stored is not None and is_rotated(stored):
        return _from_cell_centres(data, stored)
    if rows not in data.coords or cols not in data.coords:
        return stored or Affine.identity()
    a, c = _axis(data[cols], (stored.a, stored.c) if stored else None)
    e, f = _axis(data[rows], (stored.e, stored.f) if stored else None)
    return Affine(a, 0, c, 0, e, f)


def locate(transform: Affine, col: np.ndarray | float, row: np.ndarray | float) -> tuple:
    """The (x, y) of positions counted in cells from the grid's corner."""
    a, b, c, d, e, f = transform[:6]
    return a * col + b * row + c, d * col + e * row + f


def bounds_of(transform: Affine, shape: tuple[int, ...]) -> tuple[float, float, float, float]:
    """West, south, east and north."""
    rows, cols = shape[-2:]
    x, y = locate(transform, np.array([0, cols, 0, cols]), np.array([0, 0, rows, rows]))
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _stored_transform(data: xr.DataArray) -> Affine | None:
    mapping = data.coords.get(data.rio.grid_mapping)
    text = None if mapping is None else mapping.attrs.get("GeoTransform")
    return Affine.from_gdal(*map(float, text.split())) if text else None


def _axis(coordinate: xr.DataArray, stored: tuple[float, float] | None) -> tuple[float, float]:
    """The step and the outer edge of evenly spaced cell centres."""
    centres = coordinate.to_numpy().astype(np.float64)
    index = np.arange(len(centres)) + 0.5
    if stored and np.allclose(stored[1] + stored[0] * index, centres, rtol=0, atol=1e-4 * abs(stored[0])):
        return stored
    step = stored[0] if stored else 1.0
    if len(centres) > 1:
        step = float(centres[-1] - centres[0]) / (len(centres) - 1)
    if stored and math.isclose(abs(step), abs(stored[0]), rel_tol=1e-6):
        step = math.copysign(stored[0], step)
    edge = float(centres[0]) - step / 2
    if not np.abs(edge + step * index - centres).max() < _IRREGULAR * abs(step):
        raise InputError(f"the {coordinate.name} coordinates are not evenly spaced; resample to a regular grid first")
    return step, edge


def _from_cell_centres(data: xr.DataArray, stored: Affine) -> Affine:
    """rioxarray gives a rotated grid the coordinates xc and yc, which show whether it has been cropped."""
    if "xc" not in data.coords or "yc" not in data.coords:
        return stored
    x, y = locate(stored, 0.5, 0.5)
    east, north = float(data["xc"][0, 0]) - x, float(data["yc"][0, 0]) - y
    if math.hypot(east, north) < 1e-4 * math.hypot(stored.a, stored.d):
        return stored
    return Affine(stored.a, stored.b, stored.c + east, stored.d, stored.e, stored.f + north)
