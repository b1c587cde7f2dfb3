"""Surface models from files and from DataArrays, as lazy float32 heights with NaN for voids."""

import itertools
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io import units
from dtmgrid.io.outputs import PathLike
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.georeference import bounds_of, crs_of, on_grid, transform_of
from dtmgrid.io.rasters.voids import Decoder, zero_looks_void
from dtmgrid.io.rasters.windows import CHUNK_SIZE, Bands, spread
from dtmgrid.kernels.compiled import Grid

_HIGHEST = 40_000
"""No place on Earth is this far from sea level, in metres or in feet."""
_SMALL_UNITS = {"dm": 0.1, "cm": 0.01, "mm": 0.001}
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "nodata", "nodatavals", "_Unsigned")


def open_dsm(
    path: PathLike,
    *,
    crs: Any = None,
    nodata: float | None = None,
    z_unit: str | None = None,
    chunk_size: int | None = None,
) -> xr.DataArray:
    """Open a GeoTIFF, or any raster that GDAL reads, as a lazy surface model.

    Args:
        path: The file. Its first band holds the heights.
        crs: Replaces the file's CRS, without reprojecting: "EPSG:32631", WKT or a CRS object.
        nodata: A stored value that marks voids, besides any that the file declares.
        z_unit: The unit of heights, "m", "ft" or "us-ft", where the file is silent or wrong.
        chunk_size: Cells along the side of a dask chunk.

    Returns:
        Float32 heights on the file's own (y, x) grid, NaN in voids, in the unit named by `attrs["units"]`.
    """
    chunks, given = checked_chunk_size(chunk_size), units.parse_crs(crs)
    with open_raster(path) as file:
        _refuse_picture(file)
        name, transform, bands = Path(file.name).name, file.transform, Bands.of(file, limit=1)
        crs = given or _crs_in(file)
        stated = units.vertical_unit(given) or _stated_unit(file.units[0])
        packing = _packing(name, file.scales[0], file.offsets[0], file.units[0])
        decoder = Decoder.of(name, np.dtype(file.dtypes[0]), *packing, file.nodata, nodata)
        registration = file.tags().get("AREA_OR_POINT", "Area")
    sample = _sample(bands)
    decoder = decoder.informed_by(sample)
    _check_heights(bands, decoder, sample, zero_is_settled=nodata is not None)
    if crs is None:
        _assume_metres(name, transform, bands.shape)
    unit = units.height_unit(crs, stated if z_unit is None else z_unit)
    lazy = bands.lazy(decoder, chunks)[0]
    dsm = on_grid(lazy, transform, crs, units=unit, AREA_OR_POINT=registration, _FillValue=np.nan).rename("dsm")
    dsm.encoding["source"] = bands.path
    return dsm


def as_dsm(dsm: xr.DataArray | PathLike) -> xr.DataArray:
    """What `open_dsm` gives, from a path or from any DataArray of heights. Nothing is computed."""
    if not isinstance(dsm, xr.DataArray):
        if not isinstance(dsm, str | os.PathLike):
            raise ParameterError(f"a DSM is a path or an xarray.DataArray, not {type(dsm).__name__}")
        return open_dsm(dsm)
    masked_file = _masked_file_of(dsm)
    plane = _as_plane(dsm[:1] if masked_file and masked_file.alpha and dsm.ndim == 3 else dsm)
    attrs, crs, transform = plane.attrs, crs_of(plane), transform_of(plane)
    name = Path(dsm.encoding.get("source", "the DSM")).name
    settled = attrs.get("units") in units.METRES_PER_UNIT and plane.dtype == np.float32 and plane.chunks
    if crs is None and not settled:
        _assume_metres(name, transform, plane.shape)
    stored = (plane if plane.chunks else plane.chunk(CHUNK_SIZE)).data
    heights = stored.map_blocks(_decoder_of(plane, name), meta=np.empty((0, 0), np.float32))
    if masked_file:
        heights = heights + masked_file.lazy(_nan_where_masked, CHUNK_SIZE)[0].rechunk(heights.chunks)
    cleaned = plane.copy(data=heights, deep=False)
    cleaned.attrs = {key: value for key, value in attrs.items() if key not in _PACKING}
    cleaned.attrs.update(units=units.height_unit(crs, _stated_unit(attrs.get("units"))), _FillValue=np.nan)
    cleaned.encoding = {key: plane.encoding[key] for key in ("source", "grid_mapping") if key in plane.encoding}
    return cleaned.rio.write_transform(transform)


def checked_chunk_size(chunk_size: int | None) -> int:
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ParameterError(f"the chunk size must be a positive number of cells, not {chunk_size!r}")
    return chunk_size or CHUNK_SIZE


def _crs_in(file: DatasetReader) -> CRS | None:
    try:
        return units.parse_crs(file.crs or None)
    except ParameterError as error:
        raise InputError(f"{file.name}: {error}") from None


def _packing(name: str, scale: float, offset: float, unit: object) -> tuple[float, float]:
    """The scale and offset that turn stored values into heights in one of our units."""
    if scale == 0 or not math.isfinite(scale + offset):
        raise InputError(f"{name} has a scale of {scale:g} and an offset of {offset:g}; repair its metadata")
    if metres := _SMALL_UNITS.get(str(unit).lower()):
        _warn(f"{name} has heights in {unit}: converting them to metres")
        return scale * metres, offset * metres
    return scale, offset


