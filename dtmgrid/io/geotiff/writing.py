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

from dtmgrid.errors import InputError, OutputError, ParameterError
from dtmgrid.forking import is_forked
from dtmgrid.io.geotiff.creation import Options, check_options, creation_options, options_for
from dtmgrid.io.geotiff.crs_keys import SIDECAR, for_keys, keep_crs
from dtmgrid.io.geotiff.writable import Writable
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.outputs import PathLike, check_outputs, draft_beside, staged
from dtmgrid.io.rasters.gdal import GDAL_CACHE_BYTES, GDAL_ERRORS, reason, ungeoreferenced_allowed
from dtmgrid.io.streaming import stream
from dtmgrid.version import __version__

_DRAFT_OPTIONS = {"COMPRESS": "ZSTD", "ZSTD_LEVEL": 1}


def write(
    data: xr.DataArray, path: PathLike, *, overwrite: bool = False, cog: bool = False, options: Options | None = None
) -> None:
    """Compute a grid, chunk by chunk, into a tiled and compressed GeoTIFF that appears whole or not at all.

    Args:
        data: A grid. Floats are written as float32 with NaN for nodata, booleans as bytes, attributes as tags.
        path: The file to write.
        overwrite: Whether an existing file may be replaced.
        cog: Whether to write a Cloud Optimized GeoTIFF, with overviews.
        options: GDAL creation options, such as `{"COMPRESS": "ZSTD"}`.

    Example:
        >>> import tempfile, dtmgrid
        >>> dsm = dtmgrid.open_dsm("sample_data/dsm.tif")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     dtmgrid.write(dsm > dsm.mean(), f"{folder}/high.tif", cog=True)
    """
    if isinstance(path, xr.DataArray | xr.Dataset):
        raise ParameterError("write takes the grid first, and then the path")
    write_all({Path(path): data}, overwrite=overwrite, cog=cog, options=options)


def write_all(
    rasters: Mapping[Path, xr.DataArray],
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
    grids = {path: Writable.of(data) for path, data in rasters.items()}
    check_outputs(grids, [source for data in grids.values() for source in data.sources], overwrite)
    suited = {path: options_for(options, labels=data.holds_labels) for path, data in grids.items()}
    for path, data in grids.items():
        check_options(suited[path], cog, data.values.dtype)
    extras = [np.empty(data.shape, data.dtype) for data in also]
    with (
        staged(*grids, overwrite=overwrite) as temporaries,
        rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES),
        ExitStack() as files,
    ):
        jobs = [(da.asarray(data.data), extra.__setitem__) for data, extra in zip(also, extras, strict=True)]
        writers = [
            files.enter_context((_cog if cog else _geotiff)(data, path, temporary, suited[path]))
            for (path, data), temporary in zip(grids.items(), temporaries, strict=True)
        ]
        stream([*jobs, *(job for writer in writers for job in writer.jobs())])
        if needs_data and sum(voids for _, voids in writers[0].voids) == writers[0].data.values.size:
            raise InputError(
                f"{writers[0].final} would hold only nodata, as the input has no heights in that area; "
                "check --bounds or --like, and the input's nodata value"
            )
    return [data.copy(data=extra, deep=False) for data, extra in zip(also, extras, strict=True)]


def _threads() -> dict[str, str]:
    """Compression on as many threads as dask may use. As a setting of GDAL's it would reach the inputs too."""
    threads = 1 if is_forked() else dask.config.get("num_workers", None) or CPU_COUNT
    return {"NUM_THREADS": str(min(threads, 8))}


def _threaded(dtype: np.dtype, cog: bool, options: Options | None) -> dict[str, str]:
    return _threads() | creation_options(dtype, cog, options)


