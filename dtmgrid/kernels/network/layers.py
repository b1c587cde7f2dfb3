"""The layers of a convolutional network, run a row at a time and in place, so that they stay in the cache.

Weights are a matrix: a row for each channel of each neighbour, and a column for each channel of the result.
Nothing here checks that shapes fit: `UNet.outputs` does, once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import Grid, inlined, kernel
from dtmgrid.kernels.jit.matmul import LANES, ROWS, aligned, multiply_rows
from dtmgrid.kernels.network.winograd import SIDE, TERMS, bias_terms, to_rectified_cells, to_terms, weight_terms

Inputs = NDArray[np.int16]
"""With the axes rows, layers and columns. They are a large array, so they are whole numbers of `INPUT_STEP`."""
INPUT_STEP = np.float32(2**-11)

_SPARE = 2 * ROWS + 2  # Cells after an array's end. Products are made eight at a time, and may read so far.
_PIECE = 64  # Cells of a band that are convolved at once. More outgrow the cache, and fewer reread the weights more.


class Image(NamedTuple):
    """Flat values by row, column and channel, with a border of one cell of zeros."""

    values: Grid
    rows: int
    cols: int
    depth: int

    @classmethod
    def blank(cls, rows: int, cols: int, depth: int) -> "Image":
        """Its inside is yet to be written."""
        image = cls(aligned((_size(rows, cols, depth),)), rows, cols, depth)
        image.clear_border()
        return image

    def clear_border(self) -> None:
        values, rows, cols, depth = self
        values[: self.line] = values[(rows + 1) * self.line :] = 0
        values[: (rows + 2) * self.line].reshape(rows + 2, cols + 2, depth)[:, :: cols + 1] = 0

    @property
    def line(self) -> int:
        """Values in a row."""
        return (self.cols + 2) * self.depth

    @property
    def inside(self) -> tuple[int, int]:
        """Where the first row's cells begin, and the step to the next's."""
        return self.line + self.depth, self.line


def input_conv(write: Callable[[Inputs], None], rows: int, cols: int, weights: Grid) -> Image:
    """A 1 × 1 convolution of the inputs that `write` fills in.

    They and the result are the two largest arrays, so they share memory: a row overwrites only rows already read.
    """
    layers, width = weights.shape
    size, line, input_line = _size(rows, cols, width), 2 * (cols + 2) * width, layers * cols  # Lines are in int16.
    first = max(2 * line - input_line, (rows + 1) * line - rows * input_line, 0)
    memory = aligned((max(size, (first + rows * input_line + 1) // 2),))
    inputs = memory.view(np.int16)[first : first + rows * input_line].reshape(rows, layers, cols)
    write(inputs)
    out = Image(memory[:size], rows, cols, width)
    _input_conv(inputs, weights.ravel(), _zeros(width), _zeros(input_line + ROWS), out.values)
    out.clear_border()
    return out


def block_factors(weights: Grid, bias: Grid, mixing: Grid) -> tuple[Grid, Grid, Grid]:
    """A block's weights, as `add_block` takes them."""
    return weight_terms(weights), bias_terms(bias), mixing.ravel()


