"""Hardin's iteration on the overview.

Here the data term is weak, so the cliques decide whole regions. One that joins the ground smoothly is won back,
however high it climbs, and one that stands on walls stays an object, however wide it is.
"""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.mrf.contrast import width_factor
from dtmgrid.engines.mrf.energy import Cliques, cut, data_cost, steps, unexplained
from dtmgrid.engines.mrf.patches import Patches, abrupt, fit_planes, lesser, walls_over
from dtmgrid.engines.mrf.seed import GENTLE_SLOPE, regional
from dtmgrid.engines.mrf.tolerances import RegionTolerances
from dtmgrid.kernels.filters.morphology import dilate, erode
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.filters.pyramid import local_mean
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
        return np.where(low & (self.relief < GENTLE_SLOPE * self.scene.cell), width_factor(self.scene.image), 1)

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
        scarce = regional(ground - np.float32(self.limits.scarce) * ~np.isnan(height), cell) < 0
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
