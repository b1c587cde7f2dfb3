import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

from dtmgrid.kernels.solvers import multigrid
from dtmgrid.kernels.solvers.laplace import fill_laplace


def terrain(shape, base=8000):
    row, col = np.indices(shape)
    noise = np.random.default_rng(0).normal(0, 0.3, shape)
    return (base + 30 * np.sin(col / 40) * np.cos(row / 30) + 0.2 * col + noise).astype(np.float32)


def direct(values, weight=np.inf, inside=True):
    index, inside = np.arange(values.size).reshape(values.shape), np.broadcast_to(inside, values.shape).ravel()
    pairs = np.hstack([[index[:-1].ravel(), index[1:].ravel()], [index[:, :-1].ravel(), index[:, 1:].ravel()]])
    pairs = pairs[:, inside[pairs].all(axis=0)]
    edges = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(values.size,) * 2)
    laplacian = sparse.csgraph.laplacian(edges + edges.T).tocsr()
    weight, z = np.where(np.isnan(values), 0, weight).ravel(), np.nan_to_num(values.ravel().astype(float))
    free = np.isfinite(weight) & inside
    system = laplacian[free][:, free] + sparse.diags_array(weight[free].astype(float))
    z[free] = spsolve(system.tocsc(), weight[free] * z[free] - laplacian[free][:, ~free] @ z[~free])
    return z.reshape(values.shape)


ROW, COL = np.indices((151, 170))
CHANCE = np.random.default_rng(1).random(ROW.shape)
VOIDS = {
    "lake": np.hypot(ROW - 75, COL - 85) < 70,
    "few points": CHANCE > 5e-4,
    "half the cells": CHANCE > 0.5,
    "all but a corner": (ROW > 2) | (COL > 2),
    "comb": (COL % 17 != 0) | (ROW > 130),
    "bay": (ROW > 20) & (COL > 30),
}


@pytest.mark.parametrize("void", VOIDS)
def test_matches_a_direct_solve(void):
    values = np.where(VOIDS[void], np.nan, terrain(ROW.shape))
    filled = fill_laplace(values)
    assert abs(filled - direct(values)).max() < 0.003
    assert (filled == values)[~VOIDS[void]].all()


@pytest.mark.parametrize("exponents", [(-3, -3), (-1, 1), (-3, 7)])
def test_weighted_least_squares(exponents):
    values = np.where(VOIDS["lake"], np.nan, terrain(ROW.shape))
    weight = 10 ** np.random.default_rng(2).uniform(*exponents, ROW.shape)
    weight[5, 5] = np.inf
    assert abs(fill_laplace(values, weight) - direct(values, weight)).max() < 0.003


def test_nothing_flows_from_outside():
    inside = ROW + COL > 90
    values = np.where(VOIDS["lake"], np.nan, terrain(ROW.shape))
    assert abs(fill_laplace(values, inside=inside) - direct(values, inside=inside))[inside].max() < 0.003


def test_a_poor_start_gives_the_same_surface():
    values = np.where(VOIDS["lake"], np.nan, terrain(ROW.shape))
    assert abs(fill_laplace(values, start=np.zeros_like(values)) - direct(values)).max() < 0.01


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (1, 300), (300, 1), (2, 2), (3, 257)])
def test_thin_grids(shape):
    values = terrain(shape)
    values.ravel()[1:-2] = np.nan
    assert abs(fill_laplace(values) - direct(values)).max() < 0.003


def test_no_data_gives_no_surface():
    assert np.isnan(fill_laplace(np.full((5, 4), np.nan, np.float32))).all()


def test_iterations_do_not_grow_with_the_void(monkeypatch):
    cycles, cycle = [], multigrid._cycle
    monkeypatch.setattr(multigrid, "_cycle", lambda levels: (cycles.append(1), cycle(levels)))
    values = terrain((1000, 1000))
    values[1:-1, 1:-1] = np.nan
    fill_laplace(values)
    assert len(cycles) < 16
