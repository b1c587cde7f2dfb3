"""Reading any GDAL raster by windows: in parallel, in bounded memory, from any process."""

import itertools
import math
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import dask.array as da
import numpy as np
import rasterio
from dask.array.core import normalize_chunks
from dask.base import tokenize
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from dtmgrid.errors import InputError
from dtmgrid.graphs import array_of_tasks, block_slices, require_graph_arrays
from dtmgrid.io.rasters.gdal import (
    GDAL_CACHE_BYTES,
    GDAL_ERRORS,
    bytes_per_cell,
    files_behind,
    opened,
    reason,
    source_of,
)
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.addresses import Address
from dtmgrid.storage.names import PathLike
from dtmgrid.storage.scratch import Scratch, array_header

Decode = Callable[[np.ma.MaskedArray], Grid]

CHUNK_SIZE = 1024

_SEQUENTIAL_DRIVERS = ("AAIGrid", "GRASSASCIIGrid", "GSAG", "XYZ", "PNG", "JPEG")
_MAX_REREADS = 4
_SLAB_BYTES = 32 * 2**20
_SAMPLE_SPANS, _SAMPLE_SIDE = 4, 256


@dataclass(frozen=True)
class Bands:
    """Some bands of a file. It holds no open file, so it can be pickled."""

    source: str | Address
    indexes: tuple[int, ...]
    shape: tuple[int, int, int]
    alpha: int | None
    has_mask: bool
    """Whether there is a mask band. Nodata values are left to the caller, since GDAL honours only one of the two."""
    block: tuple[int, int]
    bytes_per_cell: int
    sequential: bool
    """Whether a row can be found only by decoding all those before it."""
    is_one_file: bool
    version: str
    """Tells dask that a rewritten file is another array."""

    @classmethod
    def of(cls, file: DatasetReader, limit: int | None = None) -> Self:
        """The first `limit` bands that aren't transparency."""
        alphas = [index for index in file.indexes[1:] if file.colorinterp[index - 1] == ColorInterp.alpha]
        indexes = tuple(index for index in file.indexes if index not in alphas)[:limit]
        files = files_behind(file)
        return cls(
            source=source_of(file),
            indexes=indexes,
            shape=(len(indexes), file.height, file.width),
            alpha=alphas[0] if alphas else None,
            has_mask=not {MaskFlags.all_valid, MaskFlags.nodata, MaskFlags.alpha} & set(file.mask_flag_enums[0]),
            block=file.block_shapes[0],
            bytes_per_cell=bytes_per_cell(file),
            sequential=file.driver in _SEQUENTIAL_DRIVERS,
            is_one_file=len(files) == 1,
            version=version_of(files),
        )

    @property
    def path(self) -> str:
        return os.fspath(self.source)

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

    def lazy(self, decode: Decode, chunk_size: int) -> da.Array:
        """A (band, y, x) dask array of what `decode` makes of each window."""
        reads = Reads(chunk_size)
        return reads.array(self.shape, (self, decode), partial(reads.task, self, decode))

    def is_slow_by_windows(self, chunk_size: int) -> bool:
        """Whether reading each chunk by itself would decode the file many times over."""
        _, rows, cols = self.shape
        if self.sequential:
            return rows * cols > CHUNK_SIZE**2
        return math.prod(max(1, side / max(chunk_size, CHUNK_SIZE)) for side in self.block) > _MAX_REREADS

    @contextmanager
    def _opened(self) -> Iterator[DatasetReader]:
        try:
            with opened(self.source, placed=False, is_one_file=self.is_one_file) as file:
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


class Reads:
    """The dask tasks that read windows of files.

    A file that is slow by windows is decoded once into scratch space, in stripes, and only those that are needed.
    """

    def __init__(self, chunk_size: int) -> None:
        require_graph_arrays()
        self._chunk_size = chunk_size
        self._stripes: dict[Any, Any] = {}

    def task(self, bands: Bands, decode: Decode, rows: slice, cols: slice) -> tuple:
        if not bands.is_slow_by_windows(self._chunk_size):
            return (partial(_read, bands, decode, rows, cols),)
        height = bands.shape[1] if bands.sequential else math.ceil(CHUNK_SIZE / bands.block[0]) * bands.block[0]
        name, keys = f"stripe-{tokenize(bands.path, self._scratch)}", []
        for top in range(rows.start - rows.start % height, rows.stop, height):
            stripe = _Stripe(self._scratch, f"{name}.{top}", slice(top, min(top + height, bands.shape[1])))
            self._stripes[name, top] = (partial(stripe.store, bands, decode),)
            keys.append((name, top))
        return partial(_from_stripes, rows, cols), keys

    def array(self, shape: tuple[int, int, int], content: object, task: Callable[[slice, slice], tuple]) -> da.Array:
        """The (band, y, x) array whose chunks these tasks make. `content` tells it from other arrays."""
        chunks = normalize_chunks((-1, self._chunk_size, self._chunk_size), shape)
        tasks = [task(rows, cols) for _, rows, cols in block_slices(chunks)]
        name = f"read-{tokenize(content, self._chunk_size, self._scratch if self._stripes else None)}"
        keys = itertools.product([name], *(range(len(sizes)) for sizes in chunks))
        graph = self._stripes | dict(zip(keys, tasks, strict=True))
        return array_of_tasks(name, graph, chunks, np.float32)

    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch()


@dataclass(frozen=True)
class _Stripe:
    """Whole rows of a raster, decoded, in a scratch file of (y, band, x)."""

    scratch: Scratch
    name: str
    rows: slice

    def store(self, bands: Bands, decode: Decode) -> Self:
        if self.scratch.has(self.name):
            return self
        (count, _, cols), top, bottom = bands.shape, self.rows.start, self.rows.stop
        step = max(1, _SLAB_BYTES // (4 * count * cols))
        slabs = ((slice(row, min(row + step, bottom)), slice(0, cols)) for row in range(top, bottom, step))
        with self.scratch.writing(self.name) as file:
            file.write(array_header((bottom - top, count, cols), np.float32))
            for stored in bands.scan(slabs):
                file.write(decode(stored).swapaxes(0, 1).tobytes())
        return self

    def read(self, rows: slice, cols: slice) -> Grid:
        within = slice(max(rows.start - self.rows.start, 0), rows.stop - self.rows.start)
        return np.array(self.scratch.view(self.name)[within, :, cols].swapaxes(0, 1), order="C")


def spread(cells: int, first: int = 0) -> list[slice]:
    """Spans that sample an axis from `first` to its end; all of a short one."""
    if cells - first <= _SAMPLE_SPANS * _SAMPLE_SIDE:
        return [slice(first, cells)]
    starts = np.linspace(first, cells - _SAMPLE_SIDE, _SAMPLE_SPANS).astype(int).tolist()
    return [slice(start, start + _SAMPLE_SIDE) for start in starts]


def _read(bands: Bands, decode: Decode, rows: slice, cols: slice) -> Grid:
    return decode(bands.read(rows, cols))


def _from_stripes(rows: slice, cols: slice, stripes: list[_Stripe]) -> Grid:
    return np.concatenate([stripe.read(rows, cols) for stripe in stripes], axis=1)


def version_of(files: Iterable[PathLike]) -> str:
    """What the file system can't vouch for, such as a URL, counts as new each time that it is opened."""
    try:
        states = [(one.st_mtime_ns, one.st_ctime_ns, one.st_size) for one in map(os.stat, files)]
    except OSError:
        states = []
    return tokenize(states) if states else uuid.uuid4().hex
