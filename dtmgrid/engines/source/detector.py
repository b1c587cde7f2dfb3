"""A small network on the statistics of each window. `dtmgrid.learn.source` trains it."""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.base import Scene, Source
from dtmgrid.engines.levels import to_working, working_factor
from dtmgrid.engines.source.features import (
    describe,
    is_in_whole_metres,
    lacks_walls,
    least_roughness,
    typical_roughness,
)

WEIGHTS = Path(__file__).with_name("weights.json")

COARSEST = 3.5
"""Metres. Wider cells hold a whole smeared wall, and are taken for lidar."""
DRONE_CELL, _PRECISE = 0.5, 0.065
"""Metres: a drone's widest cells, and the roughness of its calmest land. A satellite's is half as much again."""
_QUIET, _BARE_DOUBT = 0.04, 2.5  # Metres of roughness that no matcher's noise stays under, and log-odds.
_SUREST = 4.0  # Log-odds. No window counts for more, so that one odd window can't outvote the rest.


class Detector(NamedTuple):
    """One hidden layer."""

    weights: np.ndarray
    biases: np.ndarray
    mixing: np.ndarray
    offset: np.ndarray

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """Of stereo, for each row."""
        return np.asarray(np.tanh(features @ self.weights + self.biases) @ self.mixing + self.offset)


def detect_source(windows: list[Scene]) -> Source:
    """From windows of the input's own grid, or of its working grid. With nothing to judge by, it is lidar."""
    if windows and windows[0].cell <= COARSEST and sum(map(is_in_whole_metres, windows)) > len(windows) / 2:
        return "stereo"  # Whatever measured it, it is as noisy.
    return "stereo" if sum(_evidence(features) * cells for features, cells in _described(windows)) > 0 else "lidar"


def is_precise(windows: list[Scene]) -> bool:
    """Whether the surface is as free of noise as a drone's, on cells as fine."""
    if not windows or windows[0].cell > DRONE_CELL or any(map(is_in_whole_metres, windows)):
        return False
    return sum(cells * np.sign(_PRECISE - least_roughness(features)) for features, cells in _described(windows)) > 0


def _described(windows: list[Scene]) -> Iterator[tuple[np.ndarray, int]]:
    """The features of those that have any, and their measured cells."""
    for window in windows:
        factor = working_factor(window.cell)
        working = to_working(window, factor, factor, window.cell * factor, any_source=True)
        if working.cell <= COARSEST and (features := describe(working)) is not None:
            yield features, int(np.count_nonzero(~np.isnan(working.height)))


def _evidence(features: np.ndarray) -> float:
    """Bare land may be a terrain model of any origin. Doubt then falls to lidar, whose heights are kept as they are."""
    log_odds = float(_shipped().log_odds(features))
    if lacks_walls(features):
        log_odds = min(log_odds, 0) if typical_roughness(features) < _QUIET else log_odds - _BARE_DOUBT
    return float(np.clip(log_odds, -_SUREST, _SUREST))


@cache
def _shipped() -> Detector:
    stored = json.loads(WEIGHTS.read_text())
    return Detector(*(np.array(stored[name]) for name in Detector._fields))
