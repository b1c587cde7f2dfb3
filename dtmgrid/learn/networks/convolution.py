"""Convolutions of whole images, and the gradients of their weights.

An image has the axes rows, columns and channels, and a border of one cell of zeros. It is worked on as one long row
of cells. Weights are a matrix: a row for each channel of each neighbour, and a column for each channel of the result.
"""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, kernel
from dtmgrid.kernels.jit.matmul import HAS_BFLOAT16, LANES, NO_FLOOR, ROWS, aligned, multiply_rows
from dtmgrid.learn.networks.short_floats import paired, paired_channels

_CACHED_CELLS = 128  # Of an image and its gradient, which then stay in the nearest cache.


def blank_image(rows: int, cols: int, channels: int) -> Grid:
    """An image whose inside is yet to be written."""
    return _clear_border(aligned((rows + 2, cols + 2, channels)))


def mix(image: Grid, weights: Grid, onto: Grid | None = None) -> Grid:
    """A 1 × 1 convolution, added to the image `onto`."""
    return _convolved(image, weights, 1, np.zeros(weights.shape[1], np.float32) if onto is None else onto, NO_FLOOR)


def convolve(
    image: np.ndarray, weights: np.ndarray, start: Grid, *, rectify: bool = False, bfloat16: bool = False
) -> Grid:
    """A 3 × 3 convolution, added to `start`, which is a bias or an image. If `rectify`, negatives become zero.

    If `bfloat16`, and the processor gains by it, the factors are rounded to bfloat16.
    """
    if bfloat16 and HAS_BFLOAT16:
        image, weights = paired_channels(image), paired(weights[::2], weights[1::2])
    return _convolved(image, weights, 3, start, np.float32(0) if rectify else NO_FLOOR)


def weight_gradient(image: np.ndarray, gradient: np.ndarray, side: int, *, bfloat16: bool = False) -> Grid:
    """Of a convolution of `image` over `side` × `side` cells, given the gradient of its result."""
    (_, pitch, depth), width = image.shape, gradient.shape[2]
    if image.shape[:2] != gradient.shape[:2] or depth % ROWS or width % LANES:
        raise ValueError(f"an image of {image.shape} can't have a gradient of {gradient.shape}")
    if bfloat16 and HAS_BFLOAT16:  # The upper half is paired with the lower. If they share a row, it must count once.
        half, lower = (len(image) - 1) // 2 + 2, (len(image) - 2) // 2
        image, gradient = paired(image[:half], image[lower:]), paired(gradient[:half], gradient[lower:])
        gradient[1 : half - 1 - lower] &= 0xFFFF
    out, reach = aligned((side * side * depth, width)), side // 2 * (pitch + 1)
    out[:] = 0
    cells = gradient.reshape(-1, width)[pitch + 1 : -pitch - 1]
    _correlate(image.ravel()[(pitch + 1 - reach) * depth :], cells.ravel(), out.ravel(), side, pitch, depth, width)
    return out


def fold(image: Grid) -> Grid:
    """Half as many rows and columns, each cell with the channels of four."""
    rows, cols, depth = (len(image) - 1) // 2, (image.shape[1] - 1) // 2, image.shape[2]
    out = blank_image(rows, cols, 4 * depth)
    for half in range(2):
        source = image[1 + half : 1 + 2 * rows : 2, 1 : 1 + 2 * cols]
        out[1:-1, 1:-1, 2 * depth * half : 2 * depth * (half + 1)] = source.reshape(rows, cols, 2 * depth)
    return out


def unfold(image: Grid, onto: Grid) -> Grid:
    """The reverse of `fold`, added to `onto`."""
    if image.shape != ((len(onto) + 3) // 2, (onto.shape[1] + 3) // 2, 4 * onto.shape[2]):
        raise ValueError(f"an image of {image.shape} doesn't unfold to {onto.shape}")
    out = aligned(onto.shape)
    _unfold(image, onto.reshape(len(onto), -1), out.reshape(len(out), -1))
    return _clear_border(out)


def _convolved(image: np.ndarray, weights: np.ndarray, side: int, start: Grid, floor: np.float32) -> Grid:
    (_, pitch, depth), width = image.shape, weights.shape[1]
    out = aligned((*image.shape[:2], width))
    first, cells = pitch + 1, out.size // width - 2 * (pitch + 1)
    if len(weights) != side * side * depth or width % LANES or cells < ROWS or start.shape not in ((width,), out.shape):
        raise ValueError(f"an image of {image.shape} can't be convolved with weights of {weights.shape}")
    per_cell = width if start.ndim > 1 else 0
    left, layout = image.ravel()[(side == 1) * first * depth :], (side, side * depth, width, depth, pitch * depth, 1)
    inside = out.ravel()[first * width : -first * width]
    _multiply(left, weights.ravel(), start.ravel()[first * per_cell :], inside, floor, (*layout, per_cell))
    return _clear_border(out)


@kernel
def _clear_border(image: Grid) -> Grid:
    for row in range(len(image)):
        for col in range(0, image.shape[1], image.shape[1] - 1 if 0 < row < len(image) - 1 else 1):
            for channel in range(image.shape[2]):
                image[row, col, channel] = 0
    return image


@kernel
def _multiply(left: Grid, right: Grid, start: Grid, out: Grid, floor: np.float32, layout: tuple[int, ...]) -> None:
    width, depth, per_cell = layout[2], layout[3], layout[6]
    last = len(out) // width - ROWS
    for block in range(0, last + ROWS, ROWS):
        cell = min(block, last)
        multiply_rows(left, right, start, out, (cell * depth, 0, cell * per_cell, cell * width), floor, layout)


@kernel
def _correlate(image: Grid, gradient: Grid, out: Grid, side: int, pitch: int, depth: int, width: int) -> None:
    cells = len(gradient) // width
    for cell in range(0, cells, _CACHED_CELLS):
        layout = (1, min(_CACHED_CELLS, cells - cell), width, 1, 0, depth, width)
        for down in range(side):
            for first in range(0, side * depth, ROWS):
                sums = (down * side * depth + first) * width
                at = ((cell + down * pitch) * depth + first, cell * width, sums, sums)
                multiply_rows(image, gradient, out, out, at, NO_FLOOR, layout)


@kernel
def _unfold(image: Grid, onto: Grid, out: Grid) -> None:
    run = image.shape[2] // 2
    for row in range(1, len(out) - 1):
        source, before, line = image[(row + 1) // 2, 1:], onto[row, run // 2 :], out[row, run // 2 :]
        first = np.uint64((row + 1) % 2 * run)
        for col in range(len(source) - 1):
            at = np.uint64(col * run)  # Unsigned, so that numba doesn't look for negative indices.
            for i in range(np.uint64(run)):
                line[at + i] = before[at + i] + source[col, first + i]
