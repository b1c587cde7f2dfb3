"""One GeoTIFF or Cloud Optimized GeoTIFF, which the caller fills as the blocks arrive."""

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.array as da
import dask.config
import numpy as np
import rasterio
import rasterio.shutil
from dask.system import CPU_COUNT

from dtmgrid.errors import OutputError
from dtmgrid.forking import is_forked
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.gdal import GDAL_ERRORS, reason, ungeoreferenced_allowed
from dtmgrid.io.rasters.geotiff.creation import Options, creation_options
from dtmgrid.io.rasters.geotiff.writable import SIDECAR, Writable, keep_crs
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.temporary import draft_of

_SPAN = ("OFFSET", "SIZE")
_DRAFT_OPTIONS = {"COMPRESS": "ZSTD", "ZSTD_LEVEL": 1}


def _threaded(dtype: np.dtype, cog: bool, options: Options | None) -> dict[str, str]:
    """Compression on as many threads as dask may use. As a setting of GDAL's it would reach the inputs too."""
    threads = 1 if is_forked() else dask.config.get("num_workers", None) or CPU_COUNT
    return {"NUM_THREADS": str(min(threads, 8))} | creation_options(dtype, cog, options)


class FileWriter:
    """One GeoTIFF that is being filled."""

    def __init__(self, data: Writable, final: AnyPath, temporary: Path, options: Options | None) -> None:
        self.data, self.final, self.is_empty = data, final, True
        self.folder = temporary.parent
        self.voids = 0
        self.file = data.created(temporary, "GTiff", data.grid, **_threaded(data.values.dtype, False, options))

    def jobs(self) -> list:
        return [(_in_whole_tiles(self.data.values, self.file.block_shapes[0]), self.put)]

    def put(self, place: tuple[slice, ...], block: np.ndarray) -> None:
        window = tuple((span.start, span.stop) for span in place)
        if (voids := self.data.count_voids(block)) < block.size:  # GDAL fills what is left out, and far quicker.
            with _failure_of(self.final, self.folder):
                self.file.write(block[None], window=window)
            self.is_empty = False
        self.voids += voids

    def verify(self, path: Path) -> None:
        """GDAL keeps quiet about tiles that it failed to write while closing. Then they overlap, or pass the end."""
        with suppress(*GDAL_ERRORS), ungeoreferenced_allowed(), rasterio.open(path) as file:
            spans, missing = [], 0
            for level in (None, *range(len(file.overviews(1)))):
                with rasterio.open(path, **{} if level is None else {"overview_level": level}) as image:
                    for (row, col), window in image.block_windows(1):
                        start, size = (image.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", 1) for item in _SPAN)
                        if start and size:
                            spans.append((int(start), int(start) + int(size)))
                        elif level is None:  # With SPARSE_OK, GDAL leaves out tiles of nodata.
                            missing += window.width * window.height
            edges = [*(edge for span in sorted(spans) for edge in span), path.stat().st_size]
            if missing <= self.voids and edges == sorted(edges):
                return
        raise _failure(self.final, self.folder, "it reads back incomplete")


@contextmanager
def file_writer(data: Writable, final: AnyPath, temporary: Path, cog: bool, options: Options) -> Iterator[FileWriter]:
    """GDAL can only copy to a COG, so its blocks go to a plain GeoTIFF first."""
    plain = draft_of(temporary.with_name("plain")) if cog else temporary
    try:
        with _failure_of(final, temporary.parent):
            writer = FileWriter(data, final, plain, _DRAFT_OPTIONS if cog else options)
        with writer.file:
            yield writer
            writer.file.update_tags(**{name: data.tags[name] for name in data.scalars})
        if cog:
            writer.verify(plain)
            with _failure_of(final, temporary.parent):
                rasterio.shutil.copy(plain, temporary, driver="COG", **_threaded(data.values.dtype, True, options))
    finally:
        # Switching GDAL's sidecars off would hide those of the inputs too.
        for litter in {plain, Path(f"{plain}{SIDECAR}"), Path(f"{temporary}{SIDECAR}")} - {temporary}:
            litter.unlink(missing_ok=True)
    writer.verify(temporary)
    keep_crs(data.grid.crs, GeoGrid.of(temporary).crs, final)


@contextmanager
def _failure_of(path: AnyPath, folder: Path) -> Iterator[None]:
    try:
        yield
    except GDAL_ERRORS as error:
        raise _failure(path, folder, reason(error)) from error


def _failure(path: AnyPath, folder: Path, cause: str) -> OutputError:
    free = shutil.disk_usage(folder).free >> 20
    return OutputError(f"cannot write {path} ({cause}); check for a full disk ({free:,} MiB free) or a quota")


def _in_whole_tiles(array: da.Array, tile: tuple[int, int]) -> da.Array:
    """A compressed tile that is written in parts is stored once for each part."""
    chunks = []
    for sizes, side in zip(array.chunks, tile, strict=True):
        aligned = not any(size % side for size in sizes[:-1])
        chunks.append(sizes if aligned else math.ceil(max(sizes) / side) * side)
    return array.rechunk(tuple(chunks))
