from dataclasses import replace

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks import descent
from dtmgrid.learn.networks.design import new_networks
from dtmgrid.learn.networks.learner import Schedule


def house_on_a_slope(number):
    terrain = np.float32(np.indices((72, 72))[0] * 0.01 * number)
    height = terrain.copy()
    height[20:35, number : number + 15] += 6
    scene = Scene(height=height, cell=1.0, source="lidar")
    if number % 2:
        scene = replace(scene, from_points=True, offset=np.zeros((2, 72, 72), np.float32))
    return Example.of_raster(scene, terrain, height == terrain)


def test_other_processes_learn_the_same(monkeypatch):
    monkeypatch.setattr(descent, "_BATCH", 6)
    start, schedule = new_networks(0), Schedule(16, 0.01)
    here, elsewhere = (descent.descend(start, house_on_a_slope, schedule, spawn=spawn) for spawn in (False, True))
    for name in ("overview", "raster", "cloud"):
        before, one, other = (np.concatenate(getattr(of, name).weights(), axis=None) for of in (start, here, elsewhere))
        assert np.array_equal(one, other) and not np.array_equal(one, before.astype(np.float16))
