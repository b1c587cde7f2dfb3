"""Features of points against the finished terrain, for the learned rule from surface to point labels."""

import numpy as np

from dtmgrid.engines.base import Estimate, Points, Scene
from dtmgrid.engines.crf.classifier import FeatureTable
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel

_MEASURES = (
    "residual over_cell from_cell over_highest_ground over_lowest_ground level_with_ground level_with_object vote"
)

_HIGHEST_GROUND = 2.0
"""Metres above all the terrain beside it. Lower loses ground where the terrain has cut the top off a bank."""


def are_aloft(points: Points, estimate: Estimate) -> Mask:
    """Too high to be ground. Trees never rule that out: where they saw few examples, they may say anything."""
    beside = dilate(estimate.terrain, 1)
    return points.height > beside.ravel()[points.cells(beside.shape)] + _HIGHEST_GROUND


def describe_points(points: Points, scene: Scene, estimate: Estimate) -> FeatureTable:
    rows, cols = scene.height.shape
    terrain = np.ascontiguousarray(np.where(np.isnan(estimate.terrain), scene.height, estimate.terrain))
    measured = ~np.isnan(scene.height)
    chance = np.nan_to_num(~estimate.ground if estimate.probability is None else estimate.probability, nan=0.5)
    chance = chance.astype(np.float32)
    offset = np.zeros((2, rows, cols), np.float32) if scene.offset is None else np.nan_to_num(scene.offset)
    slope = np.nan_to_num(magnitude(*gradient(terrain))) / np.float32(scene.cell)
    lift = np.nan_to_num(scene.height - terrain)

    table = FeatureTable(len(points.row))
    measures = np.empty((len(_MEASURES.split()), len(points.row)), np.float32)
    _measure(
        np.stack([points.row, points.col, points.height]), np.stack([scene.height, *offset, chance, terrain]), measures
    )
    table.put_layers("point", _MEASURES, np.nan_to_num(measures))
    own = points.cells((rows, cols))
    table.put("cell", scene.cell, 60)
    for name, layer, span in (
        ("log_odds", np.log((chance + 1e-4) / (1.0001 - chance)), 16),
        ("chance_around", blur((chance - 0.5) * measured, 2), 0.5),
        ("slope", slope, 10),
        ("bend", np.nan_to_num(terrain - blur(terrain)), 10),
        ("roughness", blur(np.nan_to_num(np.abs(terrain - blur(terrain))), 3), 4),
        ("lift", lift, 40),
        ("lift_around", blur(lift.clip(-3, 3), 2), 4),
    ):
        table.put(name, layer.ravel()[own], span)
    return table


@kernel
def _measure(points: Grid, layers: Grid, out: Grid) -> None:
    """Each point against the terrain, its own cell's point, and the points of the 5 × 5 cells around."""
    height, down, right, chance, terrain = layers[0], layers[1], layers[2], layers[3], layers[4]
    rows, cols = height.shape
    for i in range(points.shape[1]):
        y, x, z = min(max(points[0, i], 0), rows - 1), min(max(points[1, i], 0), cols - 1), points[2, i]
        top, left = int(y), int(x)
        bottom, far, v, u = min(top + 1, rows - 1), min(left + 1, cols - 1), y - top, x - left
        upper = terrain[top, left] + u * (terrain[top, far] - terrain[top, left])
        lower = terrain[bottom, left] + u * (terrain[bottom, far] - terrain[bottom, left])
        row, col = int(y + 0.5), int(x + 0.5)
        highest, lowest, to_ground, to_object, votes, weights = 99.0, -99.0, 99.0, 99.0, 0.0, 0.02
        for r in range(max(row - 2, 0), min(row + 3, rows)):
            for c in range(max(col - 2, 0), min(col + 3, cols)):
                rise = z - height[r, c]
                apart = (r + down[r, c] - y) ** 2 + (c + right[r, c] - x) ** 2
                if rise != rise or apart > 5 or (apart < 1e-4 and abs(rise) < 1e-3):
                    continue
                weight = 1 / ((0.5 + apart) * (1 + 16 * rise * rise) ** 2)
                votes, weights = votes + weight * (chance[r, c] - 0.5), weights + weight
                if chance[r, c] < 0.5:
                    highest, lowest, to_ground = min(highest, rise), max(lowest, rise), min(to_ground, abs(rise))
                else:
                    to_object = min(to_object, abs(rise))
        out[0, i] = z - (upper + v * (lower - upper))
        out[1, i] = z - height[row, col]
        out[2, i] = 10 * (abs(row + down[row, col] - points[0, i]) + abs(col + right[row, col] - points[1, i]))
        out[3, i], out[4, i], out[5, i], out[6, i], out[7, i] = (
            highest,
            lowest,
            to_ground,
            to_object,
            40 * votes / weights,
        )
