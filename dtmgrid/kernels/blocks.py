"""Between a grid and a coarser one whose cells are blocks of it."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid, kernel

Index = NDArray[np.uint32]


def as_blocks(values: np.ndarray, down: int, across: int, padding: float) -> np.ndarray:
    """Regroup (rows, cols) as (block rows, block cols, cells of the block), padding the last blocks."""
    short = ((0, -values.shape[0] % down), (0, -values.shape[1] % across))
    padded = np.ascontiguousarray(np.pad(values, short, constant_values=padding) if np.any(short) else values)
    strips = padded.view(f"V{across * padded.itemsize}")  # A block's row as one item, which is copied much faster.
    blocks = np.ascontiguousarray(strips.reshape(-1, down, strips.shape[1]).swapaxes(1, 2))
    return blocks.view(padded.dtype)


def block_mean(values: Grid, down: int, across: int) -> Grid:
    """The mean of each block's measured cells; NaN where it has none."""
    sums = np.zeros((2, -(-len(values) // down), -(-values.shape[1] // across)))
    _add_measured(np.ascontiguousarray(values, np.float32), int(down), int(across), *sums)
    with np.errstate(invalid="ignore"):
        return np.divide(*sums).astype(np.float32)


@kernel
def _add_measured(values: Grid, down: int, across: int, totals: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(values)):
        total, count = totals[row // down], counts[row // down]
        for first in range(across):
            for col, value in enumerate(values[row, first::across]):
                total[col] += value if value == value else 0
                count[col] += value == value


@kernel
def block_sum(values: Grid, side: int) -> Grid:
    rows, cols = values.shape
    out, line = np.zeros((-(-rows // side), -(-cols // side)), np.float32), np.empty(cols, np.float32)
    for block in range(len(out)):
        line[:] = 0
        for row in values[block * side : (block + 1) * side]:
            for col in range(cols):
                line[col] += row[col]
        for at in range(out.shape[1]):
            for value in line[at * side : (at + 1) * side]:
                out[block, at] += value
    return out


def enlarge(layers: Grid, down: int, across: int, shape: tuple[int, ...]) -> Grid:
    """Interpolate blocks bilinearly to the `shape` of cells that they cover. Beyond the last centre, values hold."""
    stacked = np.ascontiguousarray(layers, np.float32).reshape(-1, *layers.shape[-2:])
    rows, cols = map(_between_centres, shape[-2:], (down, across), layers.shape[-2:])
    out = np.empty((len(stacked), *shape[-2:]), np.float32)
    _enlarge(stacked, *rows, *cols, out)
    return out.reshape(*layers.shape[:-2], *shape[-2:])


def spline(values: Grid, down: int, across: int, shape: tuple[int, ...], *, keep_means: bool = False) -> Grid:
    """Like `enlarge`, by a quadratic B-spline. Its slope is continuous, it never overshoots, and planes stay exact.

    With `keep_means`, crests keep their height instead, and steps overshoot.
    """
    padded, out = np.pad(values, 1 + keep_means, "reflect", reflect_type="odd"), np.empty(shape, np.float32)
    if keep_means:  # The spline blurs its blocks by two thirds of what `blur` does.
        padded = (padded + np.float32(2 / 3) * (padded - blur(padded)))[1:-1, 1:-1]
    _spline(np.ascontiguousarray(padded, np.float32), _spline_weights(down), _spline_weights(across), out)
    return out


def _spline_weights(factor: int) -> Grid:
    """For each cell of a block, of the block before and the block after. A factor of 1 changes nothing."""
    place = (np.arange(factor) + 0.5) / factor
    return (np.stack([(1 - place) ** 2, place**2], axis=1) / 2 * (factor > 1)).astype(np.float32)


@kernel
def _spline(padded: Grid, down: Grid, across: Grid, out: Grid) -> None:
    line = np.empty(padded.shape[1], np.float32)
    for row in range(len(out)):
        block, (before, after), cells = row // len(down), down[row % len(down)], out[row]
        above, here, below = padded[block], padded[block + 1], padded[block + 2]
        for col in range(len(line)):
            line[col] = here[col] + before * (above[col] - here[col]) + after * (below[col] - here[col])
        for part in range(len(across)):
            before, after = across[part]
            for at in range((len(cells) - part + len(across) - 1) // len(across)):
                mid = line[at + 1]
                cells[at * len(across) + part] = mid + before * (line[at] - mid) + after * (line[at + 2] - mid)


@kernel
def _enlarge(
    layers: Grid, above: Index, below: Index, lower: Grid, left: Index, right: Index, further: Grid, out: Grid
) -> None:
    wide = np.empty((layers.shape[1], out.shape[2]), np.float32)
    for layer in range(len(layers)):
        for row in range(len(wide)):
            source, line = layers[layer, row], wide[row]
            for col in range(len(line)):
                line[col] = source[left[col]] + further[col] * (source[right[col]] - source[left[col]])
        for row in range(out.shape[1]):
            top, bottom, share, line = wide[above[row]], wide[below[row]], lower[row], out[layer, row]
            for col in range(len(line)):
                line[col] = top[col] + share * (bottom[col] - top[col])


@lru_cache(maxsize=64)
def _between_centres(cells: int, factor: int, blocks: int) -> tuple[Index, Index, Grid]:
    position = np.clip((np.arange(cells) + 0.5) / factor - 0.5, 0, blocks - 1)
    before = position.astype(np.uint32)
    return before, np.minimum(before + 1, blocks - 1), (position - before).astype(np.float32)
