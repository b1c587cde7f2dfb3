import numpy as np
import pytest

from dtmgrid.engines.base import Scene
from dtmgrid.learn import augmentation
from dtmgrid.learn.examples import Example
from dtmgrid.learn.simulator.world import Random


def house_on_a_slope(number):
    rng = np.random.default_rng(number)
    terrain = np.float32(np.indices((80, 80))[0] * rng.uniform(0, 0.1))
    (top, left), height = rng.integers(5, 50, 2), terrain.copy()
    height[top : top + 20, left : left + 24] += rng.uniform(5, 12)
    scene = Scene(height, 1.0, from_points=True, offset=np.zeros((2, 80, 80), np.float32))
    return Example.of_raster(scene, terrain, height == terrain)


@pytest.mark.parametrize("seed", range(3))
def test_echoes_lie_under_the_foot_of_a_wall_and_are_not_ground(seed):
    before = house_on_a_slope(seed)
    echoes = [augmentation.echoed(before, Random(seed, number)) for number in range(10)]
    house = np.argwhere(before.is_object)
    moved = [after.scene.height != before.scene.height for after in echoes]
    assert np.any(moved)
    for after, echo in zip(echoes, moved, strict=True):
        assert (after.scene.height < after.terrain)[echo].all()
        assert np.array_equal(after.is_object, before.is_object ^ echo) and after.is_object[echo].all()
        assert ((np.argwhere(echo) >= house.min(0) - 5) & (np.argwhere(echo) <= house.max(0) + 5)).all()


@pytest.mark.parametrize("seed", range(3))
def test_fringes_lie_along_the_edge_and_are_not_ground(seed):
    before = house_on_a_slope(seed)
    fringes = [augmentation.fringed(before, Random(seed, number)) for number in range(10)]
    moved = np.array([after.scene.height != before.scene.height for after in fringes])
    assert moved[:, :3].mean() > 10 * moved[:, 30:50, 30:50].mean()
    for after, fringe in zip(fringes, moved, strict=True):
        assert np.array_equal(after.is_object, before.is_object | fringe)
        assert np.array_equal(after.terrain, before.terrain)
