"""Reading any GDAL raster by windows: in parallel, in bounded memory, from any process."""

import errno
import itertools
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import dask.array as da
import numpy as np
import rasterio
import rasterio.shutil
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.base import tokenize
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from dtmgrid.errors import InputError
from dtmgrid.io.rasters.gdal import GDAL_CACHE_BYTES, GDAL_ERRORS, bytes_per_cell, reason
from dtmgrid.kernels.compiled import Grid
from dtmgrid.tiling.scratch import Scratch

CHUNK_SIZE = 1024

_SEQUENTIAL_DRIVERS = ("AAIGrid", "GRASSASCIIGrid", "GSAG", "XYZ", "PNG", "JPEG")
_MAX_REREADS = 4
_COPY = "tiled.tif"
_SLAB_BYTES = 32 * 2**20
_SAMPLE_SPANS, _SAMPLE_SIDE = 4, 256


@dataclass(frozen=True)
class Bands:
    """Some bands of a file. It holds no open file, so it can be pickled."""

    path: str
    indexes: tuple[int, ...]
    shape: tuple[int, int, int]
    alpha: int | None
    has_mask: bool
    """Whether there is a mask band. Nodata values are left to the caller, since GDAL honours only one of the two."""
    block: tuple[int, int]
    bytes_per_cell: int
    sequential: bool
    """Whether a row can be found only by decoding all those before it."""
    modified: int | None
    """Tells dask that a rewritten file is another array."""

    @classmethod
    def of(cls, file: DatasetReader, limit: int | None = None) -> Self:
        """The first `limit` bands that aren't transparency."""
        alphas = [index for index in file.indexes[1:] if file.colorinterp[index - 1] == ColorInterp.alpha]
        indexes = tuple(index for index in file.indexes if index not in alphas)[:limit]
        on_disk = Path(file.name).exists()
        return cls(
            path=str(Path(file.name).absolute()) if on_disk else file.name,
            indexes=indexes,
            shape=(len(indexes), file.height, file.width),
            alpha=alphas[0] if alphas else None,
            has_mask=not {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha} & set(file.mask_flag_enums[0]),
            block=file.block_shapes[0],
            bytes_per_cell=bytes_per_cell(file),
            sequential=file.driver in _SEQUENTIAL_DRIVERS,
            modified=Path(file.name).stat().st_mtime_ns if on_disk else None,
        )

    def read(self, rows: slice, cols: slice) -> np.ma.MaskedArray:
        """The stored values of a window, masked where a mask or alpha band says so."""
        # GDAL caches whole strips until the file is closed, so a wide file is read a slab at a time.
        row_bytes = max(cols.stop - cols.start, self.block[1]) * self.bytes_per_cell
        step = max(1, _SLAB_BYTES // row_bytes // self.block[0]) * self.block[0]
        edges = [rows.start, *range(rows.start - rows.start % step + step, rows.stop, step), rows.stop]
        slabs = []
        for top, bottom in itertools.pairwise(edges):
            with self._opened() as file:
                slabs.append(self._read_from(file, slice(top, bottom), cols))
        return slabs[0] if len(slabs) == 1 else np.ma.concatenate(slabs, axis=1)

    def scan(self, windows: Iterable[tuple[slice, slice]]) -> Iterator[np.ma.MaskedArray]:
        """Like `read`, for windows in the file's order, which opens it only once."""
        with self._opened() as file:
            for rows, cols in windows:
                with rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES):
                    values = self._read_from(file, rows, cols)
                yield values

    def lazy(self, decode: Callable[[np.ma.MaskedArray], Grid], chunk_size: int) -> da.Array:
        """A (band, y, x) dask array of what `decode` makes of each window."""
        chunks = normalize_chunks((-1, chunk_size, chunk_size), self.shape)
        graph: dict[Any, Any] = {}
        source: Bands | str = self
        if self._is_slow_by_windows(chunk_size):
            scratch = Scratch()
            source = f"retile-{scratch.token}"
            graph[source] = (self._retiled, scratch)
        name = f"read-{tokenize(source, decode, chunk_size)}"
        keys = itertools.product([name], *(range(len(sizes)) for sizes in chunks))
        for key, (_, rows, cols) in zip(keys, slices_from_chunks(chunks), strict=True):
            graph[key] = (_read, source, decode, rows, cols)
        return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), np.float32))

    def _is_slow_by_windows(self, chunk_size: int) -> bool:
        """Whether reading each chunk by itself would decode the file many times over."""
        _, rows, cols = self.shape
        if self.sequential:
            return rows * cols > CHUNK_SIZE**2
        return math.prod(max(1, side / max(chunk_size, CHUNK_SIZE)) for side in self.block) > _MAX_REREADS

    def _retiled(self, scratch: Scratch) -> Self:
        """The same bands in a tiled copy of the file, which is made once."""
        if not scratch.has(_COPY):
            settings = rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES, GDAL_TIFF_INTERNAL_MASK=True)
            with scratch.writing(_COPY) as copy, settings, self._opened() as file:
                if shutil.disk_usage(scratch.path).free < file.width * file.height * self.bytes_per_cell:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                rasterio.shutil.copy(file, copy, driver="GTiff", TILED="YES", BIGTIFF="YES")
        return replace(self, path=str(scratch.path / _COPY), block=(256, 256), sequential=False)

    @contextmanager
    def _opened(self) -> Iterator[DatasetReader]:
        try:
            with rasterio.open(self.path, sharing=False) as file:
                yield file
        except GDAL_ERRORS as error:
            raise InputError(f"{self.path} is truncated or damaged ({reason(error)}); get a whole copy") from error

    def _read_from(self, file: DatasetReader, rows: slice, cols: slice) -> np.ma.MaskedArray:
        window = ((rows.start, rows.stop), (cols.start, cols.stop))
        values = np.ma.MaskedArray(file.read(self.indexes, window=window))
        if self.has_mask:
            values[:, file.read_masks(self.indexes[0], window=window) == 0] = np.ma.masked
        if self.alpha:
            values[:, file.read(self.alpha, window=window) == 0] = np.ma.masked
        return values


def spread(cells: int) -> list[slice]:
    """Spans that sample an axis from end to end; all of a short one."""
    if cells <= _SAMPLE_SPANS * _SAMPLE_SIDE:
        return [slice(0, cells)]
    starts = np.linspace(0, cells - _SAMPLE_SIDE, _SAMPLE_SPANS).astype(int).tolist()
    return [slice(start, start + _SAMPLE_SIDE) for start in starts]


def _read(bands: Bands, decode: Callable[[np.ma.MaskedArray], Grid], rows: slice, cols: slice) -> Grid:
    return decode(bands.read(rows, cols))
