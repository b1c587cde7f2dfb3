"""Evidence carried across the surface, row by row. All of it fades with distance, so chunks need only a halo."""

import numpy as np

from dtmgrid.kernels.filters.neighbours import ONE, ZERO
from dtmgrid.kernels.jit.compiled import Grid, kernel

_RISE_CAP = np.float32(50)  # Metres. Higher is remembered further, and needs a wider halo.


def transposed(values: Grid) -> Grid:
    return np.ascontiguousarray(values.T)


def rises(height: Grid, *, wall: float = 0.0, slope: float = 0.0, fade: float = 1.0) -> Grid:
    """How far each cell was lifted on the way to it from eight directions.

    A walker counts the steps up and down that exceed `wall` metres, and at each cell loses `slope` metres and keeps
    the share `fade`. A roof is lifted from all sides, a bridge from two opposite ones, a cliff top from one.
    Four layers: the least of the eight, the most from two opposite sides, the least from either of two, and the mean.
    """
    walls, slopes, fades = np.float32(max(wall, 1e-3)), np.float32(slope), np.float32(fade)
    out = np.empty((4, *height.shape), np.float32)
    _rises(height, transposed(height), walls, slopes, fades, out)
    return out


def climb(height: Grid, start: Grid, *, wall: float, toll: float) -> Grid:
    """The cheapest way to each cell from any other, where setting out costs `start`.

    A step costs `toll`, and whatever it climbs or descends beyond `wall` metres. Paths may turn three times.
    """
    walls, tolls = np.float32(wall), np.float32(toll)
    cost, sideways = start.copy(), transposed(height)
    _climb(height, cost, walls, tolls)
    cost = transposed(cost)
    _climb(sideways, cost, walls, tolls)
    cost = transposed(cost)
    _climb(height, cost, walls, tolls)
    return cost


@kernel
def _lift(before: Grid, was: Grid, now: Grid, wall: np.float32, slope: np.float32, fade: np.float32, out: Grid) -> None:
    per_wall = ONE / wall
    for i in range(len(out)):
        step = now[i] - was[i]
        counted = step * min(max((abs(step) - wall) * per_wall, ZERO), ONE)
        out[i] = min(max(fade * before[i] + counted - slope, ZERO), _RISE_CAP)


@kernel
def _walk(
    height: Grid, down: int, right: int, wall: np.float32, slope: np.float32, fade: np.float32, out: Grid
) -> None:
    rows, cols = height.shape
    to, since, length = max(right, 0), max(-right, 0), cols - abs(right)
    first = 0 if down > 0 else rows - 1
    out[first][:] = 0
    for row in range(first + down, first + down * rows, down):
        out[row, 0] = out[row, cols - 1] = 0
        last = row - down
        _lift(out[last, since:], height[last, since:], height[row, to:], wall, slope, fade, out[row, to : to + length])


@kernel
def _rises(height: Grid, sideways: Grid, wall: np.float32, slope: np.float32, fade: np.float32, out: Grid) -> None:
    rows, cols = height.shape
    there, back = np.empty((rows, cols), np.float32), np.empty((rows, cols), np.float32)
    turned = np.empty((cols, rows), np.float32)
    for way in range(2):
        _walk(sideways, 2 * way - 1, way - way, wall, slope, fade, turned)
        target = there if way else back
        for row in range(rows):
            for col in range(cols):
                target[row, col] = turned[col, row]
    out[0][:], out[1][:], out[2][:], out[3][:] = _RISE_CAP, 0, _RISE_CAP, 0
    for right in range(-2, 2):
        if right > -2:
            stride = np.float32(1.41 if right else 1)
            for way in range(2):
                sign = 2 * way - 1
                _walk(height, sign, sign * right, wall * stride, slope * stride, fade, there if way else back)
        for row in range(rows):
            a, b, least, both, either, mean = there[row], back[row], out[0, row], out[1, row], out[2, row], out[3, row]
            for col in range(cols):
                low, high = min(a[col], b[col]), max(a[col], b[col])
                least[col], both[col] = min(least[col], low), max(both[col], low)
                either[col] = min(either[col], high)
                mean[col] += (np.sqrt(low) + np.sqrt(high)) * np.float32(1 / 8)


@kernel
def _relax(before: Grid, was: Grid, now: Grid, wall: np.float32, toll: np.float32, cost: Grid) -> None:
    for i in range(len(cost)):
        cost[i] = min(cost[i], before[i] + toll + max(abs(now[i] - was[i]) - wall, ZERO))


@kernel
def _climb(height: Grid, cost: Grid, wall: np.float32, toll: np.float32) -> None:
    rows, cols = height.shape
    for down in range(1, -2, -2):
        first = 0 if down > 0 else rows - 1
        for row in range(first + down, first + down * rows, down):
            for right in range(-1, 2):
                to, since, stride = max(right, 0), max(-right, 0), np.float32(1.41 if right else 1)
                before, was = cost[row - down, since:], height[row - down, since:]
                _relax(before, was, height[row, to:], wall * stride, toll * stride, cost[row, to : cols - since])
