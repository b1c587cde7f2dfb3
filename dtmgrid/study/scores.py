"""The measures of error, and the running sums that they come from."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dtmgrid.study.terrains import UNKNOWN, Labels

_MOST_KEPT = 2**22
"""Beyond this many errors, the NMAD and the percentiles come from a random sample of them."""
COVER = 1.5
"""Metres. A surface that stands higher above the reference is an object; less may be a stereo surface's noise."""


@dataclass(frozen=True)
class Scores:
    """How a result differs from its reference. A measure is None where there was nothing to take it on."""

    type_i: float | None = None
    """Percent of the reference's ground that the result calls object."""
    type_ii: float | None = None
    """Percent of the reference's objects that the result calls ground."""
    total_error: float | None = None
    """Percent of all labels that are wrong."""
    kappa: float | None = None
    """Cohen's kappa: 1 for full agreement, 0 for that of chance."""
    rmse: float | None = None
    """Metres, as are all measures of height. An error is the result minus the reference."""
    mae: float | None = None
    bias: float | None = None
    nmad: float | None = None
    p95: float | None = None
    """The 95th percentile of the errors' sizes."""
    mean_distance: float | None = None
    """The mean distance to the nearest point of the other surface: equation 25 of Lu et al. (2009)."""
    labels_scored: int = 0
    labels_unscored: int = 0
    """Points or cells for which one side has no label."""
    heights_scored: int = 0
    heights_unscored: int = 0
    """Ground points or cells at which the other side has no height."""
    rmse_open: float | None = None
    """Where the DSM shows the reference's ground."""
    rmse_covered: float | None = None
    """Where it shows an object."""
    within_bound: float | None = None
    """Percent of the errors that stay within the result's own uncertainty, which aims at 90."""
    p90: float | None = None
    """The 90th percentile of the errors' sizes, also known as LE90."""
    slope_rmse: float | None = None
    """Of the result's slope against a reference raster's, in degrees."""
    by: dict[str, "Scores"] = field(default_factory=dict)
    """The same measures for each class, if that was asked for."""
    median: float | None = None
    std: float | None = None
    """The errors' sample standard deviation."""
    lowest: float | None = None
    highest: float | None = None
    passed: bool | None = None
    """Whether the RMSE is within its limit, if one was given."""

    def as_row(self) -> dict[str, float | None]:
        return {name: value for name, value in vars(self).items() if name not in ("by", "passed")}


@dataclass(frozen=True)
class Measure:
    title: str
    unit: str
    decimals: int

    @property
    def heading(self) -> str:
        return f"{self.title}, {self.unit}" if self.unit else self.title

    def format(self, value: float | None) -> str:
        return "–" if value is None or np.isnan(value) else f"{value:z.{self.decimals}f}"


LABEL_MEASURES = {
    "type_i": Measure("Type I error", "%", 2),
    "type_ii": Measure("Type II error", "%", 2),
    "total_error": Measure("Total error", "%", 2),
    "kappa": Measure("Kappa", "", 3),
}
HEIGHT_MEASURES = {
    "rmse": Measure("RMSE", "m", 3),
    "mae": Measure("MAE", "m", 3),
    "bias": Measure("Bias", "m", 3),
    "nmad": Measure("NMAD", "m", 3),
    "p90": Measure("90th percentile", "m", 3),
    "p95": Measure("95th percentile", "m", 3),
    "mean_distance": Measure("Mean distance", "m", 3),
    "rmse_open": Measure("RMSE, open", "m", 3),
    "rmse_covered": Measure("RMSE, covered", "m", 3),
    "slope_rmse": Measure("Slope RMSE", "°", 2),
    "within_bound": Measure("Within bound", "%", 1),
}
MEASURES = LABEL_MEASURES | HEIGHT_MEASURES


class Stratum(NamedTuple):
    """A class by which errors are split."""

    rank: float
    name: str


Strata = dict[Stratum, np.ndarray]
"""Which of some samples lie in each."""


class HeightErrors(NamedTuple):
    """At some samples. None and NaN stand for unknown."""

    error: np.ndarray
    """Metres, like the next two."""
    cover: np.ndarray | None = None
    """The surface's height above the reference."""
    bound: np.ndarray | None = None
    turn: np.ndarray | None = None
    """The error of slope, in degrees."""

    def where(self, chosen: np.ndarray | slice) -> "HeightErrors":
        return HeightErrors(self.error[chosen], *(None if values is None else values[chosen] for values in self[1:]))


@dataclass
class LabelTally:
    counts: np.ndarray = field(default_factory=lambda: np.zeros((2, 2), np.int64))
    """Rows are the truth and columns the result: first objects, then ground."""
    unscored: int = 0

    def add(self, said: Labels, truth: Labels) -> None:
        scored = (said != UNKNOWN) & (truth != UNKNOWN)
        self.counts += np.bincount(2 * truth[scored] + said[scored], minlength=4).reshape(2, 2)
        self.unscored += int((~scored).sum())

    def merge(self, other: "LabelTally") -> None:
        self.counts += other.counts
        self.unscored += other.unscored

    def measures(self) -> dict[str, float | None]:
        (removed, kept_wrongly), (removed_wrongly, kept) = self.counts.tolist()
        objects, ground, wrong = removed + kept_wrongly, removed_wrongly + kept, removed_wrongly + kept_wrongly
        wrong_by_chance = _ratio(objects * (kept + kept_wrongly) + ground * (removed + removed_wrongly), self.scored)
        return {
            "type_i": _ratio(100 * removed_wrongly, ground),
            "type_ii": _ratio(100 * kept_wrongly, objects),
            "total_error": _ratio(100 * wrong, self.scored),
            "kappa": 1 - wrong / wrong_by_chance if wrong_by_chance else None,
        }

    @property
    def scored(self) -> int:
        return int(self.counts.sum())


