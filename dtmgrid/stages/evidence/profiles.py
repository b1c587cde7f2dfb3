"""Heights for a line that has none: those where it is seen, interpolated along it where it is hidden."""

import numpy as np
from scipy import ndimage

from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS

SAMPLE = np.dtype(
    [("number", np.int64), ("surface", np.float32), ("terrain", np.float32), ("bound", np.float32), ("seen", np.bool_)]
)
"""What the engine found at a vertex of a line."""

_SURE = 2.0  # Metres of bound under which ground counts as seen.
_BANK_HEIGHT = 6.0  # Metres. A smooth crest up to this high is seen too, even if the engine removed it.
_SMOOTH, _SMOOTH_LENGTH = 0.35, 12.0  # Metres of roughness that it may have, over this many metres.
_LONGEST_OBJECT = 150.0  # Metres. A shorter rise along a line is not a part of its crest.
_OBJECT_HEIGHT = 1.0
_MARGIN = 4.0  # Metres beside what hides a line, within which the surface is blurred towards it.
_LEAST_GRADE, _PER_GRADE = 0.005, 0.3
"""The deviation of a straight interpolation for each metre from its ends, and more for the grade of the seen parts."""


def profile(samples: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The heights of one line's vertices, which are `step` metres apart, and their bounds. NaN beyond the last seen."""
    surface, terrain = samples["surface"].astype(float), samples["terrain"].astype(float)
    is_ground = samples["seen"] & (samples["bound"] < _SURE)
    smooth = ndimage.gaussian_filter1d(
        np.where(np.isnan(surface), terrain, surface), max(1 / step, 0.5), mode="nearest"
    )
    anchored = (is_ground | _is_bare_bank(smooth, terrain, step)) & ~np.isnan(surface + smooth)
    anchored = ndimage.minimum_filter1d(anchored, _window(2 * _MARGIN, step)) | (
        anchored & is_ground & (step > _MARGIN)
    )
    if anchored.sum() < 2:
        return np.full(len(samples), np.nan), np.full(len(samples), np.nan)

    along = np.arange(len(samples)) * step
    seen = ndimage.gaussian_filter1d(np.where(anchored, smooth, 0), _MARGIN / 2 / step)[anchored]
    seen /= ndimage.gaussian_filter1d(anchored.astype(float), _MARGIN / 2 / step)[anchored]
    straight = np.interp(along, along[anchored], seen, np.nan, np.nan)

    gap = ndimage.distance_transform_edt(~anchored, step)
    lag = min(_window(_LONGEST_OBJECT / 3, step), len(samples) - 1)
    grades = abs(straight[lag:] - straight[:-lag]) / (lag * step)
    grade = np.mean(grades[~np.isnan(grades)]) if not np.isnan(grades).all() else 0
    variance = (gap * (_LEAST_GRADE + _PER_GRADE * grade)) ** 2
    own = (samples["bound"] / BOUND_DEVIATIONS) ** 2 + np.square(straight - terrain) / 4
    share = own / (own + variance + 1e-9)
    heights = np.fmin(terrain + share * (straight - terrain), np.where(anchored, np.nan, smooth + _OBJECT_HEIGHT))
    return np.where(np.isnan(straight), np.nan, heights), BOUND_DEVIATIONS * np.sqrt(share * variance)


def _is_bare_bank(surface: np.ndarray, terrain: np.ndarray, step: float) -> np.ndarray:
    lift = np.nan_to_num(surface - terrain, nan=np.inf)
    surface = np.nan_to_num(surface, nan=1e5)
    lowest = ndimage.grey_opening(surface, _window(_LONGEST_OBJECT, step), mode="nearest")
    window = _window(_SMOOTH_LENGTH, step)
    roughness = ndimage.uniform_filter1d(
        abs(surface - ndimage.uniform_filter1d(surface, window, mode="nearest")), window
    )
    return np.asarray((lift < _BANK_HEIGHT) & (surface - lowest < _OBJECT_HEIGHT) & (roughness < _SMOOTH))


def _window(metres: float, step: float) -> int:
    return 2 * round(metres / step / 2) + 1
