"""Water that would mislead an engine: a matcher's noise on it, or a sea that was flattened to 0 below sheer banks.

Noise is level at large and scatters by metres, as far below its shore as above it. A wood is as rough, but it lies
above the open ground beside it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dtmgrid.kernels.filters.morphology import dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.filters.pyramid import local_mean, smooth, voided, zeroed
from dtmgrid.kernels.jit.compiled import Grid, Mask

HALO = 80
"""Samples. A multiple of the widest block of the blurs."""
COARSEST = 12.0
"""Metres between samples. Sparser ones can't tell a shore from a hillside."""

_ROUGH = 0.6  # Metres. A surface is rough where most second differences exceed this, between samples 2 m apart.
_OPEN, _SHORE, _LOWEST = 3, 8, 24
"""Samples: the radius of calm land that is a shore, how far out a shore is judged, and the search for its level."""
_AROUND = 6.0  # Samples of blur, for the statistics of the noise.
_LEVEL, _USUAL_NOISE = 0.2, 6.0  # The steepest slope of the noise's local mean, up to this many metres of noise.
_OFF = 2.5  # Metres from the shore's level that count as below or above it.
_BOTH_WAYS = 0.13  # The share of samples that must lie below, and above.
_VOTES, _FEWEST_VOTES = 0.5, 100  # The share of a region's shore that must look like that, and its samples.
_FLATNESS = 0.55  # The most that a region's local means may scatter, as a share of its noise.
_SMALLEST = 300  # Samples.
_TO_THE_SHORE = 8  # Samples by which a region is grown through rough ones.
_BANK, _TREES = 1.5, (5.0, 45.0)  # Metres: the least height of a bank, and the range of trees'.
_PER_RELIEF = 6.0  # Metres by which a bank must be higher for each metre of relief on it, beyond the first `_BANK`.
_WIDER_THAN_HOUSES, _BANKED = 12, 0.1  # Samples of radius of the land behind a bank, and its share of the shore.
_INLAND_SEA = 20_000  # Samples. A smaller sea must reach the input's border.


class Noise(NamedTuple):
    rough: Mask
    candidate: Mask
    """Rough, and level at large."""
    statistics: tuple[np.ndarray, ...]
    """Layers to be summed over each connected region of candidates, as `are_water` takes them."""


def find_noise(height: Grid, spacing: float) -> Noise | None:
    """None if nothing is rough, or there is land and what is rough beside it stands above it."""
    rough = _is_rough(height, _ROUGH * max(spacing / 2, 1))
    if not rough.any():
        return None
    measured, heights = ~np.isnan(height), voided(height, rough)
    # A shore is wide, open land. Its level is the lowest calm ground around, or else a roof would pass for one.
    calm = (~rough & measured).astype(np.float32)
    beside_land = dilate(erode((~rough).astype(np.float32), _OPEN) * calm, _SHORE + _OPEN) > 0
    above = voided(heights - erode(voided(height, erode(calm, 1) > 0), _LOWEST), beside_land)
    if np.count_nonzero(above < -_OFF) < _BOTH_WAYS * _FEWEST_VOTES and beside_land.sum() > measured.sum() / 10:
        return None
    level = local_mean(heights, _AROUND, far=np.nan)
    squares = np.square(zeroed(heights - level))
    allowed = _LEVEL * spacing * (np.sqrt(local_mean(voided(squares, measured), 2 * _AROUND)) / _USUAL_NOISE).clip(1)
    candidate = rough & (magnitude(*gradient(level)) < allowed)
    by_shore = ~np.isnan(above)
    total = smooth(by_shore.astype(np.float32), _AROUND / 2) * np.float32(_BOTH_WAYS)
    below_too, above_too = (
        smooth(off.astype(np.float32), _AROUND / 2) > total for off in (above < -_OFF, above > _OFF)
    )
    level = (zeroed(level) * measured).astype(np.float64)
    layers = (measured, by_shore, by_shore & below_too & above_too, level, level**2, squares)
    return Noise(rough, candidate, layers)


def summed(statistics: Iterable[np.ndarray], core: tuple[slice, slice], region: np.ndarray, count: int) -> np.ndarray:
    """A row of the layers' sums for each region, numbered from 1. Row 0 is for none."""
    numbers = region[inside := region > 0].astype(np.intp)
    return np.stack([np.bincount(numbers, layer[core][inside], count + 1) for layer in statistics], axis=1)


def are_water(sums: np.ndarray, _: Mask) -> Mask:
    area, shore, votes, level, squared_level, noise = sums.T
    count = np.maximum(area, 1)
    is_flat = squared_level / count - (level / count) ** 2 < _FLATNESS**2 * noise / count
    return np.asarray((area >= _SMALLEST) & (votes >= np.maximum(_VOTES * shore, _FEWEST_VOTES)) & is_flat)


def shores(height: Grid) -> Grid:
    """Layers to be summed over each region at a height of 0, as `are_banked` takes them."""
    is_dry = (np.abs(height) > 0).astype(np.float32)
    shore, inland = dilate(is_dry, 1) > 0, voided(height, erode(is_dry, 1) > 0)
    low, high = erode(inland, 4), dilate(inland, 4)
    # Drawn roofs on level ground don't bend, and real ones are narrow.
    is_land = dilate(np.abs(np.diff(inland, 2, prepend=np.nan, append=np.nan)), 4) > 1e-3
    is_land &= dilate(opening(is_dry, _WIDER_THAN_HOUSES), 4) > 0
    is_bank = is_land & (low > (_BANK + _PER_RELIEF * (high - low - _BANK)).clip(_BANK, _TREES[1]))
    return np.stack([np.ones_like(shore), shore, shore & is_bank, shore & ~is_bank & (high > _TREES[0])])


def are_banked(sums: np.ndarray, at_border: Mask) -> Mask:
    """Seas beside which a pier or a cliff would pass for a building. Beside woods, the sea is a guide to the ground."""
    area, shore, banks, woods = sums.T
    return np.asarray((at_border | (area > _INLAND_SEA)) & (banks > np.maximum(_BANKED * shore, woods / 2)))


def to_the_shore(water: Mask, rough: Mask) -> Mask:
    """Beside land the noise's mean slopes, so a region stops short of it."""
    for _ in range(_TO_THE_SHORE):
        water = (dilate(water.astype(np.float32), 1) > 0) & rough
    return water


def _is_rough(height: Grid, least_bend: float) -> Mask:
    """Voids amid rough samples count as rough."""
    bends = np.full((2, *height.shape), np.nan, np.float32)
    bends[0, 1:-1] = height[2:] + height[:-2] - 2 * height[1:-1]
    bends[1, :, 1:-1] = height[:, 2:] + height[:, :-2] - 2 * height[:, 1:-1]
    bend = np.fmin(*np.abs(bends))
    votes = zeroed(np.sign(bend - np.float32(least_bend)))
    near = blur(votes, 3)
    return np.where(np.abs(near) > 0.02, near, smooth(votes, _AROUND / 2)) > 0
