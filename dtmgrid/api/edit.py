"""Mend a finished terrain with polygons."""

import math
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import ndimage

from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.graphs import array_of_tasks
from dtmgrid.io.grids.georeference import Layout, in_yx
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.rasters.dsm import as_dsm
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.layers import name_of
from dtmgrid.io.rasters.warping import onto, window_task
from dtmgrid.io.rasters.windows import Bands
from dtmgrid.io.vectors.tables import polygons_on, read_table
from dtmgrid.kernels.filters.regression import local_plane
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.storage.names import PathLike
from dtmgrid.tiling import TILE, Tiling, Window

ACTIONS = ("remove", "restore", "smooth", "flatten")

_LUMP = 4.0
"""Metres: the deviation of the weights with which `smooth` fits its planes."""
_SMALL_OBJECT, _LOW, _STEEPEST = 12.0, 0.4, 0.7
"""`restore` leaves out objects narrower and taller than the first two, in metres, with sides steeper than the third."""
_MOST_CELLS = 40_000_000
"""In the box around a polygon to remove, which is solved in one piece."""


def edit(
    dtm: xr.DataArray | PathLike,
    edits: pd.DataFrame | PathLike,
    *,
    dsm: xr.DataArray | PathLike | None = None,
    action: str | None = None,
    blend: float = 2.0,
) -> xr.DataArray:
    """Apply polygons to a terrain from any tool, in their order. Cells outside them keep their values.

    Args:
        dtm: The terrain, as a DataArray or a path.
        edits: A vector file in any CRS, a GeoDataFrame, or a DataFrame with a `geometry` in the terrain's CRS, such
            as `suspects` returns. The field `action` is "remove", "restore", "smooth" or "flatten", or empty to skip
            the polygon. `height`, in the terrain's unit, is the level to flatten at in place of the outline's lowest.
        dsm: The surface that "restore" follows, on any grid.
        action: For the polygons that have none.
        blend: The metres inside its outline over which an edit fades in. "remove" needs no fade.

    Returns:
        The same grid, lazily.

    Examples:
        >>> import dtmgrid
        >>> result = dtmgrid.extract("sample_data/stereo_dsm.tif", "mrf")
        >>> mended = dtmgrid.edit(result.dtm, dtmgrid.suspects(result)[:1], action="remove")
        >>> bool(0 < (mended != result.dtm).mean() < 0.2)
        True
    """
    if not (isinstance(blend, Real) and 0 <= blend <= 1000):
        raise ParameterError(f"the blend is {blend!r}; give metres from 0 to 1000")
    if action not in (None, *ACTIONS):
        raise ParameterError(f"there is no action {action!r}; choose from {', '.join(ACTIONS)}")
    given, dtm = dtm, as_dsm(dtm)
    grid, z_scale = GeoGrid.of(dtm), Frame.of(dtm).z_scale
    listed, surface = _read_edits(edits, grid, action, blend), None
    if any(one.action == "restore" for one in listed):
        if dsm is None:
            raise ParameterError("restore follows the surface; give it with --dsm")
        dsm = as_dsm(dsm)
        surface = onto(dsm.reset_coords([*dsm.coords.keys() & {"disagreement"}], drop=True), grid).data
        surface = surface * np.float32(Frame.of(dsm).z_scale)
    edited = dtm.copy(data=_edited(_unrounded(given, dtm), surface, listed, z_scale), deep=False).rename("dtm")
    edited.encoding["exact"] = True
    return Layout.of(given).array(edited)


