"""Where the tiles of a survey lie, from their headers, and what all its blocks must agree on."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from pyproj import CRS

from dtmgrid.api.rasterize import rasterize_on
from dtmgrid.clouds.survey import Survey
from dtmgrid.errors import InputError
from dtmgrid.graphs import map_apart
from dtmgrid.io.crs import units
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.batch import Box, Piece
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.rasters.area import GridRequest
from dtmgrid.io.rasters.dsm import open_for
from dtmgrid.io.rasters.heights import HeightFile
from dtmgrid.io.rasters.mosaic import Mosaic
from dtmgrid.storage.addresses import identity
from dtmgrid.storage.locating import locate
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.tiling.tiles import Window

HEADERS_A_TASK = 32
_WIDEST = 6000  # Metres. A cloud's header that claims more may count a stray point, so the cloud is measured.
_CHECKED_POINTS = 100  # Against a header's bounds.


@dataclass(frozen=True)
class Tile:
    path: PathLike
    version: tuple
    """Changes with its name, its content or its place."""
    bounds: Box
    grid: GeoGrid | None
    """A raster's own."""
    crs: CRS | None
    unit: str | None
    """Of its heights, if it states one."""
    window: Window = Window(0, 0, 0, 0)  # noqa: RUF009
    """Its cells in the survey's grid, once that is settled."""
    made_from: str | None = None
    """If its outputs are finished, the digest of the tiles that they were made from."""

    @property
    def kind(self) -> tuple:
        """Tiles of one kind can be joined."""
        return self.crs and self.crs.srs, self.unit, self.grid and self.grid.transform[:2] + self.grid.transform[3:5]


@dataclass(frozen=True)
class Reader:
    are_clouds: bool
    arguments: Mapping[str, Any]
    """Of `open_dsm` or `rasterize`."""

    def open(self, paths: list[PathLike], request: GridRequest, unit: str | None = None, colours: bool = False) -> Any:
        arguments = {**self.arguments, "z_unit": unit} if unit else self.arguments
        if self.are_clouds:
            return rasterize_on(paths, request, colours=colours, **arguments)
        return open_for(request, paths, **arguments)

    def index(self, paths: Sequence[PathLike]) -> tuple[list[Tile], dict[PathLike, str]]:
        """The tiles that can be read and joined to the commonest kind, and what is wrong with each of the others."""
        found = dict(zip(paths, map_apart(self._tile, paths, HEADERS_A_TASK), strict=True))
        tiles = [tile for tile in found.values() if isinstance(tile, Tile)]
        kinds = Counter(tile.kind for tile in tiles)
        for kind, _ in kinds.most_common()[1:]:
            usual, odd = ([tile for tile in tiles if tile.kind == one] for one in (kinds.most_common()[0][0], kind))
            nearest = min(usual, key=lambda tile: np.abs(np.subtract(tile.bounds, odd[0].bounds)).sum())
            try:
                self._join([nearest.path, odd[0].path])
            except InputError as error:
                found |= {tile.path: str(error) for tile in odd}
        faults = {path: fault for path, fault in found.items() if isinstance(fault, str)}
        return [tile for tile in tiles if tile.path not in faults], faults

    def damage(self, tile: Tile) -> str | None:
        """Reads all of it."""
        try:
            dsm = self.open([tile.path], GridRequest(like=tile.grid))
            if not self.are_clouds:
                dsm.data.max().compute()
        except InputError as error:
            return str(error)
        return None

    def settle(self, tiles: Sequence[Tile], resolution: float | None) -> tuple[GeoGrid, str | None]:
        """The cells of the whole survey, and its unit of height where a sample must tell that."""
        finest = min(tiles, key=lambda tile: abs(tile.grid.transform.determinant) if tile.grid else 0)
        is_guessed = not any(tile.unit for tile in tiles) and units.implied_feet(finest.crs)
        if finest.grid and not is_guessed:
            return finest.grid, None
        # Tiles of the median size are neither slivers nor mostly empty.
        by_size = sorted(tiles, key=lambda tile: tile.version[1] or 0)
        candidates = by_size[len(tiles) // 2 :] + by_size[: len(tiles) // 2]
        count = int(np.clip(len(tiles) // 16, 1, 5))
        (samples,) = map_apart(partial(self._samples, count, resolution), [candidates[:HEADERS_A_TASK]])
        if not samples:
            raise InputError(self.damage(candidates[0]))
        grid = sorted((grid for grid, _ in samples), key=lambda grid: grid.cell)[len(samples) // 2]
        unit = Counter(unit for _, unit in samples).most_common()[0][0]
        return finest.grid or grid, unit if is_guessed else None

    def _samples(self, count: int, resolution: float | None, tiles: Sequence[Tile]) -> list[tuple[GeoGrid, str]]:
        def opened() -> Iterator[Any]:
            for tile in tiles:
                with suppress(InputError):
                    yield self.open([tile.path], GridRequest(resolution=resolution))

        return [(GeoGrid.of(dsm), dsm.attrs["units"]) for dsm in islice(opened(), count)]

    def _join(self, paths: Sequence[PathLike]) -> Any:
        crs, nodata, z_unit = map(self.arguments.get, ("crs", "nodata", "z_unit"))
        if self.are_clouds:
            return open_cloud(paths, crs=crs, z_unit=z_unit)
        return Mosaic.of([HeightFile.open(path, units.parse_crs(crs), nodata, z_unit) for path in paths])

    def _tile(self, path: PathLike) -> Tile | str:
        try:
            opened = self._join([path])
            if not self.are_clouds:
                box, grid, crs, unit = Box(*opened.grid.bounds), opened.grid, opened.grid.crs, opened.unit
            else:
                box, grid, crs = _bounds_of(opened), None, opened.crs
                unit = self.arguments.get("z_unit") or opened.files[0].georeference().z_unit
            return Tile(path, (*version_of(path), *box), box, grid, crs, unit or units.vertical_unit(crs))
        except InputError as error:
            return str(error)


def version_of(path: PathLike) -> tuple:
    """Its name, its size, and when or how it last changed, as far as they can be told."""
    with suppress(OSError, InputError):
        if located := locate(path):
            return located.name, *identity(located)[1:3]
    return file_name(path).name, None, None


def _bounds_of(cloud: Any) -> Box:
    (file,) = cloud.files
    if (box := file.claimed_bounds()) and file.count:
        first = next(file.batches(Piece(0, min(file.count, _CHECKED_POINTS)), colours=False))
        sides = np.subtract(box[2:], box[:2])
        is_small = max(sides * units.ground_scale(cloud.crs, *box.centre)) < _WIDEST
        if is_small and box.grown(*sides / 1000).holds(first.x, first.y).all():
            return Box(*map(float, box))
    return Box(*map(float, Survey.of(cloud, GridRequest()).bounds))
