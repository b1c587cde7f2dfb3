"""Wide means and quick fills against the exact ones."""

import numpy as np
import pytest
from scipy import ndimage

from dtmgrid.kernels.filters.pyramid import fill_nearby, local_mean, smooth, voided, zeroed
from dtmgrid.kernels.solvers.laplace import fill_laplace

Y, X = np.indices((131, 150), "f4")
WAVES = np.sin(X / 17) * np.cos(Y / 23)


@pytest.mark.parametrize("sigma", [1, 2.5, 6, 12])
def test_smooth_is_nearly_gaussian(sigma):
    difference = smooth(WAVES, sigma) - ndimage.gaussian_filter(WAVES, sigma, mode="nearest")
    assert abs(difference[32:-32, 32:-32]).max() < 0.03


def test_local_mean_passes_over_voids_as_far_as_it_reaches():
    mean = local_mean(np.where(X < 20, np.float32(7), np.nan), 4, far=-1)
    np.testing.assert_allclose(mean[:, :28], 7, rtol=1e-5)
    assert (mean[:, 60:] == -1).all()


def test_voids_come_and_go():
    values, kept = np.array([-2, 0, 3, np.nan], "f4"), np.array([True, True, False, True])
    np.testing.assert_array_equal(voided(values, kept), [-2, 0, np.nan, np.nan])
    np.testing.assert_array_equal(zeroed(values), [-2, 0, 3, 0])


def test_small_holes_are_filled_much_as_by_a_membrane():
    holed = voided(WAVES, (X % 20 < 12) | (Y % 20 < 12))
    filled = fill_nearby(holed, np.full_like(X, 9))
    np.testing.assert_array_equal(filled[~np.isnan(holed)], WAVES[~np.isnan(holed)])
    assert abs(filled - fill_laplace(holed)).max() < 0.1


def test_far_from_any_value_the_fill_is_the_fallback():
    filled = fill_nearby(voided(np.zeros_like(X), X < 30), np.full_like(X, 9))
    assert (filled[:, 30] < 1).all() and (np.diff(filled) > -1e-5).all()
    np.testing.assert_allclose(filled[:, 80:], 9, atol=1e-4)
