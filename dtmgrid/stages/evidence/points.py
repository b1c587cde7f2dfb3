"""Ground points as evidence: the terrain's error at them is kriged into a smooth field.

The error is that field times a *freedom*, which follows the bound. So a point under a wood moves the
wood's floor, and not the road beside it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dtmgrid.engines.base import Estimate, Points
from dtmgrid.errors import InputError
from dtmgrid.kernels.filters.neighbours import box_mean
from dtmgrid.kernels.filters.pyramid import smooth, zeroed
from dtmgrid.kernels.jit.compiled import Grid, kernel
from dtmgrid.stages.evidence.ground import BOUND_DEVIATIONS, SPACING, Ground, Lattice, sampled
from dtmgrid.stages.evidence.reading.heights import Provenance
from dtmgrid.stages.evidence.trial import MARK, OUTLIER, SURE, Usual, Verdict, examine, on_seen_ground, proved

Values = NDArray[np.float64]

_USUAL = Usual(offset=(0, 0.03), scale=(0, 0.01), scatter=0.15)
KNOT = np.dtype([("place", "f8", 2), ("error", "f8"), ("variance", "f8"), ("slack", "f8"), ("points", "i8")])
"""A mark that passed the trial: the terrain's error there, and the variance of that."""

_NEIGHBOURS, _MANY = (12, 6), 100_000  # For each estimate: usually, and among so many knots that the nearest suffice.
_FREE = 1.2  # Metres of deviation at which the freedom is 1.
_ROUGHNESSES = (0.003, 0.03, 0.3)  # The candidates for `Model`.
_LENGTHS = (10, 30, 80)  # Metres: the field's usual length at the least, for errors at the bound, and at the most.
_TOLL = (2, 0.03)  # Log-likelihood that ten times the roughness must gain, and more for each knot.
_GROWTH, _FREED = 0.3, 0.6  # The freedom's exponent beyond 1, and the lengths over which a knot frees the terrain.
_UNRESOLVED = 0.1  # The share of the variance that stays beside a lone point: relief that a smooth field can't give.
_MISPLACED = 1 / 3  # Cells of error in a position.
_WALL, _PIT = 2.0, 2.0  # Metres of rise in a cell, and of a stereo pit.
_BELIEVED, _MANY_FAILED = (0.2, 0.7), 0.1  # The belief that a point needs before and after this share has failed.
_SPREAD = 1.2  # Deviations in the median spread of a knot's neighbours.
_FAR = 200.0  # Metres.
_REPEATED, _UNEVEN = 0.05, 0.5  # A share of the heights, and metres of scatter.
_TOP, _UNCLASSIFIED, _FEWEST_COVERED = 0.75, 0.35, 10  # Shares of the cover's height, and of the points under cover.
_DETAIL, _DETAIL_BLUR = (0.5, 5.0), 0.2  # Metres of detail that are always and never believed; and its blur in blocks.
_CROWD = (4, 12)  # Points within a block's reach over which their detail comes to be trusted.
_TALL = 20.0  # Metres of a roof or a canopy that an engine may have kept.
_TREES = 5.0  # Metres. Lower cover may be a bank that the engine cut off, so a point on top of it proves nothing.


def marks_at(ground: Ground, points: Points, corner: tuple[int, int]) -> np.ndarray:
    """One for each point, in a window that starts at the cell `corner`."""
    marks, cells = np.empty(len(points.row), MARK), points.cells(ground.terrain.shape)
    marks["place"] = (np.column_stack([points.row, points.col]) + np.array(corner)) * ground.lattice.cell
    marks["terrain"] = sampled(ground.terrain, points)
    marks["miss"] = points.height - marks["terrain"]
    rows, cols = np.divmod(cells, ground.terrain.shape[1])
    steps = np.array([[0, -1, 1, 0, 0], [0, 0, 0, -1, 1]])[..., None]  # The cell, and its neighbours.
    around = np.ravel_multi_index((rows + steps[0], cols + steps[1]), ground.terrain.shape, mode="clip")
    terrain = ground.terrain.take(around)
    lift = ground.surface.take(around) - terrain
    marks["amount"], marks["cover"] = (
        np.where(lift[0] > _TREES, lift[0], 0),
        np.nan_to_num(lift, nan=np.inf).max(0).clip(0),
    )
    # On a slope, a small error in a point's position is one in its height.
    marks["noise"] = np.fmin(np.ptp(terrain, axis=0) / 2, _WALL) * _MISPLACED
    marks["deviation"], marks["remote"] = ground.deviation.flat[cells], ground.remote.flat[cells]
    return marks


