"""Raster tiles as one lazy grid. A chunk opens only the tiles that it touches, one at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import dask.array as da
import numpy as np
from affine import Affine
from pyproj import CRS

from dtmgrid.errors import InputError, warn
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import bounds_in, full_turn, height_datum, same_plane
from dtmgrid.io.grids.georeference import is_rotated, locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters import fusion
from dtmgrid.io.rasters.fusion import FADE, Blunders, Contribution
from dtmgrid.io.rasters.gdal import MAX_CELLS, MAX_SIDE
from dtmgrid.io.rasters.heights import HeightFile
from dtmgrid.io.rasters.warping import Warp, interpolated, pasted, shifted
from dtmgrid.io.rasters.windows import Reads
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling import Tiling, Window

_SLACK = 0.01
"""A tile within this many cells of the grid is on it. Text formats round their corners."""
_MARGIN = 8  # Cells around an area.
_PIECE = 256  # Cells along the side of what is fused at once.


@dataclass(frozen=True)
class _Tile:
    """A file, and where it lies in the mosaic."""

    file: HeightFile
    window: Window
    warp: Warp | None
    """For a tile whose cells aren't the mosaic's own."""
    offset: float = 0
    """What is subtracted from its heights."""

    def needed(self, window: Window) -> Window | None:
        """Its own cells under a window of the mosaic."""
        part, corner = self.window.overlap(window), self.window[:2] * 2
        return self.warp.reach(part, self.file.grid.shape) if self.warp else Window(*np.subtract(part, corner).tolist())

    def heights(self, block: Grid, needed: Window, window: Window) -> tuple[Window, Grid]:
        """The part of a window that it covers, and its heights there, from the block that is `needed` for that."""
        part = self.window.overlap(window)
        values = interpolated(self.warp, needed, part, False, block) if self.warp else block
        return part, values[0] - np.float32(self.offset)

    def read(self, window: Window) -> Grid:
        if (needed := self.needed(window)) is None:
            return np.full(window.shape, np.nan, np.float32)
        block = self.file.decoder(self.file.bands.read(*needed.within(self.file.grid.whole)))
        return _side_by_side_heights(window, [(self, needed)], [block])[0]


Parts = list[tuple[_Tile, Window]]
"""The tiles under a chunk, each with the cells that were read of it."""


@dataclass(frozen=True)
class Mosaic:
    tiles: Sequence[_Tile]
    grid: GeoGrid
    unit: str | None
    is_aligned: bool = False

    @classmethod
    def of(cls, files: Sequence[HeightFile], area: GeoGrid | None = None) -> Self:
        """With an area, only the cells around it. Tiles that differ in CRS, unit of height or cell size are refused."""
        if len(files) == 1 and area is None:
            return cls([_Tile(files[0], files[0].grid.whole, None)], files[0].grid, files[0].unit)
        crs = _shared_crs(files)
        _check_cells(files, crs)
        grids = _side_by_side([file.grid for file in files], crs)
        whole = replace(_around(grids), crs=crs)
        if area:
            whole = whole.part(window_around(area, whole))
        if math.prod(whole.shape) > MAX_CELLS or (max(whole.shape) > MAX_SIDE and not area):
            raise InputError(
                f"the tiles span {whole.shape[1]:,} × {whole.shape[0]:,} cells, beyond the limit of {MAX_CELLS:,} "
                f"({MAX_SIDE:,} a side); run distant parts on their own"
            )
        tiles = [_placed(file, grid, whole) for file, grid in zip(files, grids, strict=True)]
        if astray := [tile.file.name for tile in tiles if tile.warp]:
            warn(f"the cells of {_some(astray)} don't line up with the other tiles': interpolating them to one grid")
        return cls(tiles, whole, _shared_unit(files, crs))

    @property
    def files(self) -> list[HeightFile]:
        return [tile.file for tile in self.tiles]

    def with_files(self, files: Sequence[HeightFile]) -> Self:
        """The same tiles, as they are to be decoded once more is known of them."""
        return replace(self, tiles=[replace(tile, file=file) for tile, file in zip(self.tiles, files, strict=True)])

    def aligned(self) -> Self:
        """With each tile's vertical offset from those that it overlaps removed. The overlaps are sampled now."""
        if not fusion.overlapping(extents := [tile.window for tile in self.tiles]):
            warn("no DSMs overlap, so there is nothing to align; leave --align out")
            return self
        offsets = fusion.vertical_offsets(extents, lambda at, window: self.tiles[at].read(window))
        tiles = [replace(tile, offset=float(offset)) for tile, offset in zip(self.tiles, offsets, strict=True)]
        return replace(self, tiles=tiles, is_aligned=True)

    def lazy(self, chunk_size: int, metres_per_unit: float) -> tuple[da.Array, da.Array | None]:
        """(y, x) heights, with NaN between the tiles; and if any tiles overlap, their standard deviation."""
        reads, first = Reads(chunk_size), self.files[0]
        if len(self.tiles) == 1 and self.grid == first.grid:
            return reads.array(first.bands.shape, (first.bands, first.decoder), partial(first.task, reads))[0], None
        extents = np.array([tile.window for tile in self.tiles])
        overlap = bool(fusion.overlapping([tile.window for tile in self.tiles]))
        join = partial(_fused, metres_per_unit, self.is_aligned) if overlap else _side_by_side_heights

        def task(rows: slice, cols: slice) -> tuple:
            chunk = Window(rows.start, cols.start, rows.stop, cols.stop)
            touching = ((extents[:, :2] < chunk[2:]) & (extents[:, 2:] > chunk[:2])).all(axis=1)
            parts, tasks = [], []
            for tile in map(self.tiles.__getitem__, np.flatnonzero(touching).tolist()):
                if needed := tile.needed(chunk.grown(FADE * overlap)):
                    parts.append((tile, needed))
                    tasks.append(tile.file.task(reads, *needed.within(tile.file.grid.whole)))
            return partial(join, chunk, parts), tasks

        content = repr([(tile.file.bands, tile.file.decoder, tile.offset) for tile in self.tiles])
        layers = reads.array((1 + overlap, *self.grid.shape), (content, metres_per_unit), task)
        return layers[0], layers[1] if overlap else None


