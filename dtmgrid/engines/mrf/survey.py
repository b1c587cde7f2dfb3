"""The default preset's long-range work: from an overview to the coarse terrain that guides the working grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Scene
from dtmgrid.engines.mrf import canopy, seed
from dtmgrid.engines.mrf.canopy import LandCover, excess_noise
from dtmgrid.engines.mrf.contrast import outlined
from dtmgrid.engines.mrf.patches import fit_planes
from dtmgrid.engines.mrf.regions import Regions
from dtmgrid.engines.mrf.tolerances import tolerances_for
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.filters.pyramid import smooth
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace

RADIUS = 160.0
"""Metres: half the width of the widest object."""

_HALF_BARE = 1.5
"""Metres of foliage at which land counts as half bare. Higher keeps more rough ground, and more undergrowth."""

_FLATTENED = 0.3
"""The share of the relief that taking off a trusted landform removes. Higher finds deeper gaps, and cuts ridges."""

_BASE_BLUR = 1.5
"""Overview cells. More keeps a block that was wrongly taken for ground out of the fill, but lags on curved slopes."""

_MISSED_RELIEF = 3.0
"""Times the regional slope that cells of 8 m and more allow for, in the open, as ridges that the overview missed."""

_UNDER_CANOPY = (0.76, 0.2)
"""The share of the allowance for slope that is left under a canopy, on cells of 1 m and from 4 m."""

_RUGGED_SHARE, _RUGGED_CELLS = 0.8, (1.5, 6.0)
"""The share of the ruggedness that is allowed for as well. It fades in between these cell sizes, in metres, since
on fine cells a roof bends as smoothly as a hill."""

_NOISY, _RELIEF_PER_NOISE = 0.15, 3.0
"""At this many metres of excess noise a block's median stands for it, since its low heights lie under the ground.
The noise is allowed for like this many times as much relief."""

_VOID = np.float32(np.nan)


class Guide(NamedTuple):
    """The layers that the survey hands to the working grid."""

    terrain: Grid
    base: Grid
    """The terrain without its small bumps."""
    slope: Grid
    """The rise per working cell to allow for, in metres."""
    bareness: Grid
    """From 1 where roughness is the terrain's own, to 0 in foliage."""
    trust: Grid
    """How far the canopy's relief is believed, from 0 to 1."""


def survey(overview: Scene, radius: float, delta0: float, alpha: float) -> Grid:
    """The layers of a `Guide`."""
    assert overview.spread is not None and overview.offset is not None
    limits, cell = tolerances_for(overview), overview.cell
    noise = excess_noise(overview)
    noisy = (noise / _NOISY).clip(max=1)
    lowered = np.float32(limits.seed.lowering) * overview.spread[0]
    height = overview.height + lowered + noisy * (overview.spread[1] - lowered)
    known_ground = np.zeros(height.shape, bool) if overview.known_ground is None else overview.known_ground
    # A known object's heights may be anything, such as a cloud's or the noise on water.
    usable = height if overview.known_object is None else np.where(overview.known_object, _VOID, height)
    pits = seed.find_pits(usable, overview.spread, cell, limits.seed) & ~known_ground
    height, usable = np.where(pits, _VOID, height), np.where(pits, _VOID, usable)
    if np.isnan(usable).all():
        return np.zeros((len(Guide._fields), *height.shape), np.float32)

    cover, relief = LandCover.of(overview), seed.regional_relief(usable, cell)
    cover = replace(cover, canopy=cover.canopy * (1 - noisy))
    trusted = canopy.trust(overview, cover, relief)
    landform = canopy.landform(overview, cover, trusted)
    beneath = landform + (gradient(landform) * overview.offset).sum(axis=0)
    relief *= (1 - _FLATTENED * trusted) * max(cell / 8, 1) ** 0.5
    bareness = 1 / (1 + np.square(cover.foliage / _HALF_BARE))

    raised, doubtful = seed.find_raised(usable - beneath, cell, radius, relief, limits.seed)
    raised |= seed.find_walled(usable, cell, radius)
    flattened = replace(overview, height=height - beneath)
    if overview.source == "stereo":
        roofs, tracks = seed.find_low_roofs(usable, cell)
        objects = roofs & ~known_ground | (False if overview.known_object is None else overview.known_object)
        raised = (raised | roofs) & ~tracks
        flattened = replace(flattened, known_object=objects, known_ground=known_ground | tracks)
    allowed, start = relief * bareness + _RELIEF_PER_NOISE * noise, (~raised | known_ground) & ~np.isnan(usable)
    ground = Regions(replace(flattened, image=None), allowed, limits.regions, delta0, alpha).label(start, doubtful)
    if overview.image is not None:  # It may add low roofs, and do nothing else.
        guided = Regions(flattened, allowed, limits.regions, delta0, alpha).label(start, doubtful)
        likely = (relief < seed.GENTLE_SLOPE * cell) & (noisy < 0.5)
        ground = ground & ~outlined(ground & ~guided, overview.image, likely)
    rest = _terrain_over(landform, replace(overview, height=height), cover, ground, limits.regions.fidelity)
    terrain = landform + rest
    base = landform + smooth(rest, _BASE_BLUR)
    return np.stack(Guide(terrain, base, _slope(terrain, cover, cell) + noise, bareness, trusted))


def _terrain_over(landform: Grid, overview: Scene, cover: LandCover, ground: Mask, fidelity: float) -> Grid:
    """A membrane through the ground's heights above the landform, once they are moved to their cells' centres."""
    assert overview.offset is not None
    planes = fit_planes(overview.height, overview.offset, ground, 1)
    height = np.where(ground, overview.height, _VOID)
    depth = canopy.unseen_depth(overview, cover, ground, abs(height - planes[0]))
    centred = height - (planes[1:] * overview.offset).sum(axis=0)
    weight = np.full_like(height, fidelity * max(overview.cell / OVERVIEW_FACTOR, 1) ** 2)
    return fill_laplace(centred - depth - landform, weight, tolerance=0.02)


def _slope(terrain: Grid, cover: LandCover, cell: float) -> Grid:
    """The coarser the grid, the more ridges and gullies it misses, and the more woods pass for them."""
    working_cell = cell / OVERVIEW_FACTOR
    slope = magnitude(*gradient(terrain)) / np.float32(OVERVIEW_FACTOR)
    slope = np.maximum(slope, float(np.interp(working_cell, (1, 8), (1, _MISSED_RELIEF))) * seed.regional(slope, cell))
    slope *= 1 - cover.canopy * (1 - float(np.interp(working_cell, (1, 4), _UNDER_CANOPY)))
    return slope + float(np.interp(working_cell, _RUGGED_CELLS, (0, _RUGGED_SHARE))) * cover.ruggedness
