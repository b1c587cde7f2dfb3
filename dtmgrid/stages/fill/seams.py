"""How far the fills of neighbouring tiles disagree, and the coarse correction that reconciles them.

Lists of four run top, bottom, left, right.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.multigrid import GridSystem, bordered, solve
from dtmgrid.tiling.tiles import Index, Tiling, Window

SIDES: tuple[Any, ...] = (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1])

_NEIGHBOURS = ((-1, 0), (1, 0), (0, -1), (0, 1))
_RINGS: tuple[Any, ...] = (np.s_[0, 1:-1], np.s_[-1, 1:-1], np.s_[1:-1, 0], np.s_[1:-1, -1])
_TOLERANCE = 2e-4  # Metres, of the coarse solve. Looser is quicker, and leaves more to the next round.
_TETHER = 1e-4  # The leak that holds a part of the footprint that has no known cell.


def seam_heights(surface: Grid, free: Mask, core: Window, window: Window, depth: int, length: int) -> np.ndarray:
    """For each side of the core, a tile's idea of the height just inside and just outside: shape (4, 2, length).

    Heights are means over the void, to `depth` cells from the seam, and NaN where no void crosses it.
    """
    rows, cols = core.within(window)
    heights = np.full((4, 2, length), np.nan)
    for side, cut in enumerate((rows.start, rows.stop, cols.start, cols.stop)):
        values, void = (surface[:, cols], free[:, cols]) if side < 2 else (surface[rows].T, free[rows].T)
        if 0 < cut < len(void):
            before, after = np.s_[cut - 1 :: -1], np.s_[cut:]
            inner_and_outer = (before, after) if side % 2 else (after, before)
            means = [_mean_of_runs(values[strip][:depth], void[strip][:depth]) for strip in inner_and_outer]
            heights[side, :, : void.shape[1]] = np.where(void[cut - 1] & void[cut], means, np.nan)
    return heights


def _mean_of_runs(values: Grid, void: Mask) -> np.ndarray:
    run = np.logical_and.accumulate(void)
    return values.sum(axis=0, dtype=np.float64, where=run) / np.maximum(run.sum(axis=0), 1)


def jumps_between(heights: np.ndarray) -> Grid:
    """From a grid of tiles' `seam_heights`: how much higher each neighbour is than a tile takes it for."""
    inner = np.pad(heights[..., 0, :], ((1, 1), (1, 1), (0, 0), (0, 0)), constant_values=np.nan)
    rows, cols = heights.shape[:2]
    facing = [inner[1 + i : 1 + i + rows, 1 + j : 1 + j + cols, side ^ 1] for side, (i, j) in enumerate(_NEIGHBOURS)]
    return (np.stack(facing, axis=2) - heights[..., 1, :]).astype(np.float32)


@dataclass(frozen=True)
class CoarseProblem:
    """The whole grid's voids as a system of blocks."""

    tiling: Tiling
    """Counted in blocks."""
    block: int
    conductances: Grid
    """East, south and leak."""

    def corrections(self, jumps: Grid, tiles: list[Index]) -> dict[Index, Grid]:
        """What to add to each of these tiles' fills, by block, with a ring of blocks to interpolate towards."""
        by_block = jumps.reshape(*jumps.shape[:-1], -1, self.block)
        sums, counts = np.nansum(by_block, axis=-1), (~np.isnan(by_block)).sum(axis=-1)
        load = np.zeros(self.tiling.whole.shape, np.float32)
        for index in tiles:
            tile = load[self.tiling.window(index).within(self.tiling.whole)]
            for side, total in zip(SIDES, sums[index], strict=True):
                tile[side] += total[: len(tile[side])] / self.block
        change = solve(self._system(), bordered(load), _TOLERANCE)
        means = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
        return {index: self._with_ring(change, index, means[index]) for index in tiles}

    def _system(self) -> GridSystem:
        east, south, leak = self.conductances
        parts = ndimage.label(east + south + leak > 0)[0]
        adrift = (np.bincount(parts.ravel(), leak.ravel()) == 0)[parts] & (parts > 0)
        return GridSystem(bordered(east), bordered(south), bordered(leak + _TETHER * adrift))

    def _with_ring(self, change: Grid, index: Index, jumps: np.ndarray) -> Grid:
        """The correction jumps at a seam as the fill does, so the ring holds how it would go on without the jump."""
        around = change[self.tiling.window(index).grown(1).within(self.tiling.whole.grown(1))]
        ringed = np.pad(around[1:-1, 1:-1], 1, mode="edge")
        for ring, jump in zip(_RINGS, jumps, strict=True):
            beyond = around[ring] + jump[: len(around[ring])]
            ringed[ring] = np.where(np.isnan(beyond), ringed[ring], beyond)
        return ringed
