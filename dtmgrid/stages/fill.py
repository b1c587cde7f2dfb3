"""The Laplace fill of a grid of any size, by overlapping tiles and a coarse correction (two-level Schwarz).

Each tile first fills its window alone, which settles every void that the window holds whole. Then, in rounds, a coarse
problem over the whole grid spreads the disagreements along the seams, and the tiles concerned fill those voids again,
held to their neighbours' heights at the window's rim. Lists of four sides run top, bottom, left, right.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from dtmgrid.errors import InputError, warn
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace, void_system
from dtmgrid.kernels.solvers.multigrid import GridSystem, bordered, solve
from dtmgrid.tiling import TILE, Index, Layer, Stages, Tiling, Window, interpolate

_ROUNDS = 8  # Hard cases take three. The graph is fixed in advance, and rounds that aren't needed do nothing.
_REFILL_TASKS = 32  # In a round. Most have nothing to do.
_SETTLED = 3e-3  # A tile whose seams and correction are smaller than this is left alone.
_REFILL_TOLERANCE = 5e-4  # Metres. Well under `_SETTLED`, or the rounds would chase the solver's error.
_COARSE_CELLS = 2**21  # The most in the coarse problem. More takes fewer rounds, and more memory.
_SIDES: tuple[Any, ...] = (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1])
_NEIGHBOURS = ((-1, 0), (1, 0), (0, -1), (0, 1))
_RINGS: tuple[Any, ...] = (np.s_[0, 1:-1], np.s_[-1, 1:-1], np.s_[1:-1, 0], np.s_[1:-1, -1])
_COARSE_TOLERANCE = 2e-4  # Metres. Looser is quicker, and leaves more to the next round.
_TETHER = 1e-4  # The leak that holds a part of the footprint that has no known cell.


def fill(stages: Stages, values: Layer, outside: Layer, tile: int = TILE) -> "Fill":
    """Add the stages that fill the NaNs of `values`. Nothing flows to or from the cells marked `outside`."""
    rows, cols = values.tiling.whole.shape
    block = 8
    while rows * cols > _COARSE_CELLS * block**2 and block < tile // 8:
        block *= 2
    job = Fill(values, outside, Tiling.regular((rows, cols), tile), tile, block)
    stages.once("level", job.find_level)
    stages.each("fill", job.fill_alone, job.tiling)
    if job.tiling.counts != (1, 1):
        for number in range(1, _ROUNDS + 1):
            stages.once("reconcile", partial(job.reconcile, number))
            stages.each("refill", partial(job.refill, number), job.tiling, _REFILL_TASKS)
    stages.once("filled", job.finish)
    return job


@dataclass(frozen=True)
class Fill:
    """A tile with voids keeps its whole window's surface, named by the round that last changed it."""

    values: Layer
    outside: Layer
    tiling: Tiling
    tile: int
    block: int

    def read(self, window: Window) -> Grid:
        """The finished fill; NaN outside the footprint."""
        if self.outside.is_all(window, True):
            return np.full(window.shape, np.nan, np.float32)
        surface = self._assemble(window, self._load("rounds"))
        outside = self.outside.find(window)
        return surface if outside is None else np.where(outside, np.float32(np.nan), surface)

    def find_level(self) -> None:
        """A height for windows that have none of their own to start from."""
        for window in map(self.values.tiling.window, self.values.tiling.indices()):
            if (values := self.values.find(window)) is not None and not np.isnan(values).all():
                return self._save(np.array(np.nanmean(values, dtype=np.float64)), "level")
        raise InputError("no ground was found anywhere; check the input and masks, or try the other --engine")

    def fill_alone(self, index: Index) -> None:
        core, window = self.tiling.window(index), self._window(index)
        if self.outside.is_all(core, True):
            return
        values, inside = self.values.read(window), ~self.outside.read(window)
        free = np.isnan(values) & inside
        if not free.any():
            return self._keep(values, free, index, 0)
        surface = fill_laplace(values, inside=inside)
        self._keep(np.where(np.isnan(surface), np.float32(self._load("level")), surface), free, index, 0)
        if core != window:
            system = void_system(values, inside)
            for _ in range(self.block.bit_length() - 1):
                system = system.coarser()
            blocks, around = (part.coarser(self.block, self.block) for part in (core, window))
            self._save(np.stack(system)[:, *blocks.within(around.grown(1))], "system", *index)

    def reconcile(self, number: int) -> None:
        """Plan a round: save the corrections, and the jumps of the tiles that must fill again."""
        if number > 1 and not self._has("plan", number - 1):
            return
        rounds = self._rounds(number - 1)
        heights, tiles = np.full((*rounds.shape, 4, 2, self.tile), np.nan), self._tiles_within(self.tiling.whole)
        for index in tiles:
            heights[index] = self._load("seams", *index, rounds[index])
        jumps = jumps_between(heights)
        if not np.nan_to_num(jumps).any():
            return
        corrections = self._coarse_problem().corrections(jumps, tiles)
        unsettled = [i for i in corrections if any((abs(part) > _SETTLED).any() for part in (jumps[i], corrections[i]))]
        if unsettled:
            for index, correction in corrections.items():
                self._save(correction, "correction", *index, number)
            for index in unsettled:
                self._save(jumps[index], "jumps", *index, number)
            self._save(rounds, "plan", number)

    def refill(self, number: int, index: Index) -> None:
        if not self._has("jumps", *index, number):
            return
        rounds, window = self._load("plan", number), self._window(index)
        values, inside = self.values.read(window), ~self.outside.read(window)
        free = np.isnan(values) & inside
        voids = ndimage.label(free)[0]
        rim = self._rim(window)
        unsettled = self._unsettled(voids, rim, index, number)
        if not len(unsettled):
            return
        surface = self._load("surface", *index, rounds[index])
        spans = ndimage.find_objects(voids)
        for label in unsettled:
            box = _placed(spans[label - 1], window).grown(1).overlap(window)
            at = box.within(window)
            void = voids[at] == label
            start = np.where(void, self._assemble(box, rounds, number), surface[at])
            held = np.where(void & ~rim[at], np.float32(np.nan), start)
            surface[at] = fill_laplace(held, inside=inside[at], start=start, tolerance=_REFILL_TOLERANCE)
        self._keep(surface, free, index, number)

    def finish(self) -> None:
        self._save(self._rounds(_ROUNDS), "rounds")
        if self._has("plan", _ROUNDS) and (self._rounds(_ROUNDS) == _ROUNDS).any():
            warn("the fill of a very large void had not quite settled: check it for faint straight seams")

    def _unsettled(self, voids: np.ndarray, rim: Mask, index: Index, number: int) -> np.ndarray:
        """The labels of the voids that reach from the rim into the core, where they jump or need correcting."""
        core = self.tiling.window(index)
        labels = voids[core.within(self._window(index))]
        jumps = abs(self._load("jumps", *index, number)) > _SETTLED
        seeds = [labels[side][jump[: len(labels[side])]] for side, jump in zip(_SIDES, jumps, strict=True)]
        moved = abs(self._load("correction", *index, number)[1:-1, 1:-1]) > _SETTLED
        seeds.append(labels[:: self.block, :: self.block][moved])
        found = np.intersect1d(np.concatenate(seeds), voids[rim])
        return found[found > 0]

    def _assemble(self, window: Window, rounds: np.ndarray, corrected_in: int = 0) -> Grid:
        """Every cell's height according to the tile that it belongs to."""
        result = np.full(window.shape, np.nan, np.float32)
        for index in self._tiles_within(window):
            core = self.tiling.window(index)
            part, name = core.overlap(window), _name("surface", *index, rounds[index])
            if not self.values.scratch.has(name):
                result[part.within(window)] = self.values.read(part)
                continue
            result[part.within(window)] = self.values.scratch.view(name)[part.within(self._window(index))]
            if corrected_in:
                blocks = core.coarser(self.block, self.block).grown(1)
                correction = self._load("correction", *index, corrected_in)
                result[part.within(window)] += interpolate(correction, blocks, self.block, self.block, part)
        return result

    def _rounds(self, last: int) -> np.ndarray:
        """The round in which each tile last changed. Older surfaces are removed."""
        rounds = np.zeros(self.tiling.counts, int)
        for number in (number for number in range(1, last + 1) if self._has("plan", number)):
            for index in (index for index in self.tiling.indices() if self._has("surface", *index, number)):
                self.values.scratch.remove(_name("surface", *index, rounds[index]))
                rounds[index] = number
        return rounds

    def _coarse_problem(self) -> "CoarseProblem":
        blocks = self.tiling.coarser(self.block, self.block)
        conductances = np.zeros((3, *blocks.whole.shape), np.float32)
        for index in (index for index in self.tiling.indices() if self._has("system", *index)):
            conductances[:, *blocks.window(index).within(blocks.whole)] = self._load("system", *index)
        return CoarseProblem(blocks, self.block, conductances)

    def _tiles_within(self, window: Window) -> list[Index]:
        """Without those that lie wholly outside the footprint, which have no files."""
        return [index for index in self.tiling.touching(window) if self._has("seams", *index, 0)]

    def _window(self, index: Index) -> Window:
        return self.tiling.window(index, max(64, 4 * self.block))

    def _rim(self, window: Window) -> Mask:
        """The window's edges, where they aren't the grid's."""
        rim, whole = np.zeros(window.shape, bool), self.tiling.whole
        for side, edge in zip(_SIDES, ("top", "bottom", "left", "right"), strict=True):
            rim[side] |= getattr(window, edge) != getattr(whole, edge)
        return rim

    def _keep(self, surface: Grid, free: Mask, index: Index, number: int) -> None:
        heights = seam_heights(surface, free, self.tiling.window(index), self._window(index), self.block, self.tile)
        self._save(heights, "seams", *index, number)
        if free.any():
            self._save(surface, "surface", *index, number)

    def _has(self, *name: object) -> bool:
        return self.values.scratch.has(_name(*name))

    def _load(self, *name: object) -> np.ndarray:
        return self.values.scratch.load(_name(*name))

    def _save(self, array: np.ndarray, *name: object) -> None:
        self.values.scratch.save(_name(*name), array)


def _placed(span: tuple[slice, ...], window: Window) -> Window:
    rows, cols = span
    return Window(window.top + rows.start, window.left + cols.start, window.top + rows.stop, window.left + cols.stop)


def _name(*parts: object) -> str:
    return ".".join(map(str, ("fill", *parts)))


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
            for side, total in zip(_SIDES, sums[index], strict=True):
                tile[side] += total[: len(tile[side])] / self.block
        change = solve(self._system(), bordered(load), _COARSE_TOLERANCE)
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
