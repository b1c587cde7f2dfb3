"""The default preset's long-range work: from an overview to the coarse terrain that guides the working grid.

In Hardin's iteration on the overview the data term is weak, so the cliques decide whole regions. One that joins the
ground smoothly is won back, however high it climbs, and one that stands on walls stays an object, however wide it is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Scene
from dtmgrid.engines.mrf import canopy, seed
from dtmgrid.engines.mrf.canopy import LandCover
from dtmgrid.engines.mrf.contrast import outlined, width_factor
from dtmgrid.engines.mrf.energy import Cliques, cut, data_cost, steps, unexplained
from dtmgrid.engines.mrf.patches import Patches, abrupt, fit_planes, lesser, walls_over
from dtmgrid.engines.mrf.tolerances import RegionTolerances, tolerances_for
from dtmgrid.kernels.filters.morphology import dilate, erode
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.filters.pyramid import local_mean, smooth
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace

_CHECKED_CUTS = 2
"""For this many cuts, ground must agree with the ground around it. More remove low roofs, and hilltops."""

_PLANE_REACH = 2
"""Cells. Wider planes are steadier on noise, and follow a ridge less well."""

_LEVEL_SLOPE = 0.07
"""Neighbours on a gentler slope belong to one level surface. Steeper joins roads to the bridges that they climb."""

_EXPOSED, _SHELTERED = 0.4, 0.1
"""A level surface needs its full share of ground if walls drop from this much of its outline, and with none only that
part of it. So a yard between gorges is won back, and a roof is not."""

_LOWLAND = 35.0
"""Metres over which scarce ground is averaged. Wider sees past larger blocks of houses, and lags more on hills."""

_HEADROOM, _HEADROOM_PER_SLOPE = 3.0, 20.0
"""Metres that scarce ground may lie above that mean, on level land and for each unit of slope."""

_LOW = 2.4
"""Times δ0. An image may turn a step up to this height into a wall. Higher lets a stray edge cut into embankments."""

_LEVEL_WEIGHT, _DOUBTFUL_WEIGHT = 0.4, 0.002
"""The data term's weights on a level surface that is mostly ground, and where an image is left to decide."""

RADIUS = 160.0
"""Metres: half the width of the widest object."""

_HALF_BARE = 1.5
"""Metres of foliage at which land counts as half bare. Higher keeps more rough ground, and more undergrowth."""

_FLATTENED = 0.3
"""The share of the relief that taking off a trusted landform removes. Higher finds deeper gaps, and cuts ridges."""

_CROWDED = 0.7
"""The share of the relief that isn't allowed for among crowded houses, whose roofs step uphill as ledges do."""

_BASE_BLUR = 1.5
"""Overview cells. More keeps a block that was wrongly taken for ground out of the fill, but lags on curved slopes."""

_MISSED_RELIEF = 3.0
"""Times the regional slope that cells of 8 m and more allow for, in the open, as ridges that the overview missed."""

_UNDER_CANOPY = (0.76, 0.2)
"""The share of the allowance for slope that is left under a canopy, on cells of 1 m and from 4 m."""

_RUGGED_SHARE, _RUGGED_CELLS = 0.8, (1.5, 6.0)
"""The share of the ruggedness that is allowed for as well. It fades in between these cell sizes, in metres, since
on fine cells a roof bends as smoothly as a hill."""

_NOISY, _RELIEF_PER_NOISE, _SMOOTHER = 0.15, 3.0, 2
"""At this many metres of excess noise a block's median stands for it, since its low heights lie under the ground.
The noise is allowed for like this many times as much relief, and the terrain is so many times stiffer."""

_VOID = np.float32(np.nan)


