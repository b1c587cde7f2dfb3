"""The measures of error, and the running sums that they come from."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Labels = NDArray[np.int8]
OBJECT, GROUND, UNKNOWN = 0, 1, -1
COVER = 1.5
"""Metres. A surface that stands higher above the reference is an object; less may be a stereo surface's noise."""
_MOST_KEPT = 2**22
"""Beyond this many errors, the median, the NMAD and the percentiles come from a random sample of them."""


class Measure(NamedTuple):
    """How tables show a figure."""

    title: str
    unit: str = "m"
    decimals: int = 3

    @property
    def heading(self) -> str:
        return f"{self.title}, {self.unit}" if self.unit else self.title

    def format(self, value: float | None) -> str:
        if value is None or np.isnan(value):
            return "–"
        return f"{value:z.{self.decimals}f}" if self.decimals else f"{value:,.0f}"


@dataclass(frozen=True)
class Scores:
    """How a result differs from its reference. A measure is None where there was nothing to take it on."""

    type_i: Annotated[float | None, Measure("Type I error", "%", 2)] = None
    """The share of the reference's ground that the result calls object."""
    type_ii: Annotated[float | None, Measure("Type II error", "%", 2)] = None
    """The share of the reference's objects that the result calls ground."""
    total_error: Annotated[float | None, Measure("Total error", "%", 2)] = None
    kappa: Annotated[float | None, Measure("Kappa", "")] = None
    """Cohen's kappa: 1 for full agreement, 0 for that of chance."""
    rmse: Annotated[float | None, Measure("RMSE")] = None
    """Metres, as are all measures of height. An error is the result minus the reference."""
    mae: Annotated[float | None, Measure("MAE")] = None
    bias: Annotated[float | None, Measure("Bias")] = None
    nmad: Annotated[float | None, Measure("NMAD")] = None
    p90: Annotated[float | None, Measure("90th percentile")] = None
    """Of the errors' sizes; also known as LE90."""
    p95: Annotated[float | None, Measure("95th percentile")] = None
    mean_distance: Annotated[float | None, Measure("Mean distance")] = None
    """To the nearest point of the other surface: equation 25 of Lu et al. (2009)."""
    rmse_open: Annotated[float | None, Measure("RMSE, open")] = None
    """Where the DSM shows the reference's ground."""
    rmse_covered: Annotated[float | None, Measure("RMSE, covered")] = None
    """Where it shows an object."""
    slope_rmse: Annotated[float | None, Measure("Slope RMSE", "°", 2)] = None
    within_bound: Annotated[float | None, Measure("Within bound", "%", 1)] = None
    """The share of the errors that stay within the result's own uncertainty, which aims at 90%."""
    median: float | None = None
    std: float | None = None
    """The errors' sample standard deviation."""
    lowest: float | None = None
    highest: float | None = None
    labels_scored: int = 0
    labels_unscored: int = 0
    """Points or cells for which one side has no label."""
    heights_scored: int = 0
    heights_unscored: int = 0
    """Ground points or cells at which the other side has no height."""
    by: dict[str, "Scores"] = field(default_factory=dict)
    """The same measures for each class, if that was asked for."""
    passed: bool | None = None
    """Whether the RMSE is within its limit, if one was given."""

    def as_row(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("by", "passed")}


MEASURES = {
    name: hint.__metadata__[0] for name, hint in Scores.__annotations__.items() if hasattr(hint, "__metadata__")
}
OF_LABELS = ("type_i", "type_ii", "total_error", "kappa")
OF_HEIGHTS = tuple(name for name in MEASURES if name not in OF_LABELS)


class Stratum(NamedTuple):
    """A class by which errors are split."""

    rank: float
    name: str


Strata = dict[Stratum, np.ndarray]
"""Which places of a batch lie in each class."""


class HeightErrors(NamedTuple):
    """At a batch of places, in metres. None and NaN stand for unknown."""

    error: np.ndarray
    cover: np.ndarray | None = None
    """The surface's height above the reference."""
    bound: np.ndarray | None = None
    slope: np.ndarray | None = None
    """The error of slope, in degrees."""

    def where(self, chosen: np.ndarray | slice) -> "HeightErrors":
        return HeightErrors(self.error[chosen], *(None if values is None else values[chosen] for values in self[1:]))


