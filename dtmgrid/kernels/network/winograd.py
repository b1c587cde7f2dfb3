"""A square of 4 × 4 cells of a 3 × 3 convolution from 36 products, where the direct way takes 144.

This is Winograd's F(4 × 4, 3 × 3), at the points 0, ±1, ±2 and infinity (Lavin and Gray, 2016).
"""

from collections.abc import Callable, Sequence

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.jit.matmul import aligned
from dtmgrid.kernels.jit.simd import Matrix, Vector, over_squares

SIDE, TERMS = 4, 6
"""Along each side of a square: its cells, and the products that they take."""

_OF_WEIGHTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_OF_NEIGHBOURS = np.kron(_OF_WEIGHTS, _OF_WEIGHTS).astype(np.float32)


def weight_terms(weights: Grid) -> Grid:
    """A 1 × 1 convolution for each term."""
    return np.einsum("tn,nw->tw", _OF_NEIGHBOURS, weights.reshape(9, -1), out=aligned((TERMS**2, weights.size // 9)))


def bias_terms(bias: Grid) -> Grid:
    """The second term of the second row reaches every cell once."""
    terms = np.zeros((TERMS**2, len(bias)), np.float32)
    terms[TERMS + 1] = bias
    return terms


@over_squares
def to_terms(cells: Matrix) -> Matrix:
    """Of a square and the cells around it."""
    return _both_ways(_terms, cells)


@over_squares
def to_rectified_cells(terms: Matrix) -> Matrix:
    return [[cell.rectified() for cell in row] for row in _both_ways(_cells, terms)]


def _both_ways(along: Callable[..., Sequence[Vector]], square: Matrix) -> Matrix:
    columns = [along(*column) for column in zip(*square, strict=True)]
    return [along(*row) for row in zip(*columns, strict=True)]


def _terms(a: Vector, b: Vector, c: Vector, d: Vector, e: Vector, f: Vector) -> Sequence[Vector]:
    even, odd, far_even, far_odd = e - 4 * c, d - 4 * b, e - c, d - b
    first, last = 4 * (a - c) + far_even, (f - d) - 4 * far_odd
    return first, even + odd, even - odd, far_even + 2 * far_odd, far_even - 2 * far_odd, last


def _cells(a: Vector, b: Vector, c: Vector, d: Vector, e: Vector, f: Vector) -> Sequence[Vector]:
    even, odd, far_even, far_odd = b + c, b - c, d + e, d - e
    return a + even + far_even, odd + 2 * far_odd, even + 4 * far_even, odd + 8 * far_odd + f