class Regions:
    """What the cuts of one overview share. `relief` is the rise per cell of the land at large, in metres."""

    def __init__(self, scene: Scene, relief: Grid, limits: RegionTolerances, delta0: float, alpha: float) -> None:
        assert scene.offset is not None
        self.scene, self.offset, self.relief, self.limits, self.alpha = scene, scene.offset, relief, limits, alpha
        self.delta0 = delta0 * (scene.cell / 4) ** 0.5
        self.rise = steps(scene.height)
        self.abrupt = abrupt(self.rise, limits.ramp * scene.cell)
        self.contrast = self._contrast()
        self.levels = Patches.of(self.rise, _LEVEL_SLOPE * scene.cell, walls_over(self.rise, self.delta0))

    def label(self, ground: Mask, doubtful: Mask) -> Mask:
        """Improve on the seed's `ground`. Some always remains."""
        height, membrane = self.scene.height, None
        for iteration in range(self.limits.cuts):
            # The membrane bridges gaps. The planes carry slopes on uphill, where a membrane or a mean lags behind.
            membrane = fill_laplace(np.where(ground, height, _VOID), start=membrane, tolerance=0.3)
            planes = fit_planes(height, self.offset, ground, _PLANE_REACH)
            terrain = np.fmax(membrane, planes[0])
            if iteration < _CHECKED_CUTS:
                terrain = np.fmin(np.where(ground, planes[0], terrain), self._ceiling(ground))
            weight = np.where(ground, np.float32(self.limits.keep), np.float32(self.limits.gain))
            if iteration:
                level = self._level_with(ground)
                terrain, weight[level] = np.where(level & ~ground, height, terrain), _LEVEL_WEIGHT
            elif self.scene.image is not None:  # Only an image can tell a low roof from a rise in the ground.
                weight[doubtful & ground] = _DOUBTFUL_WEIGHT
            labels = self._cut(terrain, np.where(np.isnan(planes[0]), gradient(membrane), planes[1:]), weight)
            if not labels.any():
                break
            ground = labels
        return ground

    def _contrast(self) -> float | Grid:
        """An image is asked only about low steps on gentle land. Elsewhere its edges may as well be a dike's."""
        if self.scene.image is None:
            return 1.0
        low = dilate(self.scene.height, 3) - erode(self.scene.height, 3) < _LOW * self.delta0
        return np.where(low & (self.relief < seed.GENTLE_SLOPE * self.scene.cell), width_factor(self.scene.image), 1)

    def _cut(self, terrain: Grid, tilt: Grid, weight: Grid) -> Mask:
        """`weight` is the data term's for cells near the terrain."""
        limits, slope = self.limits, magnitude(*tilt)
        data = data_cost(self.scene.height - terrain, limits.data.at(self.delta0, slope, self.relief), self.alpha)
        data *= np.where(data < 0, weight, np.float32(limits.lose))
        width = limits.clique.at(self.delta0 * self.contrast, slope, self.relief)
        rise = lesser(unexplained(self.rise, _rise_along(tilt, self.offset)), self.abrupt)
        return cut(self.scene, data, Cliques.of(rise, width, self.alpha, limits.wall))

    def _ceiling(self, ground: Mask) -> Grid:
        """Scarce ground may not lie far above its wide mean, since a low roof among high ones passes for a yard."""
        height, cell = self.scene.height, self.scene.cell
        scarce = seed.regional(ground - np.float32(self.limits.scarce) * ~np.isnan(height), cell) < 0
        mean = local_mean(np.where(ground, height, _VOID), _LOWLAND / cell, far=np.nan)
        headroom = _HEADROOM + _HEADROOM_PER_SLOPE / cell * self.relief
        return np.where(scarce, mean + headroom, _VOID)

    def _level_with(self, ground: Mask) -> Mask:
        """The level surfaces, such as roads and yards, of which enough is ground to speak for the rest."""
        number, area, exposure = self.levels
        needed = self.limits.level_share * np.clip(exposure / _EXPOSED, _SHELTERED, 1) * area
        return (np.bincount(number.ravel(), ground.ravel(), len(area)) > needed)[number]


def _rise_along(tilt: Grid, offset: Grid) -> Grid:
    """The rise that the planes predict from each measurement to the next one down, and to the right."""
    rise = np.empty_like(tilt)
    for axis in range(2):
        way = np.roll(offset, -1, axis + 1) - offset
        way[axis] += 1
        rise[axis] = ((tilt + np.roll(tilt, -1, axis + 1)) * way).sum(axis=0) / 2
    return rise


class Guide(NamedTuple):
    """The layers that the survey hands to the working grid."""

    terrain: Grid
    base: Grid
    """The terrain without its small bumps."""
    slope: Grid
    """The rise per working cell to allow for, in metres."""
    bareness: Grid
    """From 1 where roughness is the terrain's own, to 0 in foliage."""


def survey(overview: Scene, radius: float, delta0: float, alpha: float) -> Grid:
    """The layers of a `Guide`."""
    assert overview.spread is not None and overview.offset is not None
    limits, cell = tolerances_for(overview), overview.cell
    noise, crowded = canopy.unrest(overview)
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
    relief *= (1 - _FLATTENED * trusted) * (1 - _CROWDED * crowded) * max(cell / 8, 1) ** 0.5
    relief += cover.gullies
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
    fidelity = limits.regions.fidelity / (1 + _SMOOTHER * noisy)
    rest = _terrain_over(landform, replace(overview, height=height), cover, ground, fidelity)
    terrain = landform + rest
    base = landform + smooth(rest, _BASE_BLUR)
    return np.stack(Guide(terrain, base, _slope(terrain, cover, cell) + noise, bareness))


def _terrain_over(landform: Grid, overview: Scene, cover: LandCover, ground: Mask, fidelity: Grid) -> Grid:
    """A membrane through the ground's heights above the landform, once they are moved to their cells' centres."""
    assert overview.offset is not None
    planes = fit_planes(overview.height, overview.offset, ground, 1)
    height = np.where(ground, overview.height, _VOID)
    depth = canopy.unseen_depth(overview, cover, ground, abs(height - planes[0]))
    centred = height - (planes[1:] * overview.offset).sum(axis=0)
    weight = fidelity * np.float32(max(overview.cell / OVERVIEW_FACTOR, 1) ** 2)
    return fill_laplace(centred - depth - landform, weight, tolerance=0.02)


def _slope(terrain: Grid, cover: LandCover, cell: float) -> Grid:
    """The coarser the grid, the more ridges and gullies it misses, and the more woods pass for them."""
    working_cell = cell / OVERVIEW_FACTOR
    slope = magnitude(*gradient(terrain)) / np.float32(OVERVIEW_FACTOR)
    slope = np.maximum(slope, float(np.interp(working_cell, (1, 8), (1, _MISSED_RELIEF))) * seed.regional(slope, cell))
    slope *= 1 - cover.canopy * (1 - float(np.interp(working_cell, (1, 4), _UNDER_CANOPY)))
    return slope + float(np.interp(working_cell, _RUGGED_CELLS, (0, _RUGGED_SHARE))) * cover.ruggedness
