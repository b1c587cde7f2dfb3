"""Simple kriging from each place's nearest samples.

The furthest of them fade out before they are dropped, so that the surface has no steps where the neighbours change.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import kernel

Values = NDArray[np.float64]

# The field is the sum of two. A share of its variance reaches several times as far, as a whole wood's error does.
_FAR_SHARE, _FAR_REACH = 0.4, 4.0


@kernel
def krige(
    places: Values, values: Values, noise: Values, nearest: NDArray[np.intp], distance: Values, length: float
) -> Values:
    """The estimates and variances, as two rows, of a field of mean 0 and variance 1 with this correlation length.

    Samples have `places` (a row each), `values` and variances of `noise`. For each estimate, a row of `nearest` lists
    samples by their `distance`, which is infinite when they run out. The last only tells where the others fade.
    """
    result, most = np.empty((2, len(nearest))), nearest.shape[1] - 1
    factor, fade, toward, whitened = np.empty((most, most)), np.empty(most), np.empty(most), np.empty(most)
    for at in range(len(nearest)):
        near, far = nearest[at], distance[at]
        estimate, variance = 0.0, 1.0
        for i in range(most):  # A Cholesky factor, and both of its solves, grow by a row for each sample.
            if far[i] == np.inf:
                break
            fade[i] = fading(far[i], far[0], far[most])
            own, link, value = 1 + noise[near[i]], fade[i] * correlation(far[i] / length), values[near[i]]
            for j in range(i):
                down, right = places[near[i], 0] - places[near[j], 0], places[near[i], 1] - places[near[j], 1]
                shared = fade[i] * fade[j] * correlation(math.sqrt(down * down + right * right) / length)
                for k in range(j):
                    shared -= factor[i, k] * factor[j, k]
                part = factor[i, j] = shared / factor[j, j]
                own, link, value = own - part * part, link - part * toward[j], value - part * whitened[j]
            factor[i, i] = math.sqrt(own)
            toward[i], whitened[i] = link / factor[i, i], value / factor[i, i]
            estimate, variance = estimate + toward[i] * whitened[i], variance - toward[i] * toward[i]
        result[0, at], result[1, at] = estimate, variance
    return result


@kernel
def correlation(distance: float) -> float:
    """Of Matérn's 3/2 kind, which is level at 0: a sample raises a dome, where an exponential would raise a cone."""
    near = math.sqrt(3.0) * distance
    far = near / _FAR_REACH
    return (1 - _FAR_SHARE) * (1 + near) * math.exp(-near) + _FAR_SHARE * (1 + far) * math.exp(-far)


@kernel
def fading(distance: float, nearest: float, dropped: float) -> float:
    """From 1 for the nearest sample to 0 for the first that is left out."""
    share = (distance - nearest) / (dropped - nearest + 1e-9)
    return 1 - (share * share * share) ** 2
