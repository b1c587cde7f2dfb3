"""Moving a window of terrain by the kriged field, and narrowing its bound."""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Estimate
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.field import ErrorModel
from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS, Ground, Lattice

HALO = 8
"""Blocks of the lattice that a correction looks around each cell."""

_UNEXPLAINED = 0.1
"""The share of the bound's square that stays near a lone mark, for the relief that a smooth field can't give."""

_DETAIL_REACH = 4.0
"""Metres within which points must have company to shape the terrain cell by cell."""
_FEW, _ENOUGH = 4, 12
"""Cells with a point, in that reach."""


def corrected(ground: Ground, field: Grid, residuals: Grid | None, model: ErrorModel) -> Estimate:
    """`field` has the layers of `Field.at`, and `residuals` the points' median in each cell that has some."""
    error, variance, freed = field
    freedom = np.maximum(model.freedom(ground.slack()), freed)
    change, crowded = freedom * error, np.zeros_like(error)
    precision = BOUND_DEVIATIONS * model.scatter
    if residuals is not None and ground.lattice.block != (1, 1):
        detail, crowded = _detail(residuals - model.offset - change, ground.lattice)
        change += crowded * detail * ground.bound**2 / (ground.bound**2 + precision**2)

    prior = np.maximum(ground.bound, BOUND_DEVIATIONS * model.amplitude * freedom)
    remaining = ((variance + model.roughness) * prior**2 + _UNEXPLAINED * ground.bound**2) * (1 - 0.95 * crowded)
    return ground.moved_to(ground.under_surface(change), np.minimum(ground.bound, np.sqrt(remaining + precision**2)))


def _detail(left: Grid, lattice: Lattice) -> tuple[Grid, Grid]:
    """What is `left` at the points, between them too; and from 0 to 1, how far they are crowded enough to trust it."""
    known, box = ~np.isnan(left), lattice.box(_DETAIL_REACH)
    left = np.nan_to_num(left)
    for _ in range(2):
        total, count = (ndimage.uniform_filter(values, box, np.float32) for values in (abs(left) * known, known))
        known &= abs(left) < np.clip(4 * total / np.maximum(count, 1e-6), 0.5, 5)
    count = ndimage.uniform_filter(known, box, np.float32) * np.prod(box)
    crowded = ndimage.uniform_filter(np.clip((count - _FEW) / (_ENOUGH - _FEW), 0, 1), lattice.box(_DETAIL_REACH / 2))
    sigma = [block / 5 for block in lattice.block]
    total, weight = (ndimage.gaussian_filter(values.astype(np.float32), sigma) for values in (left * known, known))
    return total / (weight + 0.2 / np.prod(lattice.block)), crowded
