"""The stereo sensor, on surfaces whose every height is known."""

import numpy as np
import pytest

from dtmgrid.learn import augmentation
from dtmgrid.learn.curriculum.views import stereo_example
from dtmgrid.learn.simulator import gridded, matched, photogrammetry
from dtmgrid.learn.simulator.world import Random

ROWS, COLS = np.indices((240, 260), np.float32)
TERRAIN = 300 + 0.05 * ROWS - 0.1 * COLS
HALL = (abs(ROWS - 120) < 30) & (abs(COLS - 130) < 40)
SURFACE = np.where(HALL, TERRAIN[120, 130] + 15, TERRAIN)


@pytest.mark.parametrize("seed", range(5))
def test_a_hall_on_a_slope_is_measured_where_it_stands(seed):
    rng = Random(seed)
    height = gridded(matched(SURFACE, TERRAIN, 0.5, rng), rng, 2).height
    error = height - SURFACE[::2, ::2]
    assert abs(np.nanmedian(error[50:70, 52:78])) < 1 and abs(np.nanmedian(error[:35])) < 0.7
    assert 0.01 < np.nanmedian(abs(error - np.nanmedian(error))) < 1


def test_a_turned_cloud_keeps_its_terrain():
    cloud = matched(SURFACE, TERRAIN, 0.5, Random(0)).turned(0.4)
    row, col = ((along / 0.5).astype(int) for along in (cloud.returns.y, cloud.returns.x))
    inside = (row >= 0) & (row < 240) & (col >= 0) & (col < 260)
    under = (cloud.returns.z - cloud.returns.lift)[inside]
    assert np.nanquantile(abs(cloud.terrain[row[inside], col[inside]] - under), 0.95) < 0.1


def test_a_wall_hides_the_ground_behind_it_and_casts_a_shadow():
    height = np.zeros((1, 3, 30), np.float32)
    height[..., 10:15] = 8
    assert np.flatnonzero(photogrammetry._projected(height, 0.5)[0, 0] == 8).tolist() == [14, 15, 16, 17, 18]
    lit = photogrammetry._sunlit(np.ascontiguousarray(height[0].T), 0.0, 2.0)[:, 1]
    assert np.flatnonzero(lit < 1).tolist() == [15, 16, 17]


@pytest.mark.parametrize("as_cloud", [False, True])
def test_an_example_is_labelled_by_its_truth(as_cloud):
    example = stereo_example(SURFACE, TERRAIN, 0.5, Random(1), as_cloud=as_cloud)
    lift = example.scene.height - example.terrain
    assert example.scene.from_points == as_cloud
    assert example.is_object[example.labelled & (lift > 5)].all() and (lift > 5).any()
    assert np.median(abs(lift[example.labelled & ~example.is_object])) < 0.6


def test_rounding_leaves_steps_of_one_size():
    example = stereo_example(SURFACE, TERRAIN, 0.5, Random(1), as_cloud=False)
    height = augmentation.rounded(example, Random(0)).scene.height
    steps = np.diff(np.unique(height[~np.isnan(height)].round(3)))
    assert steps.min() > 0.09 and np.nanmax(abs(height - example.scene.height)) <= steps.min() / 2 + 0.01
