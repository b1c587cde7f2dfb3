"""From the last round of EM to an estimate that keeps the engines' promises, whatever the networks said."""

import numpy as np

from dtmgrid.engines.base import Estimate
from dtmgrid.engines.bridges import under_bridges
from dtmgrid.engines.crf.default.em import Outcome
from dtmgrid.engines.crf.odds import CERTAIN, constrain, probability
from dtmgrid.engines.detail import blended
from dtmgrid.kernels.filters.morphology import closing, dilate
from dtmgrid.kernels.filters.neighbours import magnitude
from dtmgrid.kernels.jit.compiled import Grid

_NOISE = {"lidar": np.float32(0.5), "stereo": np.float32(1.5)}
"""Metres by which the terrain may miss measured ground. Less copies more noise into it."""

_SLACK = np.float32(0.5)
"""Cells by which a height may be misplaced sideways. Less loses the ground on cliffs."""

_BARELY = np.float32(0.05)
"""Log-odds of a relabelled cell. The terrain hedges where the networks doubt, so a miss is no further evidence."""

_PER_UNSETTLED = np.float32(3)
"""Where the rounds disagree, the networks are surer than they should be. More blurs their own bound's detail."""

_BANK = (3, 3)
"""Cells over which an opened channel fades into the terrain beside it."""

_PIT = {False: 3, True: 8}
"""The radius in cells of holes that the terrain may pass over: in rasters, and in clouds, whose blunders cluster."""


def as_estimate(outcome: Outcome, unsettled: Grid, bound_scale: float, *, relabel: bool) -> Estimate:
    """The terrain is held down to the surface, except over pits, and passes through the cells that are ground.

    A cell that it misses widely is not ground, nor is a bridge.
    If `relabel`, its probability is raised past a half. `unsettled` is how far the overview's terrain was still moving.
    """
    view, state = outcome.last.step.view, outcome.state
    scene = view.scene
    lift = np.where(view.measured, view.residual - outcome.last.change, np.float32(0))
    reach = _NOISE[scene.source] * view.unit + _SLACK * magnitude(*view.slope)
    too_far = constrain(CERTAIN * (np.abs(lift) / reach - 1).clip(max=1), scene)
    log_odds = constrain(state.log_odds.copy(), scene)
    ground = (log_odds < 0) & (too_far < 0) & ~np.isnan(scene.height)

    allowed = reach if scene.from_points else _NOISE[scene.source]
    ceiling = closing(lift, _PIT[scene.from_points]) + allowed
    terrain = state.terrain + np.where(ground, lift - lift.clip(-allowed, allowed), np.minimum(ceiling, 0))
    if not scene.from_points:  # No noise explains a terrain above every height nearby, however slightly.
        terrain = np.fmin(terrain, dilate(scene.height, _PIT[False]))
    if (channels := under_bridges(scene, ground, terrain)) is not None:
        too_far = constrain(np.where(terrain - channels > reach, CERTAIN, too_far), scene)  # A deck that was kept.
        ground &= too_far < 0
        terrain = np.where(ground, terrain, blended(channels, terrain, _BANK))

    chance = probability(np.maximum(log_odds, np.minimum(too_far, _BARELY)) if relabel else log_odds)
    chance[np.isnan(scene.height)] = np.nan
    bound = (np.exp(state.log_bound) * view.unit + _PER_UNSETTLED * unsettled) * np.float32(bound_scale)
    return Estimate(ground, terrain, chance, outcome.changes, bound)