@dataclass
class HeightTally:
    scored: int = 0
    unscored: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros(5))
    """Of the errors, their sizes and their squares; of distance times area, and of area."""
    sample: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))
    """Each error is in it with the probability `rate`."""
    rate: float = 1.0
    parts: np.ndarray = field(default_factory=lambda: np.zeros((4, 2)))
    """A sum and a count each: of squared errors in the open and under cover, of errors within their bound, and of
    squared errors of slope."""
    ends: tuple[float, float] = (np.inf, -np.inf)

    def add(self, errors: HeightErrors, distance: float = 0.0, area: float = 1.0) -> None:
        """`distance` is the sum of the samples' distances times their areas, and `area` that of the areas."""
        known = ~np.isnan(errors.error)
        error, cover, bound, turn = errors if known.all() else errors.where(known)
        size, square, nothing = np.abs(error), np.square(error, dtype=np.float64), np.empty(0)
        parts = (
            nothing if cover is None else square[cover <= COVER],
            nothing if cover is None else square[cover > COVER],
            nothing if bound is None else (size <= bound)[~np.isnan(bound)],
            nothing if turn is None else turn[~np.isnan(turn)] ** 2,
        )
        sums = np.array([*(term.sum(dtype=np.float64) for term in (error, size, square)), distance, area])
        counted = np.array([(part.sum(dtype=np.float64), len(part)) for part in parts])
        ends = float(error.min(initial=np.inf)), float(error.max(initial=-np.inf))
        self.merge(HeightTally(len(error), len(known) - len(error), sums, error.astype(np.float32), 1, counted, ends))

    def merge(self, other: "HeightTally") -> None:
        self.scored, self.unscored = self.scored + other.scored, self.unscored + other.unscored
        self.sums += other.sums
        self.parts += other.parts
        self.ends = min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])
        rate = min(self.rate, other.rate)
        while rate * self.scored > _MOST_KEPT:
            rate /= 2
        rng = np.random.default_rng(self.scored)
        self.sample, self.rate = np.concatenate([self._thinned(rate, rng), other._thinned(rate, rng)]), rate

    def measures(self) -> dict[str, float | None]:
        if not self.scored:
            return {}
        bias, mae, mean_square = (self.sums[:3] / self.scored).tolist()
        in_open, covered, within, slope = (_ratio(*part) for part in self.parts.tolist())
        median, (p90, p95) = float(np.median(self.sample)), np.percentile(np.abs(self.sample), [90, 95]).tolist()
        variance = _ratio(max(mean_square - bias**2, 0) * self.scored, self.scored - 1)
        return {
            "rmse": mean_square**0.5,
            "mae": mae,
            "bias": bias,
            "median": median,
            "std": variance and variance**0.5,
            "lowest": self.ends[0],
            "highest": self.ends[1],
            "nmad": 1.4826 * float(np.median(np.abs(self.sample - median))),
            "p90": p90,
            "p95": p95,
            "slope_rmse": slope and slope**0.5,
            "mean_distance": float(self.sums[3] / self.sums[4]),
            "rmse_open": in_open and in_open**0.5,
            "rmse_covered": covered and covered**0.5,
            "within_bound": within and 100 * within,
        }

    def _thinned(self, rate: float, rng: np.random.Generator) -> np.ndarray:
        return self.sample if rate == self.rate else self.sample[rng.random(len(self.sample)) < rate / self.rate]


@dataclass
class Tally:
    """Merging the tallies of several scenes pools them."""

    labels: LabelTally = field(default_factory=LabelTally)
    heights: HeightTally = field(default_factory=HeightTally)
    by: dict[Stratum, "Tally"] = field(default_factory=dict)

    def parts(self, strata: Strata) -> Iterator[tuple["Tally", np.ndarray | slice]]:
        """Itself with all samples, and the tally of each stratum with the samples in it."""
        yield self, np.s_[:]
        for stratum, members in strata.items():
            yield self.by.setdefault(stratum, Tally()), members

    def merge(self, other: "Tally") -> None:
        self.labels.merge(other.labels)
        self.heights.merge(other.heights)
        for stratum, tally in other.by.items():
            self.by.setdefault(stratum, Tally()).merge(tally)

    def scores(self) -> Scores:
        measures: dict[str, Any] = self.labels.measures() | self.heights.measures()
        return Scores(
            **measures,
            by={stratum.name: self.by[stratum].scores() for stratum in sorted(self.by)},
            labels_scored=self.labels.scored,
            labels_unscored=self.labels.unscored,
            heights_scored=self.heights.scored,
            heights_unscored=self.heights.unscored,
        )


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
