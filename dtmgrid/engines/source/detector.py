"""Telling lidar from stereo: a small network on the statistics of each window, which `dtmgrid.learn.source` trains.

Image matching smears walls, closes the gaps in a canopy, leaves voids beside tall things, and leaves ripples even on a
car park. Lidar is sharp, and its noise is nearly white. `weights.json` relies on the order of the statistics.
"""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.base import Scene, Source
from dtmgrid.engines.levels import to_working, working_factor
from dtmgrid.kernels.filters.morphology import closing, dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import blur, gradient, grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid

_LAGS, _QUANTILES = (1, 2, 4), (0.1, 0.5, 0.9)
_WALL = 1.5  # Metres by which a wall's steepest step exceeds the slope on both sides. Lower ones are mostly noise.
_TALL = 2.0  # Metres, of a hole, a spike or a step.
_LEAST_SHARE = 0.002
_STEP_SHARE = 0.01  # Of the cells. Made-up scenes of flat roofs have whole metres too, and fewer such steps.
_MEDIAN_ROUGHNESS, _LEAST_ROUGHNESS, _WALL_SHARE = 4, 9, 15
"""The places of their logs among the features: between neighbours, and over four cells in the calmest tenth."""
_FEWEST_CELLS, _FEWEST_WALLS = 100, 10


def describe(scene: Scene) -> np.ndarray | None:
    """Of a working scene that was reduced for any source. None if it has too little texture to judge by."""
    height = _at_centres(scene)
    roughness = [_roughness(height, lag) for lag in _LAGS]
    if min(map(len, roughness)) < _FEWEST_CELLS:
        return None
    walls = np.concatenate([_sheerness(height), _sheerness(height.T)])
    sheerness = np.quantile(walls, _QUANTILES) - 0.7 if len(walls) >= _FEWEST_WALLS else np.zeros(3)
    measured = ~np.isnan(scene.height)
    beside_step = dilate(height, 1) - erode(height, 1) > _TALL
    shares = (
        len(walls) / measured.sum(),
        beside_step.sum() / measured.sum(),
        (closing(height, 1) - height > _TALL).sum() / (beside_step.sum() + 50),
        (height - opening(height, 1) > _TALL).sum() / (beside_step.sum() + 50),
        (beside_step & ~measured).sum() / (beside_step.sum() + 50),
        (~beside_step & ~measured & ~np.isnan(height)).sum() / measured.sum(),
        (scene.height[1:] == scene.height[:-1]).sum() / measured.sum(),
    )
    return np.concatenate(
        [
            [np.log(scene.cell), scene.from_points, scene.subcell is not None],
            *(np.log(np.quantile(values, _QUANTILES) + 0.005) for values in roughness),
            sheerness,
            np.log(np.add(shares, _LEAST_SHARE)),
            _of_subcell(scene, measured),
        ]
    )


def is_in_whole_metres(scene: Scene) -> bool:
    """Whether the heights were rounded so, which leaves steps of a metre all over."""
    height, steps = scene.height[~np.isnan(scene.height)], np.abs(np.diff(scene.height))
    return bool(height.size and (height == np.round(height)).all() and np.sum(steps == 1) > _STEP_SHARE * height.size)


def _of_subcell(scene: Scene, measured: np.ndarray) -> np.ndarray:
    if scene.subcell is None:
        return np.zeros(len(_QUANTILES) + 1)
    _, top, share = scene.subcell[:, measured]
    ranges = top[top > 0] if (top > 0).any() else top
    return np.append(np.log(np.quantile(ranges, _QUANTILES) / 0.2 + 0.03), share.mean())


def _at_centres(scene: Scene) -> Grid:
    """On a slope, points that lie off their cells' centres would pass for noise."""
    height = grow_into_voids(scene.height)
    if scene.offset is None:
        return height
    return grow_into_voids(scene.at_centres(*np.nan_to_num(gradient(blur(height))).clip(-scene.cell, scene.cell)))


def _roughness(height: Grid, lag: int) -> Grid:
    """Around each cell, the RMS height above the midpoint of cells `lag` away. Flattened water is left out."""
    if min(height.shape) <= 2 * lag:
        return np.empty(0, np.float32)
    inner = slice(lag, -lag)
    down = height[inner, inner] - (height[2 * lag :, inner] + height[: -2 * lag, inner]) / 2
    right = height[inner, inner] - (height[inner, 2 * lag :] + height[inner, : -2 * lag]) / 2
    rough = np.sqrt(blur((down * down + right * right) * np.float32(0.5)))[::2, ::2]
    return rough[rough > 1e-3]


def _sheerness(height: Grid) -> Grid:
    """For each wall across a row, the share of the rise over five steps that its steepest step takes."""
    steps = np.diff(height[::2], axis=1)
    if steps.shape[1] < 9:
        return np.empty(0, np.float32)
    nine = np.stack([steps[:, start : steps.shape[1] - 8 + start] for start in range(9)])
    five, steepest = nine[2:7], np.abs(nine[4])
    hillside = np.maximum(np.sign(nine[4]) * nine[[0, 8]], 0).max(axis=0)
    walls = (steepest - hillside > _WALL) & (steepest >= np.abs(five).max(axis=0))
    return steepest[walls] / np.maximum(np.abs(five.sum(axis=0)[walls]), steepest[walls])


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
    return sum(cells * np.sign(_PRECISE - np.exp(own[_LEAST_ROUGHNESS])) for own, cells in _described(windows)) > 0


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
    if np.exp(features[_WALL_SHARE]) < 2 * _LEAST_SHARE:  # With next to no walls, only its noise tells.
        log_odds = min(log_odds, 0) if np.exp(features[_MEDIAN_ROUGHNESS]) < _QUIET else log_odds - _BARE_DOUBT
    return float(np.clip(log_odds, -_SUREST, _SUREST))


@cache
def _shipped() -> Detector:
    stored = json.loads(WEIGHTS.read_text())
    return Detector(*(np.array(stored[name]) for name in Detector._fields))
