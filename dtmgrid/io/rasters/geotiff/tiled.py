"""A raster as cloud-optimised tiles, which the workers compress and write, and a VRT index, which appears last.

The tiles of `NAME.vrt` are `NAME_tiles/RUN_ROW_COL.tif`. Each run has its own RUN, so an earlier index and its tiles
stay whole until the new index replaces it.
"""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import rasterio.shutil
from rasterio.io import MemoryFile

from dtmgrid.errors import DtmgridError, OutputError
from dtmgrid.io.files.outputs import at_the_end, check_outputs, flush
from dtmgrid.io.rasters.gdal import GDAL_ERRORS, reason, ungeoreferenced_allowed
from dtmgrid.io.rasters.geotiff.creation import Options, creation_options
from dtmgrid.io.rasters.geotiff.crs_keys import for_keys
from dtmgrid.io.rasters.geotiff.vrt import Source, index_of
from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.storage.addresses import Address, AnyPath
from dtmgrid.storage.temporary import close, drafted, writing_to
from dtmgrid.tiling.tiles import Window

SIDE = 2048
"""Cells. Larger tiles mean fewer requests, and more memory on a worker."""

_TILE_NAME = re.compile(r"[0-9a-f]{8}_\d+_\d+\.tif")


@dataclass(frozen=True)
class _Tiles:
    """What a worker needs to write any of them."""

    data: Writable
    folder: AnyPath
    run: str
    options: dict[str, str]

    def name(self, row: int, col: int) -> str:
        return f"{self.run}_{row}_{col}.tif"

    def write(self, block: np.ndarray, block_id: tuple[int, int]) -> np.ndarray:
        """Returns whether there is such a tile: one of nothing but nodata is left out."""
        if has_data := self.data.count_voids(block) < block.size:
            path, content = self.folder / self.name(*block_id), self._encoded(block, *block_id)
            with writing_to(self.run):
                path.write_bytes(content) if isinstance(path, Address) else _write_on_disk(path, content)
        return np.full((1, 1), has_data)

    def _encoded(self, block: np.ndarray, row: int, col: int) -> bytes:
        grid, (height, width) = self.data.grid, block.shape
        profile = {"width": width, "height": height, "count": 1, "dtype": block.dtype, "nodata": self.data.nodata}
        transform = grid.part(Window(row * SIDE, col * SIDE, row * SIDE + height, col * SIDE + width)).transform
        try:
            with ungeoreferenced_allowed(), MemoryFile() as plain, MemoryFile() as tile:
                with plain.open(driver="GTiff", crs=for_keys(grid.crs), transform=transform, **profile) as file:
                    self.data.describe(file)
                    file.write(block[None])
                rasterio.shutil.copy(plain.name, tile.name, driver="COG", **self.options)
                return tile.read()
        except GDAL_ERRORS as error:
            raise OutputError(f"cannot write a tile of {self.folder} ({reason(error)}); check --co") from error


class TileWriter:
    def __init__(self, data: Writable, final: AnyPath, options: Options) -> None:
        self.data, self.final = data, final
        described = replace(data, values=da.empty(0), scalars={}, sources=())  # Without its graph.
        folder = final.resolve().with_name(f"{final.resolve().stem}_tiles")
        self.tiles = _Tiles(described, folder, secrets.token_hex(4), creation_options(data.values.dtype, True, options))
        self._sources: list[Source] = []
        self._tags: dict[str, str] = {}

    @property
    def is_empty(self) -> bool:
        return not self._sources

    def jobs(self) -> list:
        """Whether each tile was written, and the grid's scalar coordinates, which become tags of the index."""
        written = self.data.values.rechunk(SIDE).map_blocks(
            self.tiles.write, chunks=(1, 1), meta=np.empty((0, 0), bool), name=f"write-tile-{self.tiles.run}"
        )
        tags = [(da.asarray(value), partial(self._tag, name)) for name, value in self.data.scalars.items()]
        return [(written, self._note), *tags]

    def index(self) -> bytes:
        return index_of(replace(self.data, tags=self.data.tags | self._tags), self._sources)

    def clean_up(self, replaced: list[AnyPath], succeeded: bool) -> None:
        """Remove this run's tiles or those that it has replaced, and what killed workers left half written."""
        folder, run = self.tiles.folder, self.tiles.run
        close(run)
        with suppress(OSError, DtmgridError):
            for path in replaced if succeeded else ():
                path.unlink(missing_ok=True)
            names = folder.names(run) if isinstance(folder, Address) else [p.name for p in folder.glob(f"*{run}_*")]
            for name in names:
                if not (succeeded and _TILE_NAME.fullmatch(name)):
                    (folder / name).unlink(missing_ok=True)
            if isinstance(folder, Path):
                folder.rmdir()

    def _tag(self, name: str, _place: object, value: np.ndarray) -> None:
        self._tags[name] = str(value)

    def _note(self, place: tuple[slice, ...], written: np.ndarray) -> None:
        if written.item():
            (row, col), (rows, cols) = (span.start for span in place), self.data.grid.shape
            top, left, name = row * SIDE, col * SIDE, f"{self.tiles.folder.name}/{self.tiles.name(row, col)}"
            name = f"./{name}" if name[0].isspace() else name  # GDAL's parser would strip the space.
            self._sources.append(Source(name, top, left, min(SIDE, rows - top), min(SIDE, cols - left)))


@contextmanager
def tile_writer(data: Writable, final: AnyPath, temporary: Path, options: Options) -> Iterator[TileWriter]:
    writer = TileWriter(data, final, options)
    replaced = _tiles_of(final, writer.tiles.folder)
    check_outputs(replaced, data.sources, overwrite=True)
    at_the_end(final, partial(writer.clean_up, replaced))
    if isinstance(writer.tiles.folder, Path):
        writer.tiles.folder.mkdir(exist_ok=True)
    yield writer
    temporary.write_bytes(writer.index())


def _tiles_of(index: AnyPath, folder: AnyPath) -> list[AnyPath]:
    """Those that an earlier run wrote for an index of this name."""
    if not (index.is_file()):
        return []
    with suppress(ElementTree.ParseError):
        named = ElementTree.fromstring(index.read_bytes()).iter("SourceFilename")
        names = ((one.text or "").removeprefix("./").removeprefix(f"{folder.name}/") for one in named)
        return [folder / name for name in names if _TILE_NAME.fullmatch(name)]
    return []


def _write_on_disk(path: Path, content: bytes) -> None:
    """Under another name first, since a cluster may run a task twice."""
    try:
        with drafted(path) as draft:
            draft.write_bytes(content)
            flush(draft)
    except FileNotFoundError:
        raise OutputError(
            f"a worker can't see {path.parent}; write to storage that all workers share, or to one .tif"
        ) from None
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}; nothing was replaced") from error
