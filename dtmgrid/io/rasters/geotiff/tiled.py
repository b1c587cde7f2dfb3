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
from xml.sax.saxutils import escape

import dask.array as da
import numpy as np
import rasterio.shutil
from rasterio.io import MemoryFile

from dtmgrid.errors import DtmgridError, OutputError
from dtmgrid.io.files.outputs import check_outputs, flush, together
from dtmgrid.io.rasters.gdal import GDAL_ERRORS, reason
from dtmgrid.io.rasters.geotiff.creation import Options, creation_options
from dtmgrid.io.rasters.geotiff.writable import Writable
from dtmgrid.storage.addresses import Address, AnyPath
from dtmgrid.storage.temporary import close, drafted, writing_to
from dtmgrid.tiling import Window

SIDE = 2048
"""Cells. Larger tiles mean fewer requests, and more memory on a worker."""

_TILE_NAME = re.compile(r"[0-9a-f]{8}_\d+_\d+\.tif")
# With its properties stated, GDAL opens a tile only when it is read.
_SOURCE = """<SimpleSource><SourceFilename relativeToVRT="1">{0}</SourceFilename><SourceBand>1</SourceBand>
<SourceProperties RasterXSize="{5}" RasterYSize="{4}" DataType="{1}" BlockXSize="512" BlockYSize="512"/>
<SrcRect xOff="0" yOff="0" xSize="{5}" ySize="{4}"/><DstRect xOff="{3}" yOff="{2}" xSize="{5}" ySize="{4}"/>
</SimpleSource>"""


@dataclass(frozen=True)
class _Tiles:
    """What a worker needs to write any of them."""

    data: Writable
    folder: AnyPath
    run: str
    options: dict[str, str]

    def name(self, row: int, col: int) -> str:
        return f"{self.run}_{row}_{col}.tif"

    def window(self, row: int, col: int) -> Window:
        return Window(row * SIDE, col * SIDE, (row + 1) * SIDE, (col + 1) * SIDE).overlap(self.data.grid.whole)

    def write(self, block: np.ndarray, block_id: tuple[int, int]) -> np.ndarray:
        """Returns whether there is such a tile: one of nothing but nodata is left out."""
        if has_data := self.data.count_voids(block) < block.size:
            path, content = self.folder / self.name(*block_id), self._encoded(block, *block_id)
            with writing_to(self.run):
                path.write_bytes(content) if isinstance(path, Address) else _write_on_disk(path, content)
        return np.full((1, 1), has_data)

    def _encoded(self, block: np.ndarray, row: int, col: int) -> bytes:
        try:
            with MemoryFile() as plain, MemoryFile() as tile:
                with self.data.created(plain.name, "GTiff", self.data.grid.part(self.window(row, col))) as file:
                    file.write(block[None])
                rasterio.shutil.copy(plain.name, tile.name, driver="COG", **self.options)
                return tile.read()
        except GDAL_ERRORS as error:
            raise OutputError(f"cannot write a tile of {self.folder} ({reason(error)}); check --co") from error


class TileWriter:
    def __init__(self, data: Writable, final: AnyPath, options: Options) -> None:
        self.data, self.final = data, final
        described = replace(
            data, values=da.empty(0, dtype=data.values.dtype), tags=dict(data.tags), scalars={}, sources=()
        )
        folder = final.resolve().with_name(f"{final.resolve().stem}_tiles")
        self.tiles = _Tiles(described, folder, secrets.token_hex(4), creation_options(data.values.dtype, True, options))
        self._written: list[tuple[int, int]] = []

    @property
    def is_empty(self) -> bool:
        return not self._written

    def jobs(self) -> list:
        """Whether each tile was written."""
        written = self.data.values.rechunk(SIDE).map_blocks(
            self.tiles.write, chunks=(1, 1), meta=np.empty((0, 0), bool), name=f"write-tile-{self.tiles.run}"
        )
        return [(written, self._note)]

    def index(self) -> bytes:
        with MemoryFile(ext="vrt") as empty:
            self.data.created(empty.name, "VRT", self.data.grid).close()
            root = ElementTree.fromstring(empty.read())
        if crs := self.data.grid.crs:  # rasterio would give GDAL an older WKT, which holds less.
            ElementTree.SubElement(root, "SRS").text = crs.to_wkt()
        band = next(root.iter("VRTRasterBand"))
        for tile in self._written:
            window, name = self.tiles.window(*tile), f"{self.tiles.folder.name}/{self.tiles.name(*tile)}"
            name = f"./{name}" if name[0].isspace() else name  # GDAL's parser would strip the space.
            source = _SOURCE.format(escape(name), band.get("dataType"), *window[:2], *window.shape)
            band.append(ElementTree.fromstring(source))
        ElementTree.indent(root)
        return ElementTree.tostring(root, encoding="utf-8")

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

    def _note(self, place: tuple[slice, ...], written: np.ndarray) -> None:
        if written.item():
            self._written.append((place[0].start, place[1].start))


@contextmanager
def tile_writer(data: Writable, final: AnyPath, temporary: Path, options: Options) -> Iterator[TileWriter]:
    writer = TileWriter(data, final, options)
    replaced = _tiles_of(final, writer.tiles.folder)
    check_outputs(replaced, data.sources, overwrite=True)
    with together() as batch:
        batch.endings[final] = partial(writer.clean_up, replaced)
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
