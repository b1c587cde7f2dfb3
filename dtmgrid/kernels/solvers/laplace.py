"""Laplace's equation on a grid, in time linear in the cells."""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, Mask, inlined, kernel
from dtmgrid.kernels.solvers.multigrid import GridSystem, bordered, solve

_FIXED = np.float32(1e6)  # A data weight that is as good as infinite.
_ABSENT = np.float32(-1)  # In place of a weight, for cells that take no part.


def fill_laplace(
    values: Grid,
    weight: Grid | None = None,
    *,
    inside: Mask | None = None,
    start: Grid | None = None,
    tolerance: float = 2e-3,
) -> Grid:
    """The surface g that minimises Σ weight·(g − values)² + Σ (g_i − g_j)² over the edges between cells.

    NaN values have no weight. The others are fixed, unless `weight` is given; there, infinity fixes a cell.
    Nothing flows across the border, or out of `inside`, beyond which the result is only a guess. `start` is a guess
    without NaN, and `tolerance` about the largest error left. With no weight anywhere, the result is all NaN.
    """
    cells = np.s_[1 : 1 + values.shape[0], 1 : 1 + values.shape[1]]
    data = bordered(values)
    weights = _weights(data, cells, weight, inside)
    if not weights.max() > 0:
        return np.full(values.shape, np.nan, np.float32)
    surface = _rough_fill(data, weights) if start is None else np.where(weights >= _FIXED, data, bordered(start))
    load = np.zeros_like(surface)
    _imbalance(data, weights, surface, load)
    return surface[cells] + solve(_system(weights), load, tolerance)[cells]


def void_system(values: Grid, inside: Mask) -> GridSystem:
    """The system that `fill_laplace` solves for the NaNs of `values`."""
    return _system(_weights(bordered(values), np.s_[1 : 1 + values.shape[0], 1 : 1 + values.shape[1]], None, inside))


def _weights(data: Grid, cells: tuple[slice, slice], weight: Grid | None, inside: Mask | None) -> Grid:
    weights = bordered(np.broadcast_to(_FIXED, data[cells].shape) if weight is None else weight, float(_ABSENT))
    _ignore_voids(data, weights)
    if inside is not None and not inside.all():
        weights[cells][~inside] = _ABSENT
    return weights


def _system(weights: Grid) -> GridSystem:
    system = GridSystem(*np.zeros((3, *weights.shape), np.float32))
    _connect(weights, *system)
    return system


def _rough_fill(data: Grid, weights: Grid) -> Grid:
    """A first guess: a cell without weight takes the mean of the smallest blocks around it that have some."""
    rows, cols = (size // 2 - 1 for size in data.shape)
    means, counts = np.zeros((2, rows, cols), np.float32)
    _halve(data, weights, means, counts)
    coarse = means if counts.all() else _rough_fill(bordered(means), bordered(counts))[1 : rows + 1, 1 : cols + 1]
    surface = np.zeros_like(data)
    _double(np.pad(coarse, 1, mode="edge"), data, weights, np.empty(cols + 2, np.float32), surface)
    return surface


@kernel
def _ignore_voids(data: Grid, weights: Grid) -> None:
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            weights[i, j] = np.float32(0) if np.isnan(data[i, j]) else weights[i, j]


@kernel
def _halve(data: Grid, weights: Grid, means: Grid, counts: Grid) -> None:
    for i in range(means.shape[0]):
        for j in range(means.shape[1]):
            total, count = np.float32(0), np.float32(0)
            for down in range(1, 3):
                for across in range(1, 3):
                    value, known = data[2 * i + down, 2 * j + across], weights[2 * i + down, 2 * j + across] > 0
                    total += value if known else np.float32(0)
                    count += np.float32(known)
            means[i, j], counts[i, j] = total / count, count


@kernel
def _double(coarse: Grid, data: Grid, weights: Grid, line: Grid, surface: Grid) -> None:
    """The data where it has weight, and elsewhere `coarse`, which has a border, interpolated."""
    quarter = np.float32(0.25)
    for i in range(1, data.shape[0] - 1):
        near, far, row = coarse[(i + 1) // 2], coarse[(i + 1) // 2 + 1 - 2 * (i % 2)], surface[i]
        for k in range(line.size):
            line[k] = near[k] + quarter * (far[k] - near[k])
        for k in range(line.size - 2):
            row[2 * k + 1] = line[k + 1] + quarter * (line[k] - line[k + 1])
            row[2 * k + 2] = line[k + 1] + quarter * (line[k + 2] - line[k + 1])
        for j in range(row.size):
            value, guess = data[i, j], row[j]
            row[j] = value if weights[i, j] > 0 else guess


@inlined
def _is_free(weight: np.float32) -> np.bool_:
    return (weight >= 0) & (weight < _FIXED)


@kernel
def _connect(weights: Grid, east: Grid, south: Grid, leak: Grid) -> None:
    """Join free cells to each other. An edge to a fixed cell is a leak, like a data weight."""
    for i in range(1, weights.shape[0] - 1):
        for k in range(weights.shape[1] - 2):
            j = k + 1
            here, right, below = weights[i, j], weights[i, j + 1], weights[i + 1, j]
            total = here + np.float32(right >= _FIXED) + np.float32(below >= _FIXED)
            total += np.float32(weights[i, k] >= _FIXED) + np.float32(weights[i - 1, j] >= _FIXED)
            east[i, j] = np.float32(_is_free(here) & _is_free(right))
            south[i, j] = np.float32(_is_free(here) & _is_free(below))
            leak[i, j] = total if _is_free(here) else np.float32(0)


@kernel
def _imbalance(data: Grid, weights: Grid, surface: Grid, load: Grid) -> None:
    """What flows into each free cell. The solver finds the change, which unlike heights is small enough for float32."""
    for i in range(1, weights.shape[0] - 1):
        for k in range(weights.shape[1] - 2):
            j = k + 1
            here, weight = surface[i, j], weights[i, j]
            pull = weight * (data[i, j] - here)
            flow = pull if weight > 0 else np.float32(0)
            flow += (surface[i, k] - here) * np.float32(weights[i, k] >= 0)
            flow += (surface[i, j + 1] - here) * np.float32(weights[i, j + 1] >= 0)
            flow += (surface[i - 1, j] - here) * np.float32(weights[i - 1, j] >= 0)
            flow += (surface[i + 1, j] - here) * np.float32(weights[i + 1, j] >= 0)
            load[i, j] = flow if _is_free(weight) else np.float32(0)