def window_around(area: GeoGrid, grid: GeoGrid) -> Window:
    """The grid's cells over an area and a little beyond. Across the seam of a global grid, those are whole rows."""
    window = grid.window_over(bounds_in(area.bounds, area.crs, grid.crs)).grown(_MARGIN)
    if full_turn(grid.crs) and (window.left < 0 or window.right > grid.shape[1]):
        window = window._replace(left=0, right=grid.shape[1])
    return window.overlap(grid.whole)


def _shared_crs(files: Sequence[HeightFile]) -> CRS | None:
    """Of the tiles' spellings, the one that says most about heights."""
    stated = {file.grid.crs.srs: (file.grid.crs, file.name) for file in files if file.grid.crs}.values()
    if not stated:
        return None
    crs, name = max(stated, key=lambda entry: (bool(height_datum(entry[0])), len(entry[0].axis_info)))
    for other, other_name in stated:
        if not same_plane(crs, other) or height_datum(other) not in (None, height_datum(crs)):
            raise InputError(f"{other_name} is in {other.name} and {name} in {crs.name}; bring the tiles to one CRS")
    if silent := [file.name for file in files if not file.grid.crs]:
        warn(f"there is no CRS in {_some(silent)}: assuming that of the other tiles, {crs.name}")
    return crs


def _shared_unit(files: Sequence[HeightFile], crs: CRS | None) -> str | None:
    stated = {file.unit or units.vertical_unit(file.grid.crs): file.name for file in files}
    if set(stated) == {None}:
        return None
    if None in stated:  # such a tile is read as it would be alone
        stated.setdefault(units.height_unit(crs.to_2d() if crs else None), stated.pop(None))
    if len(stated) > 1:
        listed = " and ".join(f"{name} in {units.UNIT_NAMES[str(unit)]}" for unit, name in stated.items())
        raise InputError(f"the tiles' heights differ in unit: {listed}; convert them, or correct it with --z-unit")
    return next(iter(stated))


def _check_cells(files: Sequence[HeightFile], crs: CRS | None) -> None:
    first = files[0]
    for file in files:
        if file.grid.transform.is_identity:
            raise InputError(f"{file.name} has no georeferencing, so it can't be placed among the other tiles")
        ours, theirs = _sides(first.grid.transform), _sides(file.grid.transform)
        # Global DEMs widen their cells in longitude toward the poles, and keep them in latitude.
        compared = slice(1 if crs and crs.is_geographic and not is_rotated(file.grid.transform) else 0, None)
        if abs(theirs / ours - 1)[compared].max() * max(file.grid.shape) > _SLACK:
            sizes = [" × ".join(f"{side:.9g}" for side in sides) for sides in (theirs, ours)]
            raise InputError(
                f"{file.name} has cells of {sizes[0]} and {first.name} of {sizes[1]}; resample the tiles to one size"
            )


def _sides(transform: Affine) -> np.ndarray:
    return np.hypot((transform.a, transform.b), (transform.d, transform.e))


