"""A prior terrain or a canopy map as evidence. Both sides are compared as blurred as the map is."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Estimate
from dtmgrid.errors import warn
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.neighbours import gradient
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.ground import Ground, Lattice
from dtmgrid.stages.evidence.reading.heights import Provenance
from dtmgrid.stages.evidence.trial import LAPSE, MARK, SURE, Usual, Verdict, examine, is_closed, judge, proved

_TREES = 3.0  # Metres. Where a canopy map has less, the cover may be a building, of which it says nothing.
_MOST = 0.9  # The share of a block that must be inside the data, and of the terrain's relief that a prior may lack.

# Sound maps.
_PRIOR = Usual(offset=(0, 1), scale=(0.07, 0.07), scatter=1.2)
_CANOPY = Usual(offset=(-2, 1.5), scale=(0.05, 0.08), scatter=2.0)  # A surface lies below the trees' tops.
_PRIOR_NOISE, _CANOPY_NOISE = (0.085, 0.18), (0.13, 0.5)  # Shares of the trees' height, and cells of sideways shift.
_ALIKE = 1.5  # A map's errors are alike over several cells, so each counts as this much noisier.
_PRECISE = 0.5  # Metres. A map with less scatter in the open is as much more precise elsewhere.

# Spoilt maps.
_RESCALED = 0.35  # A map whose scale had to be corrected counts for less, and beyond this for little.
_HILLS, _GENTLE = 70.0, 0.26  # Metres over which slopes are compared; and a slope that an engine's errors may make.
_LACKING = (0.1, 0.3)  # The shares of those slopes over which a prior loses its say.
_FELLED, _PASSED = 0.2, 0.1  # A tree under the first share of its mapped height doesn't show; the second share is many.

# The terrain's error.
_WIDE, _WIDE_SHARE = 55.0, 0.3  # The radius in metres of its wide part, and that part's share.
_SEEN, _FREE = 0.4, 0.9  # Metres of deviation up to which a cell stays, and from which it moves with its block.
_HELD = 0.08  # The share of it that a map resolves beside gaps.
_FROM_GAPS = (15, 65)  # Metres from a gap over which that share grows.
_BY_SLOPE = (0.12, 0.36), (0.65, 3)  # Slopes, and the shares that it grows to on them.
_USUAL_WEIGHT, _MOST_SHARE = 2, 2  # That share's weight against what a map shows nearby, and the most that it shows.
_RESOLVED = 0.7  # The most of its variance that a map takes away.

# Canopy maps on coarse cells.
_EDGE, _EDGE_RADII = 1.5, (24, 10, 4)  # Nodes of blur against which an edge stands out; and over which edges count.
_GAIN, _MOST_GAIN = 0.3, 1.5  # The deviation of the map's scale from one radius to the next, and its limit.
_LEAST_EDGE = 0.1  # Square metres of relief, and the share of the trees' height that is noise.


def block_means(ground: Ground, block: tuple[int, int]) -> Grid:
    """The first four layers of `Nodes`."""
    layers = (ground.terrain, ground.surface - ground.terrain, ground.deviation, ground.remote)
    means = np.stack([block_mean(layer, *block) for layer in layers])
    inside = np.pad(
        ~np.isnan(layers[0]), [(0, -size % side) for size, side in zip(layers[0].shape, block, strict=True)]
    )
    means[0, block_mean(inside.astype(np.float32), *block) < _MOST] = np.nan  # On a slope, a part's mean is off.
    return means


@dataclass(frozen=True)
class Nodes:
    """The terrain and a map on a lattice a few times finer than the map. In metres, with NaN for none."""

    terrain: Grid
    cover: Grid
    deviation: Grid
    remote: Grid
    mapped: Grid
    places: np.ndarray
    lattice: Lattice
    resolution: float
    """The side of the map's cells."""

    def around(self, values: Grid, metres: float) -> Grid:
        """Gaussian sums, to which NaN and what lies beyond the window add nothing."""
        return ndimage.gaussian_filter(np.nan_to_num(values), metres / self.lattice.step, mode="constant", truncate=3)

    def mean(self, values: Grid, metres: float) -> Grid:
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.around(values, metres) / self.around((~np.isnan(values)).astype(np.float32), metres)

    def as_mapped(self, values: Grid) -> Grid:
        """Blurred as the map is, by its cells' means and their interpolation. A slope holds up to the data's edge."""
        values = values.copy()
        for view, step in zip((values, values.T), self.lattice.step, strict=True):
            variance = max(self.resolution**2 / step**2 - 1, 0) / 4
            passes = math.ceil(2 * variance)
            for _ in range(passes):
                view[1:-1] += np.float32(variance / passes / 2) * np.nan_to_num(np.diff(view, 2, axis=0))
        return values

    def rise(self, values: Grid) -> Grid:
        """Across a cell of the map. Where it is large, so is the error from a small shift of the map."""
        down, right = (rise / step for rise, step in zip(gradient(values), self.lattice.step, strict=True))
        return self.resolution * np.nan_to_num(self.mean(np.hypot(down, right, dtype=np.float32), self.resolution / 2))

    def marks(self, miss: Grid, noise: Grid, amount: Grid, blur: float) -> np.ndarray:
        """One for each node, with the deviation averaged over `blur` metres."""
        marks = np.empty(miss.shape, MARK)
        marks["place"], marks["miss"], marks["noise"], marks["amount"] = self.places, miss, noise, np.nan_to_num(amount)
        marks["terrain"], marks["remote"] = self.terrain, self.remote
        marks["cover"] = np.nan_to_num(self.mean(self.cover, self.resolution / 2).clip(0), nan=np.inf)
        marks["deviation"] = self.mean(self.deviation, blur)
        marks["miss"][np.isnan(noise + marks["deviation"] + self.terrain)] = np.nan
        return marks