def add_block(image: Image, factors: tuple[Grid, ...]) -> None:
    """Add to the image its 3 × 3 convolution, rectified and then mixed."""
    # One more cache line in each term, or they would all compete for the same places in the cache.
    before, after = aligned((2, TERMS**2, _PIECE // SIDE * image.depth + LANES))
    before[:] = 0
    hidden, kept = aligned((SIDE, _PIECE * image.depth)), np.zeros((2, image.line + SIDE * image.depth), np.float32)
    _block(image.values, factors, (before, after, hidden, kept), image[1:])


def halve(image: Image, weights: Grid) -> Image:
    """Each cell of the result mixes the channels of four."""
    out = Image.blank((image.rows + 1) // 2, (image.cols + 1) // 2, weights.shape[1])
    sizes, places = (out.rows, out.cols * out.depth), (image.inside[0], 2 * image.line, 0, 0, *out.inside)
    layout = (2, 2 * image.depth, out.depth, 2 * image.depth, image.line, 1, 0)
    _each_row(image.values, weights.ravel(), _zeros(out.depth), out.values, sizes, places, layout)
    return out


def add_doubled(image: Image, weights: Grid, onto: Image) -> None:
    """Each cell's channels are mixed into those of four cells of the finer image."""
    pair = 2 * onto.depth
    for half, part in enumerate(np.hsplit(weights, 2)):
        sizes = ((onto.rows + 1 - half) // 2, onto.cols * onto.depth)
        places = (*image.inside, *(onto.inside[0] + half * onto.line, 2 * onto.line) * 2)
        layout = (1, image.depth, pair, image.depth, 0, 1, pair)
        _each_row(image.values, part.flatten(), onto.values, onto.values, sizes, places, layout)


def output_conv(image: Image, weights: Grid) -> Grid:
    """A 1 × 1 convolution to `LANES` channels, with the axes channels, rows and columns."""
    out, lines = np.empty((LANES, image.rows, image.cols), np.float32), aligned((2, (image.cols + ROWS) * LANES))
    _output_conv(image.values, weights.ravel(), _zeros(LANES), lines[0], lines[1], image.depth, out)
    return out


def _size(rows: int, cols: int, depth: int) -> int:
    return ((rows + 2) * (cols + 2) + _SPARE) * depth


def _zeros(count: int) -> Grid:
    return np.zeros(count, np.float32)


@kernel
def _each_row(left: Grid, right: Grid, start: Grid, out: Grid, sizes: tuple, places: tuple, layout: tuple) -> None:
    """`sizes` counts rows, and the values in each row of `out`.

    `places` is where the first row is, and the step to the next, in `left`, `start` and `out`.
    """
    (rows, values), width = sizes, layout[2]
    beyond = np.empty(ROWS * width, np.float32)
    for row in range(rows):
        at_left, at_start = places[0] + row * places[1], places[2] + row * places[3]
        at_out = places[4] + row * places[5]
        after = out[at_out + values :]
        _copy(after, beyond)  # The last products overrun the row.
        for cell in range(0, -(-values // width), ROWS):
            at = (at_left + cell * layout[3], 0, at_start + cell * layout[6], at_out + cell * width)
            multiply_rows(left, right, start, out, at, layout)
        _copy(beyond, after[: len(beyond)])


@inlined
def _copy(source: Grid, out: Grid) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@kernel
def _input_conv(inputs: Inputs, weights: Grid, zeros: Grid, values: Grid, out: Grid) -> None:
    rows, layers, cols = inputs.shape
    width = len(zeros)
    for row in range(rows):
        source = inputs[row].reshape(-1)
        for i in range(len(source)):
            values[i] = source[i] * INPUT_STEP
        first = ((row + 1) * (cols + 2) + 1) * width
        layout = (1, layers, width, 1, 0, cols, 0)
        _each_row(values, weights, zeros, out, (1, cols * width), (0, 0, 0, 0, first, 0), layout)


@kernel
def _block(image: Grid, factors: tuple, spaces: tuple, shape: tuple) -> None:
    """A piece is added only once the next has read its last column. `kept` has the row above a band as it was."""
    (weights, bias, mixing), (before, after, hidden, kept), (rows, cols, depth) = factors, spaces, shape
    line, piece, per_term = (cols + 2) * depth, _PIECE * depth, before.shape[1]
    terms_before, terms_after = _by_rows(before), _by_rows(after)
    for top in range(0, rows, SIDE):
        above, last, count = kept[top // SIDE % 2], kept[1 - top // SIDE % 2], 0
        band, height = image[(top + 1) * line :], min(SIDE, rows - top)
        third, fourth, below = band[min(2, height) * line :], band[min(3, height) * line :], band[height * line :]
        for at in range(0, cols * depth + piece, piece):
            waiting, count = count, max(min(piece, cols * depth - at), 0)
            squares = -(-count // (SIDE * depth))
            cells = (above[at:], band[at:], band[line + at :], third[at:], fourth[at:], below[at:])
            to_terms(cells, terms_before, (squares, depth), (SIDE * depth, depth, depth, per_term))
            _copy(fourth[at:], last[at : at + count + 2 * depth if count else at])
            for row in range(height):
                _add_mixed(hidden[row], waiting, mixing, band, row * line + depth + at - piece, depth)
            for term in range(TERMS**2):
                _mix(before[term], squares, weights[term], bias[term], after[term])
            cells_after = (hidden[0], hidden[1], hidden[2], hidden[3])
            to_rectified_cells(terms_after, cells_after, (squares, depth), (depth, per_term, SIDE * depth, depth))


@kernel
def _by_rows(terms: Grid) -> tuple:
    return terms[0], terms[TERMS], terms[2 * TERMS], terms[3 * TERMS], terms[4 * TERMS], terms[5 * TERMS]


@inlined
def _mix(values: Grid, cells: int, weights: Grid, bias: Grid, out: Grid) -> None:
    depth = len(bias)
    for i in range(0, cells * depth, ROWS * depth):
        multiply_rows(values, weights, bias, out, (i, 0, 0, i), (1, depth, depth, depth, 0, 1, 0))


@inlined
def _add_mixed(values: Grid, count: int, mixing: Grid, onto: Grid, at: int, depth: int) -> None:
    layout = (1, depth, depth, depth, 0, 1, depth)
    for i in range(count, count + -count % (ROWS * depth)):  # So that the last products add nothing beyond the end.
        values[i] = 0
    for i in range(0, count, ROWS * depth):
        multiply_rows(values, mixing, onto, onto, (i, 0, at + i, at + i), layout)


@kernel
def _output_conv(image: Grid, weights: Grid, zeros: Grid, line: Grid, scratch: Grid, depth: int, out: Grid) -> None:
    """Transposes channels-last to channels-first in two passes of stride 4, since only short strides vectorise."""
    rows, cols = out.shape[1:]
    quarters = scratch[: LANES * cols].reshape(4, 4 * cols)
    for row in range(rows):
        places = (((row + 1) * (cols + 2) + 1) * depth, 0, 0, 0, 0, 0)
        _each_row(image, weights, zeros, line, (1, cols * LANES), places, (1, depth, LANES, depth, 0, 1, 0))
        _deinterleave(line, quarters[0], quarters[1], quarters[2], quarters[3])
        for i in range(4):
            _deinterleave(quarters[i], out[i, row], out[i + 4, row], out[i + 8, row], out[i + 12, row])


@inlined
def _deinterleave(values: Grid, a: Grid, b: Grid, c: Grid, d: Grid) -> None:
    for i in range(len(a)):
        a[i], b[i], c[i], d[i] = values[4 * i], values[4 * i + 1], values[4 * i + 2], values[4 * i + 3]
