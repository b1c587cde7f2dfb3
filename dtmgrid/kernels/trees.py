"""Ensembles of symmetric decision trees over features stored as bytes.

A symmetric tree asks the same question at every node of a level, so a leaf's index is a few vectorised comparisons.
"""

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import Bytes, Grid, kernel

MAX_DEPTH = 8
_BATCH = 4096  # Samples whose features stay in the cache.


@kernel
def quantize(values: Grid, span: np.float32, out: Bytes) -> None:
    """Map -span...span to bytes by the square root, which resolves centimetres near zero and metres far from it."""
    scale = np.float32(127 * 127) / span
    for i in range(len(values)):
        size = np.sqrt(min(abs(values[i]) * scale, np.float32(127 * 127)))
        out[i] = np.uint8(np.int32(np.float32(128.5) + (size if values[i] > 0 else -size)))


@kernel
def add_trees(table: Bytes, rows: NDArray[np.int32], thresholds: Bytes, leaves: Grid, score: Grid) -> None:
    """Add each tree's leaf to `score`. `table` has a row for each feature; level 0 sets a leaf index's highest bit."""
    leaf, nothing = np.zeros((4, _BATCH), np.uint8), np.zeros(leaves.shape[1], np.float32)
    for start in range(0, len(score), _BATCH):
        batch = score[start : start + _BATCH]
        # Looking up leaves is the slow part, and goes faster four trees at a time.
        for first in range(0, len(rows), 4):
            trees = min(4, len(rows) - first)
            for k in range(trees):
                _find_leaves(table, rows[first + k], thresholds[first + k], start, leaf[k, : len(batch)])
            one, two = leaves[first], leaves[first + 1] if trees > 1 else nothing
            three, four = leaves[first + 2] if trees > 2 else nothing, leaves[first + 3] if trees > 3 else nothing
            a, b, c, d = leaf[0], leaf[1], leaf[2], leaf[3]
            for i in range(len(batch)):
                batch[i] += (one[a[i]] + two[b[i]]) + (three[c[i]] + four[d[i]])


@kernel
def _find_leaves(table: Bytes, rows: NDArray[np.int32], thresholds: Bytes, start: int, leaf: Bytes) -> None:
    """All eight levels in one pass. Those above a shallower tree's root ask a question that no byte passes."""
    row, over = np.zeros(MAX_DEPTH, np.int32), np.full(MAX_DEPTH, 255, np.uint8)
    for level in range(len(rows)):
        row[level - len(rows)], over[level - len(rows)] = rows[level], thresholds[level]
    a, b, c, d = table[row[0], start:], table[row[1], start:], table[row[2], start:], table[row[3], start:]
    e, f, g, h = table[row[4], start:], table[row[5], start:], table[row[6], start:], table[row[7], start:]
    p, q, r, s, t, u, v, w = over[0], over[1], over[2], over[3], over[4], over[5], over[6], over[7]
    for i in range(len(leaf)):
        upper = 128 * (a[i] > p) | 64 * (b[i] > q) | 32 * (c[i] > r) | 16 * (d[i] > s)
        leaf[i] = upper | 8 * (e[i] > t) | 4 * (f[i] > u) | 2 * (g[i] > v) | (h[i] > w)
