import numpy as np
from scipy.special import expit

from dtmgrid.kernels.network.logistic import logistic


def test_it_agrees_with_scipy_even_where_it_is_tiny():
    values = np.linspace(-14, 16, 3000, dtype=np.float32).reshape(3, -1)[:, ::2]
    np.testing.assert_allclose(logistic(values, 2, -1), expit(2.0 * values - 1), rtol=2e-4)


def test_it_levels_off():
    np.testing.assert_allclose(logistic(np.float32([-np.inf, -1e9, 1e9, np.inf])), [0, 0, 1, 1], atol=1e-12)
