"""From a finished terrain to point labels, for engines without a rule of their own."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from dtmgrid.engines.base import Estimate, Points, Scene
from dtmgrid.engines.levels import WORKING_CELL
from dtmgrid.kernels.filters.neighbours import gradient, magnitude

_NOISE = {"lidar": 0.3, "stereo": 0.6}
"""Metres by which ground points scatter around flat terrain. More misses less ground, and takes in low plants."""

_SLACK = 1.25
"""On a slope, the terrain may be misplaced sideways by this many working cells. More keeps cliffs, and shrubs."""


def label_by_distance(points: Points, scene: Scene, estimate: Estimate) -> NDArray[np.bool_]:
    """Ground is what lies near the terrain, by a tolerance that grows with its slope."""
    slope = magnitude(*gradient(estimate.terrain)) / scene.cell
    tolerance = _NOISE[scene.source] + _SLACK * max(scene.cell, WORKING_CELL) * slope
    at = np.stack([points.row, points.col])
    terrain, allowed = (
        ndimage.map_coordinates(grid, at, order=1, mode="nearest") for grid in (estimate.terrain, tolerance)
    )
    return np.abs(points.height - terrain) <= allowed
