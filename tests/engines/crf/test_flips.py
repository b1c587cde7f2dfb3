import numpy as np
import pytest

from dtmgrid import Scene
from dtmgrid.engines.crf.default.em import Flip, Round
from dtmgrid.engines.crf.default.m_step import OUTPUTS
from dtmgrid.engines.crf.default.state import State, View

TRANSPOSED = (*range(7), 8, 7, 10, 9, 12, 11, 13, 14, 15)  # Down and right change places.


def points_on_a_plane():
    offset = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 20, 30)).astype(np.float32)
    rows, cols = np.indices((20, 30), np.float32)
    scene = Scene(0.7 * (rows + offset[0]) - 0.2 * (cols + offset[1]), 1.0, from_points=True, offset=offset)
    return scene, State(0.7 * rows - 0.2 * cols, *np.zeros((3, 20, 30), np.float32))


@pytest.mark.parametrize("flip", [Flip(True, False), Flip(False, True), Flip(True, True)])
def test_points_on_a_plane_stay_on_it_under_any_flip(flip):
    scene, state = points_on_a_plane()
    assert np.abs(View.of(flip.scene(scene), flip.state(state), "working").residual).max() < 1e-4
    assert not np.array_equal(flip.state(state), state)
    assert np.array_equal(flip.state(flip.state(state)), state)


def test_a_transposed_output_moves_the_terrain_alike():
    (scene, state), flip = points_on_a_plane(), Flip(transposed=True)
    output = np.random.default_rng(1).normal(0, 0.5, (OUTPUTS, 20, 30)).astype(np.float32)
    change = Round.of(View.of(scene, state, "working"), output).step.change(1e-5)
    view = View.of(flip.scene(scene), flip.state(state), "working")
    turned = Round.of(view, flip.grid(output[list(TRANSPOSED)])).step.change(1e-5)
    assert np.abs(change).max() > 0.1
    np.testing.assert_allclose(turned.T, change, atol=1e-3)
