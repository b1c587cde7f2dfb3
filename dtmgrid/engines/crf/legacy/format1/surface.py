"""The overview's terrain, which the working grid's trees measure from."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.engines.crf.model import kind_of
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.solvers.laplace import fill_laplace


@dataclass(frozen=True)
class _Fitting:
    stiffness: float
    """Of the local planes."""
    hold: float
    """Of the overview's membrane to those planes. Sparse ground on steep slopes needs a firm one."""
    wariness: float = 0
    """How much surer a cell must be for standing above a stiff membrane: one false cell on a roof lifts all of it."""


_FITTINGS = {
    "cloud": _Fitting(stiffness=0.15, hold=1000),
    "dsm": _Fitting(stiffness=0.15, hold=10, wariness=0.5),
    "stereo": _Fitting(stiffness=0.3, hold=100),
}
_LEAST_ODDS, _WEIGHT_PER_ODDS = np.float32(0.4), np.float32(0.2)


def ground_weight(chance: Grid) -> Grid:
    """Equation 16's 1 − w, sharpened: a roof must have no weight at all, or the surface climbs it."""
    weight = ((0.55 - chance) * np.float32(1 / 0.45)).clip(0, 1)
    return weight * weight


def overview_terrain(relief: Relief, doubt: Grid) -> Grid:
    """A membrane that is held to the local planes as firmly as the ground supports them."""
    fitting = _FITTINGS[kind_of(relief.scene)]
    if fitting.wariness:
        stiff = fill_laplace(relief.above_base, _odds(relief, doubt.clip(-10)) * np.float32(0.1), tolerance=0.02)
        doubt = doubt + _penalty(np.nan_to_num(relief.above_base - stiff), fitting.wariness)
    weight = _trust(relief, doubt)
    support = blur(weight).clip(0, 0.999)
    hold = np.float32(fitting.hold) * np.square(support / (1 - support))
    if hold.max() < 1e-3:
        return relief.trend
    return relief.base + fill_laplace(_fit(relief, weight, fitting), hold, tolerance=0.005)


def _penalty(above: Grid, wariness: float) -> Grid:
    return np.float32(wariness) * np.log1p(np.square(above.clip(0)))


def _odds(relief: Relief, doubt: Grid) -> Grid:
    """That a cell is safe to take for ground, scaled, and cut to nothing where they are poor."""
    return (np.exp(-doubt.clip(-20, 20)) - _LEAST_ODDS).clip(0) * _WEIGHT_PER_ODDS * relief.measured


def _trust(relief: Relief, doubt: Grid) -> Grid:
    odds = _odds(relief, doubt)
    return odds / (1 + odds)


def _fit(relief: Relief, weight: Grid, fitting: _Fitting) -> Grid:
    """Heights above the base. Sure lidar ground keeps its own; stereo's is noisy, and stays smoothed."""
    planes = relief.planes(weight, stiffness=fitting.stiffness)[0]
    return planes[0] + relief.residual(planes) * weight * weight if relief.scene.source == "lidar" else planes[0]
