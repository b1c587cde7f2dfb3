"""Ground that the cuts lose: the rims of pits and cliffs, and bare banks, which are as narrow as a hedge."""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.neighbours import bends, forward_steps
from dtmgrid.kernels.jit.compiled import Grid, Mask

_STEEPEST = 0.95  # Earth stands no steeper.
_ALONG = 0.12  # Metres that a bank bends at most in its straightest direction. More takes in clipped hedges.
_PER_ACROSS = 0.2  # And this share of its bend across, since a bank seldom runs exactly in one of four directions.
_LEVEL = 0.15  # The slope of a rim. Steeper climbs onto shrubs.
_CLEAR = 3  # Cells that must lie between a bank and anything rough or sheer. Fewer climbs onto roofs and decks.
_FLANK = 6  # Cells from a bank's foot to its crest.
_COARSEST = 1.6  # Metres. On wider cells a shed is as smooth.


def with_banks(scene: Scene, height: Grid, ground: Mask) -> Mask:
    """The ground, grown over the level land and up the smooth slopes that join it. `height` is at cells' centres."""
    if (cell := scene.cell) > _COARSEST:
        return ground
    # Beside a cliff the survey's slope is not the land's, so moving heights along it roughens them.
    level = np.abs(forward_steps(scene.height)) < _LEVEL * cell
    for _ in range(_FLANK):
        ground = _grown(ground, level)
    raised = ~ground & ~np.isnan(height)
    down, right = np.abs(forward_steps(height)) > _STEEPEST * cell
    sheer = down | right
    sheer[1:] |= down[:-1]
    sheer[:, 1:] |= right[:, :-1]
    _, across, along = bends(height)
    rough = raised & (sheer | ~(along < _ALONG + _PER_ACROSS * np.maximum(across, 0)))
    bank = raised & ~(dilate(rough.astype(np.float32), _CLEAR) > 0)
    for _ in range(_FLANK if bank.any() else 0):
        ground = ground | (_grown(ground, np.ones_like(level)) & bank)
    return ground


def _grown(ground: Mask, passable: Mask) -> Mask:
    """By one cell, across the steps down and to the right that are passable."""
    (down, right), grown = passable, ground.copy()
    grown[1:] |= ground[:-1] & down[:-1]
    grown[:-1] |= ground[1:] & down[:-1]
    grown[:, 1:] |= ground[:, :-1] & right[:, :-1]
    grown[:, :-1] |= ground[:, 1:] & right[:, :-1]
    return grown
