"""The test of a source against the engine's terrain: one robust estimator for maps, points and lines.

At each mark, miss = offset + scale · amount + the source's error + the engine's error. The engine's error is small
where ground was seen, so those marks decide the source's offset, scale and scatter. The priors and weights here were
fitted to stereo and lidar scenes with sound maps, and with maps spoilt in some thirty ways.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from dtmgrid.errors import InputError, warn
from dtmgrid.stages.evidence.reading.heights import Datums, Provenance

MARK = np.dtype(
    [
        ("place", "f8", 2),  # Metres down and right of the input's corner.
        ("miss", "f4"),  # Metres by which the source puts the ground above the terrain.
        ("noise", "f4"),  # The standard error that cover and slope add to such a source there.
        ("amount", "f4"),  # What the scale multiplies: the cover's height, or the trees' height in a canopy map.
        ("terrain", "f4"),
        ("cover", "f4"),  # The surface's height above the terrain; infinite in a void.
        ("deviation", "f4"),  # Of the terrain's error.
        ("remote", "f4"),  # From 0 near bare ground to 1 far from any.
    ]
)
OUTLIER = 4.0
"""Standard deviations at which an error is half believed."""
SURE = 1.2
"""Metres of deviation under which the terrain counts as seen."""
LAPSE = 1.4
"""Times the depth of a source under a canopy that passed for ground: the deviation that the terrain then has."""

# The engine.
_OPEN, _FEWEST_OPEN, _GRASS = 2.0, 3, 0.5  # Metres of cover in the open; marks there that level; metres that it errs.
_CUT = (0.6, 0.3)  # The shares of its deviation, and of the cover, by which it may have cut into the ground.
_USED = 0.6  # The share of its variance that a source may plead: most errors are well within a 90% bound.
_SHARED_HIGH, _SHARED_LOW = 0.4, 0.18  # Deviations by which a whole terrain may lie too high, and too low.
_SELDOM, _SEVERAL, _WOOD = 0.45, 10, 10.0  # Lenient deviations by which it doesn't, on so many marks under such cover.
_CANOPY, _CLOSED = (3.0, 40.0), 0.8  # Metres of a canopy that it takes for ground, if this share is far from bare.
_CROWNS = 0.6  # The share of the cover to which a false offset lifts marks.
_RISEN = 0.015  # A share of the marks that counts as many.

# The source.
_UNUSUAL, _ANY = 0.15, (30.0, 0.6)  # The chance that its offset or scale is unusual, and their deviations then.
_GEOID, _FOOT = 50.0, 0.3048  # Metres.
_WELL, _AS_WELL = 1.5, 0.05  # The misfit at which another unit explains it, and by which a datum may do better.
_PLEADED, _PRESUMED = 2.5, 0.2  # Variances beyond which a miss counts against its region, and the weight of no fault.
_FAILED = 1 / 7  # The share of outliers at which a region's belief falls by a factor of e.

# Regions, in metres and counts.
_REGION = 70.0  # Errors are alike over this.
_DRIFT_REGION = 500.0  # Over this, an offset may drift by a metre.
_MOST_REGIONS = 40  # More would let the small faults of this model outweigh what is usual.
_SAMPLE, _MOST_MARKS = 512, 50_000  # Marks that stand for all, and those among which they are chosen.
_MOST_SQUARES = 2048  # Along a side. Few places far apart must not fill the memory.


class Usual(NamedTuple):
    """What a sound source of some kind is like. Pairs are a value and its standard deviation."""

    offset: tuple[float, float]
    scale: tuple[float, float]
    scatter: float

    @property
    def verdict(self) -> "Verdict":
        return Verdict(self.offset[0], self.scale[0], self.scatter)


class Verdict(NamedTuple):
    offset: float
    """Metres."""
    scale: float
    scatter: float
    """The source's standard error on open ground, in metres."""
    lapse: float = 0
    """Metres of canopy that the engine may have left in its terrain, beyond its bound, far from bare ground."""

    def errors(self, marks: np.ndarray) -> np.ndarray:
        """How far the ground lies above the terrain, by the source once it is corrected."""
        return marks["miss"] - np.float32(self.offset) - np.float32(self.scale) * marks["amount"]

    def own(self, marks: np.ndarray) -> np.ndarray:
        """The variance of the source's error."""
        return np.float32(self.scatter) ** 2 + marks["noise"] ** 2

    def room(self, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variances of the ground below the terrain, and above it. Engines seldom cut deep into the ground."""
        below = marks["deviation"] ** 2 + (np.float32(self.lapse) * marks["remote"]) ** 2
        return below, np.minimum(_CUT[0] * marks["deviation"], _CUT[1] * marks["cover"]) ** 2


def on_seen_ground(marks: np.ndarray) -> np.ndarray:
    """Which marks lie in the open, on or near bare ground."""
    return np.asarray(_in_the_open(marks) & (marks["remote"] < 0.5))


def _in_the_open(marks: np.ndarray) -> np.ndarray:
    return np.asarray((marks["deviation"] < SURE) & (marks["cover"] < _OPEN))


def is_closed(marks: np.ndarray) -> bool:
    """Whether so little is bare that an engine may have taken a canopy for ground."""
    return bool(marks["remote"].mean() > _CLOSED)


def examine(marks: np.ndarray, usual: Usual, provenance: Provenance, *, is_map: bool = False) -> Verdict:
    """`judge` a source of heights, and refuse or question its unit and datum.

    Points and lines are measurements. Where no ground was seen they are never levelled.
    """
    (name, datums, cure), deviation = provenance, np.median(marks["deviation"])
    least = max(3 * usual.offset[1], _GRASS / 2)
    is_open = np.count_nonzero(_in_the_open(marks)) >= _FEWEST_OPEN
    if datums is Datums.LIKELY_DIFFER:
        fits = abs(np.median(marks["miss"])) < deviation
        datums = Datums.MAY_DIFFER if fits and not is_open else Datums.DIFFER
    if datums is Datums.DIFFER and not is_map:
        if not is_open:
            raise InputError(
                f"of {name} and the input, one has heights above the ellipsoid and the other above a geoid. PROJ lacks "
                f"the grid between those datums, and too few lie on open ground to measure it; {cure}"
            )
        usual = usual._replace(offset=(0, _GEOID))
    verdict = judge(marks, usual, is_same_datum=datums <= Datums.SAME)
    size = abs(verdict.offset)
    if size > _CANOPY[0]:
        _refuse_other_unit(marks, verdict._replace(scatter=usual.scatter), name)
    if datums is Datums.SET_BY_HAND or not (is_open or is_map):
        # Once an engine has taken a canopy off, its whole terrain is seldom too high by as much as its deviation.
        is_beyond = -np.median(marks["miss"]) > max(_CANOPY[0], _SELDOM * deviation) and len(marks) >= _SEVERAL
        is_beyond &= not verdict.lapse and np.median(marks["cover"]) > _WOOD
        if (size > _CANOPY[1] and datums > Datums.SET_BY_HAND) or (is_beyond and datums > Datums.SAME):
            found = _lying(name, float(np.median(marks["miss"])))
            raise InputError(f"{found} terrain, and too few lie on open ground to tell if their datum differs; {cure}")
        if datums is Datums.MAY_DIFFER:
            warn(f"{name} may be in another vertical datum, and too few lie on open ground to check it; if so, {cure}")
        verdict = _fit(*_sample(marks), usual, verdict.lapse, is_levelled=False)
    elif size > least:
        found = _lying(name, verdict.offset)
        warn(f"{found} ground that was seen, as between two vertical datums: they were shifted; check both datums")
    if verdict.scatter > max(3 * usual.scatter, _OPEN, deviation):
        warn(f"the heights of {name} miss by {verdict.scatter:,.1f} m, so they count for little; check their CRS")
    return verdict


def _lying(name: str, offset: float) -> str:
    return f"the heights of {name} lie {abs(offset):,.2f} m {'above' if offset > 0 else 'below'} the"


def _refuse_other_unit(marks: np.ndarray, levelled: Verdict, name: str) -> None:
    variance = levelled.own(marks) + levelled.room(marks)[0]
    as_datum = np.average(np.log1p(levelled.errors(marks) ** 2 / variance), weights=1 / variance)
    for factor, theirs, ours in ((_FOOT, "metres", "feet"), (1 / _FOOT, "feet", "metres")):
        misses = (marks["terrain"] + marks["miss"]) / factor - marks["terrain"]
        # On level land a datum explains them as well, but hardly one of just that size.
        if np.average(np.log1p(misses**2 / variance), weights=1 / variance) < min(as_datum + _AS_WELL, _WELL):
            raise InputError(
                f"the heights of {name} are {factor:.2f} times those of the terrain, as if they were in {theirs} and "
                f"the input in {ours}; convert them, or state their unit"
            )


def judge(marks: np.ndarray, usual: Usual, *, is_same_datum: bool = False) -> Verdict:
    """The source's offset, scale and scatter over the whole input."""
    marks, regions = _sample(marks)
    verdict = _fit(marks, regions, usual, 0)
    # A source that lies low is in another datum, or under a canopy that passed for ground.
    # Levelled on a canopy, it rises to the surface elsewhere.
    rises = verdict.errors(marks) > _CROWNS * marks["cover"] + np.hypot(max(usual.scatter, SURE), marks["noise"])
    depth = usual.offset[0] - verdict.offset
    if is_closed(marks) and _CANOPY[0] < depth < _CANOPY[1] and (is_same_datum or rises.mean() > _RISEN):
        return _fit(marks, regions, usual, LAPSE * depth, is_levelled=False)
    return verdict


def _sample(marks: np.ndarray) -> tuple[np.ndarray, int]:
    """As many marks from each region, and the number of regions. Seen ground counts apart from the cover around it."""
    marks = marks[:: len(marks) // _MOST_MARKS + 1]
    groups = np.floor(marks["place"] / _REGION) @ (2.0**30, 4) + np.digitize(marks["deviation"], (SURE, 2 * SURE))
    _, group, count = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.lexsort((*marks["place"].T, group))
    chosen = np.searchsorted(np.cumsum(1 / count[group[order]]), (np.arange(_SAMPLE) + 0.5) * len(count) / _SAMPLE)
    return marks[order[chosen]], min(len(count), _MOST_REGIONS)


def _fit(marks: np.ndarray, regions: int, usual: Usual, lapse: float, *, is_levelled: bool = True) -> Verdict:
    """By turns, the scatter by its likelihood, and the offset and scale by reweighted least squares."""
    verdict = usual.verdict._replace(lapse=lapse)
    errors, room = verdict.errors(marks), verdict.room(marks)[0]
    # What a whole terrain's errors share doesn't average out.
    shared = 1 + (_SHARED_HIGH if np.median(errors) < 0 else _SHARED_LOW) ** 2 * regions
    if is_levelled:
        median = np.quantile(errors, 0.5, weights=1 / (verdict.own(marks) + room), method="inverted_cdf")
        verdict = verdict._replace(offset=verdict.offset + median)
    for _ in range(3):
        verdict = verdict._replace(scatter=_scatter(marks, regions, verdict, usual))
        own = verdict.own(marks)
        weights = regions / len(marks) * _belief(verdict.errors(marks), own + room) / (own + shared * room)
        offset, scale = _line(marks["amount"], marks["miss"], weights, usual, is_levelled=is_levelled)
        verdict = verdict._replace(offset=float(offset), scale=float(scale))
    return verdict._replace(scatter=_scatter(marks, regions, verdict, usual))


def _scatter(marks: np.ndarray, regions: int, verdict: Verdict, usual: Usual) -> float:
    """By the posterior mean of its logarithm, with a Cauchy prior, if errors follow Student's t of 5 degrees."""
    wider, errors = np.arange(-2.4, 7, 0.2), verdict.errors(marks)
    candidates = usual.scatter * np.exp(wider)
    below, above = np.sqrt(
        candidates[:, None] ** 2 + marks["noise"] ** 2 + _USED * np.stack(verdict.room(marks))[:, None]
    )
    misfit = 3 * np.log1p((errors / np.where(errors < 0, below, above)) ** 2 / 5) + np.log(below + above)
    # A gross error is as likely under any scatter.
    cost = -regions * np.logaddexp(-misfit, -2 * OUTLIER).mean(axis=1) + np.log1p(2 * wider**2)
    return usual.scatter * float(np.exp(np.average(wider, weights=np.exp(cost.min() - cost))))


def _line(amount: np.ndarray, miss: np.ndarray, weights: np.ndarray, usual: Usual, *, is_levelled: bool) -> np.ndarray:
    """The posterior mean of the offset and the scale. Each is as usual, or with a small chance, anything."""
    design, (centre, narrow) = np.stack([np.ones(len(miss)), amount]), np.transpose([usual.offset, usual.scale])
    normal, load = design * weights @ design.T, design * weights @ (miss - centre @ design)
    wide, means, evidence = (_ANY[0] + abs(load[0]) / normal[0, 0], _ANY[1]), [], []
    for unusual in product({False, is_levelled}, (False, True)):
        spread = np.where(unusual, wide, narrow)
        precision = normal + np.diag(spread**-2.0)
        means.append(np.linalg.solve(precision, load))
        chance = _UNUSUAL ** sum(unusual) / spread.prod()
        evidence.append(np.log(chance) + (load @ means[-1] - np.linalg.slogdet(precision)[1]) / 2)
    return centre + np.average(means, axis=0, weights=np.exp(evidence - np.max(evidence)))


def _belief(errors: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """From 1 for an error that the variance explains, to 0 for an outlier."""
    return 1 / (1 + np.square(np.minimum(np.square(errors) / (OUTLIER**2 * variance), 1e3)))


@dataclass(frozen=True)
class Regions:
    """Weighted means over the land around each place, on squares that start at the input's corner."""

    side: float
    corner: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, values: np.ndarray, weights: np.ndarray, side: float, prior: float) -> Self:
        """A square counts once, however many places it holds. `prior` is the weight of a mean of 0."""
        along = np.ascontiguousarray(places.T)
        side *= 1 + np.ptp(along, axis=1).max() // (_MOST_SQUARES * side)
        squares = np.floor(along / side).astype(np.intp)
        corner = squares.min(axis=1)
        shape = tuple(squares.max(axis=1) - corner + 1)
        square = np.ravel_multi_index(tuple(squares - corner[:, None]), shape)
        once = 2 * np.pi * weights / np.bincount(square)[square]
        sums = np.reshape([np.bincount(square, part, np.prod(shape)) for part in (once * values, once)], (2, *shape))
        total, weight = ndimage.gaussian_filter(sums, (0, 1, 1), mode="constant", truncate=2)
        return cls(side, corner, total / (weight + prior))

    def at(self, places: np.ndarray) -> np.ndarray:
        squares = np.moveaxis(places / self.side - self.corner - 0.5, -1, 0)
        return ndimage.map_coordinates(self.means, squares, order=1, mode="nearest")


def drift(marks: np.ndarray, verdict: Verdict) -> Regions:
    """What seen ground adds to the offset, from one region to another."""
    errors, variance = verdict.errors(marks), verdict.own(marks) + verdict.room(marks)[0]
    weights = _belief(errors, variance) / variance * (marks["deviation"] < SURE) * (1 - marks["remote"])
    return Regions.of(marks["place"], errors - np.average(errors, weights=weights + 1e-20), weights, _DRIFT_REGION, 1)


def proved(marks: np.ndarray, verdict: Verdict, side: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How the source did around each mark, in regions a few times `side` metres wide.

    Returns the variance of its error, which grows where it misses seen ground; the belief in the mark itself; and
    the belief in its region, which ends once a fifth of the marks there are outliers, or two fifths of those on
    seen ground.
    """
    places, errors, own = marks["place"], verdict.errors(marks), verdict.own(marks)
    expected = own + _USED * np.where(errors < 0, *verdict.room(marks))
    excess, belief = (
        np.minimum(errors**2, (2 * OUTLIER) ** 2 * expected) - _PLEADED * expected,
        _belief(errors, expected),
    )
    more = Regions.of(places, excess, (verdict.scatter**2 / expected) ** 2, side, _PRESUMED).at(places)
    failed = Regions.of(places, 1 - belief, np.ones(len(marks)), 2 * side, 1).at(places)
    if (seen := on_seen_ground(marks)).any():
        wrong = 1 - _belief(errors[seen], expected[seen] + _GRASS**2)
        failed = np.maximum(failed, Regions.of(places[seen], wrong, np.ones(len(wrong)), 2 * side, 1).at(places) / 2)
    return own + np.maximum(more, 0), belief, np.exp(-np.square(failed / _FAILED))