class _Writer:
    """One GeoTIFF that is being filled."""

    def __init__(self, data: Writable, final: Path, temporary: Path, options: Options | None) -> None:
        self.data, self.final = data, final
        self.voids: list[tuple[tuple, int]] = []
        self.file = rasterio.open(
            temporary,
            "w",
            driver="GTiff",
            height=data.grid.shape[0],
            width=data.grid.shape[1],
            count=1,
            dtype=data.values.dtype,
            crs=for_keys(data.grid.crs),
            transform=data.grid.transform,
            nodata=data.nodata,
            **_threaded(data.values.dtype, False, options),
        )

    def describe(self) -> None:
        self.file.update_tags(**self.data.tags | {"TIFFTAG_SOFTWARE": f"dtmgrid {__version__}"})
        if self.data.name:
            self.file.set_band_description(1, self.data.name)
        if self.data.unit:
            self.file.set_band_unit(1, self.data.unit)
        if self.data.packing != (1, 0):
            self.file.scales, self.file.offsets = ([value] for value in self.data.packing)

    def jobs(self) -> list:
        """The grid, and its scalar coordinates, which become tags."""
        tags = [(da.asarray(value), partial(self.tag, name)) for name, value in self.data.scalars.items()]
        return [(_in_whole_tiles(self.data.values, self.file.block_shapes[0]), self.put), *tags]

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

    def keep_crs(self, path: Path) -> None:
        keep_crs(self.data.grid.crs, GeoGrid.of(path).crs, self.final)

    def _reads_back(self, path: Path) -> bool:
        with rasterio.open(path, **_threads()) as file:
            for level in range(len(file.overviews(1))):
                with rasterio.open(path, overview_level=level) as overview:
                    for _, window in overview.block_windows(1):
                        overview.read(1, window=window)
            return all(self._count_voids(file.read(1, window=window)) == voids for window, voids in self.voids)

    def _count_voids(self, block: np.ndarray) -> int:
        return int(np.count_nonzero(np.isnan(block) if block.dtype.kind == "f" else block == (self.data.nodata or 0)))


@contextmanager
def _filled(data: Writable, final: Path, temporary: Path, options: Options | None) -> Iterator[_Writer]:
    with _alone(temporary):
        with _failure_of(final), ungeoreferenced_allowed():
            writer = _Writer(data, final, temporary, options)
        with writer.file:
            writer.describe()
            yield writer
    writer.verify(temporary)


@contextmanager
def _geotiff(data: Writable, final: Path, temporary: Path, options: Options | None) -> Iterator[_Writer]:
    with _filled(data, final, temporary, options) as writer:
        yield writer
    writer.keep_crs(temporary)


@contextmanager
def _cog(data: Writable, final: Path, temporary: Path, options: Options | None) -> Iterator[_Writer]:
    """GDAL can only copy to a COG, so the blocks go to a plain GeoTIFF first."""
    with draft_beside(final) as draft:
        with _filled(data, final, draft, _DRAFT_OPTIONS) as writer:
            yield writer
        with _alone(temporary), _failure_of(final):
            rasterio.shutil.copy(draft, temporary, driver="COG", **_threaded(data.values.dtype, True, options))
    writer.verify(temporary)
    writer.keep_crs(temporary)


@contextmanager
def _alone(temporary: Path) -> Iterator[None]:
    """Remove any sidecar that GDAL gives a temporary file. Switching them off would hide the inputs' too."""
    try:
        yield
    finally:
        Path(f"{temporary}{SIDECAR}").unlink(missing_ok=True)


@contextmanager
def _failure_of(path: Path) -> Iterator[None]:
    try:
        yield
    except GDAL_ERRORS as error:
        raise _failure(path, reason(error)) from error


def _failure(path: Path, cause: str) -> OutputError:
    free = shutil.disk_usage(path.resolve().parent).free >> 20
    return OutputError(f"cannot write {path} ({cause}); check for a full disk ({free:,} MiB free) or a quota")


def _in_whole_tiles(array: da.Array, tile: tuple[int, int]) -> da.Array:
    """A compressed tile that is written in parts is stored once for each part."""
    chunks = []
    for sizes, side in zip(array.chunks, tile, strict=True):
        aligned = not any(size % side for size in sizes[:-1])
        chunks.append(sizes if aligned else math.ceil(max(sizes) / side) * side)
    return array.rechunk(tuple(chunks))
