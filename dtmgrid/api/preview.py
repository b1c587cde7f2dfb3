"""Hillshades, and the picture of a result: surface, labels, terrain and error bound."""

import math

import numpy as np
import xarray as xr

from dtmgrid.io.crs.units import UNIT_NAMES
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.grids.frame import Frame
from dtmgrid.kernels.filters.neighbours import grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.names import PathLike

_PANEL_CELLS = 1000
"""Larger results are decimated to at most this many cells a side."""
_PANEL_INCHES, _DOTS_PER_INCH = 5, 130
_BOUND_STEPS = {"m": (0.1, 0.2, 0.5, 1, 2, 5, 10), "feet": (0.3, 0.6, 1.5, 3, 6, 15, 30)}
"""Fixed, so that a colour means the same in every preview."""
_LABELS = {
    1: ("ground", "#d9c9a3"),
    2: ("object", "#d1495b"),
    3: ("filled void", "#3d85c6"),
    4: ("rejected", "#8e44ad"),
}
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


def save_preview(result: xr.Dataset, grids: list[xr.DataArray], path: PathLike) -> None:
    """Write a PNG of the `thumbnails` of a result."""
    from matplotlib.colors import BoundaryNorm, to_rgb
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    frame, step = Frame.of(result["dtm"]), _step(result)
    terrain, above, labels, bound, rejected = (frame.north_up(grid.to_numpy()) for grid in grids)
    labels = np.where(rejected, _REJECTED, labels)
    cells = (frame.cell_down * step / frame.z_scale, frame.cell_across * step / frame.z_scale)
    # Half of a cloud's cells can be empty, which would speckle the picture white.
    lifted = np.where(labels > 0, grow_into_voids(np.ascontiguousarray(above, np.float32)), np.nan)
    surface = hillshade(terrain + lifted, *cells)
    palette = np.array([(1, 1, 1), *(to_rgb(colour) for _, colour in _LABELS.values())])
    tinted = palette[labels] * np.nan_to_num(0.45 + 0.7 * surface, nan=1).clip(0, 1)[..., None]
    panels = {"Surface (DSM)": surface, "Labels": tinted, "Terrain (DTM)": hillshade(terrain, *cells)}

    aspect = cells[0] / cells[1]
    tallness = float(np.clip(aspect * terrain.shape[0] / terrain.shape[1], 0.1, 2))
    size = (4 * _PANEL_INCHES, _PANEL_INCHES * tallness + 1.2)
    figure = Figure(size, _DOTS_PER_INCH, layout="constrained")
    surface_axes, label_axes, terrain_axes, bound_axes = figure.subplots(1, 4)
    for axes, (title, picture) in zip((surface_axes, label_axes, terrain_axes), panels.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1, aspect=aspect)
        axes.set_title(title, fontsize=14)
        axes.set_axis_off()
    legend = [
        Patch(color=colour, label=name)
        for label, (name, colour) in _LABELS.items()
        if label != _REJECTED or rejected.any()
    ]
    label_axes.legend(
        handles=legend,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=len(legend),
        frameon=False,
        fontsize=11,
        columnspacing=1,
    )

    unit = result["uncertainty"].attrs["units"]
    norm = BoundaryNorm(_BOUND_STEPS["m" if unit == "m" else "feet"], 256, extend="both")
    shown = bound_axes.imshow(bound, cmap="YlOrRd", norm=norm, aspect=aspect, interpolation="nearest")
    bound_axes.set_title(f"90% error bound ({UNIT_NAMES[unit]})", fontsize=14)
    bound_axes.set_axis_off()
    scale = bound_axes.inset_axes((0.05, -0.05 / tallness, 0.9, 0.03 / tallness))
    figure.colorbar(shown, cax=scale, orientation="horizontal", format="%g").ax.tick_params(labelsize=12)
    with staged(path) as (temporary,):
        figure.savefig(temporary, format="png")


def _step(result: xr.Dataset) -> int:
    return math.ceil(max(result["dtm"].shape) / _PANEL_CELLS)


def rise(heights: np.ndarray, axis: int) -> np.ndarray:
    """The rise per cell: a central difference, or a one-sided one beside a void or a border."""
    steps = np.diff(heights, axis=axis, prepend=np.nan, append=np.nan)
    sides = np.stack([np.delete(steps, -1, axis), np.delete(steps, 0, axis)])
    return np.nansum(sides, axis=0) / np.maximum((~np.isnan(sides)).sum(axis=0), 1)
