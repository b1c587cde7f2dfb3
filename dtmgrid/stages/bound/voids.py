"""The part of the bound that a void adds: the relief of the land around it, at the scales that it hides."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines.base import ALIGNMENT
from dtmgrid.kernels.blocks import block_sum
from dtmgrid.kernels.filters.pyramid import local_mean, smooth, zeroed
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling import TILE, Index, Layer, Readable, Stages, Tiling, Window, interpolate

SCALES = (1.0, 2.0, 4.0)
"""Cells of blur. Wider scales are these on a grid of blocks `STEP` times as wide."""
STEP = 8
HALO = 48

_PER_RELIEF = 3.5
"""The 90% bound per metre of such relief. It was fitted to holes cut from lidar terrain."""
_AROUND = (2.0, 4.0)  # The relief of a scale is averaged over these multiples of it.


def hidden_relief(terrain: Grid, measured: Grid) -> Grid:
    """The square of a bound, for `SCALES`. `measured` is each cell's share, and `terrain` is NaN beyond the data."""
    squared, finer = np.zeros_like(terrain), terrain
    for scale in SCALES:
        coarser = local_mean(terrain, scale)
        energy = np.square(zeroed(finer - coarser)) * measured
        total, weight = (sum(smooth(values, times * scale) for times in _AROUND) for values in (energy, measured))
        squared += (1 - smooth(measured, scale)) ** 3 * total / (weight + np.float32(1e-6))
        finer = coarser
    return squared * np.float32(_PER_RELIEF**2)


_ENOUGH = 2  # Measured cells in the smallest block.
_PER_LEVEL = 1.15  # The land around a wide void holds fewer of its hills, and understates them.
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
        around = window.grown(HALO).aligned(ALIGNMENT, ALIGNMENT).overlap(whole)
        core = window.within(around)
        if not level:
            measured = (~np.isnan(self.height.read(around))).astype(np.float32)
            # From 0 where a quarter or more of the cells nearby were measured, to 1 where none was.
            if measured[core].all() or not (in_void := (1 - 4 * smooth(measured, SCALES[0])[core]).clip(0)).any():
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
            squared += (
                np.float32(_PER_LEVEL**2) * (4 * wider).clip(0, 1) * interpolate(beyond, blocks, STEP, STEP, window)
            )
        return squared * in_void

    def _reduce(self, index: Index) -> None:
        window = Tiling.regular(self.height.tiling.whole.shape, TILE).window(index)
        terrain = self.terrain.read(window)
        if np.isnan(terrain).all():
            return
        known = [(~np.isnan(grid)).astype(np.float32) for grid in (terrain, self.height.read(window))]
        layers = [zeroed(terrain), *known]
        for level, blocks in enumerate(self.blocks):
            layers = [block_sum(layer, STEP) / np.float32(STEP**2) for layer in layers]
            if not level:  # Scattered points show a block's height as well as a full grid does.
                layers[-1] = np.minimum(layers[-1] * np.float32(STEP**2 / _ENOUGH), layers[1])
            blocks.write(index, np.stack(layers))
