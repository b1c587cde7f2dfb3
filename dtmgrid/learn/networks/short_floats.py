"""Factors rounded to bfloat16 and packed in pairs, for processors that multiply those twice as fast as float32."""

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import Grid, kernel
from dtmgrid.kernels.jit.matmul import aligned

Pairs = NDArray[np.uint32]


def paired(low: Grid, high: Grid) -> Pairs:
    out = aligned(low.shape, np.uint32)
    _pair(low.ravel().view(np.uint32), high.ravel().view(np.uint32), out.ravel())
    return out


def paired_channels(image: Grid) -> Pairs:
    """Each channel with the next."""
    out = aligned((*image.shape[:2], image.shape[2] // 2), np.uint32)
    _round(image.ravel().view(np.uint32), out.ravel().view(np.uint16))
    return out


@kernel
def _pair(low: Pairs, high: Pairs, out: Pairs) -> None:
    for i in range(len(out)):
        out[i] = np.uint32(low[i] + 0x8000) >> 16 | (high[i] + 0x8000) & 0xFFFF0000


@kernel
def _round(bits: Pairs, out: NDArray[np.uint16]) -> None:
    for i in range(len(bits)):
        out[i] = np.uint32(bits[i] + 0x8000) >> 16
