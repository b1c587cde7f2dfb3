"""Hardin's energy (equations 3-9), and the labels that minimise it for a given terrain.

With g = exp(-c (Δz/δ0)²), the four clique potentials of two neighbours come to the same as this: they pay g if their
labels differ, and the higher one pays 1 - g if it is ground. That is a Potts model, which one cut solves exactly.
"""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.neighbours import forward_steps
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.graphcut import minimum_cut

_CERTAIN = np.float32(1e4)
"""A cost that no cell's neighbours can outweigh."""


def gaussian(ratio: Grid) -> Grid:
    """exp(-c ratio²) with c = ln 2: one half where the ratio is 1, and next to nothing where it is NaN."""
    exponent = np.square(ratio)
    np.fmin(exponent, 60, out=exponent)  # further out come denormal numbers, which are slow
    exponent *= np.float32(-np.log(2))
    return np.exp(exponent, out=exponent)


def steps(values: Grid) -> Grid:
    """Two layers: the rise to the cell below, and to the cell on the right. NaN where either is missing."""
    return forward_steps(values, np.nan)


def unexplained(rise: Grid, expected: Grid) -> Grid:
    """The part of each rise that the terrain's slope doesn't account for. A level step stays level on any slope."""
    left = rise - expected
    return np.minimum(np.maximum(left, np.minimum(rise, 0)), np.maximum(rise, 0), out=left)


@dataclass(frozen=True)
class Cliques:
    """Equations 6-9, weighted by 1 - α."""

    bonds: Grid
    """What a cell and the one below it, or on its right, pay if their labels differ."""
    cost: Grid
    """What a cell pays for being ground, above its neighbours."""

    @classmethod
    def of(cls, rise: Grid, delta0: float | Grid, alpha: float, wall: float = 1.0) -> "Cliques":
        """`wall` scales the cost of standing above a neighbour: under 1, a cliff top holds on to the land behind."""
        weight = np.float32(1 - alpha)
        bonds = gaussian(rise / delta0)
        bonds *= weight
        drop = (weight - bonds) * np.float32(wall)
        to_next, to_this = drop * (rise > 0), drop * (rise < 0)
        cost = to_this[0] + to_this[1]
        cost[1:] += to_next[0, :-1]
        cost[:, 1:] += to_next[1, :, :-1]
        bonds *= bonds > 1e-6
        return cls(bonds, cost)


def data_cost(above: Grid, delta0: float | Grid, alpha: float) -> Grid:
    """Equation 4 less equation 5, weighted by α, for heights `above` the terrain. NaN counts as far above."""
    excess = above / delta0 - 1
    cost = 1 - gaussian(excess)
    cost *= np.float32(alpha)
    return np.copysign(cost, np.fmin(excess, 1), out=cost)


def cut(scene: Scene, data: Grid, cliques: Cliques) -> Mask:
    """The ground of least energy that agrees with what is known. Voids are never ground."""
    cost = data + cliques.cost
    if scene.known_ground is not None:
        cost[scene.known_ground] = -_CERTAIN
    if scene.known_object is not None:
        cost[scene.known_object] = _CERTAIN
    return minimum_cut(cost, cliques.bonds) & ~np.isnan(scene.height)
