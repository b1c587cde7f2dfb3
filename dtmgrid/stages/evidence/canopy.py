"""A map of the trees' height as evidence: the ground lies that far below the surface, times a gain.

On fine cells the gain is measured where the bound is narrow, at gaps and edges. On coarse ones no cell shows the
ground, so it is measured, place by place, by how much of each edge in the map shows in the surface.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dtmgrid.stages.evidence.nodes import GAUSSIAN_REACH, Nodes
from dtmgrid.stages.evidence.regression import Hypothesis, coefficients, inlier_share
from dtmgrid.stages.evidence.weighing import Observation

COARSE = 12.0
"""Metres. On wider cells, an engine leaves much of a forest in its terrain."""

_TREES = 3.0  # Metres. Where the map has less, the cover may be a building, of which it says nothing.
_LEAST_NOISE, _PER_HEIGHT = 1.4, 0.13  # The map's standard error: metres, and a share of the height.
_INDEPENDENT_AREA = 110.0**2  # Square metres for each independent error.
_TYPICAL = 18.0  # Metres. Maps are nearly right at this height, but overstate low trees and understate tall ones.
_GAIN, _GAIN_DEVIATION = 1.1, 0.12
_SHORTFALL, _LEVEL_DEVIATION = 1.0, 1.2  # Metres by which a surface usually lies below the tops of typical trees.
_BLUR = 0.5  # The map's cells by which both sides are blurred further.
_ENGINE_BIAS = 0.8  # The deviation of the error that a whole scene shares, as a share of the terrain's own.
_COARSE_GAIN = (0.6, 0.3)  # Radar sees into the crowns, and a cell blends them with gaps.
_COARSE_NOISE = (1.25, 0.1)  # Metres, and a share of the height.
_EDGE = 1.5  # Nodes of blur, against which an edge stands out.
_EDGE_SAMPLES = 6.0  # Nodes for each independent sample of an edge.
_LOCAL_RADII = (12.0, 4.0)  # Nodes over which the gain is refined, each time from the one before.
_ROUNDS = 4


class CanopyCalibration(NamedTuple):
    gain: float
    """Metres of cover for each metre in the map."""
    offset: float = 0.0
    """Metres of further cover."""


@dataclass(frozen=True)
class Canopy:
    """On cells that show gaps."""

    name = "canopy_height"
    reach = 0
    """Nodes that `observed` looks around each, besides the blur of `Nodes.as_mapped`."""

    def compared(self, nodes: Nodes) -> np.ndarray:
        """Layers for `calibrated`. Maps are blurrier than their cells, so both sides are blurred further."""
        blur = _BLUR * nodes.resolution
        cover, mapped = nodes.mean(nodes.as_mapped(nodes.cover), blur), nodes.mean(nodes.mapped, blur)
        return np.stack([cover, np.where(nodes.mapped >= _TREES, mapped, np.nan), nodes.mean(nodes.deviation, blur)])

    def calibrated(self, places: np.ndarray, samples: np.ndarray, area: float) -> CanopyCalibration:
        """From samples of `compared`, each of which stands for `area` square metres. Felled woods don't count."""
        cover, mapped, deviation = samples[:, samples[0] > samples[1] / 4]
        design, variance = (
            np.stack([mapped - _TYPICAL, np.ones_like(mapped), deviation]),
            _noise(mapped) ** 2 + deviation**2,
        )
        prior = Hypothesis((_GAIN, _TYPICAL - _SHORTFALL, 0), (_GAIN_DEVIATION, _LEVEL_DEVIATION, _ENGINE_BIAS))
        fitted = np.array(prior.mean)
        for _ in range(_ROUNDS):
            weights = min(area / _INDEPENDENT_AREA, 1) * inlier_share(cover - fitted @ design, variance) / variance
            fitted = coefficients(design, cover, weights, [prior])
        return CanopyCalibration(float(fitted[0]), float(fitted[1] - fitted[0] * _TYPICAL))

    def observed(self, nodes: Nodes, places: np.ndarray, calibration: Iterable[Any]) -> Observation:
        found = CanopyCalibration._make(calibration)
        cover, mapped, deviation = self.compared(nodes)
        return Observation(cover - found.gain * mapped - found.offset, _noise(mapped), deviation)

    def warnings(self, found: CanopyCalibration) -> list[str]:
        return []


@dataclass(frozen=True)
class CoarseCanopy:
    name = Canopy.name
    reach = round(GAUSSIAN_REACH * (_EDGE + sum(_LOCAL_RADII)))

    def compared(self, nodes: Nodes) -> np.ndarray:
        """The edges of the surface and of the map, and the precision of the first as a measure of the second."""
        step = nodes.lattice.step.max()
        surface = nodes.as_mapped(nodes.terrain + nodes.cover)
        blurred = replace(nodes, resolution=2 * _EDGE * step)
        in_surface, in_map = (layer - blurred.as_mapped(layer) for layer in (surface, nodes.mapped))
        variance = nodes.mean(in_surface**2, _LOCAL_RADII[-1] * step) + 0.1
        return np.stack([in_surface, in_map, 1 / (_EDGE_SAMPLES * variance)])

    def calibrated(self, places: np.ndarray, samples: np.ndarray, area: float) -> CanopyCalibration:
        in_surface, in_map, weights = samples
        prior = Hypothesis(_COARSE_GAIN[:1], _COARSE_GAIN[1:])
        return CanopyCalibration(float(coefficients(in_map[None], in_surface, weights, [prior])[0]))

    def observed(self, nodes: Nodes, places: np.ndarray, calibration: Iterable[Any]) -> Observation:
        found = CanopyCalibration._make(calibration)
        in_surface, in_map, weights = self.compared(nodes)
        gain, step, prior = np.asarray(found.gain), nodes.lattice.step.max(), _COARSE_GAIN[1] ** -2
        for radius in _LOCAL_RADII:
            shown, expected = (
                4 * np.pi * radius**2 * nodes.around(weights * in_map * layer, radius * step)
                for layer in (in_surface, in_map)
            )
            gain = (shown + prior * gain) / (expected + prior)
        trees = np.clip(gain, 0, 1.5) * nodes.mapped
        error = np.minimum(np.nan_to_num(nodes.cover) - trees, 0)
        return Observation(error, _COARSE_NOISE[0] + _COARSE_NOISE[1] * trees, np.hypot(nodes.deviation, error))

    def warnings(self, found: CanopyCalibration) -> list[str]:
        return []


def _noise(height: np.ndarray) -> np.ndarray:
    return _LEAST_NOISE + _PER_HEIGHT * height
