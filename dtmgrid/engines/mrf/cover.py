"""What the overview's texture says about the land: is it wooded, or bare and rugged?

Terrain bends much more across four cells than across one. Crowns bend about as much at both scales.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.morphology import erode
from dtmgrid.kernels.filters.pyramid import local_mean, smooth
from dtmgrid.kernels.jit.compiled import Grid

_STAND, _LEAST_STAND = 16.0, 2.5
"""Metres, and overview cells, over which texture is averaged. Wider is steadier, but blurs the edge of a wood."""

_TERRAIN_RATIO = 0.22
"""Bare terrain's bend across one cell, as a share of that across four. Any more is put down to foliage."""

_CANOPY_FOLIAGE = 0.35
"""Metres of foliage at which canopy begins; at twice that it is closed. Lower takes rocks and noise for trees."""

_CANOPY_BEND = 0.275
"""The same for the bend per metre between blocks, which shows crowns that stereo has blurred."""

_FLAT, _TOWN = 0.12, 0.35
"""Blocks that bend by fewer metres are roofs or open ground, and with this share of them there is no canopy. A lower
share keeps tall buildings out of the landform, and loses the ridges that a road runs on."""

_CALM_REACH, _USUAL_NOISE = 10, 0.3
"""The calmest land within this many overview cells tells the noise, if it bends by more metres than a canopy does."""

_SMOOTH_RATIO, _ROUGH_RATIO = 0.2, 0.28
"""A bend is all the terrain's own up to the first ratio, and none of it from the second. Higher keeps more woods."""


@dataclass(frozen=True)
class LandCover:
    canopy: Grid
    """From 0 in the open to 1 among trees."""
    bend: Grid
    """Metres: the typical second difference between blocks."""
    foliage: Grid
    """Metres: the typical second difference between cells, less the terrain's."""
    ruggedness: Grid
    """Metres: the bend on the spot, where it is the terrain's own."""

    @classmethod
    def of(cls, overview: Scene) -> Self:
        assert overview.spread is not None and overview.texture is not None
        median = overview.height + overview.spread[1]
        bends = np.sqrt(_bend(median)), np.sqrt(overview.texture[2] + 0 * median)
        # Means of roots, so that one wall doesn't speak for its surroundings.
        stand = max(_STAND / overview.cell, _LEAST_STAND)
        between, within = (local_mean(roots, stand) ** 2 for roots in bends)
        foliage = np.maximum(within - _TERRAIN_RATIO * between, 0)
        canopy = np.maximum(foliage / _CANOPY_FOLIAGE, between / (_CANOPY_BEND * overview.cell)) - 1
        between_here, within_here = (local_mean(roots, 1) ** 2 for roots in bends)
        own = (_ROUGH_RATIO - within_here / (between_here + 1e-3)) / (_ROUGH_RATIO - _SMOOTH_RATIO)
        paved = smooth((overview.texture[2] + 0 * median < _FLAT).astype(np.float32), stand)
        return cls(canopy.clip(0, 1) * (1 - paved / _TOWN).clip(0), between, foliage, between_here * own.clip(0, 1))


def excess_noise(overview: Scene) -> Grid:
    """Metres by which even the calmest stereo around bends more than a good matcher's. Its dips are then no gaps."""
    assert overview.texture is not None
    if overview.source != "stereo":
        return np.zeros_like(overview.height)
    calmest = erode(local_mean(overview.texture[2] + 0 * overview.height, 1), _CALM_REACH)
    return (smooth(calmest, _CALM_REACH) - np.float32(_USUAL_NOISE * max(overview.cell / 4, 1))).clip(0)


def _bend(height: Grid) -> Grid:
    """The mean size of the second differences down and across; NaN at the border and beside voids."""
    bend, twice = np.full_like(height, np.nan), 2 * height[1:-1, 1:-1]
    down, across = height[2:, 1:-1] + height[:-2, 1:-1] - twice, height[1:-1, 2:] + height[1:-1, :-2] - twice
    bend[1:-1, 1:-1] = (abs(down) + abs(across)) / 2
    return bend
