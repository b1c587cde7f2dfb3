"""The layers of a convolutional network, run a row at a time and in place, so that they stay in the cache.

Weights are a matrix: a row for each channel of each neighbour, and a column for each channel of the result.
Nothing here checks that shapes fit: `UNet.outputs` does, once.
"""

from typing import NamedTuple

import numpy as np

from dtmgrid.kernels.compiled import Grid, kernel
from dtmgrid.kernels.products import NO_FLOOR, ROWS, aligned, multiply_rows

_SPARE = 2 * ROWS + 2  # Cells after an array's end. Products are made eight at a time, and may read so far.


class Image(NamedTuple):
    """Flat values by row, column and channel, with a border of one cell of zeros."""

    values: Grid
    rows: int
    cols: int
    depth: int

    @classmethod
    def blank(cls, rows: int, cols: int, depth: int) -> "Image":
        """Its inside is yet to be written."""
        image = cls(aligned((((rows + 2) * (cols + 2) + _SPARE) * depth,)), rows, cols, depth)
        image.values[: image.line] = image.values[(rows + 1) * image.line :] = 0
        image.values[: (rows + 2) * image.line].reshape(rows + 2, cols + 2, depth)[:, :: cols + 1] = 0
        return image

    @property
    def line(self) -> int:
        """Values in a row."""
        return (self.cols + 2) * self.depth

    @property
    def inside(self) -> tuple[int, int]:
        """Where the first row's cells begin, and the step to the next's."""
        return self.line + self.depth, self.line


def blank_inputs(rows: int, layers: int, cols: int) -> Grid:
    """With these three axes, and a spare row at the end."""
    inputs = np.empty((rows + 1, layers, cols), np.float32)
    inputs[-1] = 0
    return inputs


def enter(inputs: Grid, weights: Grid) -> Image:
    """A 1 × 1 convolution of what `blank_inputs` gave."""
    (rows, layers, cols), width = inputs[:-1].shape, weights.shape[1]
    out, layout = Image.blank(rows, cols, width), (1, layers, width, 1, 0, cols, 0)
    places = (0, layers * cols, 0, 0, *out.inside)
    _each_row(inputs.ravel(), weights.ravel(), _zeros(width), out.values, (rows, cols, cols * width), places, layout)
    return out


def add_block(image: Image, weights: Grid, bias: Grid, mixing: Grid) -> None:
    """Add to the image its 3 × 3 convolution, rectified and then mixed."""
    hidden, done = aligned((2, (image.cols + ROWS) * image.depth))
    _block(image.values, weights.ravel(), bias, mixing.ravel(), hidden, done, image[1:])


def halve(image: Image, weights: Grid) -> Image:
    """Each cell of the result mixes the channels of four."""
    out = Image.blank((image.rows + 1) // 2, (image.cols + 1) // 2, weights.shape[1])
    sizes, places = (out.rows, out.cols, out.cols * out.depth), (image.inside[0], 2 * image.line, 0, 0, *out.inside)
    layout = (2, 2 * image.depth, out.depth, 2 * image.depth, image.line, 1, 0)
    _each_row(image.values, weights.ravel(), _zeros(out.depth), out.values, sizes, places, layout)
    return out


def add_doubled(image: Image, weights: Grid, onto: Image) -> None:
    """Each cell's channels are mixed into those of four cells of the finer image."""
    pair = 2 * onto.depth
    for half, part in enumerate(np.hsplit(weights, 2)):
        sizes = ((onto.rows + 1 - half) // 2, image.cols, onto.cols * onto.depth)
        places = (*image.inside, *(onto.inside[0] + half * onto.line, 2 * onto.line) * 2)
        layout = (1, image.depth, pair, image.depth, 0, 1, pair)
        _each_row(image.values, part.flatten(), onto.values, onto.values, sizes, places, layout)


def leave(image: Image, weights: Grid) -> Grid:
    """A 1 × 1 convolution to no more channels, with the axes rows, columns and channels. It overwrites the image."""
    (values, rows, cols, depth), width = image, weights.shape[1]
    places, layout = (*image.inside, 0, 0, 0, cols * width), (1, depth, width, depth, 0, 1, 0)
    _each_row(values, weights.ravel(), _zeros(width), values, (rows, cols, cols * width), places, layout)
    return values[: rows * cols * width].reshape(rows, cols, width)


def _zeros(count: int) -> Grid:
    return np.zeros(count, np.float32)


def _each_row(
    left: Grid, right: Grid, start: Grid, out: Grid, sizes: tuple[int, ...], places: tuple[int, ...], layout: tuple
) -> None:
    """`sizes` counts rows, and each row's products and values kept.

    `places` is where the first row is, and the step to the next, in `left`, `start` and `out`.
    """
    _products(left, right, start, out, aligned(((sizes[1] + ROWS) * layout[2],)), sizes, places, layout)


@kernel
def _products(
    left: Grid, right: Grid, start: Grid, out: Grid, line: Grid, sizes: tuple, places: tuple, layout: tuple
) -> None:
    for row in range(sizes[0]):
        for cell in range(0, sizes[1], ROWS):
            at_left, at_start = places[0] + row * places[1], places[2] + row * places[3]
            at = (at_left + cell * layout[3], 0, at_start + cell * layout[6], cell * layout[2])
            multiply_rows(left, right, start, line, at, NO_FLOOR, layout)
        target = out[places[4] + row * places[5] :]
        for i in range(sizes[2]):
            target[i] = line[i]


@kernel
def _block(image: Grid, weights: Grid, bias: Grid, mixing: Grid, hidden: Grid, done: Grid, shape: tuple) -> None:
    rows, cols, depth = shape
    line = (cols + 2) * depth
    around, alone = (3, 3 * depth, depth, depth, line, 1, 0), (1, depth, depth, depth, 0, 1, depth)
    for row in range(rows + 1):
        values = cols * depth * (row < rows)
        for at in range(0, values, ROWS * depth):
            multiply_rows(image, weights, bias, hidden, (row * line + at, 0, 0, at), np.float32(0), around)
        above = image[row * line + depth :]  # Only now has the row above been read for the last time.
        for i in range(cols * depth * (row > 0)):
            above[i] = done[i]
        for at in range(0, values, ROWS * depth):
            multiply_rows(hidden, mixing, image, done, (at, 0, (row + 1) * line + depth + at, at), NO_FLOOR, alone)
