"""Banks that the cuts took for objects. They are smooth along their length, and join the ground without a wall."""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.neighbours import bends, blur, forward_steps
from dtmgrid.kernels.filters.pyramid import smooth
from dtmgrid.kernels.jit.compiled import Grid, Mask

_STEEPEST = 0.95  # Earth stands no steeper.
_ALONG, _BLURRED_ALONG = 0.12, 0.03  # Metres that a bank bends in its straightest direction. More takes in hedges.
_PER_ACROSS = 0.2  # And this share of its bend across, since a bank seldom runs exactly in one of four directions.
_LEVEL, _RIM = 0.15, 12  # The slope of a rim, and its width in cells. More climbs onto shrubs, and out onto decks.
_CLEAR = 3  # Cells that must lie between a bank and anything rough or sheer. Fewer climbs onto roofs and decks.
_FLANK = 6  # Cells from a bank's foot to its crest.
_COARSEST = 1.6  # Metres. On wider cells a shed is as smooth.
_REACH, _LONG = 8, 0.2  # Cells of blur, and the share of them that a long bank covers.


def lidar_banks(scene: Scene, height: Grid, ground: Mask) -> Mask:
    """The level land that joins the ground, and the slopes that join either. `height` is at cells' centres."""
    # Beside a cliff the survey's slope is not the land's, so moving heights along it roughens them.
    level, grown = np.abs(forward_steps(scene.height)) < _LEVEL * scene.cell, ground
    for _ in range(_RIM if scene.cell <= _COARSEST else 0):
        grown = _grown(grown, level)
    return _up_slopes(height, grown, scene.cell, _ALONG) & ~ground


def stereo_banks(scene: Scene, height: Grid, ground: Mask) -> Mask:
    """Only long ones, since a matcher makes cars and bushes as smooth."""
    banks = _up_slopes(blur(height, 2), ground, scene.cell, _BLURRED_ALONG) & ~ground
    return banks & (smooth(banks.astype(np.float32), _REACH) > _LONG)


def _up_slopes(height: Grid, ground: Mask, cell: float, most_along: float) -> Mask:
    if cell > _COARSEST:
        return ground
    raised = ~ground & ~np.isnan(height)
    down, right = np.abs(forward_steps(height)) > _STEEPEST * cell
    sheer = down | right | np.roll(down, 1, axis=0) | np.roll(right, 1, axis=1)  # The last row and column have no step.
    _, across, along = bends(height)
    rough = raised & (sheer | ~(along < most_along + _PER_ACROSS * np.maximum(across, 0)))
    bank = raised & ~(dilate(rough.astype(np.float32), _CLEAR) > 0)
    for _ in range(_FLANK if bank.any() else 0):
        ground = ground | (_grown(ground, np.ones((2, *ground.shape), bool)) & bank)
    return ground


def _grown(ground: Mask, passable: Mask) -> Mask:
    """By one cell, across the steps down and to the right that are passable."""
    (down, right), grown = passable, ground.copy()
    grown[1:] |= ground[:-1] & down[:-1]
    grown[:-1] |= ground[1:] & down[:-1]
    grown[:, 1:] |= ground[:, :-1] & right[:, :-1]
    grown[:, :-1] |= ground[:, 1:] & right[:, :-1]
    return grown
