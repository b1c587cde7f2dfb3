"""The logistic function in one vectorised pass. numba's own exponential doesn't vectorise."""

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid, kernel

_LIMIT = np.float32(30)  # Beyond it the result is as good as 0 or 1.
_SQUARINGS = 6
_SERIES = tuple(np.float32(1 / factorial) for factorial in (720, 120, 24, 6, 2, 1, 1))


def logistic(values: Grid, gain: float = 1, offset: float = 0) -> Grid:
    """Of `gain * values + offset`, to four digits or more."""
    out = np.empty(values.shape, np.float32)
    _logistic(np.ravel(values), np.float32(gain), np.float32(offset), out.ravel())
    return out


@kernel
def _logistic(values: Grid, gain: np.float32, offset: np.float32, out: Grid) -> None:
    """The exponential of a 64th comes from its series, and is squared six times."""
    for i in range(len(values)):
        small, power = min(max(gain * values[i] + offset, -_LIMIT), _LIMIT) * np.float32(-(0.5**_SQUARINGS)), _SERIES[0]
        for term in range(1, len(_SERIES)):
            power = power * small + _SERIES[term]
        for _ in range(_SQUARINGS):
            power *= power
        out[i] = np.float32(1) / (np.float32(1) + power)
