"""The cut against the paper's equations and against PyMaxflow alone; small kernels against their definitions."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.engines.mrf.energy import Cliques, cut, data_cost, steps
from dtmgrid.engines.mrf.paper import disc_mean
from dtmgrid.engines.mrf.patches import count_as_low, fit_planes
from dtmgrid.kernels.solvers import graphcut
from dtmgrid.kernels.solvers.graphcut import minimum_cut, settle


def printed_energy(ground, height, terrain, delta0, alpha):
    """Equations 3-9 term by term, for a stack of labellings."""
    data = clique = 0
    for cell in np.ndindex(height.shape):
        above, is_ground = height[cell] - terrain[cell], ground[:, *cell]
        well = 1 - np.exp(-np.log(2) * ((above - delta0) / delta0) ** 2)
        data = data + np.where(is_ground, 0 if above <= delta0 else well, well if above <= delta0 else 0)
        for other in (cell[0] + 1, cell[1]), (cell[0], cell[1] + 1):
            if other[0] < height.shape[0] and other[1] < height.shape[1]:
                dz, other_is_ground = height[cell] - height[other], ground[:, *other]
                bell = np.exp(-np.log(2) * (dz / delta0) ** 2)
                clique = clique + (is_ground & other_is_ground) * (1 - bell)
                clique = clique + (is_ground & ~other_is_ground) * (bell if dz <= 0 else 1)
                clique = clique + (~is_ground & other_is_ground) * (1 if dz <= 0 else bell)
    return alpha * data + (1 - alpha) * clique


@pytest.mark.parametrize("shape", [(3, 4), (1, 9), (9, 1), (2, 5)])
@pytest.mark.parametrize("constrained", [False, True])
def test_cut_is_the_minimum_of_the_printed_energy(shape, constrained):
    rng = np.random.default_rng(0)
    every = np.array(list(itertools.product([False, True], repeat=shape[0] * shape[1]))).reshape(-1, *shape)
    for _ in range(25):
        height, terrain = rng.normal(1.5, 1.5, shape).astype("f4"), rng.normal(0, 0.7, shape).astype("f4")
        delta0, alpha = rng.uniform(0.7, 2.5), rng.uniform(0.2, 0.95)
        draw = rng.random(shape) if constrained else np.full(shape, 0.5)
        scene = Scene(height, 1.0, known_ground=draw < 0.15, known_object=draw > 0.85)
        allowed = every[every[:, scene.known_ground].all(axis=1) & ~every[:, scene.known_object].any(axis=1)]

        found = cut(scene, data_cost(height - terrain, delta0, alpha), Cliques.of(steps(height), delta0, alpha))

        least = printed_energy(allowed, height, terrain, delta0, alpha).min()
        assert printed_energy(found[None], height, terrain, delta0, alpha)[0] == pytest.approx(least, abs=1e-4)


def random_energy(seed, strength):
    rng = np.random.default_rng(seed)
    cost = ndimage.gaussian_filter(rng.normal(0, 6, (70, 90)), 3) + rng.normal(0, 0.2, (70, 90))
    bonds = strength * rng.random((2, 70, 90)) * (rng.random((2, 70, 90)) > 0.1)
    bonds[0, -1] = bonds[1, :, -1] = 0
    return cost.astype("f4"), bonds.astype("f4")


@pytest.mark.parametrize("strength", [0.05, 0.3, 1, 5])
@pytest.mark.parametrize("seed", range(4))
def test_settling_first_gives_the_full_cut(seed, strength):
    cost, bonds = random_energy(seed, strength)
    graph = pytest.importorskip("maxflow").GraphFloat()
    nodes = graph.add_grid_nodes(cost.shape)
    graph.add_grid_edges(nodes, bonds[0], np.array([[0, 0, 0], [0, 0, 0], [0, 1, 0]]), symmetric=True)
    graph.add_grid_edges(nodes, bonds[1], np.array([[0, 0, 0], [0, 0, 1], [0, 0, 0]]), symmetric=True)
    graph.add_grid_tedges(nodes, cost.clip(0), (-cost).clip(0))
    graph.maxflow()
    np.testing.assert_array_equal(minimum_cut(cost, bonds), graph.get_grid_segments(nodes))


def test_most_cells_are_settled_without_a_graph():
    cost, bonds = random_energy(0, 0.3)
    assert 0.7 < np.mean(settle(cost.ravel(), bonds.reshape(2, -1), cost.shape[1]) != 0) < 1


@pytest.mark.parametrize("radius", [0.4, 1.0, 3.6, 40.0])
def test_disc_mean_matches_its_definition(radius):
    rng = np.random.default_rng(1)
    values, chosen = rng.normal(8000, 5, (13, 17)).astype("f4"), rng.random((13, 17)) < 0.3
    row, col = np.indices(values.shape).reshape(2, -1)
    within = (np.hypot(row[:, None] - row, col[:, None] - col) <= radius) & chosen.ravel()
    with np.errstate(invalid="ignore"):
        expected = within @ values.ravel().astype("f8") / within.sum(axis=1)
    earlier, rises = rng.random(values.shape) < 0.5, np.zeros((13, 18, 2))
    disc_mean(values, earlier, radius, np.zeros_like(chosen), rises)
    np.testing.assert_allclose(disc_mean(values, chosen, radius, earlier, rises).ravel(), expected, atol=1e-3)


def test_count_as_low_matches_its_definition():
    height = np.random.default_rng(2).normal(0, 2, (4, 11)).astype("f4")
    height[1, 3] = np.nan
    row, col = np.indices(height.shape).reshape(2, -1)
    down, right = row[:, None] - row, col[:, None] - col
    low = height.ravel() - height.reshape(-1, 1) < 0.5 + 0.3 * np.hypot(down, right)
    expected = (low & (abs(down) <= 5) & (abs(right) <= 5)).sum(axis=1)
    np.testing.assert_array_equal(count_as_low(height, 5, 0.5, 0.3).ravel(), expected)


def test_planes_carry_a_slope_beyond_the_chosen_cells():
    row, col = np.indices((12, 12))
    offset = np.random.default_rng(3).uniform(-0.5, 0.5, (2, 12, 12)).astype("f4")
    height = (2 * (row + offset[0]) - (col + offset[1])).astype("f4")
    level, down, right = fit_planes(height, offset, row < 6, 3)
    assert abs(level - height)[6, 3:-3].max() < 1.5  # The mean of the same cells is 3.5 too low.
    np.testing.assert_allclose([down[2, 5], right[2, 5]], [2, -1], rtol=0.15)
    assert np.isnan(level[9:]).all()


@pytest.mark.parametrize("seed", range(6))
def test_scipy_finds_the_minimum_that_pymaxflow_does(seed, monkeypatch):
    pytest.importorskip("maxflow")
    rng = np.random.default_rng(seed)
    cost, bonds = rng.normal(0, 0.3, (60, 70)).astype("f4"), rng.random((2, 60, 70), np.float32) * (seed % 3) / 2
    cost[rng.random(cost.shape) < 0.01] *= 1e4
    bonds[0, -1] = bonds[1, :, -1] = 0
    expected = minimum_cut(cost, bonds)
    monkeypatch.setattr(graphcut, "maxflow", None)
    np.testing.assert_array_equal(minimum_cut(cost, bonds), expected)
