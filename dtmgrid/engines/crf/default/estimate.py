"""From the last round of EM to an estimate that keeps the engines' invariants, whatever the networks said."""

import numpy as np

from dtmgrid.engines.base import Estimate
from dtmgrid.engines.crf.default.em import Outcome
from dtmgrid.engines.crf.odds import CERTAIN, constrain, probability
from dtmgrid.kernels.filters.morphology import closing, dilate, erode
from dtmgrid.kernels.filters.neighbours import magnitude
from dtmgrid.kernels.jit.compiled import Grid

_SLACK = np.float32(0.5)
"""Cells by which a height may be misplaced sideways. Less loses the ground on cliffs."""

_RELABELLED = np.float32(0.05)
"""Log-odds of a relabelled cell: just over p = 0.5."""

_LEVEL_MISS = np.float32(0.03)
"""Metres. Within it, an exactly level surface such as flattened water stays level. More terraces rounded heights."""

_RASTER_PIT, _CLOUD_PIT = 3, 8
"""The radius in cells of holes that the terrain may pass over. A cloud's blunders cluster."""


def as_estimate(outcome: Outcome, bound: Grid, noise: Grid | np.float32, *, relabel: bool = True) -> Estimate:
    """The terrain is held down to the surface, except over pits, and passes through the cells that are ground.

    Both allow for `noise` metres. A cell that the terrain misses widely is not ground, and with `relabel` its
    probability is raised past a half.
    """
    view, state = outcome.view, outcome.state
    scene = view.scene
    lift = np.where(view.measured, view.residual - (state.terrain - view.state.terrain), np.float32(0))
    reach = noise * view.unit + _SLACK * magnitude(*view.slope)
    too_far = constrain(CERTAIN * (np.abs(lift) / reach - 1).clip(max=1), scene)
    log_odds = constrain(state.log_odds.copy(), scene)
    ground = (log_odds < 0) & (too_far < 0) & ~np.isnan(scene.height)

    allowed = reach if scene.from_points else noise
    ceiling = closing(lift, _CLOUD_PIT if scene.from_points else _RASTER_PIT) + allowed
    terrain = state.terrain + np.where(ground, lift - lift.clip(-allowed, allowed), np.minimum(ceiling, 0))
    if not scene.from_points:  # No noise explains a terrain above every height nearby, however slightly.
        highest = dilate(scene.height, _RASTER_PIT)
        is_level = (erode(scene.height, _RASTER_PIT) == highest) & (highest - terrain < _LEVEL_MISS)
        terrain = np.where(is_level, highest, np.fmin(terrain, highest))
    if scene.known_object is not None:  # The fill reaches further for ground than the survey does.
        terrain[scene.known_object] = np.nan

    chance = probability(np.maximum(log_odds, np.minimum(too_far, _RELABELLED)) if relabel else log_odds)
    chance[np.isnan(scene.height)] = np.nan
    return Estimate(ground, terrain, chance, outcome.changes, bound)
