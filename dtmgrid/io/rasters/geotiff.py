"""Streaming DataArrays into GeoTIFFs and Cloud Optimized GeoTIFFs."""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import dask.array as da
import dask.config
import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from dask.system import CPU_COUNT

from dtmgrid import __version__
from dtmgrid.errors import OutputError, ParameterError
from dtmgrid.forking import is_forked
from dtmgrid.io.outputs import PathLike, check_outputs, draft_beside, staged
from dtmgrid.io.rasters.creation import Options, check_options, creation_options
from dtmgrid.io.rasters.gdal import GDAL_CACHE_BYTES, GDAL_ERRORS, reason, ungeoreferenced_allowed
from dtmgrid.io.rasters.georeference import transform_of
from dtmgrid.io.streaming import stream

_DRAFT_OPTIONS = {"COMPRESS": "ZSTD", "ZSTD_LEVEL": 1}
_LARGEST_BLOCK = 2048
_NOT_TAGS = ("_FillValue", "units", "scale_factor", "add_offset", "grid_mapping", "coordinates", "STATISTICS_")


def write(
    data: xr.DataArray, path: PathLike, *, overwrite: bool = False, cog: bool = False, options: Options | None = None
) -> None:
    """Compute a grid, chunk by chunk, into a tiled and compressed GeoTIFF that appears whole or not at all.

    Args:
        data: A (y, x) grid. Floats are written as float32 with NaN for nodata, booleans as bytes, attributes as tags.
        path: The file to write.
        overwrite: Whether an existing file may be replaced.
        cog: Whether to write a Cloud Optimized GeoTIFF, with overviews.
        options: GDAL creation options, such as `{"COMPRESS": "ZSTD"}`.
    """
    write_all({Path(path): data}, overwrite=overwrite, cog=cog, options=options)


def write_all(
    rasters: Mapping[Path, xr.DataArray],
    *,
    overwrite: bool = False,
    cog: bool = False,
    options: Options | None = None,
    also: Sequence[xr.DataArray] = (),
) -> list[xr.DataArray]:
    """Like `write`, for several files from one computation, which can `also` return small arrays."""
    grids = {path: _as_grid(data) for path, data in rasters.items()}
    check_outputs(grids, [data.encoding.get("source") for data in grids.values()], overwrite)
    for dtype in {data.dtype for data in grids.values()}:
        check_options(options, cog, dtype)
    extras = [np.empty(data.shape, data.dtype) for data in also]
    with staged(*grids) as temporaries, _gdal_settings(), ExitStack() as files:
        jobs = [(da.asarray(data.data), extra.__setitem__) for data, extra in zip(also, extras, strict=True)]
        for (path, data), temporary in zip(grids.items(), temporaries, strict=True):
            writer = files.enter_context((_cog if cog else _geotiff)(data, path, temporary, options))
            jobs += writer.jobs()
        stream(jobs)
    return [data.copy(data=extra, deep=False) for data, extra in zip(also, extras, strict=True)]


def _gdal_settings() -> rasterio.Env:
    """A bounded cache, no sidecar files, and compression on as many threads as dask may use."""
    threads = 1 if is_forked() else dask.config.get("num_workers", None) or CPU_COUNT
    return rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES, GDAL_PAM_ENABLED=False, GDAL_NUM_THREADS=min(threads, 8))