class Kind(NamedTuple):
    marks: Callable[[Nodes], np.ndarray]
    test: Callable[[np.ndarray, Provenance], Verdict]
    reach: int = 0
    """Nodes that `marks` looks around each, besides a few of the map's cells."""


def _prior_marks(nodes: Nodes) -> np.ndarray:
    """The scale is the share of the cover's height that the prior still holds."""
    cover = np.nan_to_num(nodes.mean(nodes.cover, nodes.resolution / 2)).clip(0)
    terrain = nodes.as_mapped(nodes.terrain)
    lost = _relief_lost(nodes, terrain, nodes.mapped - terrain)
    noise = np.hypot(_PRIOR_NOISE[0] * cover, _PRIOR_NOISE[1] * nodes.rise(nodes.terrain))
    noise = (noise + lost) / np.where(lost < _MOST, 1 - lost, np.nan)
    return nodes.marks(nodes.mapped - terrain, noise, cover, nodes.resolution / 2)


def _relief_lost(nodes: Nodes, terrain: Grid, miss: Grid) -> Grid:
    """From 0 to 1 as a prior lacks the terrain's slopes, which one does that is clipped, shifted or of another place.

    Hills show even through a canopy, and engines flatten them if anything. So this needs no seen ground.
    """
    ours, added = (np.stack(gradient(layer)) for layer in (terrain + 0 * miss, miss))
    relief, lacking = (nodes.mean((ours * other).sum(axis=0), _HILLS) for other in (ours, -added))
    share = np.nan_to_num(lacking / (relief + _GENTLE**2 * nodes.lattice.step.prod()))
    return np.interp(share, _LACKING, (0, 1)).astype(np.float32)


def _test_prior(marks: np.ndarray, provenance: Provenance) -> Verdict:
    verdict = examine(marks, _PRIOR, provenance, is_map=True)
    if verdict.scale > _RESCALED and verdict.scatter < 3 * _PRIOR.scatter:
        warn(
            f"the prior still holds about {verdict.scale:.0%} of the height of trees and buildings, so it counts for "
            "little; give a bare-earth model, such as FABDEM"
        )
    return verdict._replace(scale=max(verdict.scale, 0))


