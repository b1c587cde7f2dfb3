"""How dense a cloud is, and the cell size that suits it."""

import numpy as np
from numpy.typing import NDArray

CELL_LADDER = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0, 200.0, 500.0, 1000.0)
"""The cell sizes, in metres, that are chosen from."""

_CELL_PER_SPACING = 0.85  # Smaller keeps more detail, and leaves more cells empty.
_DENSITY_FOR_FINEST = 60.0  # Points a square metre. Below it, the finest cells cost more than they show.
# A block that should hold this many points is almost never empty by chance: an empty one is a gap.
_POINTS_PER_BLOCK = 12
_ROUNDS = 8  # At most, of fitting the blocks to the density. Fewer can leave wide gaps counted as occupied.


def cell_for_density(density: float) -> float:
    """The cell size in metres for `density` points a square metre; 1 m if the density is unknown (NaN)."""
    if np.isnan(density):
        return 1.0
    ladder = np.array(CELL_LADDER if density > _DENSITY_FOR_FINEST else CELL_LADDER[1:])
    return float(ladder[np.abs(np.log(ladder * np.sqrt(density) / _CELL_PER_SPACING)).argmin()])


def point_density(x: NDArray[np.float64], y: NDArray[np.float64]) -> float:
    """Distinct positions per square unit of the area that they occupy, gaps left out. NaN for a single position."""
    distinct = np.unique(position_hash(x, y), return_index=True)[1]
    if len(distinct) < 2:
        return np.nan
    x, y = x[distinct], y[distinct]
    x, y = x - np.median(x), y - np.median(y)
    extent = 2 * np.percentile(np.maximum(np.abs(x), np.abs(y)), 90)
    density = len(x) / extent**2
    for _ in range(_ROUNDS):
        side = min(np.sqrt(_POINTS_PER_BLOCK / density), extent)
        blocks = np.sort(np.round(x / side) * 2.0**26 + np.round(y / side))
        before, density = density, len(x) / ((np.count_nonzero(np.diff(blocks)) + 1) * side**2)
        if abs(density / before - 1) < 0.05:
            break
    return float(density)


def position_hash(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.uint64]:
    """A pseudo-random number that depends on a point's position alone."""
    odd = np.uint64(0x9E3779B97F4A7C15)
    mixed = np.asarray(x, np.float64).view(np.uint64).byteswap()
    mixed *= odd
    mixed ^= np.asarray(y, np.float64).view(np.uint64)
    mixed ^= mixed >> np.uint64(32)
    mixed *= odd
    return mixed
