"""Hillshades, and the picture of a result: surface, labels, terrain, error bound and suspects."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtmgrid.io.crs.units import UNIT_NAMES, ground_scale
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.kernels.filters.neighbours import grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.names import PathLike

_PANEL_CELLS = 1000
"""Larger results are decimated to at most this many cells a side."""
_PANEL_INCHES, _DOTS_PER_INCH = 6.5, 110
_NUMBERED = 15
_BOUND_STEPS = {"m": (0.1, 0.2, 0.5, 1, 2, 5, 10), "feet": (0.3, 0.6, 1.5, 3, 6, 15, 30)}
"""Fixed, so that a colour means the same in every preview."""
_LABELS = {"ground": "#d9c9a3", "object": "#d1495b", "filled void": "#3d85c6", "rejected": "#8e44ad"}
"""Numbered from 1."""
_REJECTED = 4


def hillshade(heights: np.ndarray, cell_down: float, cell_across: float | None = None) -> Grid:
    """Brightness from 0 to 1 under a sun 45° up in the north-west; NaN in voids.

    `heights` is north up, and in the same unit as the cell sizes.
    """
    southward, eastward = rise(heights, 0) / cell_down, rise(heights, 1) / (cell_across or cell_down)
    light = (math.sqrt(0.5) + 0.5 * (southward + eastward)) / np.sqrt(1 + southward**2 + eastward**2)
    return np.where(np.isnan(heights), np.nan, light.clip(0, 1)).astype(np.float32)


def thumbnails(result: xr.Dataset) -> list[xr.DataArray]:
    """The lazy, decimated grids that `save_preview` needs."""
    step, names = _step(result), ("dtm", "ndsm", "mask", "uncertainty", "rejected")
    return [result[name].reset_coords(drop=True)[::step, ::step] for name in names]


def save_preview(
    result: xr.Dataset, grids: list[xr.DataArray], path: PathLike, found: pd.DataFrame | None = None
) -> None:
    """Write a PNG of the `thumbnails` of a result, with the first of the suspects that were `found`."""
    import shapely
    from matplotlib.colors import BoundaryNorm, to_rgb
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    frame, step = Frame.of(result["dtm"]), _step(result)
    grid, unit = GeoGrid.north_up(result["dtm"]).coarser(step, step), result["uncertainty"].attrs["units"]
    terrain, above, labels, bound, rejected = (frame.north_up(one.to_numpy()) for one in grids)
    labels = np.where(rejected, _REJECTED, labels)
    cells = [side * step / frame.z_scale for side in frame.cell]
    # Half of a cloud's cells can be empty, which would speckle the picture white.
    lifted = np.where(labels > 0, grow_into_voids(above), np.nan)
    surface = hillshade(terrain + lifted, *cells)
    palette = np.array([(1, 1, 1), *map(to_rgb, _LABELS.values())])

    tallness = float(np.clip(cells[0] * terrain.shape[0] / (cells[1] * terrain.shape[1]), 0.2, 1.6))
    figure = Figure((2 * _PANEL_INCHES + 3, 2 * _PANEL_INCHES * tallness + 1.6), _DOTS_PER_INCH, layout="compressed")
    surface_axes, label_axes, terrain_axes, bound_axes = figure.subplots(2, 2).ravel()
    draw_map(surface_axes, grid, surface, "Surface (DSM)", cmap="gray", vmin=0, vmax=1)
    light = np.nan_to_num(0.45 + 0.7 * surface, nan=1).clip(0, 1)
    draw_map(label_axes, grid, palette[labels] * light[..., None], "Labels")
    keys = [
        Patch(color=colour, label=name) for label, (name, colour) in enumerate(_LABELS.items(), 1) if label in labels
    ]
    label_axes.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    # The colours span the terrain's own heights, so that a mound shows on a plain.
    low, high = np.nanmin(terrain), max(np.nanmax(terrain), np.nanmin(terrain) + 2)
    draw_map(terrain_axes, grid, hillshade(terrain, *cells), "", cmap="gray", vmin=0, vmax=1)
    tint = draw_map(terrain_axes, grid, terrain, "Terrain (DTM)", cmap="turbo", vmin=low, vmax=high, alpha=0.5)
    bar = figure.colorbar(tint, label=f"Height and contours ({UNIT_NAMES[unit]})", shrink=0.8)
    if min(terrain.shape) > 1:
        centres = locate(grid.transform, *(np.indices(terrain.shape)[::-1] + 0.5))
        levels = MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(low, high)
        bar.add_lines(terrain_axes.contour(*centres, terrain, levels, colors="#333333", linewidths=0.4))

    steps = BoundaryNorm(_BOUND_STEPS["m" if unit == "m" else "feet"], 256, extend="both")
    shown = draw_map(bound_axes, grid, bound, "90% error bound", cmap="YlOrRd", norm=steps, interpolation="nearest")
    figure.colorbar(shown, label=UNIT_NAMES[unit], format="%g", shrink=0.8)
    for rank, outline in [] if found is None else found[["rank", "geometry"]][:_NUMBERED].to_numpy():
        for axes in (surface_axes, terrain_axes, bound_axes):
            axes.plot(*shapely.get_coordinates(outline).T, color="#c4008f" if axes is surface_axes else "black", lw=1)
            tag = {"boxstyle": "round,pad=0.15", "fc": "white", "lw": 0.5}
            axes.annotate(rank, max(shapely.get_coordinates(outline).tolist()), ha="center", weight="bold", bbox=tag)
    with staged(path) as (temporary,):
        figure.savefig(temporary, format="png", bbox_inches="tight")


def draw_map(axes: Any, grid: GeoGrid, picture: np.ndarray, title: str, **style: Any) -> Any:
    """Show a picture of a grid on matplotlib's axes, in the grid's coordinates and true to its shape on the ground."""
    from matplotlib.transforms import Affine2D

    (west, south, east, north), (per_x, per_y) = grid.bounds, ground_scale(grid.crs, *grid.centre)
    placing = Affine2D(np.array(grid.transform).reshape(3, 3)) + axes.transData
    shown = axes.imshow(picture, extent=(0, grid.shape[1], grid.shape[0], 0), transform=placing, **style)
    # A file without georeferencing is an image, whose first row is its top.
    axes.set(title=title, xlim=(west, east), ylim=(north, south) if grid.transform.e > 0 else (south, north))
    axes.set_aspect(per_y / per_x)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.locator_params(nbins=5)
    axes.tick_params(labelsize=8)
    return shown


def _step(result: xr.Dataset) -> int:
    return math.ceil(max(result["dtm"].shape) / _PANEL_CELLS)


def rise(heights: np.ndarray, axis: int) -> np.ndarray:
    """The rise per cell: a central difference, or a one-sided one beside a void or a border."""
    void = np.float32(np.nan)
    steps = np.moveaxis(np.diff(heights, axis=axis, prepend=void, append=void), axis, 0)
    rises = (steps[:-1] + steps[1:]) / 2
    lone = np.isnan(rises)
    rises[lone] = np.nan_to_num(np.fmax(steps[:-1][lone], steps[1:][lone]))
    return np.moveaxis(rises, 0, axis)
