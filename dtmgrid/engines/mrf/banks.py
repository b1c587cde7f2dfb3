"""Ramparts, levees and other bare banks, which are as narrow as a hedge but rise smoothly from the ground."""

import numpy as np

from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.neighbours import bends, forward_steps
from dtmgrid.kernels.jit.compiled import Grid, Mask

_STEEPEST = 0.95  # Earth stands no steeper.
_ALONG = 0.12  # Metres that a bank bends at most in its straightest direction. More takes in clipped hedges.
_PER_ACROSS = 0.2  # And this share of its bend across, since a bank seldom runs exactly in one of four directions.
_CLEAR = 3  # Cells that must lie between a bank and anything rough or sheer. Fewer climbs onto roofs and decks.
_FLANK = 6  # Cells from a bank's foot to its crest.
_COARSEST = 1.6  # Metres. On wider cells a shed is as smooth.


def with_banks(height: Grid, ground: Mask, cell: float) -> Mask:
    """The ground, grown up the smooth slopes that join it."""
    if cell > _COARSEST:
        return ground
    raised = ~ground & ~np.isnan(height)
    down, right = np.abs(forward_steps(height)) > _STEEPEST * cell
    sheer = down | right
    sheer[1:] |= down[:-1]
    sheer[:, 1:] |= right[:, :-1]
    _, across, along = bends(height)
    rough = raised & (sheer | ~(along < _ALONG + _PER_ACROSS * np.maximum(across, 0)))
    bank = raised & ~(dilate(rough.astype(np.float32), _CLEAR) > 0)
    for _ in range(_FLANK if bank.any() else 0):
        beside = ground.copy()
        beside[1:] |= ground[:-1]
        beside[:-1] |= ground[1:]
        beside[:, 1:] |= ground[:, :-1]
        beside[:, :-1] |= ground[:, 1:]
        ground = ground | (beside & bank)
    return ground
