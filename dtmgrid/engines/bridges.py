"""The channel under a bridge.

A deck joins the banks smoothly, so an engine may keep it, and a fill from all sides would leave half a dam in any case.
It shows as a level stretch between two sheer walls that stand on ground of the same height.
"""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.morphology import closing, erode
from dtmgrid.kernels.jit.compiled import Grid, Mask

_WIDEST, _MOST_CELLS = 40.0, 40
"""Metres, and cells, across a deck. Wider needs a wider halo, and takes more walled terraces for bridges."""

_CLEARANCE = 2.0
"""Metres that a deck stands above the ground at both its edges. Lower follows it further up the banks."""

_WALL = 2.0
"""Metres within which the surface rises to the deck. More takes embankments for bridges too."""

_UNEVEN, _LEVEL_SHARE = 1.2, 0.85
"""Metres from its edge's height that a deck stays within, for this share of the way. The rest is cars and parapets."""

_TILT = 0.04
"""The steepest slope from one foot to the other. Steeper follows mountain streams, and cuts across their banks."""

_APART = 2
"""Cells along a deck over which its width must hold. More misses narrow channels; fewer cuts corners off terraces."""

_DAM = 0.75
"""Metres by which the terrain must block the way before it is opened. Lower leaves streaks under houses."""

_COARSEST = 1.75
"""Metres. On wider cells, a ridge's flanks are as sheer as a wall."""


def under_bridges(scene: Scene, ground: Mask, terrain: Grid) -> Grid | None:
    """Heights that run straight under each deck where `terrain` dams it, and NaN elsewhere. None if there is none."""
    if scene.cell > _COARSEST:
        return None
    reach = min(round(_WIDEST / scene.cell), _MOST_CELLS)
    # A margin of voids lets rays be followed through the flattened grid without leaving it or wrapping around.
    margin = ((0, reach + 4), (0, reach + 4))
    height, filled = (np.pad(grid, margin, constant_values=np.nan).ravel() for grid in (scene.height, terrain))
    footing, width = np.pad(ground, margin).ravel(), ground.shape[1] + reach + 4
    crossings = []
    for length, strides in (1, (1, width)), (2**0.5, (width + 1, width - 1)):
        for forward, sideways in strides, strides[::-1]:
            ray = forward * np.arange(int(reach / length) + 1)
            crossings.append(_crossings(height, filled, footing, ray, sideways, length * scene.cell))
    cells, heights = map(np.concatenate, zip(*crossings, strict=True))
    if not len(cells):
        return None
    floor = np.full_like(filled, np.nan)
    np.fmin.at(floor, cells, heights)
    floor = floor.reshape(-1, width)[: ground.shape[0], : ground.shape[1]]
    between = np.isnan(floor) & (closing((~np.isnan(floor)).astype(np.float32), _APART) > 0)  # Or they leave furrows.
    return np.where(between, erode(floor, _APART), floor)


def _crossings(
    height: Grid, terrain: Grid, ground: Mask, ray: np.ndarray, sideways: int, step: float
) -> tuple[np.ndarray, Grid]:
    """The flat indices of the cells under decks along one direction, and their heights. `step` is in metres."""
    wall = max(1, round(_WALL / step))
    edge = ray[wall]
    feet = np.flatnonzero(ground[:-edge] & (height[edge:] - height[:-edge] > _CLEARANCE))
    # Most walls are houses'. Only at a dam does the terrain bend upward, under a level top.
    probe = ray[len(ray) // 6]
    ahead, behind = terrain[feet + probe] - terrain[feet], terrain[feet] - terrain[feet - probe]
    feet = feet[(ahead - np.fmax(behind, 0) > _DAM / 2) & ~(abs(height[feet + probe] - height[feet + edge]) > _UNEVEN)]
    cells, along = feet[:, None] + ray, np.arange(len(ray))
    rise = height[cells] - height[feet, None]
    span = (ground[cells] & (rise < _CLEARANCE) & (along > 2 * wall)).argmax(axis=1)[:, None]
    fall = np.take_along_axis(rise, span, axis=1)
    lands = (span[:, 0] > 0) & (abs(fall[:, 0]) <= _TILT * step * span[:, 0])
    feet, cells, rise, span, fall = (values[lands] for values in (feet, cells, rise, span, fall))
    line = height[feet, None] + fall * along / span
    under, deck = (along > 0) & (along < span), (along >= wall) & (along <= span - wall)
    level = deck & (abs(rise - rise[:, wall, None]) < _UNEVEN)
    is_level = level.sum(axis=1) > _LEVEL_SHARE * (deck & ~np.isnan(rise)).sum(axis=1)
    under &= (is_level & (under & (terrain[cells] - line > _DAM)).any(axis=1))[:, None]
    widths = (under & ~(rise < _CLEARANCE)).sum(axis=1, keepdims=True)  # Not spans, whose ends depend on the labels.
    middles = np.take_along_axis(cells, span // 2, axis=1)
    chosen = under & _parallel(cells, under, widths, middles + _APART * sideways * np.array([-1, 1]), height.size)
    return cells[chosen], np.minimum(line, terrain[cells])[chosen].astype(np.float32)


def _parallel(cells: np.ndarray, under: Mask, widths: np.ndarray, beside: np.ndarray, size: int) -> Mask:
    """Whether the deck is about as wide at either cell beside each crossing. A terrace's corner is not."""
    by_cell = np.zeros(size, np.int8)
    by_cell[cells[under]] = np.broadcast_to(widths, under.shape)[under]
    others = by_cell[beside]
    return np.asarray(((others > 0) & (abs(others - widths) < _APART)).any(axis=1, keepdims=True))