def _stated_unit(unit: object) -> str | None:
    return "m" if str(unit).lower() in _SMALL_UNITS else units.unit_named(unit)


def _refuse_picture(file: DatasetReader) -> None:
    count, dtype = len(Bands.of(file).indexes), np.dtype(file.dtypes[0])
    in_colour = file.colorinterp[0] in (ColorInterp.red, ColorInterp.palette) or (count >= 3 and dtype.kind == "u")
    in_grey = dtype == np.uint8 and file.scales[0] == 1
    if in_colour or (in_grey and (file.transform.is_identity or file.driver in ("PNG", "JPEG"))):
        raise InputError(f"{file.name} is a picture, not heights; give a DSM (an orthoimage goes with --image)")
    if in_grey:
        _warn(f"{Path(file.name).name} has 8-bit values, as a picture or hillshade has: treating them as heights")
    if count > 1:
        _warn(f"{Path(file.name).name} has {count} bands: taking heights from the first")


def _sample(bands: Bands) -> np.ma.MaskedArray:
    """All of a small raster, or windows spread over a large one. They reach its end, where truncation shows."""
    windows = itertools.product(spread(bands.shape[1]), spread(bands.shape[2]))
    return np.ma.concatenate([values.ravel() for values in bands.scan(windows)])


def _check_heights(bands: Bands, decoder: Decoder, sample: np.ma.MaskedArray, zero_is_settled: bool) -> None:
    name, values = decoder.name, decoder(sample)
    measured = ~np.isnan(values)
    if not measured.any():
        if not _holds_data(bands, decoder):
            raise InputError(f"{name} holds no heights: every cell is nodata; check the file and its nodata value")
        return
    if abs(typical := np.median(values[measured])) > _HIGHEST:
        raise InputError(f"{name} holds values around {typical:g}, which are not heights; check its scale and nodata")
    if not zero_is_settled and zero_looks_void(sample.data[measured], bool(decoder.declared)):
        share = np.mean(sample.data[measured] == 0)
        _warn(f"{name} is exactly 0 in about {share:.1%} of its cells: if those are voids, give --nodata 0")


def _holds_data(bands: Bands, decoder: Decoder) -> bool:
    _, rows, cols = bands.shape
    step = max(1, 4 * CHUNK_SIZE**2 // cols)
    slabs = bands.scan((slice(top, min(top + step, rows)), slice(0, cols)) for top in range(0, rows, step))
    return any(not np.isnan(decoder(slab)).all() for slab in slabs)


def _assume_metres(name: str, transform: Affine, shape: tuple[int, ...]) -> None:
    if transform.is_identity:
        _warn(f"{name} has no CRS and no cell size: assuming cells of 1 metre; if not, georeference it first")
    else:
        units.assume_metres(name, bounds_of(transform, shape), math.sqrt(abs(transform.determinant)))


def _as_plane(dsm: xr.DataArray) -> xr.DataArray:
    """Two dimensions, named y and x, in that order."""
    names = {"lon": "x", "longitude": "x", "easting": "x", "lat": "y", "latitude": "y", "northing": "y"}
    plane = dsm.rename({dim: names[str(dim).lower()] for dim in dsm.dims if str(dim).lower() in names})
    if not {"y", "x"} <= set(plane.dims):
        raise InputError(f"the DSM has dimensions {dsm.dims}; name those of its grid y and x")
    if plane.size == 0 or plane.dtype.kind not in "iuf":
        raise InputError(f"the DSM holds no heights: it is {plane.dtype} of shape {plane.shape}")
    others = [dim for dim in plane.dims if dim not in ("y", "x")]
    if (count := math.prod(plane.sizes[dim] for dim in others)) > 1:
        raise InputError(f"the DSM has {count} bands, as a picture has; select the heights, e.g. with .sel(band=1)")
    return plane.squeeze(others, drop=True).transpose("y", "x")


def _decoder_of(plane: xr.DataArray, name: str) -> Decoder:
    attrs, encoding = plane.attrs, plane.encoding
    packing = _packing(name, float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0)), attrs.get("units"))
    nodata = [attrs.get(key) for key in ("_FillValue", "missing_value", "nodata")]
    if (encoding.get("scale_factor", 1), encoding.get("add_offset", 0)) == (1, 0):
        nodata.append(encoding.get("_FillValue"))  # `masked=True` leaves it in a file that has a mask band too
    return Decoder.of(name, plane.dtype, *packing, *nodata)


def _masked_file_of(dsm: xr.DataArray) -> Bands | None:
    """The file that rioxarray read this array from, if it has a mask or alpha band, which rioxarray ignores."""
    if "rasterio_dtype" not in dsm.encoding or not Path(dsm.encoding.get("source", "")).is_file():
        return None
    with open_raster(dsm.encoding["source"]) as file:
        bands, same_grid = Bands.of(file), (file.shape, file.transform) == (dsm.shape[-2:], transform_of(dsm))
    return bands if same_grid and len(bands.indexes) == 1 and (bands.alpha or bands.has_mask) else None


def _nan_where_masked(stored: np.ma.MaskedArray) -> Grid:
    return np.where(np.ma.getmaskarray(stored), np.float32(np.nan), np.float32(0))


def _warn(message: str) -> None:
    warnings.warn(message, DtmgridWarning, stacklevel=4)
