"""The CRF's kernels against libraries, brute force and closed forms."""

import numpy as np
import pytest
from scipy import ndimage

from dtmgrid.engines.crf.legacy.format1 import plane_pyramid
from dtmgrid.kernels import blocks, trees
from dtmgrid.kernels.filters import diffusion, morphology, neighbours, sweeps


def noise(*shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (5, 3), (37, 61)])
@pytest.mark.parametrize("radius", [0, 1, 3, 8, 50])
def test_morphology_matches_scipy(shape, radius):
    values, size = noise(*shape), 2 * radius + 1
    assert np.array_equal(morphology.erode(values, radius), ndimage.minimum_filter(values, size, mode="nearest"))
    assert np.array_equal(morphology.opening(values, radius), ndimage.grey_opening(values, size, mode="nearest"))


def test_morphology_ignores_voids():
    values = np.array([[np.nan, np.nan, np.nan, 2, 5]], np.float32)
    np.testing.assert_array_equal(morphology.dilate(values, 1), [[np.nan, np.nan, 2, 5, 5]])


def test_blur_matches_scipy():
    values, taps = noise(20, 31), np.array([1, 2, 1]) / 4
    expected = ndimage.convolve(values, np.outer(taps, taps), mode="nearest")
    np.testing.assert_allclose(neighbours.blur(values), expected, atol=1e-6)


def test_gradient_matches_numpy():
    values = noise(9, 13)
    np.testing.assert_array_equal(neighbours.gradient(values), np.gradient(values))
    np.testing.assert_array_equal(neighbours.gradient(values[:1]), [0 * values[:1], [np.gradient(values[0])]])


def test_a_void_at_a_wall_takes_one_side_not_the_average():
    values = np.array([[0, 0, 9], [0, np.nan, 9], [0, 9, 9]], np.float32)
    assert neighbours.grow_into_voids(values)[1, 1] == 0


def test_enlarge_matches_scipy():
    values = noise(2, 6, 7)
    expected = ndimage.zoom(values, (1, 4, 3), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(blocks.enlarge(values, 4, 3, (22, 21)), expected[:, :22], atol=1e-6)


def test_rises_tell_a_roof_a_bridge_and_a_cliff_apart():
    roof, bridge, cliff = np.zeros((3, 21, 21), np.float32)
    roof[6:15, 6:15] = bridge[:, 8:13] = cliff[:, 8:] = 5
    for height, from_all, from_both in ((roof, 5, 5), (bridge, 0, 5), (cliff, 0, 0)):
        assert sweeps.rises(height, wall=0.5)[:2, 10, 10] == pytest.approx([from_all, from_both])


def test_climb_takes_the_ramp_instead_of_the_wall():
    height, start = np.zeros((20, 20), np.float32), np.full((20, 20), 99, np.float32)
    height[:, 10:], start[10, 0] = 3, 0
    assert sweeps.climb(height, start, wall=0.5, toll=0)[10, 15] == pytest.approx(3 - 0.5 * 1.41)
    height[0] = np.linspace(0, 3, 20)
    height[1] = np.minimum(height[0] * 2, 3)
    assert sweeps.climb(height, start, wall=0.5, toll=0)[10, 15] < 0.5


def test_spread_stops_at_walls():
    height = np.zeros((16, 16), np.float32)
    height[:, 8:] = 10
    gates, borders = diffusion.walls(height, height, 0.3)
    drops, climbs, _, _ = diffusion.spread(np.stack([*borders, height]), gates, 0.9)
    assert drops[:, 8:].min() > 0.05 and climbs[:, :8].min() > 0.05
    assert drops[:, :8].max() < 1e-3 and climbs[:, 8:].max() < 1e-3


def test_planes_recover_a_slope_from_scattered_samples():
    rows, cols = np.indices((64, 300))
    weight, down, right = noise(3, 64, 300) - np.float32(0.5)
    height = 0.3 * (rows + down) - 0.05 * (cols + right)
    level, tilt_down, tilt_right = plane_pyramid(np.stack([weight > 0.2, down, right, height], dtype="f4"), 4)[0]
    np.testing.assert_allclose(level[4:-4], (0.3 * rows - 0.05 * cols)[4:-4], atol=0.05)
    assert np.median(tilt_down) == pytest.approx(0.3, abs=0.005)
    assert np.median(tilt_right) == pytest.approx(-0.05, abs=0.005)


@pytest.mark.parametrize(("count", "depth"), [(1, 1), (7, 5), (9, 8)])
def test_trees_match_a_walk_from_the_root(count, depth):
    rng = np.random.default_rng(0)
    table, rows = rng.integers(0, 256, (6, 5000), np.uint8), rng.integers(0, 6, (count, depth), np.int32)
    thresholds, leaves = rng.integers(0, 256, (count, depth), np.uint8), noise(count, 2**depth)
    score, expected = np.ones(5000, np.float32), np.ones(5000)
    trees.add_trees(table, rows, thresholds, leaves, score)
    for tree in range(count):
        expected += leaves[tree, 2 ** np.arange(depth)[::-1] @ (table[rows[tree]] > thresholds[tree, :, None])]
    np.testing.assert_allclose(score, expected, rtol=1e-5)


def test_quantize_keeps_order_and_saturates():
    out = np.empty(5, np.uint8)
    trees.quantize(np.array([-99, -1, 0, 1, 99], np.float32), np.float32(4), out)
    assert out.tolist() == [1, 65, 128, 192, 255]
