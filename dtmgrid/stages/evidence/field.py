"""The engine's error as a smooth random field, kriged from the marks.

The error is the field times a *freedom* from 0 to 1, which follows the engine's bound. So a mark under a wood moves
the wood's floor, and not the road beside it. A mark that contradicts a narrow bound frees the ground around it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dtmgrid.stages.evidence.kriging import Values, krige

NEIGHBOURS = 12
"""More would take longer, and be hidden behind these."""

_BATCH = 2**16
_FREED_REACH = 0.6
"""Correlation lengths around a mark within which it frees the ground."""


class ErrorModel(NamedTuple):
    """All but `roughness` are metres."""

    offset: float
    """Of the points' datum, above the surface's."""
    scatter: float
    """The points' own standard error."""
    amplitude: float
    """The standard deviation of the engine's error, where the terrain is wholly free."""
    free_from: float
    """The bound at which it is."""
    length: float
    """Over which errors are alike."""
    roughness: float
    """The share of the errors' variance that is too local to interpolate."""

    def freedom(self, bound: np.ndarray) -> np.ndarray:
        return np.clip(bound / self.free_from, 0.01, 1)


@dataclass(frozen=True)
class Field:
    marks: np.ndarray
    model: ErrorModel

    def at(self, places: Values) -> Values:
        """Three rows: the field in metres, the share of its variance that remains, and the freedom given by marks."""
        return np.hstack([self._at(places[start : start + _BATCH]) for start in range(0, len(places), _BATCH)])

    def neighbours(self, chosen: np.ndarray) -> tuple[Values, np.ndarray]:
        """The distances and indices of the nearest others to some marks."""
        distance, nearest = self._tree.query(self._places[chosen], NEIGHBOURS + 2)
        return np.ascontiguousarray(distance[:, 1:]), np.ascontiguousarray(nearest[:, 1:])

    def surprises(self, chosen: np.ndarray, distance: Values, nearest: np.ndarray) -> tuple[Values, Values]:
        """By how many metres some marks miss what their `neighbours` predict, and the field's deviation there."""
        estimate, variance = krige(self._places, self._values, self._noise, nearest, distance, self.model.length)
        miss = self.marks["residual"][chosen] - self.freedom[chosen] * estimate
        return miss, np.sqrt(variance + self.model.roughness)

    @cached_property
    def freedom(self) -> Values:
        return np.maximum(self.model.freedom(self.marks["slack"]), self._needed)

    @cached_property
    def _needed(self) -> Values:
        beyond_noise = abs(self.marks["residual"]).astype(np.float64) - 2 * self.model.scatter
        return np.clip(beyond_noise / self.model.free_from, 0, 1)

    @cached_property
    def _values(self) -> Values:
        return self.marks["residual"] / self.freedom

    @cached_property
    def _noise(self) -> Values:
        """The last term keeps a mark on open ground from vouching for the wood beside it."""
        scatter = self.model.scatter / (self.model.amplitude * self.freedom)
        return self.model.roughness + scatter**2 + (1 - self.freedom) ** 4

    @cached_property
    def _places(self) -> Values:
        return np.ascontiguousarray(self.marks["place"])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._places, balanced_tree=False)

    @cached_property
    def _freed(self) -> Values:
        """With a last 0 for the neighbours that don't exist."""
        return np.append(np.where(self._needed > self.model.freedom(self.marks["slack"]), self._needed, 0), 0)

    def _at(self, places: Values) -> Values:
        distance, nearest = self._tree.query(places, NEIGHBOURS + 1)
        kriged = krige(self._places, self._values, self._noise, nearest, distance, self.model.length)
        # Weights by inverse distance, which reach 0 at the first mark left out.
        weight = np.maximum(1 / (distance + 1e-3) ** 2 - 1 / (distance[:, -1:] + 1e-3) ** 2, 0)
        freed = (self._freed[nearest] * weight).sum(axis=1) / (
            weight.sum(axis=1) + (_FREED_REACH * self.model.length) ** -2
        )
        return np.vstack([kriged, freed * (2 - freed)])
