"""What the surface says before any cell is labelled: the features of the default preset's label field."""

import numpy as np

from dtmgrid.engines.crf.feature_table import FeatureTable
from dtmgrid.engines.crf.legacy.format1.relief import Relief
from dtmgrid.kernels.filters.morphology import closing, dilate, erode
from dtmgrid.kernels.filters.neighbours import bends, blur, gradient, magnitude, ranked_neighbours
from dtmgrid.kernels.filters.sweeps import climb, rises
from dtmgrid.kernels.jit.compiled import Grid

_RADII = (1, 2, 4, 8, 16)
_OVERVIEW_RADII = (*_RADII, 32, 48)


def describe(relief: Relief, table: FeatureTable) -> Grid:
    """Returns the height above the widest opening, which the features of regions build on."""
    table.put("cell", relief.scene.cell, 60)
    table.put("trend_slope", relief.trend_slope, 4)
    table.put("above_trend", relief.above)
    _coverage(relief, table)
    despeckled = _vertex(relief, table)
    top_hat = _discs(relief, despeckled, table)
    _walks(relief, despeckled, table)
    if relief.scene.spread is not None:
        spread = np.nan_to_num(relief.scene.spread)
        table.put_layers("spread", "low middle top", spread)
        table.put("spread_around", blur(np.minimum(spread[1], np.float32(10)), 3))
    if relief.scene.guide is not None:
        table.put_layers("guide", "odds lift bulge", relief.scene.guide[2:])
    return top_hat


def _coverage(relief: Relief, table: FeatureTable) -> None:
    """Near the data's edge, every other feature sees only part of its surroundings."""
    table.put("measured_share", blur(relief.measured.astype(np.float32)), 1)
    start = np.where(relief.covered, np.float32(32), np.float32(0))
    start[[0, -1]] = start[:, [0, -1]] = 0
    table.put("edge_distance", climb(start, start, wall=np.inf, toll=1), 32)


def _vertex(relief: Relief, table: FeatureTable) -> Grid:
    """Returns the height above the trend, without pits that fewer than two neighbours share."""
    above = relief.above
    ranked = ranked_neighbours(above)
    table.put_layers("over", "lowest second middle seventh highest", [above - ranked[k] for k in (0, 1, 4, 6, 7)])
    bend = bends(relief.height)
    table.put_layers("bend", "least greatest smallest", bend)
    rough = blur(np.minimum(np.maximum(bend[1], -bend[0]), np.float32(3)), 2)
    table.put("roughness", rough, 4)
    table.put("least_roughness", erode(rough, 8), 4)
    table.put("slope", magnitude(*gradient(relief.height)) / np.float32(relief.scene.cell), 10)
    return np.maximum(above, ranked[1])


def _discs(relief: Relief, despeckled: Grid, table: FeatureTable) -> Grid:
    """Openings of the surface show buildings on any trend; those of the detrended surface, objects on slopes."""
    height, above = relief.height, relief.above
    lowest, reached, finer = despeckled + relief.trend, 0, height
    for radius in _OVERVIEW_RADII if relief.is_overview else _RADII:
        lowest, reached = erode(lowest, radius - reached), radius
        opened = dilate(lowest, radius)
        table.put(f"top_hat_{radius}", height - opened)
        if radius > 1:
            table.put(f"opening_step_{radius}", finer - opened)
        if radius in (4, 16):
            table.put(f"over_lowest_{radius}", height - lowest)
        finer = opened
    for radius in (2, 5):
        lowest = erode(above, radius)
        table.put(f"detrended_over_lowest_{radius}", above - lowest)
        table.put(f"detrended_top_hat_{radius}", above - dilate(lowest, radius))
    table.put("pit_depth", closing(above, 2) - above)
    table.put("under_highest", dilate(above, 4) - above)
    table.put("under_opening", dilate(erode(blur(above), 3), 7) - above)
    return height - finer


def _walks(relief: Relief, despeckled: Grid, table: FeatureTable) -> None:
    cell, wall, far = relief.scene.cell, relief.wall, relief.is_overview
    height = despeckled + relief.trend
    table.put_layers("jumps", "all both either mean", rises(height, wall=1.5 * wall, fade=0.985 if far else 0.9), 25)
    if table.wants("cone_all"):
        table.put_layers(
            "cone", "all both either mean", rises(height, slope=0.3 * cell + 0.05, fade=1 if far else 0.95), 25
        )
    start = np.minimum(despeckled - erode(despeckled, 24 if far else 8), np.float32(6))
    table.put("climb", climb(relief.height, start, wall=1.5 * wall, toll=0.05 if far else 0.15), 8)
