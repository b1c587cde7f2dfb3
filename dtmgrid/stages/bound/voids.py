"""The part of the error bound that a void adds, whatever its width."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines.base import ALIGNMENT
from dtmgrid.kernels.blocks import block_sum
from dtmgrid.kernels.filters.pyramid import smooth, zeroed
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.bound.hidden_relief import HALO, SCALES, STEP, hidden_relief, is_hidden
from dtmgrid.tiling.interpolation import interpolate
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scenes import Readable
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window

_ENOUGH = 2  # Measured cells in the smallest block.
_LEVELS = 3  # Of blocks. The widest are half a tile.


@dataclass(frozen=True)
class VoidBound:
    """On the working grid. Each level of blocks is read only where the one before finds a void wider than it sees."""

    height: Layer
    terrain: Readable
    blocks: tuple[Layer, ...]
    """Of each block, as means over its cells: the terrain, whether there is any, and whether it was measured."""

    @classmethod
    def of(cls, stages: Stages, height: Layer, terrain: Readable) -> "VoidBound":
        """Add the stage that makes the blocks."""
        tiling = Tiling.regular(height.tiling.whole.shape, TILE)
        sides = [STEP ** (level + 1) for level in range(_LEVELS)]
        blocks = tuple(Layer(stages.scratch, f"relief-{side}", tiling.coarser(side, side), 0.0) for side in sides)
        bound = cls(height, terrain, blocks)
        stages.each("relief", bound._reduce, tiling)
        return bound

    def squared(self, window: Window, level: int = 0) -> Grid | float:
        whole = (self.blocks[level - 1] if level else self.height).tiling.whole
        around = window.grown(HALO).coarser(ALIGNMENT, ALIGNMENT).finer(ALIGNMENT, ALIGNMENT).overlap(whole)
        core = window.within(around)
        if not level:
            measured = (~np.isnan(self.height.read(around))).astype(np.float32)
            if measured[core].all() or not (in_void := is_hidden(measured, SCALES[0])[core]).any():
                return 0.0
            terrain = self.terrain.read(around)
        else:
            total, inside, measured = self.blocks[level - 1].read(around)
            with np.errstate(invalid="ignore"):
                terrain, in_void = total / inside, np.ones((1, 1), np.float32)
        squared = hidden_relief(terrain, measured)[core]
        if level < _LEVELS and (wider := 1 - 2 * smooth(measured, SCALES[-1])[core]).max() > 0:
            blocks = window.coarser(STEP, STEP).grown(1).overlap(self.blocks[level].tiling.whole)
            beyond = np.asarray(self.squared(blocks, level + 1), np.float32)
            squared += (4 * wider).clip(0, 1) * interpolate(beyond, blocks, STEP, STEP, window)
        return squared * in_void

    def _reduce(self, index: Index) -> None:
        window = Tiling.regular(self.height.tiling.whole.shape, TILE).window(index)
        terrain = self.terrain.read(window)
        if np.isnan(terrain).all():
            return
        layers = [
            zeroed(terrain),
            *((~np.isnan(grid)).astype(np.float32) for grid in (terrain, self.height.read(window))),
        ]
        for level, blocks in enumerate(self.blocks):
            layers = [block_sum(layer, STEP) / np.float32(STEP**2) for layer in layers]
            if not level:  # Scattered points show a block's height as well as a full grid does.
                layers[-1] = np.minimum(layers[-1] * np.float32(STEP**2 / _ENOUGH), layers[1])
            blocks.write(index, np.stack(layers))
