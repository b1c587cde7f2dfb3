"""What the last round's labels say: the features that the learned E-step sees beside the label field's."""

import numpy as np

from dtmgrid.engines.crf.feature_table import FeatureTable
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.engines.crf.legacy.format1.surface import ground_weight
from dtmgrid.kernels.blocks import block_sum, enlarge
from dtmgrid.kernels.filters.morphology import dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.filters.sweeps import climb, rises
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.solvers.laplace import fill_laplace


def describe_labels(relief: Relief, log_odds: Grid, chance: Grid, table: FeatureTable) -> Grid:
    """Returns the height above a stiff surface through the ground, which the features of regions build on."""
    weight = ground_weight(chance) * relief.measured
    table.put("log_odds", log_odds, 16)
    supple, stiff = _residuals(relief, weight, table)
    _nearby_ground(relief, weight, supple, table)
    if table.wants("ground_share"):
        _wider_ground(relief, weight, table)
    start = np.where(relief.measured, (log_odds + 5).clip(0, 6), np.float32(6))
    table.put("climb_from_ground", climb(relief.height, start, wall=relief.wall, toll=0.15), 8)
    if relief.is_overview:
        _terrain_shape(relief, supple, table)
        _membranes(relief, weight, table)
    return relief.height - stiff


def _residuals(relief: Relief, weight: Grid, table: FeatureTable) -> tuple[Grid, Grid]:
    """Heights above surfaces through the ground, from one that follows the neighbours to one that spans a block."""
    planes = relief.planes(weight, own_weight=0)
    surfaces = [planes[0][0], *(enlarge(planes[k][0], 2**k, 2**k, weight.shape) for k in range(1, len(planes) - 1))]
    residual, supple = relief.residual(planes[0]), surfaces[0] + relief.base
    table.put("residual_0", residual)
    for k, surface in enumerate(surfaces[1:], 1):
        table.put(f"residual_{k}", relief.above_base - surface)
    table.put("bulge", surfaces[1] - surfaces[3])
    table.put("terrain_slope", magnitude(*gradient(supple)) / np.float32(relief.scene.cell), 10)
    table.put("residual_scatter", blur(weight * np.abs(residual).clip(0, 2), 2), 2)
    return supple, surfaces[2] + relief.base


def _nearby_ground(relief: Relief, weight: Grid, supple: Grid, table: FeatureTable) -> None:
    near = blur(weight)
    table.put("ground_beside", near - weight / 4, 1)
    table.put("ground_around", blur(near, 4), 1)
    if table.wants("over_lowest_ground"):
        # A cliff's edge is level with the ground on one side, however far it stands above a surface through both.
        ground = np.where(weight > 0.8, relief.height, np.float32(np.nan))
        table.put("over_highest_ground", np.fmin(relief.height - dilate(ground, 2), np.float32(99)))
        table.put("over_lowest_ground", np.fmin(relief.height - erode(ground, 2), np.float32(99)))
    if table.wants("over_opened_terrain_2"):
        for radius in (2, 7):
            table.put(f"over_opened_terrain_{radius}", relief.height - opening(supple, radius))


def _wider_ground(relief: Relief, weight: Grid, table: FeatureTable) -> None:
    """A false patch of ground sets its own local surface, but is outvoted in a plain mean over a wider area."""
    mass, moment = (block_sum(layer, 8) for layer in (weight, weight * relief.height))
    for times in (1, 5):
        total = blur(mass, times)
        mean = (blur(moment, times) + 1e-3 * relief.trend[::8, ::8]) / (total + 1e-3)
        table.put(f"over_mean_ground_{times}", relief.height - enlarge(mean, 8, 8, weight.shape))
    table.put("ground_share", enlarge(blur(mass), 8, 8, weight.shape), 64)


def _terrain_shape(relief: Relief, terrain: Grid, table: FeatureTable) -> None:
    """Whether the terrain so far still has the shape of a building."""
    for radius in (16, 40):
        table.put(f"over_opened_terrain_{radius}", relief.height - opening(terrain, radius))
    table.put_layers("terrain_jumps", "all both either mean", rises(terrain, wall=relief.wall, fade=0.985), 15)


def _membranes(relief: Relief, weight: Grid, table: FeatureTable) -> None:
    """The papers' M-step, held so loosely that a few false cells can't lift it. It reaches across any roof."""
    for name, hold in (("supple", 0.1), ("stiff", 0.004)):
        surface = fill_laplace(relief.above_base, weight * weight * np.float32(hold), tolerance=0.02)
        table.put(f"over_{name}_membrane", np.nan_to_num(relief.above_base - surface))