class _Writer:
    """One GeoTIFF that is being filled."""

    def __init__(self, data: xr.DataArray, final: Path, temporary: Path, options: Options | None) -> None:
        self.data, self.final, self.temporary = data, final, temporary
        self.nodata = np.nan if data.dtype.kind == "f" else data.attrs.get("_FillValue")
        self.voids: list[tuple[tuple, int]] = []
        self.file = rasterio.open(
            temporary,
            "w",
            driver="GTiff",
            height=data.shape[0],
            width=data.shape[1],
            count=1,
            dtype=data.dtype,
            crs=data.rio.crs,
            transform=transform_of(data),
            nodata=self.nodata,
            **creation_options(data.dtype, False, options),
        )

    def describe(self) -> None:
        attrs = self.data.attrs
        tags = {name: value for name, value in attrs.items() if not str(name).startswith(_NOT_TAGS)}
        self.file.update_tags(**tags | {"TIFFTAG_SOFTWARE": f"dtmgrid {__version__}"})
        if self.data.name:
            self.file.set_band_description(1, str(self.data.name))
        if "units" in attrs:
            self.file.set_band_unit(1, attrs["units"])
        if "scale_factor" in attrs or "add_offset" in attrs:
            self.file.scales, self.file.offsets = [attrs.get("scale_factor", 1)], [attrs.get("add_offset", 0)]

    def jobs(self) -> list:
        """The grid, and its scalar coordinates, which become tags."""
        scalars = {name: coord for name, coord in self.data.coords.items() if coord.ndim == 0}
        scalars.pop(self.data.rio.grid_mapping, None)
        tags = [(da.asarray(coord.data), partial(self.tag, str(name))) for name, coord in scalars.items()]
        return [(_in_whole_tiles(self.data.data, self.file.block_shapes[0]), self.put), *tags]

    def tag(self, name: str, _place: object, value: np.ndarray) -> None:
        self.file.update_tags(**{name: str(value)})

    def put(self, place: tuple[slice, ...], block: np.ndarray) -> None:
        window = tuple((span.start, span.stop) for span in place)
        with _failure_of(self.final):
            self.file.write(block[None], window=window)
        self.voids.append((window, self._count_voids(block)))

    def verify(self, path: Path) -> None:
        """Read the file back: GDAL keeps quiet about tiles that it failed to write while closing."""
        with suppress(*GDAL_ERRORS), ungeoreferenced_allowed():
            if self._reads_back(path):
                return
        raise _failure(self.final, "it reads back incomplete")

    def _reads_back(self, path: Path) -> bool:
        with rasterio.open(path) as file:
            for level in range(len(file.overviews(1))):
                with rasterio.open(path, overview_level=level) as overview:
                    for _, window in overview.block_windows(1):
                        overview.read(1, window=window)
            return all(self._count_voids(file.read(1, window=window)) == voids for window, voids in self.voids)

    def _count_voids(self, block: np.ndarray) -> int:
        return int(np.count_nonzero(np.isnan(block) if block.dtype.kind == "f" else block == (self.nodata or 0)))


@contextmanager
def _geotiff(data: xr.DataArray, final: Path, temporary: Path, options: Options | None) -> Iterator[_Writer]:
    with _failure_of(final), ungeoreferenced_allowed():
        writer = _Writer(data, final, temporary, options)
    with writer.file:
        writer.describe()
        yield writer
    writer.verify(temporary)


@contextmanager
def _cog(data: xr.DataArray, final: Path, temporary: Path, options: Options | None) -> Iterator[_Writer]:
    """GDAL can only copy to a COG, so the blocks go to a plain GeoTIFF first."""
    with draft_beside(final) as draft:
        with _geotiff(data, final, draft, _DRAFT_OPTIONS) as writer:
            yield writer
        with _failure_of(final):
            rasterio.shutil.copy(draft, temporary, driver="COG", **creation_options(data.dtype, True, options))
        writer.verify(temporary)


@contextmanager
def _failure_of(path: Path) -> Iterator[None]:
    try:
        yield
    except GDAL_ERRORS as error:
        raise _failure(path, reason(error)) from error


def _failure(path: Path, cause: str) -> OutputError:
    free = shutil.disk_usage(path.resolve().parent).free >> 20
    return OutputError(f"cannot write {path} ({cause}); check for a full disk ({free:,} MiB free) or a quota")


def _as_grid(data: xr.DataArray) -> xr.DataArray:
    """Two dimensions, in a type that we write, with NaN for any other nodata value of floats."""
    if not isinstance(data, xr.DataArray):
        raise ParameterError(f"write takes one DataArray, such as result.dtm, not a {type(data).__name__}")
    grid = data.squeeze([dim for dim in data.dims[:-2] if data.sizes[dim] == 1], drop=True)
    if grid.ndim != 2 or grid.size == 0 or grid.dtype.kind not in "biuf":
        raise ParameterError(f"write takes a (y, x) grid of numbers, not {data.dtype} of shape {dict(data.sizes)}")
    grid = grid.transpose("y", "x") if grid.dims == ("x", "y") else grid
    values = (grid if grid.chunks else grid.chunk(_LARGEST_BLOCK)).data
    if grid.dtype.kind == "f":
        nodata = grid.attrs.get("_FillValue", np.nan)
        values = (values if np.isnan(nodata) else da.where(values == nodata, np.nan, values)).astype(np.float32)
    return grid.copy(data=values.astype(np.uint8) if grid.dtype == bool else values, deep=False)


def _in_whole_tiles(array: da.Array, tile: tuple[int, int]) -> da.Array:
    """A compressed tile that is written in parts is stored once for each part."""
    chunks = []
    for sizes, side in zip(array.chunks, tile, strict=True):
        aligned = not any(size % side for size in sizes[:-1])
        chunks.append(sizes if aligned else math.ceil(max(sizes) / side) * side)
    return array.rechunk(tuple(chunks))
