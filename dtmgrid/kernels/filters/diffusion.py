"""Smoothing that stops at walls: the recursive filter of Gastal and Oliveira's domain transform."""

import numpy as np

from dtmgrid.kernels.filters.neighbours import HALF, ONE, ZERO
from dtmgrid.kernels.jit.compiled import Grid, kernel

_TALLEST = np.float32(15)  # Metres. Higher lets one tower speak for a whole border.


def walls(height: Grid, detrended: Grid, wall: float) -> tuple[Grid, Grid]:
    """Where the surface breaks: a step is a wall if it exceeds `wall` metres both with and without the trend.

    Returns two layers of gates, which say from 0 to 1 how open each cell is to the next one down and right; and
    three of borders: each cell's count of walls that drop, its count of walls that rise, and their summed height.
    """
    gates, borders = np.zeros((2, *height.shape), np.float32), np.empty((3, *height.shape), np.float32)
    _walls(height, detrended, np.float32(1 / wall), gates, borders)
    return gates, borders


def spread(layers: Grid, gates: Grid, fade: float) -> Grid:
    """Average four layers, in place, as far as the gates allow. Influence falls to the share `fade` with each cell."""
    assert len(layers) == 4
    for share in (fade, fade * fade):
        _spread(layers, gates, np.float32(share))
    return layers


@kernel
def _gate(
    here: Grid, there: Grid, flat_here: Grid, flat_there: Grid, per_wall: np.float32, gate: Grid, drop: Grid
) -> None:
    for i in range(len(gate)):
        step, flat_step = here[i] - there[i], flat_here[i] - flat_there[i]
        size = min(abs(step), abs(flat_step)) * per_wall
        gate[i] = ONE / (ONE + (size * size) * (size * size) * HALF)
        drop[i] = min(max(step, -_TALLEST), _TALLEST) * (ONE - gate[i])


@kernel
def _walls(height: Grid, detrended: Grid, per_wall: np.float32, gates: Grid, borders: Grid) -> None:
    rows, cols = height.shape
    lines = np.zeros((3, cols + 1), np.float32)
    up, down, sideways = lines[0], lines[1], lines[2]
    for row in range(rows):
        here, flat = height[row], detrended[row]
        up, down = down, up
        if row + 1 < rows:
            _gate(here, height[row + 1], flat, detrended[row + 1], per_wall, gates[0, row], down)
        else:
            down[:] = 0
        _gate(here, here[1:], flat, flat[1:], per_wall, gates[1, row, : cols - 1], sideways[1:])
        drops, climbs, depth = borders[0, row], borders[1, row], borders[2, row]
        for col in range(cols):
            a, b, c, d = down[col], -up[col], sideways[col + 1], -sideways[col]
            drops[col] = _unit(a) + _unit(b) + _unit(c) + _unit(d)
            climbs[col] = _unit(-a) + _unit(-b) + _unit(-c) + _unit(-d)
            depth[col] = a + b + c + d


@kernel
def _unit(value: np.float32) -> np.float32:
    return min(max(value, ZERO), ONE)


@kernel
def _spread(layers: Grid, gates: Grid, fade: np.float32) -> None:
    count, rows, cols = layers.shape
    for row in range(rows):
        # Each step along a row waits for the one before, so four layers take no longer than one.
        p, q, r, s, open_right = layers[0, row], layers[1, row], layers[2, row], layers[3, row], gates[1, row]
        for step in range(1, -2, -2):
            first, behind = (0, 1) if step > 0 else (cols - 1, 0)
            a, b, c, d = p[first], q[first], r[first], s[first]
            for signed in range(first + step, first + step * cols, step):
                col = np.uint64(signed)  # Spares a check for negative indices at every access.
                gate = fade * open_right[np.uint64(signed - behind)]
                own = ONE - gate
                a, b = gate * a + own * p[col], gate * b + own * q[col]
                c, d = gate * c + own * r[col], gate * d + own * s[col]
                p[col], q[col], r[col], s[col] = a, b, c, d
        for layer in range(count if row else 0):
            _pull(layers[layer, row], layers[layer, row - 1], gates[0, row - 1], fade)
    for row in range(rows - 2, -1, -1):
        for layer in range(count):
            _pull(layers[layer, row], layers[layer, row + 1], gates[0, row], fade)


@kernel
def _pull(here: Grid, toward: Grid, gates: Grid, fade: np.float32) -> None:
    for i in range(len(here)):
        here[i] += fade * gates[i] * (toward[i] - here[i])