def _side_by_side(grids: list[GeoGrid], crs: CRS | None) -> list[GeoGrid]:
    """Tiles in degrees either side of the antimeridian become neighbours, with longitudes beyond 180°."""
    if not (turn := full_turn(crs)):
        return grids
    middles = np.sort([grid.centre[0] for grid in grids])
    gaps = np.diff(middles)
    if gaps.max(initial=0) <= turn / 2:
        return grids
    shifts = (turn * (grid.centre[0] <= middles[gaps.argmax()]) for grid in grids)
    return [replace(one, transform=shifted(one.transform, x)) for one, x in zip(grids, shifts, strict=True)]


def _around(grids: list[GeoGrid]) -> GeoGrid:
    """The cells of the north-western of the finest tiles, continued over all the others."""
    finest = min(_sides(grid.transform)[0] for grid in grids)
    fine = (grid for grid in grids if _sides(grid.transform)[0] < finest * (1 + _SLACK))
    base = min(fine, key=lambda grid: (-grid.bounds[3], grid.bounds[0]))
    extents = np.array([_extent(grid, base) for grid in grids])
    whole = base.part(Window(*extents[:, :2].min(axis=0).tolist(), *extents[:, 2:].max(axis=0).tolist()))
    if is_rotated(whole.transform):
        return whole
    # A corner that a tile states is exact, where one counted from another tile is rounded.
    a, _, c, _, e, f = whole.transform[:6]
    c = next((grid.transform.c for grid in grids if abs(grid.transform.c - c) < 1e-6 * abs(a)), c)
    f = next((grid.transform.f for grid in grids if abs(grid.transform.f - f) < 1e-6 * abs(e)), f)
    return replace(whole, transform=Affine(a, 0, c, 0, e, f))


def _corners(grid: GeoGrid, within: GeoGrid) -> np.ndarray:
    """The rows and the columns at which a tile's corners lie."""
    rows, cols = grid.shape
    x, y = locate(grid.transform, np.array([0, cols, 0, cols]), np.array([0, 0, rows, rows]))
    return np.array(locate(~within.transform, x, y))[::-1]


def _extent(grid: GeoGrid, within: GeoGrid) -> Window:
    """The cells whose centres a tile covers."""
    corners = _corners(grid, within)
    return Window(*np.ceil(np.r_[corners.min(axis=1), corners.max(axis=1)] - 0.5).astype(int).tolist())


def _placed(file: HeightFile, grid: GeoGrid, whole: GeoGrid) -> _Tile:
    window = top, left, bottom, right = _extent(grid, whole)
    misfit = abs(_corners(grid, whole) - [[top, top, bottom, bottom], [left, right, left, right]]).max()
    return _Tile(file, window, None if misfit <= 2 * _SLACK else Warp(whole.transform, grid.transform))


def _side_by_side_heights(chunk: Window, parts: Parts, blocks: list[Grid]) -> Grid:
    heights = np.full(chunk.shape, np.nan, np.float32)
    for (tile, needed), block in zip(parts, blocks, strict=True):
        part, values = tile.heights(block, needed, chunk)
        heights[part.within(chunk)] = values
    return heights[None]


def _fused(metres_per_unit: float, aligned: bool, chunk: Window, parts: Parts, blocks: list[Grid]) -> Grid:
    """Piece by piece, so that memory doesn't grow with the number of tiles that a chunk touches."""
    window, out = chunk.grown(FADE), np.zeros((2, *chunk.shape), np.float32)
    out[0] = np.nan
    tiles = [(tile, *tile.heights(one, needed, window)) for (tile, needed), one in zip(parts, blocks, strict=True)]

    def blunders(near: list[_Tile], one: int, other: int) -> Blunders:
        found = _blunders(near[one], near[other], metres_per_unit)
        fusion.warn_of_offset(near[one].file.name, near[other].file.name, found.offset, aligned=aligned)
        return found

    pieces = Tiling.regular(chunk.shape, _PIECE)
    for at in map(pieces.window, pieces.indices()):
        piece = Window(*(np.add(at, chunk[:2] * 2).tolist()))
        around = piece.grown(FADE)
        near = [(tile, part, height) for tile, part, height in tiles if min(part.overlap(piece).shape) > 0]
        covers = [Contribution(pasted(around, [part], [height]), tile.window) for tile, part, height in near]
        if len(covers) == 1:
            out[0, *piece.within(chunk)] = covers[0].height[piece.within(around)]
        elif covers:
            layers = fusion.fused(covers, around, metres_per_unit, partial(blunders, [tile for tile, *_ in near]))
            out[:, *piece.within(chunk)] = np.stack(layers)[:, *piece.within(around)]
    return out


@lru_cache(maxsize=32)
def _blunders(first: _Tile, second: _Tile, metres_per_unit: float) -> Blunders:
    """Each process finds them once for a whole overlap, so that its chunks agree."""
    overlap, scale = first.window.overlap(second.window), np.float32(metres_per_unit)
    return Blunders.between(overlap, lambda window: scale * np.stack([first.read(window), second.read(window)]))


def _some(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"