def lenient(marks: np.ndarray) -> np.ndarray:
    """A copy with wider deviations where the ground is hidden: a measurement is presumed right there."""
    marks = marks.copy()
    marks["deviation"] += 2 * np.maximum(marks["deviation"] - SURE, 0)
    return marks


def are_codes(marks: np.ndarray) -> np.ndarray:
    """Heights beyond any canopy and geoid, unless most are; and a repeated one on uneven land, as clipping leaves."""
    misses, heights = marks["miss"], (marks["terrain"] + marks["miss"]).round(2)
    codes = ~(abs(misses) < _FAR) & (np.mean(abs(misses) < _FAR) > 1 / 3)
    values, counts = np.unique(heights[~codes], return_counts=True)
    repeated = heights == values[counts.argmax()]
    if max(2, _REPEATED * len(marks)) < counts.max() < counts.sum():
        codes |= repeated & (misses[repeated].std() > max(_UNEVEN, misses[~repeated & ~codes].std()))
    return np.asarray(codes)


def test(marks: np.ndarray, provenance: Provenance) -> Verdict:
    verdict, covered = examine(lenient(marks), _USUAL, provenance), marks[marks["amount"] > 0]
    if len(covered) >= _FEWEST_COVERED:
        on_top = np.mean(covered["miss"] - verdict.offset > _TOP * covered["amount"])
        if (share := max(verdict.scale, float(on_top))) > _UNCLASSIFIED:
            raise InputError(
                f"under trees and roofs, the ground points lie at {share:.0%} of their height, as unclassified "
                "points do; classify them first, with dtmgrid extract --classified"
            )
    return verdict._replace(scale=0)


def by_region(marks: np.ndarray, verdict: Verdict) -> tuple[np.ndarray, np.ndarray]:
    """The variance of measured heights, and whether they failed in their region.

    Away from bare ground they may well show that the engine kept a roof or cut a bank. That isn't held against them,
    unless many have failed elsewhere.
    """
    errors, excused = verdict.errors(marks), lenient(marks)
    highest = np.where(marks["amount"], 0, marks["cover"])
    excused["miss"] -= errors * (~on_seen_ground(marks) & (errors > -_TALL) & (errors < highest))
    variance, _, regional = proved(excused, verdict, 8 * SPACING)
    if (failed := regional < _BELIEVED[0]).mean() > _MANY_FAILED:
        variance, belief, regional = proved(marks, verdict, 8 * SPACING)
        failed |= belief * regional < _BELIEVED[1]
    return variance, failed


