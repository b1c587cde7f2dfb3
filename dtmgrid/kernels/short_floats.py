"""Factors rounded to bfloat16 and packed in pairs, on processors that multiply those twice as fast as float32."""

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.compiled import Grid, kernel
from dtmgrid.kernels.products import HAS_BFLOAT16, aligned

Short = NDArray[np.uint32 | np.float32]
"""Words of two bfloat16 each or, on other processors, plain float32."""

PER_WORD = 2 if HAS_BFLOAT16 else 1


def paired(low: Grid, high: Grid) -> NDArray[np.uint32]:
    out = aligned(low.shape, np.uint32)
    _pair(low.ravel().view(np.uint32), high.ravel().view(np.uint32), out.ravel())
    return out


def short_rows(weights: Grid) -> Short:
    """A matrix with each row packed with the next."""
    return paired(weights[::2], weights[1::2]) if HAS_BFLOAT16 else weights


@kernel
def _pair(low: NDArray[np.uint32], high: NDArray[np.uint32], out: NDArray[np.uint32]) -> None:
    for i in range(len(out)):
        out[i] = np.uint32(low[i] + 0x8000) >> 16 | (high[i] + 0x8000) & 0xFFFF0000


def _rounded(values: Grid, out: Short) -> None:
    bits, halves = values.view(np.uint32), out.view(np.uint16)
    for i in range(len(values)):
        halves[i] = np.uint32(bits[i] + 0x8000) >> 16


def _copied(values: Grid, out: Short) -> None:
    for i in range(len(values)):
        out[i] = values[i]


shorten = kernel(_rounded if HAS_BFLOAT16 else _copied)
"""Pack each of some flat values with the next."""
