"""Scenes of ground that shows. The same land comes bare, patchy and wooded, so only its surface tells them apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.learn.augmentation import without
from dtmgrid.learn.curriculum.alterations import limited, regrown, uncleared
from dtmgrid.learn.curriculum.collage import Collage, shape_for
from dtmgrid.learn.curriculum.places import BareLand
from dtmgrid.learn.curriculum.views import sensed
from dtmgrid.learn.examples import LOWEST_OBJECT, Example
from dtmgrid.learn.simulator import buildings, earthworks, landforms, scan, vegetation
from dtmgrid.learn.simulator.landscapes import make_site
from dtmgrid.learn.simulator.world import Random, World, pick

_SHAPING = (
    (landforms.benches, 0.18),
    (landforms.quarry, 0.05),
    (landforms.heaps, 0.07),
    (landforms.stockpiles, 0.06),
    (landforms.terraces, 0.05),
    (earthworks.road, 0.1),
)
"""What is dug into real land on fine cells, and its chance."""
_AS_CLOUD, _MATCHED = 0.12, 0.5  # Shares of the scenes on fine cells, and of their rasters.
_COARSE = 3.5  # Metres. Surface models with wider cells are means.


@dataclass(frozen=True)
class Land:
    collage: Collage
    terrains: Sequence[BareLand]
    """Real terrain models."""

    def bare_land(self, rng: Random) -> Example:
        terrain, void, cell = self._piece(rng)
        if rng.chance(0.3 if cell < _COARSE else 0.75):
            example = Example.of_raster(Scene(terrain, cell), terrain, np.ones_like(void))
        else:
            example = _sensed(rng, terrain, np.zeros_like(terrain), cell)
        return without(example, void) if example.counted.shape == void.shape else example

    def patchy_land(self, rng: Random) -> Example:
        """With copses, scrub and hamlets, mostly on the gentler slopes."""
        terrain, _, cell = self._piece(rng)
        slope = blur(magnitude(*gradient(terrain)), 4) / cell
        favour = rng.smooth(terrain.shape, max(rng.scale(8, 70) / cell, 1.5)) - slope * rng.uniform(0, 3)
        inside = (favour - np.quantile(favour, 1 - rng.scale(0.03, 0.6))) / (magnitude(*gradient(favour)) + 1e-4)
        lift = self._cover(rng, terrain.shape, cell, wooded=rng.chance(0.6))
        return _sensed(rng, terrain, lift * (inside * cell / rng.scale(0.5, 8)).clip(0, 1), cell)

    def wooded_land(self, rng: Random) -> Example:
        terrain, _, cell = self._piece(rng)
        lift = self._cover(rng, terrain.shape, cell, wooded=True)
        lift = limited(rng, lift * vegetation.growth(terrain, cell, rng, rng.uniform(0.7, 2)))
        if cell < _COARSE and rng.chance(0.4):
            lift = lift * uncleared(rng, terrain, cell)
        return _sensed(rng, terrain, lift, cell)

    def corridor(self, rng: Random) -> Example:
        """A strip along a shore, a river or a road."""
        cell, side = float(rng.choice([0.5, 1, 1, 1])), int(rng.uniform(170, 330))
        terrain = self.collage.terrain(rng, (side, side), cell)
        terrain *= np.float32(rng.scale(0.004, 0.06) / (magnitude(*gradient(terrain)).mean() / cell + 0.01))
        world = World.on(terrain, cell)
        across = earthworks.corridor(world, rng)
        if rng.chance(0.8):
            vegetation.trees(world, rng, world.verge, rng.scale(1, 8), rng.scale(0.3, 4))
        behind = self._cover(rng, terrain.shape, cell, wooded=rng.chance(0.5)) * (across > rng.uniform(0, 60))
        lift = np.maximum(world.top - world.terrain, behind * ~world.clear * rng.chance(0.6))
        if rng.chance(0.5):  # Scrub so dense that it is one lumpy surface.
            lumps = (1 + rng.scale(0.1, 0.5) * world.noise(rng, rng.scale(1.2, 5))).clip(0.1)
            lift = np.maximum(lift, blur((world.verge & ~world.clear) * lumps * np.float32(rng.uniform(1, 5))))
        lift = blur(lift, int(rng.integers(3)))
        outside = (across > rng.scale(12, 90)) | (across < -rng.scale(30, 150))
        example = sensed(rng, world.terrain, np.where(outside, np.nan, lift), cell, is_mean=False, matched=0.2)
        return without(example, outside) if example.counted.shape == outside.shape else example

    def quarry(self, rng: Random, cells: Sequence[float] = (0.25, 0.35, 0.5, 0.5, 1, 1, 1, 2)) -> Example:
        """A working pit, surveyed no further than some bench, so that rough faces and level land rise to its edge."""
        cell = float(rng.choice(cells))
        side = int(rng.uniform(420, 640) if cell < 0.6 else rng.uniform(160, 400))
        terrain = pick(rng, self.terrains).drawn(rng, (side, side), cell)
        slope = magnitude(*gradient(terrain)).mean() / cell
        world = World.on(terrain * np.float32(min(rng.scale(0.01, 0.25) / (slope + 1e-3), 1.5)), cell)
        beyond = landforms.pit(world, rng)
        if rng.chance(0.5):
            landforms.stockpiles(world, rng, scatter=25)
        if rng.chance(0.4):
            buildings.clutter(world, rng, world.patches(rng, 40, 0.15), rng.uniform(0, np.pi))
        if rng.chance(0.35):
            vegetation.trees(
                world, rng, world.patches(rng, 60, 0.5) & (beyond > -15), rng.scale(1.5, 15), rng.scale(0.05, 2)
            )
        outside = (beyond + world.noise(rng, rng.scale(3, 30)) * rng.scale(0.5, 8) > 0) & rng.chance(0.8)
        lift = np.where(outside, np.float32(np.nan), world.top - world.terrain)
        if cell > 0.6 or rng.chance(0.3):
            return sensed(rng, world.terrain, lift, cell, is_mean=False)
        terrain = ndimage.gaussian_filter(world.terrain, rng.uniform(0.3, 0.9))
        height = terrain + lift + rng.smooth(lift.shape, rng.scale(0.5, 3)) * rng.scale(0.005, 0.08)
        return without(Example.of_raster(Scene(height, cell, "stereo"), terrain, lift < LOWEST_OBJECT), outside)

    def drone_quarry(self, rng: Random) -> Example:
        return self.quarry(rng, (0.15, 0.2, 0.23))

    def flood_plain(self, rng: Random) -> Example:
        """Level land on coarse cells, above flattened rivers and sea."""
        cell = rng.scale(8, 40)
        shape = shape_for(rng, cell)
        terrain = rng.smooth(shape, rng.scale(8, 60)) * rng.scale(0.1, 1.5) + rng.scale(2, 10)
        winding = rng.smooth(shape, rng.scale(15, 70))
        water = np.abs(winding) < magnitude(*gradient(winding)) * rng.scale(0.7, 10)
        water |= rng.smooth(shape, 60) > rng.uniform(0.5, 3)
        lift = self._cover(rng, shape, cell, wooded=rng.chance(0.4))
        lift *= rng.smooth(shape, rng.scale(2, 25)) > rng.uniform(-0.3, 2)
        noise = rng.smooth(shape, rng.scale(0.4, 2.5)) * rng.scale(0.2, 1.3)
        terrain, height = (np.where(water, np.float32(0), grid) for grid in (terrain, terrain + lift + noise))
        height = (np.round(height) if rng.chance(0.5) else height).astype(np.float32)
        return Example.of_raster(Scene(height, cell, "stereo"), terrain, water | (lift < 0.7))

    def drone_site(self, rng: Random) -> Example:
        cell, side = rng.scale(0.04, 0.26), int(rng.uniform(440, 680))
        terrain = pick(rng, self.terrains).drawn(rng, (side, side), cell)
        slope = magnitude(*gradient(terrain)).mean() / cell
        world = make_site(rng, terrain * np.float32(min(rng.scale(0.01, 0.8) / (slope + 1e-3), 2)), cell)
        sharpness = rng.scale(0.4, 2)
        top, terrain = (ndimage.gaussian_filter(grid, sharpness) for grid in (world.top, world.terrain))
        noise = rng.smooth(top.shape, rng.scale(0.6, 4)) * min(cell * rng.scale(0.04, 0.6), 0.06)
        return Example.of_raster(Scene(top + noise, cell, "stereo"), terrain, top - terrain < LOWEST_OBJECT)

    def _piece(self, rng: Random) -> tuple[Grid, Mask, float]:
        """Of a real terrain, cell for cell so that its texture stays real: its heights, its voids and the cell size.

        Steep land looks natural at other scales too, so it may be given finer or coarser cells.
        """
        land = pick(
            rng, self.terrains, [np.sqrt((~one.void).sum()) / max(one.cell, 1.5) ** 0.3 for one in self.terrains]
        )
        factor = 2 if min(land.terrain.shape) > 400 and rng.chance(0.2) else 1
        cell = land.cell * factor
        if land.slope > 0.15 and rng.chance(0.65):
            cell = float(rng.choice([0.5, 1, 1, 1, 2, 2, rng.scale(4, 12), rng.uniform(15, 32)]))
        side = min(factor * shape_for(rng, cell)[0], *land.terrain.shape)
        corners = [rng.integers(np.subtract(land.terrain.shape, side - 1)) for _ in range(3)]
        windows = (np.s_[top : top + side, left : left + side] for top, left in corners)
        window = min(windows, key=lambda window: land.void[window].mean())
        stretch = cell / (land.cell * factor) * rng.scale(0.65, 1.25) * (0.6 if cell > 12 else 1)
        world = World.on(block_mean(land.terrain[window], factor, factor) * np.float32(stretch), cell)
        for make, chance in _SHAPING if cell < _COARSE else ():
            if rng.chance(chance):
                make(world, rng)
        return world.terrain.astype(np.float32), land.void[window][::factor, ::factor], cell

    def _cover(self, rng: Random, shape: tuple[int, ...], cell: float, *, wooded: bool) -> Grid:
        places = self.collage.real if rng.chance(0.7) else self.collage.simulated
        weights = [(1e-3 + one.wooded**2 if wooded else 1) * (one.covers[0].cell < 2 * max(cell, 1)) for one in places]
        cover = pick(rng, places, np.add(weights, 1e-9).tolist()).cover_near(rng, cell)
        lift = np.nan_to_num(regrown(rng, cover.drawn(rng, (shape[0], shape[1])))).clip(0)
        return np.asarray(lift * (rng.scale(0.1, 0.5) if wooded and rng.chance(0.15) else 1), np.float32)


def _sensed(rng: Random, terrain: Grid, lift: Grid, cell: float) -> Example:
    if cell >= _COARSE or not rng.chance(_AS_CLOUD):
        return sensed(rng, terrain, lift, cell, is_mean=cell >= _COARSE, matched=_MATCHED)
    world = World.on(terrain, cell)
    world.canopy = np.where(lift > LOWEST_OBJECT, terrain + lift, world.canopy)
    return Example.of_cloud(scan(world, rng, rng.scale(0.45, 1.8) / cell**2), terrain, cell)