@dataclass(frozen=True)
class _Edit:
    """What one polygon does to a window of terrain, in metres."""

    action: str
    outline: shapely.Polygon
    """With the grid's columns and rows for x and y."""
    height: float
    """To flatten at, in the terrain's unit; or NaN."""
    cell: tuple[float, float]
    blend: float
    label: str
    """What messages call it."""

    @property
    def halo(self) -> int:
        """The cells around a window that bear on it."""
        reach = {"remove": 0, "restore": 4 * _SMALL_OBJECT, "smooth": 3 * _LUMP, "flatten": 0}[self.action]
        return math.ceil(max(reach, self.blend) / min(self.cell)) + 6

    def lowest_around(self, window: Window, terrain: Grid) -> float:
        """Of the cells that border the polygon; infinite if none has a height."""
        return float(np.nanmin(terrain[_ring(self._inside(window))], initial=np.inf))

    def patches(self, tiling: Tiling) -> list[Window]:
        """The windows that it changes, each of which is a task."""
        left, top, right, bottom = self.outline.bounds
        box = Window(math.floor(top), math.floor(left), math.ceil(bottom), math.ceil(right)).overlap(tiling.whole)
        if (is_whole := self.action == "remove") and math.prod(box.shape) > _MOST_CELLS:
            raise InputError(f"{self.label} spans over {_MOST_CELLS:,} cells, the most that remove takes; split it")
        parts = [box] if is_whole else [tiling.window(index).overlap(box) for index in tiling.touching(box)]
        return [part for part in parts if min(part.shape) > 0 and self.outline.intersects(_box(part))]

    def apply(self, window: Window, terrain: Grid, surface: Grid, level: float) -> Grid:
        """The new heights, and NaN where the old ones stay. Only restore needs the surface, and flatten the level."""
        if not (inside := self._inside(window)).any():
            return np.full(window.shape, np.nan, np.float32)
        if self.action == "remove":
            level = self.lowest_around(window, terrain)
        if math.isinf(level):
            raise InputError(f"{self.label} has no terrain along its outline to {self.action} by; redraw it")
        if self.action == "remove":  # It meets the outline by itself, and a fade would leave the rim of a roof.
            return _interpolated(terrain, inside)
        if self.action == "restore":
            target = np.where(np.isnan(terrain) & np.isnan(surface), np.nan, _bare(surface, self.cell))
            inside &= ~np.isnan(target)
        elif self.action == "smooth":
            down, across = (max(1, _LUMP / side) for side in self.cell)
            target = local_plane(np.where(inside, terrain, np.nan), (down, across)) + 0 * terrain
        else:
            target = np.full(window.shape, level, np.float32)
        if self.blend and not inside.all():
            depth = ndimage.distance_transform_edt(inside, self.cell) - min(self.cell) / 2
            target = target + np.nan_to_num(terrain - target) * (1 - depth / self.blend).clip(0, 1)
        return np.where(inside, target, np.nan)

    def _inside(self, window: Window) -> Mask:
        # Each task prepares a copy, since threads can't share a prepared geometry.
        shapely.prepare(outline := shapely.from_wkb(self.outline.wkb))
        row, col = np.ogrid[window.top : window.bottom, window.left : window.right]
        return shapely.contains_xy(outline, col + 0.5, row + 0.5)


def _ring(inside: Mask) -> Mask:
    return ndimage.binary_dilation(inside) & ~inside


def _interpolated(terrain: Grid, inside: Mask) -> Grid:
    """From the outline. Voids that the polygon encloses are filled, and those that run out of it stay."""
    void = np.isnan(terrain)
    beyond = ndimage.binary_propagation(void & ~inside, mask=void, border_value=1)
    ring = _ring(inside) & ~void
    # The outline's plane carries the slope to where the polygon runs off the terrain.
    cells, mean = np.argwhere(ring), terrain[ring].mean(dtype=np.float64)
    centre = cells.mean(axis=0)
    down, across = np.linalg.lstsq(cells - centre, terrain[ring] - mean, rcond=0.05)[0]
    row, col = np.ogrid[: terrain.shape[0], : terrain.shape[1]]
    plane = (mean + down * (row - centre[0]) + across * (col - centre[1])).astype(np.float32)
    filled = fill_laplace(np.where(inside, np.float32(np.nan), terrain - plane), inside=~beyond)
    return np.where(inside & ~beyond, plane + filled, np.nan)


def _bare(surface: Grid, cell: tuple[float, float]) -> Grid:
    """Without its noise, small voids and small objects. A bank's crest stays, since a gentle slope leads to it."""
    if (void := np.isnan(surface)).all():
        return surface
    down, across = (max(1, round(_SMALL_OBJECT / 2 / side)) for side in cell)
    trend = fill_laplace(local_plane(surface, (2 * down, 2 * across)))
    relief = ndimage.median_filter(fill_laplace(surface - trend), 3)
    low = relief - ndimage.grey_opening(relief, widths := (2 * down + 1, 2 * across + 1)) < _LOW
    spread = ndimage.morphological_gradient(relief, footprint=ndimage.generate_binary_structure(2, 1))
    gentle = spread < 2 * _STEEPEST * max(cell)
    objects = ~(low | ndimage.binary_propagation(low & gentle, mask=gentle))
    heights = trend + fill_laplace(np.where(void | ndimage.binary_dilation(objects), np.float32(np.nan), relief))
    # Smoothing what the first pass took away puts back the curvature.
    smooth = local_plane(heights, (1, 1))
    wide_void = ndimage.grey_opening(void, widths)
    return np.where(wide_void, np.nan, smooth + local_plane(heights - smooth, (1, 1)))