def _canopy_marks(nodes: Nodes) -> np.ndarray:
    """The scale is the share by which the trees are taller than the map has them."""
    blur = nodes.resolution / 2  # Such maps are blurrier than their cells.
    cover, mapped = nodes.mean(nodes.as_mapped(nodes.cover), blur), nodes.mean(nodes.mapped, blur)
    noise = np.hypot(_CANOPY_NOISE[0] * mapped, _CANOPY_NOISE[1] * nodes.rise(mapped))
    # A bound grows with the cover. Unless it is averaged widely, low trees would seem the best witnesses.
    return nodes.marks(np.where(nodes.mapped >= _TREES, cover - mapped, np.nan), noise, mapped, _WIDE / 2)


def _test_canopy(marks: np.ndarray, _: Provenance) -> Verdict:
    is_standing, usual = marks["cover"] > _FELLED * marks["amount"], _CANOPY.verdict
    low, high = np.quantile(usual.errors(marks), (0.25, 0.9))
    # Mapped trees that don't show were felled, or else, if nothing is bare, they passed for ground.
    if is_closed(marks) and np.mean(~is_standing * marks["remote"]) > _PASSED and low < -_TREES and high > 0:
        return usual._replace(lapse=-LAPSE * low)
    verdict = judge(marks[is_standing], _CANOPY) if is_standing.any() else usual
    # Engines don't sink under a whole forest, so a map that would raise most of it is too low.
    verdict = verdict._replace(scale=verdict.scale + max(np.median(verdict.errors(marks) / marks["amount"].clip(1)), 0))
    if abs(verdict.scale) > _RESCALED:
        warn(f"the trees are {1 + verdict.scale:.1f} times as tall as the canopy map has them; check its unit and age")
    return verdict


def _edge_marks(nodes: Nodes) -> np.ndarray:
    """No coarse cell shows the ground, so the map is scaled by how much of each of its edges shows in the surface.

    That also suits radar, which sees part of the way into the crowns.
    """
    step = nodes.lattice.step.max()
    surface, blurred = nodes.as_mapped(nodes.terrain + nodes.cover), replace(nodes, resolution=2 * _EDGE * step)
    in_surface, in_map = (layer - blurred.as_mapped(layer) for layer in (surface, nodes.mapped))
    weights = in_map / (nodes.mean(in_surface**2, _EDGE_RADII[-1] * step) + _LEAST_EDGE)
    gain, prior = np.zeros_like(in_map), _GAIN**-2  # A map without edges proves nothing, and changes nothing.
    for radius in _EDGE_RADII:
        shown, expected = (
            2 * radius**2 * nodes.around(weights * layer, radius * step) for layer in (in_surface, in_map)
        )
        gain = (shown + prior * gain) / (expected + prior)
    trees = np.clip(gain, 0, _MOST_GAIN) * nodes.mapped
    miss = np.minimum(np.nan_to_num(nodes.cover) - trees, 0)
    nodes = replace(nodes, deviation=np.hypot(nodes.deviation, np.nan_to_num(miss)))
    return nodes.marks(miss, _LEAST_EDGE * trees, np.zeros_like(miss), step / 4)


PRIOR, CANOPY = Kind(_prior_marks, _test_prior), Kind(_canopy_marks, _test_canopy)
COARSE_CANOPY = Kind(_edge_marks, lambda *_: Verdict(0, 0, 1), reach=3 * (sum(_EDGE_RADII) + 2))


def reach(resolution: float) -> float:
    """Metres that the marks and `weighed` look around each node."""
    return 6 * resolution + 8 * max(_WIDE, resolution)


