"""Surface models from files and from DataArrays, as lazy float32 heights with NaN for voids."""

import math
import os
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from pyproj import CRS

from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.crs import units
from dtmgrid.io.crs.vertical import with_height_unit
from dtmgrid.io.grids.georeference import georeferenced, is_in_degrees, named_dims, on_grid
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.area import GridRequest
from dtmgrid.io.rasters.arrays import StoredArray, one_array
from dtmgrid.io.rasters.heights import HeightFile, feet_or_metres, in_our_units, joining_strips, sample_windows, sampled
from dtmgrid.io.rasters.listing import RasterSource, list_rasters
from dtmgrid.io.rasters.mosaic import Mosaic
from dtmgrid.io.rasters.voids import HALO, STORAGE_ATTRS, HeightDecoder
from dtmgrid.io.rasters.windows import CHUNK_SIZE
from dtmgrid.kernels.jit.compiled import Grid

_KEPT_ENCODING = ("source", "grid_mapping", "tiles", "cloud")
_META = np.empty((0, 0), np.float32)
_STRIPS_UP_TO = 8192  # Cells a side. Dask holds every chunk that a sample touches until it has them all.


def open_dsm(
    path: RasterSource,
    *,
    crs: Any = None,
    nodata: float | None = None,
    z_unit: str | None = None,
    chunk_size: int | None = None,
    align: bool = False,
) -> xr.DataArray:
    """Open a GeoTIFF, any raster that GDAL reads, or tiles of them, as a lazy surface model.

    Args:
        path: A file, a list of tiles, or a folder of them. The first band holds the heights.
        crs: Replaces the file's CRS, without reprojecting: "EPSG:32631", WKT or a CRS object.
        nodata: A stored value that marks voids, besides any that the file declares or that are found.
            NaN keeps a level surface, such as a sea under cliffs, from being taken for a void.
        z_unit: The unit of heights, "m", "ft" or "us-ft", where the file is silent or wrong.
        chunk_size: Cells along the side of a dask chunk.
        align: Whether to bring overlapping files to one level. `attrs["offsets"]` tells what was added to each.

    Returns:
        Float32 heights on the file's own (y, x) grid, NaN in voids, in the unit named by `attrs["units"]`.
        Files that overlap are fused, and the coordinate `disagreement` is the standard deviation of their heights.

    Examples:
        >>> import dtmgrid
        >>> dsm = dtmgrid.open_dsm("sample_data/dsm.tif")
        >>> dsm.dims, dsm.attrs["units"]
        (('y', 'x'), 'm')
    """
    return open_for(GridRequest(), path, crs=crs, nodata=nodata, z_unit=z_unit, chunk_size=chunk_size, align=align)


def open_for(
    request: GridRequest,
    path: RasterSource,
    *,
    crs: Any = None,
    nodata: float | None = None,
    z_unit: str | None = None,
    chunk_size: int | None = None,
    align: bool = False,
) -> xr.DataArray:
    """Like `open_dsm`, but the values are checked only in the area that is asked for."""
    chunks, given = checked_chunk_size(chunk_size), units.parse_crs(crs)
    z_unit = None if z_unit is None else units.height_unit(None, z_unit)
    files = [HeightFile.open(name, given, nodata, z_unit) for name in list_rasters(path)]
    name = files[0].name if len(files) == 1 else f"the mosaic of {files[0].name} and {len(files) - 1:,} more"
    mosaic = Mosaic.of(files)
    grid = mosaic.grid
    if grid.crs is None:
        _assume_metres(name, grid)
    feet = None if mosaic.unit else units.implied_feet(grid.crs)
    unit = units.height_unit(grid.crs, mosaic.unit or feet)
    area = None if feet else request.area_in(grid.crs)  # Every area of an input must get the same unit.
    finds_codes = nodata is None or not math.isnan(nodata)
    files, sample = sampled(files, name, area, units.METRES_PER_UNIT[unit], finds_codes=finds_codes)
    mosaic, unit = mosaic.with_files(files), feet_or_metres(feet, sample, min(grid.cell)) if feet else unit
    attrs = {"units": unit, "AREA_OR_POINT": files[0].registration, "_FillValue": np.nan}
    crs = _agreeing(grid.crs, unit, None if z_unit else name)
    if align and (mosaic := mosaic.aligned()).is_aligned:
        attrs["offsets"] = ", ".join(f"{tile.file.name} {0.0 - round(tile.offset, 2):+.2f}" for tile in mosaic.tiles)
    heights, disagreement = mosaic.lazy(chunks, units.METRES_PER_UNIT[unit])
    dsm = on_grid(heights, grid.transform, crs, **attrs).rename("dsm")
    if disagreement is not None:
        dsm = dsm.assign_coords(disagreement=(dsm.dims, disagreement))
    dsm.encoding["source"] = files[0].bands.path
    if len(files) > 1:
        dsm.encoding["tiles"] = tuple(file.bands.path for file in files)
    return dsm


