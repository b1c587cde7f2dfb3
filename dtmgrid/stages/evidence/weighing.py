"""Weighing what a map says of the terrain's error against the bound.

The error is the bound's deviation times a field, of which one part is wide and the rest local. Each part is estimated
in closed form from the nodes nearby, so tiles agree.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.base import Estimate
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS, Ground
from dtmgrid.stages.evidence.nodes import Nodes
from dtmgrid.stages.evidence.regression import inlier_share

WIDE = 30.0
"""Metres: the radius over which the wide part is alike, unless the map's cells are wider."""

_WIDE_SHARE = 0.25  # Of the error's variance.
_LEAST_MAPPED = 0.1  # Where the map speaks of a smaller share of the land around, the wide part fades out.
_NEAR = 0.17  # The radius of the local part, in the map's cells.
_INDEPENDENT = 2.5  # How many independent observations a wide window holds.
_SCALE_CLOSED, _SCALE_OPEN, _SCALE_MOST = 1.5, 0.2, 3.0
"""The deviation at a map's scale, as a share of the bound's: under closed cover, among gaps, and at most."""
_GAP_COVER, _MANY_GAPS = 3.0, 0.1  # Metres under which a node is a gap, and the share of gaps that makes cover open.
_USUAL_WEIGHT = 1.4  # The weight of the usual scale, in independent observations.
_RESOLVED = 0.7  # The share of the error's variance that lies at the scales of a map.
_OWN_ERROR = 0.3  # The share of a correction that it may be off by.
_SEEN, _FREE = 0.5, 1.2
"""Metres of bound. Up to the first the terrain stays, and from the second it moves as far as its block does."""


class Observation(NamedTuple):
    """At nodes, in metres."""

    error: Grid
    """How far the true ground lies above the terrain, by the map; NaN where it says nothing."""
    noise: Grid
    """The standard deviation of that."""
    deviation: Grid
    """The terrain's own."""
    least_deviation: float = 0.0
    """Of any cell, if the map shows that the bound is too narrow."""


def weighed(nodes: Nodes, observation: Observation) -> Grid:
    """Two layers: the change to the terrain, and the share of its variance that this explains."""
    error, noise, deviation, _ = observation
    near, wide = max(nodes.resolution * _NEAR, nodes.lattice.step.max() / 2), max(WIDE, nodes.resolution)
    deviation = deviation * _rescaling(nodes, observation, wide)
    trust = np.nan_to_num(inlier_share(error, noise**2 + deviation**2) / noise**2)
    error, deviation = np.nan_to_num(error), np.nan_to_num(deviation)

    local = (1 - _WIDE_SHARE) * deviation**2
    weight = _INDEPENDENT * trust / (1 + local * trust)
    information = nodes.around(weight * deviation**2, wide)
    change = deviation * nodes.around(weight * deviation * error, wide) / (1 / _WIDE_SHARE + information)
    change *= np.minimum(nodes.around(np.sign(trust), wide) / _LEAST_MAPPED, 1)

    local_information = local * nodes.around(trust, near)
    change += local * nodes.around(trust * (error - change), near) / (1 + local_information)
    remaining = _WIDE_SHARE / (1 + _WIDE_SHARE * information) + (1 - _WIDE_SHARE) / (1 + local_information)
    return np.stack([change, 1 - remaining]).astype(np.float32)


def _rescaling(nodes: Nodes, observation: Observation, radius: float) -> Grid:
    """Of the deviation, by how far the map and the terrain differ nearby, beyond what the map's noise explains.

    Streets and gaps hold the terrain in place, so that its errors are local and average out over a map's cell.
    Closed cover errs as a whole, with heavy tails: a few woods are much further off than their bound says.
    """
    error, noise, deviation = np.square(observation[:3])
    weight = (
        _INDEPENDENT
        * deviation
        / (noise + deviation) ** 2
        * inlier_share(observation.error, noise + _SCALE_MOST**2 * deviation)
    )
    shown, expected = (nodes.around(weight * values, radius) for values in (error - noise, deviation))
    gaps = nodes.mean(np.heaviside(_GAP_COVER - nodes.cover, 0), radius)
    usual = np.interp(np.nan_to_num(gaps), (0, _MANY_GAPS), (_SCALE_CLOSED, _SCALE_OPEN))
    return np.sqrt(np.clip((shown + _USUAL_WEIGHT * usual**2) / (expected + _USUAL_WEIGHT), 0, _SCALE_MOST**2))


def applied(ground: Ground, change: Grid, explained: Grid, least_deviation: float) -> Estimate:
    """From `weighed`, interpolated to the cells. Ground that was seen is left alone."""
    if least_deviation:
        ground = replace(ground, bound=np.hypot(ground.bound, np.float32(BOUND_DEVIATIONS * least_deviation)))
    freedom = np.clip((ground.slack() - _SEEN) / (_FREE - _SEEN), 0, 1)
    terrain = ground.under_surface(freedom * change)
    own = BOUND_DEVIATIONS * _OWN_ERROR * (terrain - ground.terrain)
    return ground.moved_to(terrain, np.sqrt(ground.bound**2 * (1 - _RESOLVED * freedom * explained) + own**2))
