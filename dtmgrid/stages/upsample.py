"""Upsample a result from the working grid to the input's."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.engines.detail import REACH, blended, fine_ground, precision_of
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.stages.labelling import constrained
from dtmgrid.stages.working import WorkingGrid, all_of_block, repeated
from dtmgrid.tiling.interpolation import interpolate
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scenes import Result, StoredEstimate, StoredScene
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Index, Shape, Tiling, Window


def onto_native(
    stages: Stages, grid: WorkingGrid, working: Result, bound: Layer | None, scene: StoredScene, outside: Layer
) -> Result:
    """Add the stage that upsamples the result, if the grids differ.

    The working grid's `bound` decides where the surface's detail is kept. Without one, lidar's is and stereo's isn't.
    """
    if grid.is_native:
        return working
    tiling = Tiling.regular(scene.height.tiling.whole.shape, TILE)
    native = StoredEstimate.named(stages.scratch, "native", tiling)
    stages.each("refine", _Upsampler(grid, working, bound, scene, outside, native).upsample, tiling)
    return Result(native.terrain, native.ground, native.probability)


@dataclass(frozen=True)
class _Upsampler:
    grid: WorkingGrid
    working: Result
    bound: Layer | None
    scene: StoredScene
    outside: Layer
    native: StoredEstimate

    def upsample(self, index: Index) -> None:
        tiling, joined = self.native.ground.tiling, self.grid.joined
        outside = self.outside.read(tiling.window(index))
        if outside.all():
            return
        window = tiling.window(index, max(joined) + REACH)
        blocks = window.coarser(*joined).grown(1).overlap(tiling.whole.coarser(*joined))
        cells, core = window.within(blocks.finer(*joined)), tiling.window(index).within(window)
        scene, (surface, labels, chance) = self.scene.read(window), self._read(blocks)

        smooth = _without_facets(surface, blocks, joined, window)
        ground, probability = repeated(labels, joined)[cells], repeated(chance, joined)[cells]
        if joined == (1, 1):
            terrain, ground, probability = constrained(scene, smooth, ground, probability)
            terrain = np.where(np.isnan(terrain), smooth, terrain)
        else:
            near = repeated(ndimage.binary_dilation(labels, np.ones((3, 3), bool)), joined)[cells]
            heights, fine = fine_ground(scene, smooth, ground, near, joined, self._precision(scene, blocks, window))
            probability = np.where(fine == ground, probability, 1 - probability)
            heights, ground, probability = constrained(scene, heights, fine, probability)
            terrain = blended(heights, smooth, joined)
        terrain = np.where(outside, np.float32(np.nan), terrain[core])
        self.native.write(index, terrain, ground[core], probability[core])

    def _precision(self, scene: Scene, blocks: Window, window: Window) -> Grid | float:
        if self.bound is None:
            return float(scene.source == "lidar")
        bound = block_mean(self.bound.read(blocks.finer(*self.grid.split)), *self.grid.split)
        return interpolate(precision_of(bound), blocks, *self.grid.joined, window)

    def _read(self, blocks: Window) -> tuple[Grid, Mask, Grid]:
        """With split cells whole again, and the terrain run on beyond the footprint for the interpolation."""
        split, window = self.grid.split, blocks.finer(*self.grid.split)
        terrain, probability = self.working.terrain.read(window), self.working.probability.read(window)
        ground = self.working.ground.read(window)
        if split != (1, 1):
            terrain, probability = block_mean(terrain, *split), block_mean(probability, *split)
            ground = all_of_block(ground, split)
        return fill_laplace(terrain, tolerance=0.1) if np.isnan(terrain).any() else terrain, ground, probability


def _without_facets(terrain: Grid, blocks: Window, joined: Shape, window: Window) -> Grid:
    """A quadratic B-spline: bilinear, then averaged over a block. Its slope is continuous, and it never overshoots."""
    around = window.grown(max(joined) // 2).overlap(blocks.grown(1).finer(*joined))
    sloping_on = np.pad(terrain, 1, mode="reflect", reflect_type="odd")
    smooth = interpolate(sloping_on, blocks.grown(1), *joined, around)
    for axis, side in enumerate(joined):
        box = np.ones(side) if side % 2 else np.convolve(np.ones(side), (0.5, 0.5))
        smooth = ndimage.correlate1d(smooth, box / side, axis, mode="nearest") if side > 1 else smooth
    return np.ascontiguousarray(smooth[window.within(around)])
