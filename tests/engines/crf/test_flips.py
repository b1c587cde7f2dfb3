import numpy as np
import pytest

from dtmgrid import Scene
from dtmgrid.engines.crf.default.flips import Side
from dtmgrid.engines.crf.default.m_step import OUTPUTS, MStep
from dtmgrid.engines.crf.default.state import State, View

TRANSPOSED = (*range(7), 8, 7, 10, 9, 12, 11, 14, 13)  # Down and right change places.


def points_on_a_plane():
    offset = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 20, 30)).astype(np.float32)
    rows, cols = np.indices((20, 30), np.float32)
    scene = Scene(0.7 * (rows + offset[0]) - 0.2 * (cols + offset[1]), 1.0, from_points=True, offset=offset)
    return scene, State(0.7 * rows - 0.2 * cols, *np.zeros((3, 20, 30), np.float32))


@pytest.mark.parametrize("side", [Side(True, False), Side(False, True), Side(True, True)])
def test_points_on_a_plane_stay_on_it_from_any_side(side):
    scene, state = points_on_a_plane()
    assert np.abs(View.of(side.scene(scene), side.state(state)).residual).max() < 1e-4
    assert not np.array_equal(side.state(state), state)
    assert np.array_equal(side.state(side.state(state)), state)


def test_a_transposed_answer_moves_the_terrain_alike():
    (scene, state), side = points_on_a_plane(), Side(transposed=True)
    answer = np.random.default_rng(1).normal(0, 0.5, (OUTPUTS, 20, 30)).astype(np.float32)
    change = MStep.of(View.of(scene, state), answer).change(1e-5)
    turned = MStep.of(View.of(side.scene(scene), side.state(state)), side.grid(answer[list(TRANSPOSED)])).change(1e-5)
    assert np.abs(change).max() > 0.1
    np.testing.assert_allclose(turned.T, change, atol=1e-3)
