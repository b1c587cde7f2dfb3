"""From the last round of EM to an estimate that keeps the engines' invariants, whatever the networks said."""

import numpy as np

from dtmgrid.engines.base import Estimate
from dtmgrid.engines.crf.default.em import Outcome
from dtmgrid.engines.crf.default.state import View
from dtmgrid.engines.crf.odds import CERTAIN, constrain
from dtmgrid.kernels.filters.morphology import closing, dilate, erode
from dtmgrid.kernels.filters.neighbours import magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.network.logistic import logistic

_SLACK = np.float32(0.5)
"""Cells by which a height may be misplaced sideways. Less loses the ground on cliffs."""

_RELABELLED = np.float32(0.05)
"""Log-odds of a relabelled cell: just over p = 0.5."""

_LEVEL_MISS = np.float32(0.03)
"""Metres. Within it, an exactly level surface such as flattened water stays level. More terraces rounded heights."""

_RASTER_PIT, _CLOUD_PIT = 3, 8
"""The radius in working cells of holes that the terrain may pass over. A cloud's blunders cluster."""


def as_estimate(outcome: Outcome, noise: Grid | np.float32, *, relabel: bool = True, hold: bool = True) -> Estimate:
    """A cell that the terrain misses by more than `noise` metres is not ground.

    With `relabel`, its probability is raised past a half. With `hold`, the terrain is held to the surface, which only
    the working grid's cells are wide enough for.
    """
    view, state = outcome.view, outcome.state
    scene, terrain, is_void = view.scene, state.terrain, np.isnan(view.scene.height)
    lift = (view.residual - (terrain - view.state.terrain)) * view.measured
    reach = noise * view.unit + _SLACK * magnitude(*view.slope)
    too_far = constrain(CERTAIN * (np.abs(lift) / reach - 1).clip(max=1), scene)
    log_odds = constrain(state.log_odds.copy(), scene)
    ground = (log_odds < 0) & (too_far < 0) & ~is_void
    if hold:
        terrain = _held(terrain, view, lift, ground, reach if scene.from_points else noise)
    if scene.known_object is not None:  # The fill reaches further for ground than the survey does.
        terrain = np.where(scene.known_object & ~(view.measured & ground.any()), np.float32(np.nan), terrain)
    chance = logistic(np.maximum(log_odds, np.minimum(too_far, _RELABELLED)) if relabel else log_odds)
    chance[is_void] = np.nan
    return Estimate(ground, terrain, chance, outcome.changes)


def _held(terrain: Grid, view: View, lift: Grid, ground: Mask, allowed: Grid | np.float32) -> Grid:
    """Down to the surface, except over pits, and through the cells that are ground."""
    height, from_points = view.scene.height, view.scene.from_points
    lowering = np.minimum(closing(lift, _CLOUD_PIT if from_points else _RASTER_PIT) + allowed, 0)
    terrain = terrain + lowering + ground * (lift - np.minimum(np.maximum(lift, -allowed), allowed) - lowering)
    if from_points:
        return terrain
    highest = dilate(height, _RASTER_PIT)  # No noise explains a terrain above every height nearby, however slightly.
    is_level = (erode(height, _RASTER_PIT) == highest) & (highest - terrain < _LEVEL_MISS)
    return np.where(is_level, highest, np.fmin(terrain, highest))