def _unrounded(given: Any, dtm: xr.DataArray) -> da.Array:
    """The terrain's values, in float64 if that is how they were stored."""
    stored = None
    if isinstance(given, xr.DataArray) and given.dtype == np.float64:
        stored = da.asarray(in_yx(given).data).reshape(dtm.shape)
    elif "source" in dtm.encoding:
        with suppress(InputError), open_raster(dtm.encoding["source"]) as file:
            if (file.dtypes[0], file.shape) == ("float64", dtm.shape):
                stored = Bands.of(file, limit=1).lazy(np.ma.getdata, TILE)[0]
    return dtm.data if stored is None else da.map_blocks(_where_same, dtm.data, stored.rechunk(dtm.chunks), dtype="f8")


def _where_same(rounded: np.ndarray, stored: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.where(stored.astype(np.float32) == rounded, stored, rounded)


def _read_edits(edits: Any, grid: GeoGrid, default: str | None, blend: float) -> list[_Edit]:
    """Those that meet the grid."""
    name, table = name_of(edits, "the table"), read_table(edits)
    fields = {str(title).lower(): column.to_numpy() for title, column in table.items()}
    if "action" not in fields and default is None and len(table):
        raise InputError(f"{name} has no field named action; add one, or give --action")
    given = fields.get("action", [None] * len(table))
    actions = np.array([("" if pd.isna(one) else str(one).strip().lower()) or default or "" for one in given], str)
    if unknown := sorted(set(actions.tolist()) - {"", *ACTIONS}):
        raise InputError(f"{name} has the action {unknown[0]!r}; choose from {', '.join(ACTIONS)}, or leave it empty")
    chosen = np.flatnonzero(actions)
    outlines, rows = polygons_on(table.iloc[chosen], grid, name)
    on_grid = shapely.intersects(outlines, shapely.box(0, 0, *grid.shape[::-1]))
    if not on_grid.any():
        warn(f"no polygon of {name} both has an action and lies on the terrain, so nothing changes")
    listed, cell = [], grid.cell
    for outline, row in zip(outlines[on_grid], chosen[rows[on_grid]], strict=True):
        action, label = str(actions[row]), f"polygon {row + 1} of {name}"
        height = fields["height"][row] if "height" in fields and action == "flatten" else ""
        try:
            height = math.nan if pd.isna(height) or height == "" else float(height)
        except ValueError:
            raise InputError(f"{label} has the height {height!r}; give a number, or leave it empty") from None
        listed.append(_Edit(action, outline, height, cell, blend, label))
    return listed


def _edited(terrain: da.Array, surface: da.Array | None, listed: list[_Edit], z_scale: float) -> da.Array:
    """Each patch of an edit is a task, which reads the blocks and the earlier edits' patches that it touches."""
    name, tiling, tasks = f"edit-{uuid.uuid4().hex}", Tiling.of_chunks(*terrain.chunks), dict[Any, Any]()
    patches = [(number, patch) for number, one in enumerate(listed) for patch in one.patches(tiling)]
    tree = shapely.STRtree([_box(patch) for _, patch in patches])

    def after(count: int, window: Window) -> tuple:
        """The task that reads a window of the terrain, after this many edits."""
        earlier = [at for at in sorted(tree.query(_box(window)).tolist()) if patches[at][0] < count]
        return window_task(window, terrain, *((patches[at][1], f"{name}-patch-{at}") for at in earlier))

    for at, (number, patch) in enumerate(patches):
        one = listed[number]
        window = patch.grown(one.halo).overlap(tiling.whole)
        level: float | str = one.height
        if one.action == "flatten" and math.isnan(one.height):
            level = f"{name}-level-{number}"  # The key of the task that finds the lowest of all patches.
            tasks.setdefault(level, (min, []))[1].append((partial(one.lowest_around, window), after(number, window)))
        under = window_task(window, surface) if surface is not None and one.action == "restore" else None
        work = partial(_patch, one, window, patch, z_scale)
        tasks[f"{name}-patch-{at}"] = work, after(number, window), under, level
    tasks |= {(name, *index): after(len(listed), tiling.window(index)) for index in tiling.indices()}
    return array_of_tasks(name, tasks, terrain.chunks, terrain.dtype, [terrain, *[surface] * (surface is not None)])


def _box(window: Window) -> shapely.Polygon:
    return shapely.box(window.left, window.top, window.right, window.bottom)


def _patch(one: _Edit, window: Window, patch: Window, z_scale: float, terrain: Any, surface: Any, level: float) -> Any:
    metres = one.apply(window, (terrain * z_scale).astype(np.float32), surface, level * z_scale)
    return np.where(np.isnan(metres), terrain, metres / z_scale)[patch.within(window)].astype(terrain.dtype)
