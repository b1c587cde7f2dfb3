"""The labels that the survey starts from: ground is what no opening takes off at a stroke."""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.mrf.energy import steps
from dtmgrid.engines.mrf.patches import Patches, abrupt, count_as_low, walls_over
from dtmgrid.engines.mrf.tolerances import SeedTolerances
from dtmgrid.kernels.filters.morphology import closing, dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.filters.pyramid import smooth
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace

_PIT_REACH, _PIT_SLOPE = 6, 0.1
"""A radius in cells, and a slope to allow for. Within it, few cells are as low as a pit. More finds fewer pits."""

_EVEN_SLOPE, _HOLE_DEPTH = 0.2, 2.0
"""A hole this many metres deep is a pit too, if its block is otherwise flatter than this slope: no canopy is."""

_RELIEF_OPENING = 27.0
"""Metres: half the width of the houses and trees that relief is seen beneath. Wider flattens knolls too."""

_RELIEF_BLUR, _LEAST_RELIEF_BLUR = 16.0, 1.5
"""Metres, and cells, over which slopes are averaged. Wider protects summits, and the buildings at a hill's foot."""

_DROP_PER_METRE = 0.045
"""Metres more that an object must drop for each metre of its half-width. Higher keeps terraces, and low halls."""

_LEAST_DROP = 0.8
"""Metres. Nothing lower is put in doubt for an image to decide."""

_WIDENING = 0.125
"""Each opening is wider than the last by this share, or by a cell. More is quicker, but a hill's drops grow sudden."""

_STEP, _WALLED = 0.7, 0.85
"""A patch ends at steps of this many metres, and is an object if they drop from this share of its outline. Lower
values remove lower crops, and walled gardens."""

_ROOF_OPENINGS, _COARSEST_FOR_ROOFS = (40.0, 80.0), 8.0  # Metres: half widths of roofs, and the overview's cell.
_ROOF_LEVELS, _TRACK = (1.3, 2.0), 1.0
"""Metres above the opening at which roofs are cut out, which on a slope is less than their height; and tracks' most."""
_HIGHEST_ROOF, _ROOF_TALL = 7.0, 0.05  # Metres, and the share of such a roof that may be higher.
_ROOF_WALL, _ROOF_WALLED = 1.6, 0.85  # Metres that a step must drop, along this share of the outline.
_ROOF_DEPTH = 10.0  # Metres of area for each metre of outline. Less takes dikes for roofs.

GENTLE_SLOPE = 0.1
"""On land steeper than this, an image is not asked about low roofs: its edges are as likely to be a cliff's."""


def find_pits(height: Grid, spread: Grid, cell: float, limits: SeedTolerances) -> Mask:
    """Cells with too few others at their depth to be ground, and holes in an otherwise even surface."""
    measured = ~np.isnan(height)
    coverage = ndimage.uniform_filter(measured.astype(np.float32), 2 * _PIT_REACH + 1, mode="constant")
    as_low = count_as_low(height, _PIT_REACH, limits.pit_depth, _PIT_SLOPE * cell)
    pits = measured & (as_low < limits.pit_cells * coverage + 0.5)
    # On a slope, the cells downhill are as low as a pit. A gap in a canopy is as deep, but its surroundings are rough.
    even = spread[2] - spread[1] < _EVEN_SLOPE * cell
    pits |= even & (np.fmin(spread[0], closing(height, 1) - height) > _HOLE_DEPTH)
    return pits if (measured & ~pits).any() else np.zeros_like(pits)


def regional_relief(height: Grid, cell: float) -> Grid:
    """Metres of rise per cell of the land at large, seen beneath houses and trees."""
    envelope = _open(height, max(1, round(_RELIEF_OPENING / cell)))
    if np.isnan(envelope).any():
        envelope = fill_laplace(envelope, tolerance=0.1)
    return regional(magnitude(*gradient(smooth(envelope, _RELIEF_BLUR / cell))), cell)


def regional(values: Grid, cell: float) -> Grid:
    """Averaged widely enough, whatever the cell size, that a summit gets the slope of its flanks."""
    return smooth(values, max(_RELIEF_BLUR / cell, _LEAST_RELIEF_BLUR))


def find_raised(height: Grid, cell: float, radius: float, relief: Grid, limits: SeedTolerances) -> tuple[Mask, Mask]:
    """The cells that stand on an object, and those that may stand on a low one.

    As the opening widens, a hill sinks a little at every step, but a roof holds and then falls all at once.
    So what counts is by how much a drop exceeds the one before, and that needs no allowance for a hall's width.
    """
    raised, doubtful = np.zeros((2, *height.shape), bool)
    surface, last_drop = height, np.zeros_like(height)
    allowance = limits.drop_per_relief * relief
    reach, widest = 0, min(max(1, round(radius / cell)), max(height.shape))
    while reach < widest:
        step = min(max(1, int(_WIDENING * reach)), widest - reach)
        reach += step
        opened = _open(height, reach)
        drop = surface - opened
        needed = min(limits.drop + _DROP_PER_METRE * reach * cell, limits.wide_drop * (cell / 4) ** 0.5)
        raised |= drop - step * (last_drop + allowance) > needed
        doubtful |= drop + last_drop - 2 * allowance > _LEAST_DROP  # A smeared wall falls in two steps.
        surface, last_drop = opened, drop / step
    return raised, doubtful & (relief < GENTLE_SLOPE * cell)


def find_walled(height: Grid, cell: float, radius: float) -> Mask:
    """Patches with a wall nearly all around. Openings miss a low one, such as a crop, if it slopes with the land."""
    rise, scale = steps(height), (cell / 4) ** 0.5
    patches = Patches.of(rise, _STEP * scale, walls_over(abrupt(rise, np.inf), _STEP * scale))
    return ((patches.exposure > _WALLED) & (patches.area < (2 * radius / cell) ** 2))[patches.number]


def find_low_roofs(height: Grid, cell: float) -> tuple[Mask, Mask]:
    """Wide, low plateaus with a wall nearly all around, such as greenhouses, and the tracks between them.

    Stereo's noise breaks up their patches, and the cuts would take the roofs for level ground and lose the tracks.
    """
    roofs, lowest = np.zeros((2, *height.shape), bool)
    by_wall = dilate(np.fmax(*np.abs(steps(height))), 1) > _ROOF_WALL
    for metres in _ROOF_OPENINGS if cell <= _COARSEST_FOR_ROOFS else ():
        above = height - _open(height, round(metres / cell))
        for level in _ROOF_LEVELS:
            number, count = ndimage.label(above > level)
            edge = erode(above, 1) <= level
            area, outline, walled, tall = (
                np.bincount(number[cells], minlength=count + 1)
                for cells in (number > 0, edge, edge & by_wall, above > _HIGHEST_ROOF)
            )
            is_wide = area * cell > _ROOF_DEPTH * outline
            roofs |= (is_wide & (walled > _ROOF_WALLED * outline) & (tall < _ROOF_TALL * area))[number]
        lowest |= above < _TRACK
    return roofs, lowest & ~roofs & (closing(roofs.astype(np.float32), 1) > 0)


def _open(height: Grid, reach: int) -> Grid:
    """An opening whose window may hang over the border, so that land which rises to it isn't cut off."""
    return opening(np.pad(height, reach, constant_values=np.nan), reach)[reach:-reach, reach:-reach]
