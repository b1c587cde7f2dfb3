import numpy as np
import pytest

from dtmgrid import Scene
from dtmgrid.engines.bridges import under_bridges


@pytest.mark.parametrize("degrees", [10, 20, 35, 45])
def test_no_channel_is_cut_across_a_terrace_s_corner(degrees):
    y, x = np.indices((160, 160)) - 80
    turn = np.radians(degrees)
    beyond = np.maximum(abs(y * np.cos(turn) + x * np.sin(turn)), abs(x * np.cos(turn) - y * np.sin(turn))) - 45
    height = np.float32(20 + 4 * (beyond < 0))
    doubted = (beyond > 0) & (beyond < 4) & (np.random.default_rng(0).random(height.shape) < 0.6)
    assert under_bridges(Scene(height, 1.0), ~doubted, height) is None


@pytest.mark.parametrize("degrees", [0, 30, 45])
def test_a_channel_has_no_furrows(degrees):
    y, x = np.indices((160, 160)) - 80
    turn = np.radians(degrees)
    along, across = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
    height = np.float32(20 - 4 * ((abs(across) < 14) & (abs(along) > 8)))
    doubted = (abs(along) > 8) & (abs(along) < 11) & (np.random.default_rng(0).random(height.shape) < 0.3)
    floor = under_bridges(Scene(height, 1.0), ~doubted, height)
    np.testing.assert_allclose(floor[(abs(across) < 9) & (abs(along) < 7)], 16)