def as_dsm(dsm: xr.DataArray | xr.Dataset | RasterSource) -> xr.DataArray:
    """What `open_dsm` gives, from paths or from any DataArray of heights.

    Nothing is computed, unless a sample must tell whether heights are in feet.
    """
    if not isinstance(dsm, xr.DataArray | xr.Dataset):
        if not isinstance(dsm, str | os.PathLike | list | tuple):
            raise ParameterError(f"a DSM is a path or an xarray.DataArray, not {type(dsm).__name__}")
        return open_dsm(dsm)
    dsm = one_array(dsm, "the DSM")
    stored = _stored_heights(dsm)
    plane, grid, stated = stored.data, stored.grid, dsm.attrs.get("units")
    is_ours = stated in list(units.METRES_PER_UNIT) and dsm.dtype == np.float32 and dsm.chunks
    if grid.crs is None and not is_ours:
        _assume_metres(stored.decoder.name, grid)
    decoder, unit = in_our_units(stored.decoder, stated[0] if isinstance(stated, list | tuple) else stated, grid.crs)
    if not unit and (feet := units.implied_feet(grid.crs)):
        decoded = _with_voids_found(stored, decoder, units.METRES_PER_UNIT[feet])
        unit = feet_or_metres(
            feet, list(dask.compute(*(decoded[at] for at in sample_windows(grid.whole)))), min(grid.cell)
        )
    unit = units.height_unit(grid.crs, unit)
    crs = _agreeing(grid.crs, unit, decoder.name)
    if (is_ours and "rasterio_dtype" not in dsm.encoding) or "measured" in dsm.coords:
        heights = stored.decoded(decoder)
    else:
        heights = _with_voids_found(stored, decoder, units.METRES_PER_UNIT[unit])
    cleaned = georeferenced(plane.copy(data=heights, deep=False), grid.transform, crs)
    cleaned.attrs = {key: value for key, value in cleaned.attrs.items() if key not in STORAGE_ATTRS}
    cleaned.attrs.update(units=unit, _FillValue=np.nan)
    cleaned.encoding = {key: value for key, value in cleaned.encoding.items() if key in _KEPT_ENCODING}
    return cleaned


def _with_voids_found(stored: StoredArray, decoder: HeightDecoder, metres_per_unit: float) -> da.Array:
    """The sample is read by a task, so that nothing is computed now."""
    values, whole, scales = stored.data.data, stored.grid.whole, (metres_per_unit, max(stored.grid.cell))
    if values.npartitions == 1 and len(sample_windows(whole)) == 1 and stored.masked is None:
        decode = partial(_decoded_alone, decoder, scales)
        return values.map_blocks(decode, name=f"heights-{tokenize(values.name, repr(decoder), scales)}", meta=_META)
    windows = sample_windows(whole) + (joining_strips(whole) if max(whole.shape) <= _STRIPS_UP_TO else [])
    informed = dask.delayed(decoder.informed_by, pure=True)([values[window] for window in windows], *scales)
    depth = tuple(min(HALO, side) * (len(chunks) > 1) for side, chunks in zip(values.shape, values.chunks, strict=True))
    around = da.overlap.overlap(values, depth, "none")
    decoded = da.map_blocks(_decoded, around, informed, meta=_META)
    heights = da.overlap.trim_overlap(decoded, depth, "none").rechunk(values.chunks)
    return heights if stored.masked is None else heights + stored.masked


def _decoded_alone(decoder: HeightDecoder, scales: tuple[float, float], stored: np.ndarray) -> Grid:
    return _decoded(stored, decoder.informed_by([stored], *scales))


def _decoded(stored: np.ndarray, decoder: HeightDecoder) -> Grid:
    return decoder.trimmed(decoder(stored))


def checked_chunk_size(chunk_size: int | None) -> int:
    if chunk_size is not None and not (isinstance(chunk_size, int | np.integer) and chunk_size > 0):
        raise ParameterError(f"the chunk size must be a positive number of cells, not {chunk_size!r}")
    return chunk_size or CHUNK_SIZE


def _agreeing(crs: CRS | None, unit: str, name: str | None) -> CRS | None:
    """The CRS of heights in this unit, which a band or the user has stated against it. Only a band is warned of."""
    if crs is None or len(crs.axis_info) < 3:
        return crs
    if math.isclose(crs.axis_info[2].unit_conversion_factor, units.METRES_PER_UNIT[unit], rel_tol=1e-4):
        return crs
    if name:
        warn(f"{name} has heights in {units.UNIT_NAMES[unit]}, though its CRS says not; if it is right, give --z-unit")
    return with_height_unit(crs, unit)


def _stored_heights(dsm: xr.DataArray) -> StoredArray:
    if not named_dims(dsm):
        raise InputError(f"the DSM has dimensions {dsm.dims}; name those of its grid y and x")
    if dsm.size == 0 or dsm.dtype.kind not in "iuf":
        raise InputError(f"the DSM holds no heights: it is {dsm.dtype} of shape {dsm.shape}")
    stored = StoredArray.of(dsm, "the DSM")
    if stored.data.ndim > 2:
        dim, count = stored.data.dims[0], len(stored.data)
        raise InputError(f"the DSM has {count} bands, as a picture has; select the heights, e.g. with .isel({dim}=0)")
    if stored.grid.crs is None and is_in_degrees(dsm):
        raise InputError("the DSM is in degrees but has no CRS; give it one, e.g. with .rio.write_crs(4326)")
    return stored


def _assume_metres(name: str, grid: GeoGrid) -> None:
    if grid.transform.is_identity:
        warn(f"{name} has no CRS and no cell size: assuming cells of 1 metre; if not, georeference it first")
    else:
        units.assume_metres(name, grid.bounds, math.sqrt(abs(grid.transform.determinant)))
