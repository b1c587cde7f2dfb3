"""Paving that the terrain has sunk under. A round lifts it only a few cells further, and a road can be long."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.morphology import dilate, erode
from dtmgrid.kernels.filters.pyramid import voided
from dtmgrid.kernels.jit.compiled import Grid, Mask

_SCATTER, _SLOPE = 0.08, 0.15  # Metres about a block's plane, and a gradient. More joins verges and low scrub.
_SUNK, _FEWEST_CELLS = 0.3, 8  # Metres, and overview cells. The finer rounds mend less by themselves.
_DROP, _MOST_DROPPING = 2, 0.3  # Metres, and a share of the rim. Roofs and decks drop along more of theirs.


def with_paving(overview: Scene, terrain: Grid) -> Scene:
    """As known ground: each smooth stretch above the terrain that runs on from ground and has few drops at its rim."""
    assert overview.texture is not None and overview.spread is not None
    height, step = overview.height, _SLOPE * overview.cell
    smooth = (overview.texture[0] > 0.9) & (overview.texture[1] < _SCATTER) & (overview.spread[2] < 1.5 * step)
    middle = voided(height + overview.spread[1], smooth)
    smooth &= (dilate(middle, 1) - middle < step) & (middle - erode(middle, 1) < step)
    above = smooth & (height - terrain > _SUNK)
    stretches, count = ndimage.label(above, np.ones((3, 3)))

    def cells(where: Mask) -> np.ndarray:
        return np.bincount(stretches[above & where], minlength=count + 1)

    runs_on, rim = (cells(dilate(other.astype(np.float32), 1) > 0) for other in (smooth & ~above, ~smooth))
    dropping = cells(height - erode(np.nan_to_num(height, nan=-1e6), 2) > _DROP)  # Water under a deck is often void.
    paved = ((runs_on > 0) & (dropping < _MOST_DROPPING * rim) & (cells(above) >= _FEWEST_CELLS))[stretches]
    if overview.known_object is not None:
        paved &= ~overview.known_object
    return replace(overview, known_ground=paved if overview.known_ground is None else paved | overview.known_ground)
