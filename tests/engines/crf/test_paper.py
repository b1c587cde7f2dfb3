"""The paper preset against the equations as printed."""

import numpy as np
import pytest

from dtmgrid import CRF, Scene
from dtmgrid.engines.crf.paper.features import FIRST_SCALES, SCALES, paper_features, scales_of
from dtmgrid.engines.crf.paper.method import DATA_PRECISION, e_step, m_step
from dtmgrid.engines.levels import run_whole
from dtmgrid.kernels.solvers.laplace import fill_laplace


def dense_laplacian(rows, cols):
    """Equation 3, entry by entry."""
    matrix = -np.eye(rows * cols)
    for r, c in np.ndindex(rows, cols):
        around = [
            (i, j) for i, j in ((r - 1, c), (r + 1, c), (r, c - 1), (r, c + 1)) if 0 <= i < rows and 0 <= j < cols
        ]
        for i, j in around:
            matrix[r * cols + c, i * cols + j] = 1 / len(around)
    return matrix


def house(side=20):
    terrain = (0.1 * np.arange(side, dtype=np.float32) + np.zeros((side, 1), np.float32)) + 100
    roof = np.zeros((side, side), bool)
    roof[side // 2 - 5 : side // 2 + 5, side // 2 - 5 : side // 2 + 5] = True
    return terrain, roof


@pytest.mark.parametrize("seed", range(3))
def test_m_step_matches_a_direct_solve_of_equation_16(seed):
    rng = np.random.default_rng(seed)
    height, chance = rng.normal(50, 2, (14, 17)).astype(np.float32), rng.random((14, 17))
    chance[chance > 0.7], chance[3:11, 4:13] = 1, 1
    bend, w = dense_laplacian(14, 17), np.diag(chance.ravel())
    data = DATA_PRECISION * (np.eye(len(w)) - w)
    direct = np.linalg.solve(data + bend.T @ w @ bend, data @ height.ravel())
    np.testing.assert_allclose(m_step(height, chance).ravel(), direct, atol=1e-3)


def test_with_hard_labels_the_m_step_is_the_laplace_fill():
    height, roof = np.random.default_rng(0).normal(0, 1, (20, 20)).astype(np.float32), house()[1]
    np.testing.assert_allclose(m_step(height, roof * 1.0), fill_laplace(np.where(roof, np.nan, height)), atol=0.01)


def test_as_printed_a_roof_that_is_99_percent_sure_stays():
    terrain, roof = house()
    assert (m_step(terrain + 8 * roof, np.where(roof, 0.99, 0.0)) - terrain)[roof].min() > 7.9


def test_e_step_matches_equation_22():
    rng = np.random.default_rng(0)
    terrain, p1 = rng.normal(0, 1, (5, 6)), rng.uniform(0.05, 0.95, (5, 6))
    height = terrain + rng.normal(0, 0.003, (5, 6))
    as_object = p1 * np.exp(-((dense_laplacian(5, 6) @ terrain.ravel()).reshape(5, 6) ** 2) / 2)
    as_ground = (1 - p1) * np.exp(-DATA_PRECISION / 2 * (terrain - height) ** 2)
    np.testing.assert_allclose(e_step(height, terrain, np.log(p1 / (1 - p1))), np.log(as_object / as_ground))


def test_the_13_features_see_a_roof():
    terrain, roof = house(40)
    table = paper_features(Scene(terrain + 8 * roof, 1.0), FIRST_SCALES)
    feature = dict(zip(table.names, table.values.reshape(-1, 40, 40), strict=True))
    assert len(feature) == 13
    assert feature["NRH_low"][20, 20] == 255 and feature["NRH_high"][20, 20] == 128
    assert feature["RH"][20, 20] == pytest.approx(128 + 127 * np.sqrt(8 / 40), abs=1.5)
    assert feature["DZD"][20, 20] == pytest.approx(128 + 127 * np.sqrt(9 / 40), abs=1.5)


@pytest.mark.parametrize("scales", [FIRST_SCALES, SCALES])
def test_a_model_is_shown_the_features_that_it_was_trained_on(scales):
    assert scales_of(paper_features(Scene(house(40)[0], 1.0), scales).names) == scales


def test_the_paper_preset_removes_a_house_and_settles():
    terrain, roof = house(60)
    estimate = run_whole(CRF(preset="paper"), Scene(terrain + 8 * roof, 1.0))
    assert np.abs(estimate.terrain - terrain).max() < 0.3
    assert not estimate.ground[roof].any() and estimate.changes[-1] < 0.0005