def weighed(nodes: Nodes, marks: np.ndarray, verdict: Verdict) -> Grid:
    """Two layers: the change to the terrain, and the share of its variance that this explains.

    The terrain's error has a wide part and a local one. Each is estimated from the nodes nearby, so tiles agree.
    """
    near, wide = max(nodes.resolution / 4, nodes.lattice.step.max() / 2), max(_WIDE, nodes.resolution)
    known, (error, precision) = ~np.isnan(marks["miss"]), np.zeros((2, *marks.shape), np.float32)
    if not known.any():
        return np.stack([error, precision])
    marks["noise"] *= min(verdict.scatter / _PRECISE, 1)
    variance, belief, regional = proved(marks[known], verdict, wide)
    rescaled = verdict.scale - _PRIOR.scale[0]
    variance = _ALIKE**2 * variance + ((rescaled + rescaled**3 / _RESCALED**2) * marks["amount"][known]) ** 2
    error[known], precision[known] = verdict.errors(marks[known]), belief * regional / variance

    below, above = np.nan_to_num(verdict.room(marks))
    deviation = np.sqrt(np.where(nodes.around(error, near) > 0, np.cbrt(above**2 * below), below))
    usual = _resolved(nodes, verdict.lapse, near, wide)
    # That share follows how far the two differ nearby, beyond what the map's noise explains.
    weight = (deviation * precision / (1 + deviation**2 * precision)) ** 2
    shown, expected = (nodes.around(weight * part, wide) for part in (error**2 - 1 / (precision + 1e-9), deviation**2))
    deviation *= np.sqrt(np.clip((shown + _USUAL_WEIGHT * usual**2) / (expected + _USUAL_WEIGHT), 0, _MOST_SHARE**2))

    local = (1 - _WIDE_SHARE) * deviation**2
    weight = _ALIKE * deviation * precision / (1 + local * precision)
    information = nodes.around(weight * deviation, wide)
    change = deviation * nodes.around(weight * error, wide) / (1 / _WIDE_SHARE + information)
    change *= np.minimum(10 * nodes.around(np.sign(precision), wide), 1)  # It fades out where the map says nothing.
    local_information = local * nodes.around(precision, near)
    change += local * nodes.around(precision * (error - change), near) / (1 + local_information)
    remaining = _WIDE_SHARE / (1 + _WIDE_SHARE * information) + (1 - _WIDE_SHARE) / (1 + local_information)
    return np.stack([change, 1 - remaining]).astype(np.float32)


def _resolved(nodes: Nodes, lapse: float, near: float, wide: float) -> Grid:
    """The terrain's usual deviation at a map's scale, as a share of what its bound says.

    Streets and gaps hold the terrain in place, so that its errors average out over a map's cell. Far from them it errs
    as a whole, and the more so the hillier the land is.
    """
    is_gap = (nodes.cover < _TREES) & (np.hypot(nodes.deviation, lapse * nodes.remote) < 2 * SURE)
    is_gap = nodes.around(is_gap.astype(np.float32), 2 * near) > 0.1
    distance = ndimage.distance_transform_edt(~is_gap, nodes.lattice.step) if is_gap.any() else np.inf
    slope = np.nan_to_num(nodes.mean(nodes.rise(nodes.terrain), wide)) / nodes.resolution
    return _HELD + np.interp(distance, _FROM_GAPS, (0, 1)) * np.interp(slope, *_BY_SLOPE)


def applied(ground: Ground, change: Grid, explained: Grid, lapse: float) -> Estimate:
    """From `weighed`, interpolated to the cells. Ground that was seen is left alone."""
    freedom = np.clip((ground.slack(lapse) - _SEEN) / (_FREE - _SEEN), 0, 1)
    terrain = ground.under_surface(freedom * change)
    # A map can't resolve all of the error, and a large change is itself in doubt.
    variance = ground.bound**2 * (1 - _RESOLVED * freedom * explained) + np.square((terrain - ground.terrain) / 2)
    return ground.moved_to(terrain, np.sqrt(variance))