class LabelTally:
    def __init__(self) -> None:
        self.counts = np.zeros(4, np.int64)
        """Objects removed, objects kept, ground removed and ground kept."""
        self.scored = self.unscored = 0

    def add(self, said: Labels, truth: Labels) -> None:
        known = (said != UNKNOWN) & (truth != UNKNOWN)
        self.counts += np.bincount(2 * truth[known] + said[known], minlength=4)
        self.scored, self.unscored = int(self.counts.sum()), self.unscored + int((~known).sum())

    def merge(self, other: "LabelTally") -> None:
        self.counts += other.counts
        self.scored, self.unscored = self.scored + other.scored, self.unscored + other.unscored

    def measures(self) -> dict[str, Any]:
        removed, kept_wrongly, removed_wrongly, kept = self.counts.tolist()
        objects, ground, wrong = removed + kept_wrongly, removed_wrongly + kept, removed_wrongly + kept_wrongly
        wrong_by_chance = _ratio(objects * (kept + kept_wrongly) + ground * (removed + removed_wrongly), self.scored)
        return {
            "type_i": _ratio(100 * removed_wrongly, ground),
            "type_ii": _ratio(100 * kept_wrongly, objects),
            "total_error": _ratio(100 * wrong, self.scored),
            "kappa": 1 - wrong / wrong_by_chance if wrong_by_chance else None,
        }


class HeightTally:
    def __init__(self) -> None:
        self.scored = self.unscored = 0
        self.sums = defaultdict[str, np.ndarray](lambda: np.zeros(2))
        """A total and its weight for each measure that is a mean, or the root of one."""
        self.lowest, self.highest = np.inf, -np.inf
        self.sample, self._rate = np.empty(0, np.float32), 1.0
        """Each error is in the sample with the probability `_rate`."""

    def add(self, errors: HeightErrors) -> None:
        known, batch = ~np.isnan(errors.error), HeightTally()
        error, cover, bound, slope = errors if known.all() else errors.where(known)
        size, square = np.abs(error), np.square(error, dtype=np.float64)
        terms = {"bias": error, "mae": size, "rmse": square}
        if cover is not None:
            terms["rmse_open"], terms["rmse_covered"] = square[cover <= COVER], square[cover > COVER]
        if bound is not None:
            terms["within_bound"] = np.uint8(100) * (size <= bound)[~np.isnan(bound)]
        if slope is not None:
            terms["slope_rmse"] = slope[~np.isnan(slope)] ** 2
        batch.sums.update({name: np.array([term.sum(dtype=float), len(term)]) for name, term in terms.items()})
        batch.scored, batch.unscored, batch.sample = len(error), len(known) - len(error), error.astype(np.float32)
        batch.lowest, batch.highest = float(error.min(initial=np.inf)), float(error.max(initial=-np.inf))
        self.merge(batch)

    def merge(self, other: "HeightTally") -> None:
        self.scored, self.unscored = self.scored + other.scored, self.unscored + other.unscored
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        for name, sums in other.sums.items():
            self.sums[name] += sums
        rate = min(self._rate, other._rate)
        while rate * self.scored > _MOST_KEPT:
            rate /= 2
        rng = np.random.default_rng(self.scored)
        self.sample, self._rate = np.concatenate([self._thinned(rate, rng), other._thinned(rate, rng)]), rate

    def measures(self) -> dict[str, Any]:
        if not self.scored:
            return {}
        means = {name: float(total / weight) for name, (total, weight) in self.sums.items() if weight}
        median, (p90, p95) = float(np.median(self.sample)), np.percentile(np.abs(self.sample), [90, 95]).tolist()
        variance = _ratio(max(means["rmse"] - means["bias"] ** 2, 0) * self.scored, self.scored - 1)
        return {
            **{name: mean**0.5 if "rmse" in name else mean for name, mean in means.items()},
            "median": median,
            "std": variance and variance**0.5,
            "lowest": self.lowest,
            "highest": self.highest,
            "nmad": 1.4826 * float(np.median(np.abs(self.sample - median))),
            "p90": p90,
            "p95": p95,
        }

    def _thinned(self, rate: float, rng: np.random.Generator) -> np.ndarray:
        return self.sample if rate == self._rate else self.sample[rng.random(len(self.sample)) < rate / self._rate]


class Tally:
    """Merging the tallies of several scenes pools them."""

    def __init__(self) -> None:
        self.labels, self.heights, self.by = LabelTally(), HeightTally(), defaultdict[Stratum, Tally](Tally)

    def parts(self, strata: Strata) -> Iterator[tuple["Tally", np.ndarray | slice]]:
        """Itself with all places, and the tally of each class with the places in it."""
        yield self, np.s_[:]
        yield from ((self.by[stratum], members) for stratum, members in strata.items())

    def merge(self, other: "Tally") -> None:
        self.labels.merge(other.labels)
        self.heights.merge(other.heights)
        for stratum, tally in other.by.items():
            self.by[stratum].merge(tally)

    def scores(self) -> Scores:
        return Scores(
            **(self.heights.measures() | self.labels.measures()),
            by={stratum.name: self.by[stratum].scores() for stratum in sorted(self.by)},
            labels_scored=self.labels.scored,
            labels_unscored=self.labels.unscored,
            heights_scored=self.heights.scored,
            heights_unscored=self.heights.unscored,
        )


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
