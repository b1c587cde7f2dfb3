"""Boosted trees and their features, as the paper preset, the point rule and models of format 1 use them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dtmgrid.errors import InputError
from dtmgrid.kernels.jit.compiled import Bytes, Grid
from dtmgrid.kernels.trees import add_trees, quantize

HEIGHTS = 40.0
"""The span, in metres, of most features."""

_CAPACITY = 160  # Rows that are never written are never paged in.


class FeatureTable:
    """A row for each feature. Trained models refer to names and byte values, so neither may change its meaning."""

    def __init__(self, size: int, wants: Callable[[str], bool] = lambda name: True) -> None:
        self.wants = wants
        """Whether a feature is needed. Others aren't stored, and costly ones aren't computed."""
        self._values = np.empty((_CAPACITY, size), np.uint8)
        self._rows: dict[str, int] = {}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._rows)

    @property
    def values(self) -> Bytes:
        return self._values[: len(self._rows)]

    def put(self, name: str, values: np.ndarray | float, span: float = HEIGHTS) -> None:
        """Add or replace a feature that matters between -span and span."""
        if not self.wants(name):
            return
        flat, row = np.ascontiguousarray(values, np.float32).ravel(), self._row(name)
        quantize(flat, np.float32(span), row)
        if len(flat) == 1:
            row[1:] = row[0]

    def put_layers(
        self, prefix: str, names: str, layers: Sequence[np.ndarray] | np.ndarray, span: float = HEIGHTS
    ) -> None:
        for name, layer in zip(names.split(), layers, strict=True):
            self.put(f"{prefix}_{name}", layer, span)

    def rows(self, names: Sequence[str]) -> np.ndarray:
        return np.array([self._rows[name] for name in names], np.int32)

    def _row(self, name: str) -> Bytes:
        return self._values[self._rows.setdefault(name, len(self._rows))]


@dataclass(frozen=True, eq=False)
class Classifier:
    """Boosted symmetric trees with Platt's calibration: the log-odds of "object" are `gain * score + offset`."""

    features: tuple[str, ...]
    tests: NDArray[np.int32]
    """For each tree and level, an index into `features`."""
    thresholds: Bytes
    leaves: Grid
    gain: float = 1.0
    offset: float = 0.0

    def log_odds(self, table: FeatureTable, prior: Grid) -> Grid:
        """The trees revise `prior`, the log-odds so far."""
        unknown = set(self.features) - set(table.names)
        if unknown:
            raise InputError(
                f"the model needs the unknown feature {min(unknown)!r}: upgrade dtmgrid, or train it again"
            )
        score = np.array(prior, np.float32, order="C")
        add_trees(table.values, table.rows(self.features)[self.tests], self.thresholds, self.leaves, score.reshape(-1))
        score *= np.float32(self.gain)
        score += np.float32(self.offset)
        return score
