"""An older or coarser terrain model as evidence.

With δ the terrain's error, prior − terrain = offset + retained · cover + (1 − retained) · δ + noise.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from dtmgrid.stages.evidence.ground import NMAD
from dtmgrid.stages.evidence.nodes import Nodes
from dtmgrid.stages.evidence.regression import Hypothesis, coefficients, inlier_share
from dtmgrid.stages.evidence.weighing import Observation

_USUAL_SCATTER, _LEAST_SCATTER = 1.2, 0.3  # Metres, on open ground.
_PER_SCATTER = 1.7  # Its errors are alike over several cells, so each counts as this much noisier.
_PER_COVER = 0.085  # Metres of further scatter for each metre of cover.
_PER_SLOPE = 7.0  # Metres of further scatter at 45°, where a small shift of the map is a large error.
_OPEN_COVER, _OPEN_DEVIATION = 1.5, 1.0  # Metres, under which a node is open ground.
_LOWEST_CANOPY = 5.0  # Metres.
_SOME_OPEN = 0.15  # A share of the nodes.
_INDEPENDENT_AREA = 80.0**2  # Square metres for each independent error.
_ROUNDS = 6
_MOST_RETAINED = 0.9  # Keeps the division by 1 − retained finite.
_WARN_OFFSET, _WARN_RETAINED = 3.0, 0.4

_ENGINE_BIAS = 0.6  # The deviation of the error that a whole scene shares, as a share of the terrain's own.
# Of the offset, the retained share, and two terms for the terrain's own errors.
_HYPOTHESES = [
    Hypothesis((0, 0.05, 0, 0), (1, 0.07, _ENGINE_BIAS, 1), 0.64),  # A bare earth in the input's datum.
    Hypothesis((0, 0.05, 0, 0), (40, 0.07, _ENGINE_BIAS, 1), 0.16),  # In another.
    Hypothesis((0, 0.7, 0, 0), (1, 0.25, _ENGINE_BIAS, 1), 0.16),  # A surface.
]
_SHIFTED_SURFACE = Hypothesis((0, 0.7, 0, 0), (40, 0.25, _ENGINE_BIAS, 1), 0.04)
_DOUBTFUL = 3.0  # Metres of deviation.

_REGION, _MOST_REGIONS = 1000.0, 64
"""Metres over which the offset may drift, as a geoid or a tilted DSM makes it, and the most regions along a side."""
_DRIFT = 1.0  # Its deviation, in metres.


class PriorCalibration(NamedTuple):
    offset: float
    """Metres by which the prior lies above open ground."""
    retained: float
    """The share of the trees' and buildings' height that it still holds."""
    scatter: float
    """Its standard error on open ground, in metres."""
    least_deviation: float
    """Metres. It is 0 unless the engine is shown to have taken a canopy for open ground."""
    region: float
    drift: np.ndarray
    """Metres that are added to the offset, in squares `region` metres wide."""

    def noise(self, cover: np.ndarray, per_scatter: float = 1.0) -> np.ndarray:
        return np.hypot(per_scatter * self.scatter, _PER_COVER * cover) + 0.2 * self.retained * cover


@dataclass(frozen=True)
class Prior:
    name = "prior"
    reach = 0
    """Nodes that `observed` looks around each, besides the blur of `Nodes.as_mapped`."""

    def compared(self, nodes: Nodes) -> np.ndarray:
        """Layers for `calibrated`."""
        cover = np.nan_to_num(nodes.mean(nodes.cover, nodes.resolution / 2)).clip(0)
        deviation = nodes.mean(nodes.deviation, nodes.resolution / 2)
        return np.stack([nodes.mapped - nodes.as_mapped(nodes.terrain), cover, deviation])

    def calibrated(self, places: np.ndarray, samples: np.ndarray, area: float) -> PriorCalibration:
        """From samples of `compared`, each of which stands for `area` square metres."""
        difference, cover, deviation = samples
        share, is_open = min(area / _INDEPENDENT_AREA, 1), (cover < _OPEN_COVER) & (deviation < _OPEN_DEVIATION)
        least_deviation = 0.0
        if _is_canopy(difference, cover, is_open):
            least_deviation, is_open = float(difference.std()), np.zeros_like(is_open)
            deviation = np.hypot(deviation, least_deviation)
        # Where the terrain is doubtful, so is the cover, and the two err together whatever the prior retains.
        doubt = deviation**2 / (deviation**2 + _DOUBTFUL**2)
        design = np.stack(
            [np.ones_like(cover), cover, deviation, doubt * (cover - np.average(cover, weights=doubt + 1e-9))]
        )
        # Without open ground, a bare earth under an even canopy would pass for a surface in a lower datum.
        priors = [*_HYPOTHESES, _SHIFTED_SURFACE] if is_open.mean() > _SOME_OPEN else _HYPOTHESES
        found = PriorCalibration(0, 0, _USUAL_SCATTER, least_deviation, _REGION, np.zeros((1, 1)))
        residuals = difference - np.median(difference[is_open] if is_open.any() else difference)
        for _ in range(_ROUNDS):
            found = found._replace(scatter=_scatter(residuals[is_open], share))
            variance = found.noise(cover) ** 2 + deviation**2
            weights = share * inlier_share(residuals, variance) / variance
            fitted = coefficients(design, difference, weights, priors)
            residuals = difference - fitted @ design
            found = found._replace(offset=float(fitted[0]), retained=float(np.clip(fitted[1], 0, _MOST_RETAINED)))
        region = max(_REGION, places.max() / _MOST_REGIONS)
        return found._replace(region=region, drift=_drift(places / region, residuals, weights * is_open))

    def observed(self, nodes: Nodes, places: np.ndarray, calibration: Iterable[Any]) -> Observation:
        found = PriorCalibration._make(calibration)
        difference, cover, deviation = self.compared(nodes)
        offset = found.offset + ndimage.map_coordinates(
            found.drift, places / found.region - 0.5, order=1, mode="nearest"
        )
        error = (difference - offset - found.retained * cover) / (1 - found.retained)
        least = float(found.least_deviation)
        noise = np.hypot(found.noise(cover, _PER_SCATTER), _PER_SLOPE * nodes.slope()) / (1 - found.retained)
        return Observation(error, noise, np.hypot(deviation, least), least)

    def warnings(self, found: PriorCalibration) -> list[str]:
        said = []
        if abs(found.offset) > _WARN_OFFSET:
            side = "above" if found.offset > 0 else "below"
            said.append(
                f"the prior lies {abs(found.offset):.1f} m {side} the terrain, as between two vertical datums: it was "
                "shifted to the input's; check the datums of both"
            )
        if found.retained > _WARN_RETAINED:
            said.append(
                f"the prior still holds about {found.retained:.0%} of the height of trees and buildings, so it counts "
                "for little; give a bare-earth model, such as FABDEM"
            )
        return said


def _is_canopy(difference: np.ndarray, cover: np.ndarray, is_open: np.ndarray) -> bool:
    """Whether what seems open ground stands above the prior, which raised to it would pass the surface elsewhere."""
    above_surface = (difference - cover)[cover > 2 * _OPEN_COVER]
    if not (is_open.any() and len(above_surface) > is_open.sum()):
        return False
    return bool(np.median(difference[is_open]) + _LOWEST_CANOPY < min(np.quantile(above_surface, 0.9), 0))


def _scatter(residuals: np.ndarray, share: float) -> float:
    """Few samples leave it near the usual."""
    count = len(residuals) * share
    measured = NMAD * np.median(abs(residuals)) if count else 0
    return max(float(np.sqrt((count * measured**2 + 2 * _USUAL_SCATTER**2) / (count + 2))), _LEAST_SCATTER)


def _drift(places: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    regions = places.astype(np.intp)
    shape = tuple(regions.max(axis=1) + 1)
    sums = (
        np.bincount(np.ravel_multi_index(tuple(regions), shape), values, np.prod(shape))
        for values in (weights * residuals, weights)
    )
    total, weight = (ndimage.gaussian_filter(values.reshape(shape), 1, mode="constant") for values in sums)
    return np.asarray(total / (weight + _DRIFT**-2))
