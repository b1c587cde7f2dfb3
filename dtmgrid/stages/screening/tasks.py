"""The stages that turn the cells where matching failed into voids, before any engine sees them.

The search runs on samples about 2 m apart, and again on sparser levels of them, so that a cloud of any width is a small
patch on one level.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtmgrid.engines.levels import working_factor
from dtmgrid.kernels.filters.morphology import dilate, erode
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.stages.screening import blunders, water
from dtmgrid.stages.screening.patches import STEP, Samples, sampled, thinned
from dtmgrid.stages.working import repeated
from dtmgrid.tiling import (
    TILE,
    Index,
    Layer,
    Readable,
    Result,
    Shape,
    Stages,
    StoredScene,
    TiledRegions,
    Tiling,
    Window,
)

_LEVELS = 4
_SEARCH_TILE = 512  # Samples.
_LONGEST_LAG = 16  # Cells. More takes memory, since a tile holds whole blocks of the sparsest level.
_COARSEST = 300.0  # Metres between samples. Sparser levels can't tell a cloud from a mountain.
_MARGIN = 1  # Samples around a blunder that go with it, since its rim is blurred.
_SPILL = 2  # Samples of a level beyond a patch to which its limits apply.
_SEA_BOUND = 0.15  # Metres.


def screen(stages: Stages, scene: StoredScene, cell: tuple[float, float]) -> tuple[StoredScene, Layer]:
    """Add the stages. Returns the scene with voids for the rejected cells, and those cells. Lidar clouds lose none.

    A sea at 0 below sheer banks becomes a void too, until `with_sea` puts it back.
    """
    lag = min(working_factor(cell[0]), _LONGEST_LAG), min(working_factor(cell[1]), _LONGEST_LAG)
    block = 2 * lag[0], 2 * lag[1]
    sparsest = [side * STEP ** (_LEVELS - 1) for side in block]
    tiling = Tiling.regular(scene.height.tiling.whole.shape, *(side * max(TILE // side, 1) for side in sparsest))
    tiles = [tiling.coarser(*(side * STEP**level for side in block)) for level in range(_LEVELS)]
    searches = [Tiling.regular(one.whole.shape, _SEARCH_TILE) for one in tiles]
    scratch = stages.scratch
    job = _Screening(
        scene,
        lag,
        math.sqrt(cell[0] * block[0] * cell[1] * block[1]),
        samples=tuple(Layer(scratch, f"samples-{level}", one) for level, one in enumerate(tiles)),
        limits=tuple(Layer(scratch, f"limits-{level}", one) for level, one in enumerate(searches)),
        rough=Layer(scratch, "rough", searches[0], False),
        noise=TiledRegions(Layer(scratch, "noise", searches[0], False)),
        zeros=TiledRegions(Layer(scratch, "zeros", searches[0], False)),
        rejected=Layer(scratch, "rejected", tiling, False),
        sea=Layer(scratch, "sea", tiling, False),
    )
    stages.each("sample", job.sample, tiling)
    stages.each("screen", job.search, searches[0])
    stages.once("join-noise", job.join)
    stages.each("reject", job.reject, tiling)
    height = _Screened(scratch, scene.height.name, scene.height.tiling, rejected=job.rejected, sea=job.sea)
    return replace(scene, layers=scene.layers | {"height": height}), job.rejected


def with_sea(height: Layer, result: Result, bound: Readable) -> tuple[Result, Readable]:
    """With the sea that `screen` took out of these heights, if any."""
    if not isinstance(height, _Screened):
        return result, bound
    return replace(result, terrain=_AtSea(result.terrain, height.sea, 0)), _AtSea(bound, height.sea, _SEA_BOUND)


@dataclass(frozen=True, kw_only=True)
class _Screened(Layer):
    rejected: Layer
    sea: Layer

    def find(self, window: Window) -> np.ndarray | None:
        height = super().find(window)
        for voids in (self.rejected.find(window), self.sea.find(window)):
            if height is not None and voids is not None:
                height[voids] = np.nan
        return height


@dataclass(frozen=True)
class _AtSea:
    land: Readable
    sea: Layer
    value: float

    def read(self, window: Window) -> Grid:
        land, sea = self.land.read(window), self.sea.find(window)
        return land if sea is None else np.where(sea, np.float32(self.value), land)


@dataclass(frozen=True)
class BoundWithRejected:
    """A bound that reaches from the terrain to any rejected height, since that might have been real."""

    bound: Readable
    terrain: Readable
    height: Layer
    """As it was before screening."""
    rejected: Layer

    def read(self, window: Window) -> Grid:
        bound, rejected = self.bound.read(window), self.rejected.find(window)
        if rejected is None or not rejected.any():
            return bound
        return np.where(rejected, np.hypot(bound, self.height.read(window) - self.terrain.read(window)), bound)


@dataclass(frozen=True)
class _Screening:
    scene: StoredScene
    lag: Shape
    """Cells to a metre, or 1. Samples are twice as far apart."""
    spacing: float
    """Metres between the densest samples."""
    samples: tuple[Layer, ...]
    limits: tuple[Layer, ...]
    rough: Layer
    noise: TiledRegions
    zeros: TiledRegions
    rejected: Layer
    sea: Layer

    def sample(self, index: Index) -> None:
        if self.scene.from_points and self.rejected.scratch.load("reported-source") == "lidar":
            return
        window = self.rejected.tiling.window(index)
        margin = max(self.lag)
        if self.scene.height.is_blank(window):
            return
        layers = sampled(self.scene.height.read(window.grown(margin)), self._block, self.lag, margin)
        if np.isnan(layers[0]).all():
            return
        for level in self.samples:
            level.write(index, layers)
            layers = thinned(layers)

    def search(self, index: Index) -> None:
        """Sparser levels have fewer tiles, so each shares its index with a tile of the densest."""
        for level, (samples, limits) in enumerate(zip(self.samples, self.limits, strict=True)):
            spacing, tiling = self.spacing * STEP**level, limits.tiling
            if spacing > _COARSEST or not np.less(index, tiling.counts).all():
                return
            window = tiling.window(index, blunders.HALO)
            if (layers := samples.find(window)) is None:
                continue
            found = blunders.find_blunders(Samples(*layers), spacing, whole=tiling.counts == (1, 1), finest=not level)
            if found is not None:
                limits.write(index, np.stack(found)[:, *tiling.window(index).within(window)])
            if not level and spacing <= water.COARSEST:
                inner = tiling.window(index, water.HALO)
                self._search_water(index, layers[0][inner.within(window)], tiling.window(index).within(inner))

    def _search_water(self, index: Index, height: Grid, core: tuple[slice, slice]) -> None:
        if (noise := water.find_noise(np.ascontiguousarray(height), self.spacing)) is not None:
            self.rough.write(index, noise.rough[core])
            self.noise.add(index, noise.candidate[core], partial(water.summed, noise.statistics, core))
        if (zeros := height[core] == 0).mean() > 1e-3:
            self.zeros.add(index, zeros, partial(water.summed, water.shores(height), core))

    def join(self) -> None:
        self.noise.join(water.are_water)
        self.zeros.join(water.are_banked)

    def reject(self, index: Index) -> None:
        core = self.rejected.tiling.window(index)
        blocks = core.coarser(*self._block).grown(_MARGIN)
        flagged = self._noisy_water(blocks)
        if (limits := self.limits[0].find(blocks)) is not None:
            flagged |= ~np.isnan(limits).all(axis=0)
        sparse = [limits for level in range(1, _LEVELS) if (limits := self._limits(level, blocks)) is not None]
        if not ((sea := _chosen(self.zeros, blocks)).any() or flagged.any() or sparse):
            return
        cells = blocks.finer(*self._block)
        height = self.scene.height.read(cells)
        if sea.any():
            sea = repeated(dilate(sea.astype(np.float32), _MARGIN) > 0, self._block) & (height == 0)
            self.sea.write(index, sea[core.within(cells)])
            height[sea] = np.nan
        for floor, ceiling in sparse:
            beyond = (height <= repeated(floor, self._block)) | (height >= repeated(ceiling, self._block))
            flagged |= beyond.reshape(len(flagged), self._block[0], -1, self._block[1]).any(axis=(1, 3))
        rejected = repeated(dilate(flagged.astype(np.float32), _MARGIN) > 0, self._block) & ~np.isnan(height)
        if "known_ground" in self.scene.layers:
            rejected &= ~self.scene.layers["known_ground"].read(cells)
        self.rejected.write(index, rejected[core.within(cells)])

    def _limits(self, level: int, blocks: Window) -> Grid | None:
        """A sparser level's, for these samples of the densest."""
        side = STEP**level
        window = blocks.coarser(side, side).grown(_SPILL)
        if (limits := self.limits[level].find(window)) is None or np.isnan(limits).all():
            return None
        spilled = np.stack([dilate(limits[0], _SPILL), erode(limits[1], _SPILL)])
        return repeated(spilled, (side, side))[:, *blocks.within(window.finer(side, side))]

    def _noisy_water(self, blocks: Window) -> Mask:
        found = _chosen(self.noise, window := blocks.grown(water.HALO))
        return (water.to_the_shore(found, self.rough.read(window)) if found.any() else found)[blocks.within(window)]

    @property
    def _block(self) -> Shape:
        return 2 * self.lag[0], 2 * self.lag[1]


def _chosen(regions: TiledRegions, window: Window) -> Mask:
    found, tiling = np.zeros(window.shape, bool), regions.mask.tiling
    for index in tiling.touching(window):
        if (chosen := regions.chosen(index)) is not None:
            shared = tiling.window(index).overlap(window)
            found[shared.within(window)] = chosen[shared.within(tiling.window(index))]
    return found
