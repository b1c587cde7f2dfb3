import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dtmgrid.kernels.blocks import as_blocks, block_mean, spline

SIDES = [(1, 1), (2, 2), (1, 3), (3, 1), (4, 4), (5, 20)]


@pytest.mark.parametrize(("down", "across"), SIDES)
@pytest.mark.parametrize("dtype", [bool, np.float32, np.float64])
@pytest.mark.parametrize("layout", [np.asarray, np.transpose, np.fliplr])
def test_blocks_hold_their_cells_row_by_row_and_then_padding(down, across, dtype, layout):
    values = layout(np.random.default_rng(0).integers(0, 4, (12, 14)).astype(dtype))
    blocks = as_blocks(values, down, across, 0)
    assert blocks.dtype == dtype
    assert blocks.shape == (np.ceil(len(values) / down), np.ceil(values.shape[1] / across), down * across)
    for row, col, cell in np.ndindex(blocks.shape):
        i, j = row * down + cell // across, col * across + cell % across
        assert blocks[row, col, cell] == values[i : i + 1, j : j + 1].sum()


@pytest.mark.parametrize(("down", "across"), SIDES)
def test_a_blocks_mean_is_of_its_measured_cells(down, across):
    values = np.random.default_rng(0).uniform(0, 1, (11, 13)).astype(np.float32)
    values[values < 0.3] = values[:5] = np.nan
    means = block_mean(values, down, across)
    assert_array_equal(means[0], np.nan)
    for row, col in np.ndindex(means.shape):
        cells = values[row * down :, col * across :][:down, :across]
        measured = cells[~np.isnan(cells)]
        assert_allclose(means[row, col], measured.mean() if len(measured) else np.nan, rtol=1e-6)


@pytest.mark.parametrize("factor", [(2, 2), (1, 3), (5, 4)])
def test_a_spline_keeps_planes_and_never_overshoots(factor):
    shape = 6 * factor[0] - 1 + (factor[0] == 1), 7 * factor[1] - 2
    rows, cols = (np.indices(shape) + 0.5) / np.reshape(factor, (2, 1, 1)) - 0.5
    plane = np.tensordot([3, -2], np.indices((6, 7)), 1).astype(np.float32)
    np.testing.assert_allclose(spline(plane, *factor, shape), 3 * rows - 2 * cols, atol=1e-5)
    step = spline(np.float32(np.indices((6, 7))[1] > 3), *factor, shape)
    assert step.min() == 0 and step.max() == 1


def test_a_spline_that_keeps_means_keeps_a_crest():
    ridge = np.float32(-((np.indices((9, 9))[1] - 4) ** 2))
    plain, kept = (block_mean(spline(ridge, 2, 2, (18, 18), keep_means=keep), 2, 2)[4, 4] for keep in (False, True))
    assert plain < -0.3 and abs(kept) < 0.03
