"""Between metres and the numbers that the networks work in, which resolve centimetres and reach to mountains."""

import numpy as np

from dtmgrid.kernels.filters.neighbours import HALF, ONE
from dtmgrid.kernels.jit.compiled import Grid, kernel
from dtmgrid.kernels.network.layers import INPUT_STEP, Inputs

KNEE = np.float32(0.05)
"""The scale is linear for results under about this, and a square root beyond."""
_MOST_STEPS = np.float32(np.iinfo(np.int16).max)  # About 500 height units.


def height_unit(working_cell: float) -> np.float32:
    """Metres. Relief grows with the cell size and objects don't, so the unit goes halfway."""
    return np.float32(np.sqrt(working_cell))


def compressed(values: Grid) -> Grid:
    return np.copysign(np.sqrt(np.abs(values) / 2 + KNEE**2) - KNEE, values)


def expanded(values: Grid, unit: np.float32 = ONE) -> Grid:
    """The inverse of `compressed`, times `unit`."""
    out = np.abs(values)
    out += 2 * KNEE
    out *= values
    out *= 2 * unit
    return out


def expansion_slope(values: Grid) -> Grid:
    return 4 * (np.abs(values) + KNEE)


@kernel
def compress_into(out: Inputs, layer: Grid, scale: np.float32, number: int) -> None:
    """Write `compressed(layer * scale)` as one of a network's inputs."""
    half = scale * np.float32(0.5)
    for row in range(len(layer)):
        source, line = layer[row], out[row, number]
        for col in range(len(source)):
            size = np.sqrt(abs(source[col]) * half + KNEE * KNEE) - KNEE
            steps = min(size * (ONE / INPUT_STEP) + HALF, _MOST_STEPS)
            line[col] = np.int32(steps if source[col] > 0 else -steps)
