"""Streaming DataArrays into GeoTIFFs: plain, cloud-optimised, or as tiles with an index."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import dask.array as da
import numpy as np
import rasterio
import xarray as xr

from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.files.outputs import check_outputs, staged
from dtmgrid.io.rasters.gdal import GDAL_CACHE_BYTES
from dtmgrid.io.rasters.geotiff.creation import Options, check_options, options_for
from dtmgrid.io.rasters.geotiff.single import FileWriter, file_writer
from dtmgrid.io.rasters.geotiff.tiled import TileWriter, tile_writer
from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.io.streaming import stream
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import writable_path
from dtmgrid.storage.names import PathLike


def write(
    data: xr.DataArray, path: PathLike, *, overwrite: bool = False, cog: bool = False, options: Options | None = None
) -> None:
    """Compute a grid, chunk by chunk, into a tiled and compressed GeoTIFF that appears whole or not at all.

    Args:
        data: A grid. Floats are written as float32 with NaN for nodata, booleans as bytes, attributes as tags.
        path: The file to write, on disk or in a store. A `.vrt` is the index of tiles that the workers write.
        overwrite: Whether an existing file may be replaced.
        cog: Whether to write a Cloud Optimized GeoTIFF, with overviews.
        options: GDAL creation options, such as `{"COMPRESS": "ZSTD"}`.

    Examples:
        >>> import tempfile, dtmgrid
        >>> dsm = dtmgrid.open_dsm("sample_data/dsm.tif")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dtmgrid.write(dsm > dsm.mean(), f"{folder}/high.tif", cog=True)
    """
    if isinstance(path, xr.DataArray | xr.Dataset):
        raise ParameterError("write takes the grid first, and then the path")
    write_all({writable_path(path): data}, overwrite=overwrite, cog=cog, options=options)


def write_all(
    rasters: Mapping[AnyPath, xr.DataArray | Writable],
    *,
    overwrite: bool = False,
    cog: bool = False,
    options: Options | None = None,
    also: Sequence[xr.DataArray] = (),
    needs_data: bool = False,
) -> list[xr.DataArray]:
    """Like `write`, for several files from one computation, which can `also` return small arrays.

    With `needs_data`, nothing is written if the first would be nodata throughout.
    """
    grids = {path: data if isinstance(data, Writable) else Writable.of(data) for path, data in rasters.items()}
    check_outputs(grids, {source for data in grids.values() for source in data.sources}, overwrite)
    suited = {path: options_for(options, labels=data.holds_labels) for path, data in grids.items()}
    kinds = {(cog or _is_tiled(path), data.values.dtype, data.holds_labels): path for path, data in grids.items()}
    for (is_cog, dtype, _), path in kinds.items():
        check_options(suited[path], is_cog, dtype)
    extras = [np.empty(data.shape, data.dtype) for data in also]
    with (
        staged(*grids, overwrite=overwrite) as temporaries,
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES),
        ExitStack() as files,
    ):
        jobs = [(da.asarray(data.data), extra.__setitem__) for data, extra in zip(also, extras, strict=True)]
        writers: list[FileWriter | TileWriter] = [
            files.enter_context(tile_writer(data, path, temporary, suited[path]))
            if _is_tiled(path)
            else files.enter_context(file_writer(data, path, temporary, cog, suited[path]))
            for (path, data), temporary in zip(grids.items(), temporaries, strict=True)
        ]
        stream([*jobs, *(job for writer in writers for job in writer.jobs() + writer.data.tag_jobs())])
        if needs_data and writers[0].is_empty:
            raise InputError(
                f"{writers[0].final} would hold only nodata, as the input has no heights in that area; "
                "check --bounds or --like, and the input's nodata value"
            )
    return [data.copy(data=extra, deep=False) for data, extra in zip(also, extras, strict=True)]


def _is_tiled(path: AnyPath) -> bool:
    return path.suffix.lower() == ".vrt"