def medians(groups: np.ndarray, values: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The index of each group's median, or of the one of two that is nearer 0; and its size. NaN is left out."""
    order = np.flatnonzero(~np.isnan(values))
    order = order[np.argsort(groups[order] + np.arctan(values[order], dtype=float) / 4)]
    first = np.flatnonzero(np.diff(groups[order], prepend=-1))
    count = np.diff(first, append=len(order))
    lower, upper = order[first + (count - 1) // 2], order[first + count // 2]
    return np.where(abs(values[lower]) <= abs(values[upper]), lower, upper), count


class Model(NamedTuple):
    """Of the terrain's error, where the freedom is 1."""

    amplitude: float
    """Its standard deviation, in metres."""
    length: float
    """Metres over which it is alike."""
    roughness: float
    """The share of its variance that is too local to interpolate."""


@dataclass(frozen=True)
class Field:
    knots: np.ndarray
    size: int
    """The neighbours that each estimate takes."""

    @classmethod
    def of(cls, knots: np.ndarray) -> Self:
        return cls(knots, _NEIGHBOURS[len(knots) > _MANY])

    def within_reach(self, first: np.ndarray, last: np.ndarray) -> Self:
        """With only the knots that can be among the nearest to any place in the box between two corners."""
        distance, rank = np.hypot(*(self.knots["place"] - (first + last) / 2).T), min(self.size, len(self.knots) - 1)
        return replace(
            self, knots=self.knots[distance <= np.partition(distance, rank)[rank] + np.hypot(*(last - first))]
        )

    def at(self, places: Values, model: Model) -> Values:
        """Rows of the error, the share of its variance that remains, the freedom that knots give, and the nearest."""
        distance, nearest = self._tree.query(places, self.size + 1)
        # Weights by inverse distance, which reach 0 at the first knot left out.
        weights = 1 / (distance.astype(np.float32) ** 2 + 1e-3)
        weights -= weights[:, -1:]
        given = np.where(self.freedom > _freedom(self.knots["slack"]), self.freedom, 0)
        freed = np.vecdot(np.append(given, 0)[nearest], weights) / (weights.sum(axis=1) + (_FREED * model.length) ** -2)
        return np.vstack([self._kriged(model, distance, nearest), freed * (2 - freed), distance[:, 0]])

    def neighbours(self, chosen: np.ndarray) -> tuple[Values, np.ndarray]:
        """The distances and indices of the nearest others to some knots."""
        distance, nearest = self._tree.query(self._places[chosen], range(2, self.size + 3))
        return distance, nearest

    def surprises(self, chosen: np.ndarray, model: Model, around: tuple[Values, np.ndarray]) -> tuple[Values, Values]:
        """By how many metres some knots miss what their `neighbours` predict, and the field's variance there."""
        estimate, variance = self._kriged(model, *around)
        return self.knots["error"][chosen] - self.freedom[chosen] * estimate, variance + model.roughness

    @cached_property
    def freedom(self) -> Values:
        """A knot that contradicts a narrow bound frees itself."""
        beyond_noise = abs(self.knots["error"]) - 2 * np.sqrt(self.knots["variance"])
        return _freedom(np.maximum(self.knots["slack"], np.minimum(beyond_noise / BOUND_DEVIATIONS, _FREE)))

    @cached_property
    def _places(self) -> Values:
        return np.ascontiguousarray(self.knots["place"])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # It would slow the start of runs with lines.

        return KDTree(self._places, balanced_tree=False)

    def _kriged(self, model: Model, distance: Values, nearest: np.ndarray) -> Values:
        # The last term keeps a point on open ground from vouching for the wood beside it.
        noise = model.roughness + self.knots["variance"] / (model.amplitude * self.freedom) ** 2
        noise += np.square(np.square(np.maximum(1 - self.freedom, 0)))
        return krige(self._places, self.knots["error"] / self.freedom, noise, nearest, distance, model.length)


def _freedom(slack: np.ndarray) -> np.ndarray:
    """Beyond 1 it grows slowly, or it would print the bound's pattern on the terrain."""
    freedom = np.maximum(slack / _FREE, 0.01)
    return np.minimum(freedom, freedom**_GROWTH)


def fit(marks: np.ndarray, points: np.ndarray, verdict: Verdict, step: float) -> tuple[np.ndarray, Model]:
    """The knots that can be believed, and the model by which they best predict one another."""
    knots = np.empty(len(marks), KNOT)
    knots["place"], knots["error"], knots["variance"] = marks["place"], verdict.errors(marks), verdict.own(marks)
    knots["slack"], knots["points"] = np.sqrt(verdict.room(marks)[0]), points
    # Pits in a stereo surface lie below the true ground, so there is a margin.
    kept = np.flatnonzero(knots["error"] < marks["cover"] + _PIT + OUTLIER * np.sqrt(knots["variance"]))
    for _ in range(6):
        if not len(kept) or not (wrong := _blunders(Field.of(knots.take(kept)), step)).any():
            break
        kept = kept[~wrong]
    if len(kept):
        knots["variance"][kept], failed = by_region(marks.take(kept), verdict)
        kept = kept[~failed]
    knots = knots.take(kept)
    return knots, _best_model(Field.of(knots), step) if len(kept) else Model(0, 0, 0)


def _usual_model(knots: np.ndarray, step: float) -> Model:
    """Errors within the bound are local relief. Those beyond it mean that a whole wood or roof was misjudged."""
    errors, slack = abs(knots["error"]), np.median(knots["slack"])
    excess = np.square(np.minimum(errors / (BOUND_DEVIATIONS * knots["slack"] + 0.1), 5)).mean()
    amplitude = max(1.5 * np.median(errors[knots["slack"] >= slack]), slack, _FREE) / np.maximum(_freedom(slack), 1)
    return Model(float(amplitude), float(max(np.clip(_LENGTHS[1] * excess, *_LENGTHS[::2]), 3 * step)), _ROUGHNESSES[1])


def _blunders(field: Field, step: float) -> np.ndarray:
    """The knots that contradict both their neighbours and the bound.

    A blunder makes its neighbours look wrong too, so only the worst of each neighbourhood is named.
    """
    knots, excess = field.knots, np.zeros(len(field.knots) + 1)
    suspects = np.flatnonzero(abs(knots["error"]) > 1)
    around = field.neighbours(suspects)
    miss, variance = field.surprises(suspects, _usual_model(knots, step), around)
    others = np.append(knots["error"], 0)[around[1][:, :8]]
    spread = np.median(abs(others - np.median(others, axis=1, keepdims=True)), axis=1)
    allowed = np.maximum(
        knots["slack"][suspects] ** 2 * variance + knots["variance"][suspects], (_SPREAD * spread) ** 2
    )
    excess[suspects] = abs(miss) / np.maximum(OUTLIER * np.sqrt(allowed), 1)
    wrong = np.zeros(len(knots), bool)
    wrong[suspects] = excess[suspects] >= excess[around[1]].max(axis=1, initial=1)
    return wrong


def _best_model(field: Field, step: float) -> Model:
    """Few knots leave it near the usual one."""
    usual, judges = _usual_model(field.knots, step), np.flatnonzero(field.freedom > 0.5)
    judges = judges[:: len(judges) // 1000 + 1]
    distance, nearest = field.neighbours(judges)
    # Only the knots that take part are kept, so that a candidate costs the same however many there are.
    used, index = np.unique(np.column_stack([judges, nearest]), return_inverse=True)
    field, index = (
        Field(field.knots[used[used < len(field.knots)]], field.size),
        index.reshape(len(judges), field.size + 2),
    )

    def cost(model: Model) -> float:
        """The misses' negative log-likelihood under a Laplace distribution, with a toll for unusual candidates."""
        # Roughness is the way out of honouring the points, so its toll grows with their number.
        toll = np.log2(model.length / usual.length) ** 2 / 4
        toll += np.log10(model.roughness / _ROUGHNESSES[0]) * (_TOLL[0] + _TOLL[1] * len(judges))
        if len(judges) < 3:
            return float(toll)
        miss, variance = field.surprises(index[:, 0], model, (distance, np.ascontiguousarray(index[:, 1:])))
        misfit = len(judges) * np.log(np.mean(abs(miss) / np.sqrt(variance)) + 1e-3)
        return float(toll + misfit + np.log(variance).sum() / 2)

    candidates = product(usual.length * 2.0 ** np.arange(-2, 7), _ROUGHNESSES)
    return min(
        (Model(usual.amplitude, float(length), roughness) for length, roughness in candidates if length > 2 * step),
        key=cost,
    )


def corrected(ground: Ground, field: Grid, errors: Grid | None, model: Model, verdict: Verdict) -> Estimate:
    """`field` has the rows of `Field.at` in the cells, and `errors` the points' median in each cell that has some."""
    error, variance, freed, distance = field
    slack = np.maximum(ground.slack(verdict.lapse), _FREE * freed * (1 - ground.bare * ground.seen))
    freedom = _freedom(slack)
    change, crowded = freedom * error, np.zeros_like(error)
    if errors is not None and ground.lattice.block != (1, 1):
        detail, crowded = _detail(errors - change, ground.lattice)
        crowded *= np.clip(2 - distance / SPACING, 0, 1)  # Where no knot is near, the points failed the trial.
        change += crowded * detail
    # The points' errors may be alike, and then don't average out.
    ratio = np.square(np.float32(verdict.scatter) / (slack + np.float32(0.1)))
    gain = 1 / (1 + ratio / 4 + np.square(ratio))
    prior = np.maximum(ground.bound, BOUND_DEVIATIONS * model.amplitude * freedom)
    remaining = ((variance + model.roughness) * prior**2 + _UNRESOLVED * ground.bound**2) * (
        1 - (1 - _UNRESOLVED / 2) * crowded
    )
    bound = np.sqrt(remaining + (BOUND_DEVIATIONS * verdict.scatter) ** 2)
    return ground.moved_to(ground.under_surface(gain * change), np.minimum(ground.bound, bound))


def _detail(left: Grid, lattice: Lattice) -> tuple[Grid, Grid]:
    """What is `left` at the points, and between them; and from 0 to 1, how far they are crowded enough to trust it."""
    known, (down, across) = ~np.isnan(left), lattice.box(SPACING)
    left, reach = zeroed(left), (down // 2, across // 2)
    for _ in range(2):
        typical = box_mean(abs(left) * known, reach) / np.maximum(box_mean(known, reach), 1e-6)
        known &= abs(left) < np.clip(OUTLIER * typical, *_DETAIL)
    count = box_mean(known, reach) * np.float32(down * across)
    crowded = box_mean(np.clip((count - _CROWD[0]) / np.ptp(_CROWD).item(), 0, 1), (down // 4, across // 4))
    total, weight = (smooth(values, max(lattice.block) * _DETAIL_BLUR) for values in (left * known, known))
    return total / (weight + np.float32(_DETAIL_BLUR / np.prod(lattice.block))), crowded


@kernel
def krige(
    places: Values, values: Values, noise: Values, nearest: NDArray[np.intp], distance: Values, length: float
) -> Values:
    """The estimates and variances, as two rows, of a field of mean 0 and variance 1 with this correlation length.

    Samples have `places` (a row each), `values` and variances of `noise`. For each estimate, a row of `nearest` lists
    samples by their `distance`, which is infinite when they run out. They fade out towards the last, which
    is left out, so that the field has no steps where the neighbours change.
    """
    result, most = np.empty((2, len(nearest))), nearest.shape[1] - 1
    factor, fade, toward, whitened = np.empty((most, most)), np.empty(most), np.empty(most), np.empty(most)
    for at in range(len(nearest)):
        near, far = nearest[at], distance[at]
        estimate, variance = 0.0, 1.0
        for i in range(most):  # A Cholesky factor, and both of its solves, grow by a row for each sample.
            if far[i] == np.inf:
                break
            fade[i] = 1 - ((far[i] - far[0]) / (far[most] - far[0] + 1e-9)) ** 6
            own, link, value = 1 + noise[near[i]], fade[i] * correlation(far[i] / length), values[near[i]]
            for j in range(i):
                down, right = places[near[i], 0] - places[near[j], 0], places[near[i], 1] - places[near[j], 1]
                shared = fade[i] * fade[j] * correlation(math.sqrt(down * down + right * right) / length)
                for k in range(j):
                    shared -= factor[i, k] * factor[j, k]
                part = factor[i, j] = shared / factor[j, j]
                own, link, value = own - part * part, link - part * toward[j], value - part * whitened[j]
            factor[i, i] = math.sqrt(own)
            toward[i], whitened[i] = link / factor[i, i], value / factor[i, i]
            estimate, variance = estimate + toward[i] * whitened[i], variance - toward[i] * toward[i]
        result[0, at], result[1, at] = estimate, variance
    return result


@kernel
def correlation(distance: float) -> float:
    """Of Matérn's 3/2 kind, which is level at 0: a sample raises a dome, where an exponential would raise a cone.

    Most of the variance reaches many times as far, as a whole wood's error does.
    """
    near = math.sqrt(3.0) * distance
    return 0.35 * (1 + near) * math.exp(-near) + 0.65 / math.sqrt(1 + near * near / 25)
