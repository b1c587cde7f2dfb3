"""Four rows of a 3 × 3 convolution from six products of rows, where the direct way takes twelve.

This is Winograd's F(4, 3) down the columns, at the points 0, ±1, ±2 and infinity (Lavin and Gray, 2016).
"""

import numpy as np

from dtmgrid.kernels.compiled import Grid, inlined
from dtmgrid.kernels.products import aligned

BAND, TERMS = 4, 6
"""The rows made at once, and the products that they take."""

_OF_WEIGHTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32) / 24
_ZERO, _TWO, _FOUR, _EIGHT = map(np.float32, (0, 2, 4, 8))


def weight_terms(weights: Grid) -> Grid:
    """A 1 × 3 convolution for each term."""
    return np.einsum("tr,rw->tw", _OF_WEIGHTS, weights.reshape(3, -1), out=aligned((TERMS, weights.size // 3)))


def bias_terms(bias: Grid) -> Grid:
    """The second term reaches every row once."""
    terms = np.zeros((TERMS, len(bias)), np.float32)
    terms[1] = bias
    return terms


@inlined
def to_terms(a: Grid, b: Grid, c: Grid, d: Grid, e: Grid, f: Grid, terms: Grid) -> None:
    """Of six rows, each as long as `a`. In several loops, since one with more arrays doesn't vectorise."""
    for i in range(len(a)):
        even, odd = e[i] - _FOUR * c[i], d[i] - _FOUR * b[i]
        terms[1, i], terms[2, i] = even + odd, even - odd
    for i in range(len(a)):
        even, odd = e[i] - c[i], _TWO * (d[i] - b[i])
        terms[0, i], terms[3, i], terms[4, i] = _FOUR * (a[i] - c[i]) + even, even + odd, even - odd
    for i in range(len(a)):
        terms[5, i] = _FOUR * (b[i] - d[i]) + (f[i] - d[i])


@inlined
def to_rectified_rows(terms: Grid, count: int, rows: Grid) -> None:
    """The first `count` values of each row, with negatives made zero."""
    for i in range(count):
        near, far = terms[1, i] + terms[2, i], terms[3, i] + terms[4, i]
        rows[0, i], rows[2, i] = max(terms[0, i] + near + far, _ZERO), max(near + _FOUR * far, _ZERO)
    for i in range(count):
        near, far = terms[1, i] - terms[2, i], terms[3, i] - terms[4, i]
        rows[1, i], rows[3, i] = max(near + _TWO * far, _ZERO), max(near + _EIGHT * far + terms[5, i], _ZERO)
