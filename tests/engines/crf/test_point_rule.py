import numpy as np
import pytest

from dtmgrid import CRF, Estimate, Scene
from dtmgrid.engines.base import Points
from dtmgrid.engines.crf.point_rule import are_aloft


def points_at(row, col, height):
    return Points(*(np.array(values, np.float32) for values in np.broadcast_arrays(row, col, height)))


@pytest.mark.parametrize("bias", [0, -50])
def test_no_point_far_above_the_terrain_is_ground_whatever_the_trees_say(bias):
    terrain = np.tile(np.arange(24, dtype=np.float32) / 4, (24, 1))
    lifts = np.array([0, 3, 10, 30, 60])
    estimate = Estimate(np.ones(terrain.shape, bool), terrain, np.zeros_like(terrain))
    ground = CRF(bias=bias).label_points(points_at(12, 12, 3 + lifts), Scene(terrain, 0.5, from_points=True), estimate)
    assert ground.tolist() == [True, False, False, False, False]


def test_the_lip_of_a_cliff_is_not_aloft():
    terrain = np.tile(np.float32([0, 0, 0, 0, 20, 20]), (6, 1))
    aloft = are_aloft(points_at(3, [1, 3.4, 4, 5], [20, 20, 20, 23]), Estimate(terrain >= 0, terrain))
    assert aloft.tolist() == [True, False, False, True]
