"""Carry a result from the working grid to the input's: by the engine if it is a `Refiner`, or else by a shared rule."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Engine, Estimate, Refiner, Scene, ignores_source
from dtmgrid.engines.detail import REACH, blended, fine_ground
from dtmgrid.engines.levels import middle_factor
from dtmgrid.kernels.blocks import block_mean, spline
from dtmgrid.kernels.filters.pyramid import zeroed
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.stages.labelling import constrained
from dtmgrid.stages.working import WorkingGrid, all_of_block, onto_working, repeated
from dtmgrid.tiling import (
    TILE,
    Index,
    Layer,
    Readable,
    Result,
    Shape,
    Stages,
    StoredEstimate,
    StoredScene,
    Tiling,
    Window,
    interpolate,
)

_ROUND_HALO, _LAST_HALO = 32, 16  # Cells that a refiner sees beyond its tile: joined ones, and the input's own.


def onto_native(
    stages: Stages, engine: Engine, grid: WorkingGrid, working: Result, guide: Layer, scene: StoredScene, outside: Layer
) -> Result:
    """Add the stages that upsample the result, if the grids differ. `guide` holds the engine's `Estimate.guide`."""
    if grid.is_native:
        return working
    refiner = cast(Refiner, engine) if ignores_source(engine) and grid.joined != (1, 1) else None
    level = _Level(refiner, grid.joined, grid.split, working, guide, scene, outside)
    joined = middle_factor(grid.joined[0]), middle_factor(grid.joined[1])
    if refiner and min(joined) > 1 and not scene.from_points:
        ratio = grid.joined[0] // joined[0], grid.joined[1] // joined[1]
        middle = WorkingGrid(joined, (1, 1), grid.cell / math.sqrt(math.prod(ratio)))
        blocks, beyond = onto_working(stages, middle, scene, outside, any_source=True, name="middle")
        found = replace(level, ratio=ratio, scene=blocks, outside=beyond).add(stages, "middle", TILE // 2)
        level = replace(level, ratio=joined, coarser=found.result, guide=found.guide)
    return level.add(stages, "native", TILE // 2 if refiner else TILE).result


@dataclass(frozen=True)
class _Level:
    """A grid whose cells the coarser one joins by `ratio`, or splits."""

    refiner: Refiner | None
    ratio: Shape
    split: Shape
    coarser: Result
    guide: Layer
    scene: StoredScene
    outside: Layer

    def add(self, stages: Stages, name: str, tile: int) -> StoredEstimate:
        finer = StoredEstimate.named(stages.scratch, name, Tiling.regular(self.scene.height.tiling.whole.shape, tile))
        stages.each(f"refine-{name}", partial(self._upsample, finer), finer.ground.tiling)
        return finer

    def _upsample(self, finer: StoredEstimate, index: Index) -> None:
        tiling = finer.ground.tiling
        outside = self.outside.read(tiling.window(index))
        if outside.all():
            return
        halo = _ROUND_HALO if "subcell" in self.scene.layers else _LAST_HALO
        window = tiling.window(index, halo if self.refiner else 3 * max(self.ratio) + REACH)
        blocks = window.coarser(*self.ratio).grown(1).overlap(tiling.whole.coarser(*self.ratio))
        scene, core = self.scene.read(window), tiling.window(index).within(window)
        cells, terrain = blocks.finer(*self.ratio), self._read(self.coarser.terrain, blocks)
        if np.isnan(terrain).any():  # Beyond the footprint, for the interpolation.
            terrain = fill_laplace(terrain, tolerance=0.1)
        smooth = np.ascontiguousarray(spline(terrain, *self.ratio, cells.shape)[window.within(cells)])
        estimate = (self._refined if self.refiner else self._by_rule)(scene, smooth, blocks, window)
        assert estimate.probability is not None
        terrain = np.where(np.isnan(estimate.terrain), smooth, estimate.terrain)[core]
        terrain[outside] = np.nan
        finer.write(index, terrain, estimate.ground[core], estimate.probability[core])
        if estimate.guide and scene.subcell is not None:
            finer.guide.write(index, np.stack([layer[core] for layer in estimate.guide]))

    def _refined(self, scene: Scene, smooth: Grid, blocks: Window, window: Window) -> Estimate:
        assert self.refiner is not None
        if self.guide.is_blank(blocks.finer(*self.split)):  # Nothing was measured here.
            return Estimate(np.zeros(window.shape, bool), smooth, scene.height)
        layers = interpolate(zeroed(self._read(self.guide, blocks)), blocks, *self.ratio, window)
        return self.refiner.refine(replace(scene, guide=np.concatenate([smooth[None], layers])))

    def _by_rule(self, scene: Scene, smooth: Grid, blocks: Window, window: Window) -> Estimate:
        cells = window.within(blocks.finer(*self.ratio))
        labels = all_of_block(self.coarser.ground.read(blocks.finer(*self.split)), self.split)
        chance = self._read(self.coarser.probability, blocks)
        ground, probability = repeated(labels, self.ratio)[cells], repeated(chance, self.ratio)[cells]
        if self.ratio == (1, 1):
            terrain, ground, probability = constrained(scene, smooth, ground, probability)
            return Estimate(ground, terrain, probability)
        near = repeated(ndimage.binary_dilation(labels, np.ones((3, 3), bool)), self.ratio)[cells]
        heights, fine = fine_ground(scene, smooth, ground, near, self.ratio, float(scene.source == "lidar"))
        probability = np.where(fine == ground, probability, 1 - probability)
        heights, ground, probability = constrained(scene, heights, fine, probability)
        return Estimate(ground, blended(heights, smooth, self.ratio), probability)

    def _read(self, layer: Readable, blocks: Window) -> Grid:
        """With split cells whole again."""
        values = layer.read(blocks.finer(*self.split))
        if self.split == (1, 1):
            return values
        means = [block_mean(one, *self.split) for one in values.reshape(-1, *values.shape[-2:])]
        return np.reshape(means, (*values.shape[:-2], *blocks.shape))
