"""Conjugate gradients with a multigrid preconditioner, for a weighted Laplacian on a grid, plus a diagonal.

Every array has an even number of rows and columns, and a border of one inactive cell, so that loops need no checks.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, inlined, kernel

_MAX_ITERATIONS = 200  # Ends a solve whose tolerance is finer than float32 can reach.

# A block's leak acts through the resistance between its centre and its cells: ln 2 / 2π around a lone fixed cell.
_BLOCK_RESISTANCE = 0.11


def bordered(values: np.ndarray, border: float = 0) -> Grid:
    """A copy laid out for the solver."""
    rows, cols = values.shape
    result = np.empty((rows + rows % 2 + 2, cols + cols % 2 + 2), np.float32)
    result[0] = result[rows + 1 :] = result[:, 0] = result[:, cols + 1 :] = border
    result[1 : rows + 1, 1 : cols + 1] = values
    return result


class GridSystem(NamedTuple):
    """The matrix A: each cell's weight to the next column and to the next row, and what it adds to the diagonal."""

    east: Grid
    south: Grid
    leak: Grid

    def coarser(self) -> "GridSystem":
        """The system of blocks of two by two cells that behaves most like this one."""
        rows, cols = (size // 2 - 1 for size in self.leak.shape)
        coarse = GridSystem(*np.zeros((3, rows + rows % 2 + 2, cols + cols % 2 + 2), np.float32))
        _coarsen(*self, *coarse)
        return coarse


def solve(system: GridSystem, load: Grid, tolerance: float, *, relative: bool = False) -> Grid:
    """Solve A x = `load`, to about `tolerance`. Overwrites `load`.

    A `relative` tolerance is a share of the largest value of x.
    """
    levels = _levels(system, load)
    estimate = levels[0].solution
    solution, direction, response = np.zeros((3, *load.shape), np.float32)
    previous = np.inf
    for _ in range(_MAX_ITERATIONS):
        _cycle(levels)
        if relative and previous == np.inf:
            tolerance *= float(np.abs(estimate).max())
        energy, unsettled = _measure(load, estimate, tolerance)
        if not (unsettled and energy > 0):
            break
        curvature = _turn(*system, estimate, energy / previous, direction, response)
        _advance(energy / curvature, direction, response, solution, load)
        previous = energy
    solution += estimate
    return solution


def rough_inverse(system: GridSystem) -> Callable[[Grid], Grid]:
    """One cycle, which is linear and symmetric, as a preconditioner must be. Each call overwrites the last result."""
    levels = _levels(system, np.zeros_like(system.leak))

    def cycle(load: Grid) -> Grid:
        levels[0].load[:] = load
        _cycle(levels)
        return levels[0].solution

    return cycle


class _Level(NamedTuple):
    system: GridSystem
    inverse: Grid
    """One over the sum of a cell's weights; zero where it has none."""
    load: Grid
    solution: Grid

    @classmethod
    def of(cls, system: GridSystem, load: Grid) -> "_Level":
        inverse, solution = np.zeros((2, *load.shape), np.float32)
        _invert_diagonal(*system, inverse)
        return cls(system, inverse, load, solution)


def _levels(system: GridSystem, load: Grid) -> list[_Level]:
    levels = [_Level.of(system, load)]
    while len(levels) < 2 or levels[-2].load.shape != (4, 4):
        coarse = levels[-1].system.coarser()
        levels.append(_Level.of(coarse, np.zeros_like(coarse.leak)))
    return levels


def _cycle(levels: list[_Level]) -> None:
    """Approximate the finest level's solution from its load, symmetrically, as conjugate gradients need."""
    pairs = list(pairwise(levels))
    for fine, coarse in pairs:
        _descend(*fine.system[:2], fine.inverse, fine.load, fine.solution, coarse.load)
    np.multiply(levels[-1].load, levels[-1].inverse, out=levels[-1].solution)
    for fine, coarse in reversed(pairs):
        _ascend(*fine.system[:2], fine.inverse, fine.load, fine.solution, coarse.solution)


@kernel
def _invert_diagonal(east: Grid, south: Grid, leak: Grid, inverse: Grid) -> None:
    for i in range(1, leak.shape[0] - 1):
        for j in range(leak.shape[1] - 2):
            total = leak[i, j + 1] + east[i, j + 1] + east[i, j] + south[i, j + 1] + south[i - 1, j + 1]
            inverse[i, j + 1] = np.float32(1) / total if total > 1e-20 else np.float32(0)


@kernel
def _coarsen(east: Grid, south: Grid, leak: Grid, coarse_east: Grid, coarse_south: Grid, coarse_leak: Grid) -> None:
    for i in range(leak.shape[0] // 2 - 1):
        top, bottom = 2 * i + 1, 2 * i + 2
        for j in range(leak.shape[1] // 2 - 1):
            left, right = 2 * j + 1, 2 * j + 2
            coarse_east[i + 1, j + 1] = (east[top, right] + east[bottom, right]) / 2
            coarse_south[i + 1, j + 1] = (south[bottom, left] + south[bottom, right]) / 2
            total = leak[top, left] + leak[top, right] + leak[bottom, left] + leak[bottom, right]
            coarse_leak[i + 1, j + 1] = total / (1 + _BLOCK_RESISTANCE * total)


@inlined
def _inflow(east: Grid, south: Grid, x: Grid, i: int, line: Grid) -> None:
    """What its neighbours send each cell of a row. Both colours are done, since only unit strides vectorise."""
    for k in range(x.shape[1] - 2):
        j = k + 1
        sideways = east[i, k] * x[i, k] + east[i, j] * x[i, j + 1]
        line[j] = sideways + (south[i - 1, j] * x[i - 1, j] + south[i, j] * x[i + 1, j])


@inlined
def _relax(east: Grid, south: Grid, inverse: Grid, load: Grid, x: Grid, i: int, colour: Grid, line: Grid) -> None:
    """Gauss-Seidel on the cells of a row where `colour` is set."""
    _inflow(east, south, x, i, line)
    for j in range(x.shape[1]):
        old, new = x[i, j], inverse[i, j] * (load[i, j] + line[j])
        x[i, j] = new if colour[j] > 0 else old


@kernel
def _chessboard(cols: int) -> Grid:
    """The red cells of even rows and of odd rows. Black cells are the other way round."""
    board = np.zeros((2, cols), np.float32)
    for j in range(cols):
        board[j % 2, j] = 1
    return board


@kernel
def _descend(east: Grid, south: Grid, inverse: Grid, load: Grid, x: Grid, coarse_load: Grid) -> None:
    """Relax from zero, red then black, and sum what is left over each block. One pass, to stay in the cache."""
    rows, cols = x.shape[0] - 2, x.shape[1]
    board, lines = _chessboard(cols), np.zeros((2, cols), np.float32)
    upper, lower = lines[0], lines[1]
    for i in range(1, rows + 3):
        if i <= rows:
            for j in range(cols):
                x[i, j] = inverse[i, j] * load[i, j]
        if 1 <= i - 1 <= rows:
            _relax(east, south, inverse, load, x, i - 1, board[i % 2], upper)
        if i > 2 and i % 2 == 0:
            # Black cells are in balance, and a red cell's residual is what its neighbours now send it.
            _inflow(east, south, x, i - 3, upper)
            _inflow(east, south, x, i - 2, lower)
            for k in range(cols // 2 - 1):
                coarse_load[i // 2 - 1, k + 1] = upper[2 * k + 1] + lower[2 * k + 2]


@kernel
def _ascend(east: Grid, south: Grid, inverse: Grid, load: Grid, x: Grid, coarse: Grid) -> None:
    """Add each block's correction, and relax black then red."""
    rows, cols = x.shape[0] - 2, x.shape[1]
    board, lines = _chessboard(cols), np.zeros((2, cols), np.float32)
    correction, line = lines[0], lines[1]
    for i in range(1, rows + 3):
        if i <= rows:
            if i % 2:
                for k in range(cols // 2 - 1):
                    correction[2 * k + 1] = correction[2 * k + 2] = coarse[i // 2 + 1, k + 1]
            for j in range(cols):
                x[i, j] += correction[j]
        if 1 <= i - 1 <= rows:
            _relax(east, south, inverse, load, x, i - 1, board[i % 2], line)
        if i > 2:
            _relax(east, south, inverse, load, x, i - 2, board[i % 2], line)


@kernel
def _measure(residual: Grid, estimate: Grid, tolerance: float) -> tuple[float, int]:
    """The product of the two, and how many cells' estimated error is beyond the tolerance."""
    sums, unsettled, limit = np.zeros(residual.shape[1], np.float32), 0, np.float32(tolerance)
    for i in range(residual.shape[0]):
        for j in range(residual.shape[1]):
            sums[j] += residual[i, j] * estimate[i, j]
            unsettled += abs(estimate[i, j]) > limit
    return _total(sums), unsettled


@kernel
def _turn(east: Grid, south: Grid, leak: Grid, estimate: Grid, keep: float, x: Grid, response: Grid) -> float:
    """Update the search direction `x`, apply the operator to it, and return the product of the two."""
    sums, share = np.zeros(x.shape[1], np.float32), np.float32(keep)
    for i in range(x.shape[0] - 1):
        for j in range(x.shape[1]):
            x[i + 1, j] = estimate[i + 1, j] + share * x[i + 1, j]
        if i == 0:
            continue
        for k in range(x.shape[1] - 2):
            j = k + 1
            here = x[i, j]
            # Differences of neighbours are exact in float32, where 4·here less their sum is not.
            flow = east[i, k] * (here - x[i, k]) + east[i, j] * (here - x[i, j + 1])
            flow += south[i - 1, j] * (here - x[i - 1, j]) + south[i, j] * (here - x[i + 1, j])
            response[i, j] = flow + leak[i, j] * here
        for j in range(x.shape[1]):
            sums[j] += response[i, j] * x[i, j]
    return _total(sums)


@kernel
def _advance(length: float, direction: Grid, response: Grid, change: Grid, residual: Grid) -> None:
    step = np.float32(length)
    for i in range(change.shape[0]):
        for j in range(change.shape[1]):
            change[i, j] += step * direction[i, j]
            residual[i, j] -= step * response[i, j]


@inlined
def _total(sums: Grid) -> float:
    total = 0.0
    for value in sums:
        total += value
    return total
