"""How rough each block of cells is, whatever its slope."""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, kernel

_RIDGE = 1e-3  # Keeps the plane level along a direction in which a block has only one cell.


def block_texture(height: Grid, offset: Grid | None, side: int) -> Grid:
    """Three layers: the share of cells measured, their RMS distance from a plane, and their typical second difference.

    A wall in a block raises the second far more than the third, and leaves raise both.
    """
    out = np.zeros((3, -(-height.shape[0] // side), -(-height.shape[1] // side)), np.float32)
    # Without offsets, one row of zeros serves every row.
    places = np.zeros((2, 1, height.shape[1]), np.float32) if offset is None else np.ascontiguousarray(offset)
    _measure(np.ascontiguousarray(height), places, side, out)
    return out


@kernel
def _measure(height: Grid, offset: Grid, side: int, out: Grid) -> None:
    ys, xs, zs = np.empty((side, side)), np.empty((side, side)), np.empty((side, side))
    for top in range(0, height.shape[0], side):
        for left in range(0, height.shape[1], side):
            rows, cols = min(side, height.shape[0] - top), min(side, height.shape[1] - left)
            n = y = x = z = yy = xx = xy = yz = xz = 0.0
            for i in range(rows):
                at = min(top + i, offset.shape[1] - 1)
                for j in range(cols):
                    a, b, c = i + offset[0, at, left + j], j + offset[1, at, left + j], height[top + i, left + j]
                    ys[i, j], xs[i, j], zs[i, j] = a, b, c
                    if c == c:
                        n, y, x, z = n + 1, y + a, x + b, z + c
                        yy, xx, xy, yz, xz = yy + a * a, xx + b * b, xy + a * b, yz + a * c, xz + b * c
            if n == 0:
                continue
            y, x, z = y / n, x / n, z / n
            yy, xx, xy = yy - n * y * y + _RIDGE, xx - n * x * x + _RIDGE, xy - n * x * y
            yz, xz, determinant = yz - n * y * z, xz - n * x * z, yy * xx - xy * xy
            down, right = (xx * yz - xy * xz) / determinant, (yy * xz - xy * yz) / determinant
            squares = roots = triples = 0.0
            for i in range(rows):
                for j in range(cols):
                    zs[i, j] -= z + down * (ys[i, j] - y) + right * (xs[i, j] - x)
                    if zs[i, j] == zs[i, j]:
                        squares += zs[i, j] ** 2
                    along = zs[i, j] - 2 * zs[i, j - 1] + zs[i, j - 2] if j > 1 else np.nan
                    across = zs[i, j] - 2 * zs[i - 1, j] + zs[i - 2, j] if i > 1 else np.nan
                    for bend in (along, across):
                        if bend == bend:
                            roots, triples = roots + np.sqrt(np.float32(abs(bend))), triples + 1
            row, col, scatter = top // side, left // side, np.sqrt(squares / n)
            out[0, row, col], out[1, row, col] = n / side**2, scatter
            out[2, row, col] = (roots / triples) ** 2 if triples else scatter
