"""The survey's tiles must not show in its guide."""

import numpy as np
import pytest

from dtmgrid.stages.surveying import HALO, StoredGuide, _around_data, _in_windows
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling.tiles import Tiling, Window

TILING = Tiling((0, 150, 300), (0, 150, 300, 450))


def guide_of(levels):
    """Each tile is level, at a height of its own."""
    guide = StoredGuide(Scratch(), TILING)
    for index in TILING.indices():
        guide.write(index, np.full((1, *TILING.window(index, HALO).shape), levels[index]))
    return guide


def test_tiles_that_disagree_leave_no_step():
    levels = np.array([[0, 4, 0], [4, 0, 4]])
    (terrain,) = guide_of(levels).read(TILING.whole.finer(4, 4))
    np.testing.assert_allclose(terrain[300::600, 300::600], levels)
    assert max(abs(np.diff(terrain, axis=axis)).max() for axis in (0, 1)) < 0.02


def test_tiles_that_agree_keep_their_height_to_the_edges():
    np.testing.assert_allclose(guide_of(np.full((2, 3), 800)).read(TILING.whole.finer(4, 4)), 800, atol=1e-3)


@pytest.mark.parametrize("window", [Window(400, 400, 480, 480), Window(592, 1104, 800, 1200), Window(0, 720, 64, 736)])
def test_a_window_reads_as_it_does_in_the_whole(window):
    guide, whole = guide_of(np.arange(6).reshape(2, 3)), TILING.whole.finer(4, 4)
    np.testing.assert_array_equal(guide.read(window), guide.read(whole)[..., *window.within(whole)])


def test_only_the_land_within_a_halo_of_data_is_surveyed():
    window, measured = Window(416, 0, 1024, 608), np.zeros((608, 608), bool)
    assert _around_data(measured, window) is None
    measured[10:50, 300:310] = True
    assert _around_data(measured, window) == Window(416, 224, 544, 384)


@pytest.mark.parametrize("shape", [(1, 1), (300, 576), (512, 512), (577, 1024), (1025, 5000)])
def test_windows_are_aligned_and_no_larger_than_the_limit(shape):
    tiling = _in_windows(*shape)
    windows = np.array([tiling.window(index, HALO) for index in tiling.indices()])
    assert tiling.whole.shape == shape
    assert not (windows[:, :2] % 32).any()
    assert (windows[:, 2:] - windows[:, :2]).max() <= 576
    assert (len(windows) > 1) == (shape[0] > 300)
