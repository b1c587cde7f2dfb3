"""The shortest distance from points to a gridded surface, as two triangles between every four cell centres."""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, kernel

_BLOCK = 8
"""Squares are skipped by the block when its bounding box is too far away."""

Vector = tuple[float, float, float]


def distance_to_surface(heights: Grid, cell: tuple[float, float], points: np.ndarray, at_most: np.ndarray) -> Grid:
    """Metres from each point to the surface, searched no further than `at_most`.

    `cell` is the metres down and across a cell. `points` has three rows: metres down and across from the first cell's
    centre, and height. Triangles that touch a NaN are not part of the surface.
    """
    points, at_most = (np.ascontiguousarray(values, np.float32) for values in (points, at_most))
    return _distances(np.ascontiguousarray(heights, np.float32), float(cell[0]), float(cell[1]), points, at_most)


@kernel
def _distances(heights: Grid, down: float, across: float, points: Grid, at_most: Grid) -> Grid:
    lowest, highest = _block_ranges(heights)
    tall, wide = _BLOCK * down, _BLOCK * across
    distances = np.empty_like(at_most)
    for n in range(len(at_most)):
        y, x, z = np.float64(points[0, n]), np.float64(points[1, n]), np.float64(points[2, n])
        best: float = np.float64(at_most[n])
        for i in range(*_reach(y, best, tall, 0, lowest.shape[0])):
            for j in range(*_reach(x, best, wide, 0, lowest.shape[1])):
                sideways = _gap(y, i * tall, (i + 1) * tall) + _gap(x, j * wide, (j + 1) * wide)
                if sideways + _gap(z, lowest[i, j], highest[i, j]) < best * best:
                    best = _nearest_in_block(heights, down, across, i * _BLOCK, j * _BLOCK, (y, x, z), best)
        distances[n] = best
    return distances


@kernel
def _block_ranges(heights: Grid) -> tuple[np.ndarray, np.ndarray]:
    rows, cols = heights.shape
    lowest = np.full((rows // _BLOCK + 1, cols // _BLOCK + 1), np.inf)
    highest = -lowest
    for i in range(lowest.shape[0]):
        for j in range(lowest.shape[1]):
            for row in range(i * _BLOCK, min((i + 1) * _BLOCK + 1, rows)):
                for col in range(j * _BLOCK, min((j + 1) * _BLOCK + 1, cols)):
                    if not np.isnan(heights[row, col]):
                        lowest[i, j] = min(lowest[i, j], heights[row, col])
                        highest[i, j] = max(highest[i, j], heights[row, col])
    return lowest, highest


@kernel
def _nearest_in_block(
    heights: Grid, down: float, across: float, top: int, left: int, point: Vector, best: float
) -> float:
    y, x, z = point
    for row in range(*_reach(y, best, down, top, min(top + _BLOCK, heights.shape[0] - 1))):
        for col in range(*_reach(x, best, across, left, min(left + _BLOCK, heights.shape[1] - 1))):
            north, west = row * down - y, col * across - x  # corners are taken relative to the point
            a, b = (north, west, heights[row, col] - z), (north, west + across, heights[row, col + 1] - z)
            c = (north + down, west, heights[row + 1, col] - z)
            d = (north + down, west + across, heights[row + 1, col + 1] - z)
            lowest, highest = min(a[2], d[2], b[2], c[2]), max(a[2], d[2], b[2], c[2])
            if _gap(0.0, north, north + down) + _gap(0.0, west, west + across) + _gap(0.0, lowest, highest) >= best**2:
                continue
            for corner in (b, c):
                if not np.isnan(a[2] + corner[2] + d[2]):
                    best = min(best, _to_triangle(a, corner, d))
    return best


@kernel
def _reach(position: float, radius: float, step: float, first: int, stop: int) -> tuple[int, int]:
    """The range of intervals of length `step` that come within `radius` of a position."""
    return int(max((position - radius) / step, first)), int(min((position + radius) / step + 1, stop))


@kernel
def _gap(position: float, low: float, high: float) -> float:
    return max(low - position, position - high, 0.0) ** 2


@kernel
def _to_triangle(a: Vector, b: Vector, c: Vector) -> float:
    """From the origin: to the triangle's plane if the foot lies within it, and otherwise to an edge."""
    u, v = _minus(b, a), _minus(c, a)
    uu, uv, vv, au, av = _dot(u, u), _dot(u, v), _dot(v, v), _dot(a, u), _dot(a, v)
    s, t = (uv * av - vv * au) / (uu * vv - uv * uv), (uv * au - uu * av) / (uu * vv - uv * uv)
    if s >= 0 and t >= 0 and s + t <= 1:
        return np.sqrt(max(_dot(a, a) + s * au + t * av, 0.0))
    return min(_to_edge(a, u), _to_edge(a, v), _to_edge(b, _minus(c, b)))


@kernel
def _to_edge(start: Vector, along: Vector) -> float:
    share = min(max(-_dot(start, along) / _dot(along, along), 0.0), 1.0)
    return np.sqrt(max(_dot(start, start) + share * (2 * _dot(start, along) + share * _dot(along, along)), 0.0))


@kernel
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
