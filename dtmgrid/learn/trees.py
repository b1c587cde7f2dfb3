"""The two parts that are boosted trees: the paper preset's label field, and the rule from surface to point labels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dtmgrid.engines.base import Engine, Estimate, Scene
from dtmgrid.engines.crf.classifier import Classifier, FeatureTable
from dtmgrid.engines.crf.odds import probability
from dtmgrid.engines.crf.paper.features import paper_features
from dtmgrid.engines.crf.point_rule import describe_points
from dtmgrid.engines.levels import run_whole
from dtmgrid.kernels.jit.compiled import Bytes, Grid, Mask, kernel
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.kernels.trees import add_trees
from dtmgrid.learn.examples import Example

_BINS = 64  # Thresholds tried for each feature. More is finer, and slower.

Tests = tuple[NDArray[np.intp], NDArray[np.intp]]
"""The feature and the bin of each level of a tree."""


@dataclass(frozen=True)
class TrainingSet:
    features: tuple[str, ...]
    values: Bytes
    """A row for each feature, a column for each sample."""
    is_object: Mask
    prior: Grid
    """Log-odds before the trees."""
    weight: Grid

    @classmethod
    def joined(cls, parts: list["TrainingSet"]) -> "TrainingSet":
        arrays = ("values", "is_object", "prior", "weight")
        return cls(parts[0].features, *(np.concatenate([getattr(p, name) for p in parts], axis=-1) for name in arrays))

    def rows(self, names: tuple[str, ...]) -> NDArray[np.int32]:
        return np.array([self.features.index(name) for name in names], np.int32)

    def score(self, classifier: Classifier) -> Grid:
        """Before calibration."""
        rows, score = self.rows(classifier.features), self.prior.copy()
        add_trees(self.values, rows[classifier.tests], classifier.thresholds, classifier.leaves, score)
        return score


@dataclass(frozen=True)
class Booster:
    """Newton steps on the loss. With the exponential loss and a rate of 1, that is Friedman's GentleBoost."""

    trees: int
    depth: int = 8
    rate: float = 0.2
    loss: Literal["exponential", "logistic"] = "logistic"
    feature_share: float = 0.4
    samples_per_tree: int = 120_000
    ridge: float = 40.0

    def fit(self, samples: TrainingSet, rng: np.random.Generator, base: Classifier | None = None) -> Classifier:
        """The new trees follow those of `base`, if there is one."""
        if base is not None:
            more = replace(self, depth=base.tests.shape[1]).fit(replace(samples, prior=samples.score(base)), rng)
            tests = np.concatenate([samples.rows(base.features)[base.tests], more.tests])
            thresholds = np.concatenate([base.thresholds, more.thresholds])
            return Classifier(more.features, tests, thresholds, np.concatenate([base.leaves, more.leaves]))
        edges, binned = _bin(samples.values)
        weight = samples.weight / np.median(samples.weight)
        score = samples.prior.copy()
        tests, thresholds = np.empty((self.trees, self.depth), np.int32), np.empty((self.trees, self.depth), np.uint8)
        leaves = np.empty((self.trees, 2**self.depth), np.float32)
        for tree in range(self.trees):
            residual, hessian = self._derivatives(score, samples.is_object, weight)
            tests[tree], bins = self._choose_tests(binned, residual, hessian, rng)
            thresholds[tree] = edges[tests[tree], bins]
            leaf = np.zeros(len(score), np.uint8)
            for feature, threshold in zip(tests[tree], thresholds[tree], strict=True):
                leaf += leaf + (samples.values[feature] > threshold)
            sums = [np.bincount(leaf, terms, 2**self.depth) for terms in (residual, hessian)]
            leaves[tree] = self.rate * (sums[0] / (sums[1] + self.ridge)).clip(-4, 4)
            score += leaves[tree].take(leaf)
        # Half precision is ample, and halves the compressed file.
        return Classifier(samples.features, tests, thresholds, leaves.astype(np.float16).astype(np.float32))

    def _derivatives(self, score: Grid, is_object: Mask, weight: Grid) -> tuple[np.ndarray, np.ndarray]:
        if self.loss == "exponential":  # The score is twice GentleBoost's F, to make it log-odds.
            sign = is_object.astype(np.float32) - np.float32(0.5)
            loss = weight * np.exp((-sign * score).clip(-30, 6))
            return sign * loss, loss * np.float32(0.25)
        chance = probability(score)
        return weight * (is_object - chance), weight * chance * (1 - chance)

    def _choose_tests(self, binned: Bytes, residual: Grid, hessian: Grid, rng: np.random.Generator) -> Tests:
        """Grow one tree on some features, and on samples drawn by how much they still have to teach."""
        keep = np.abs(residual) + hessian + np.float32(1e-12)
        keep = np.minimum(keep * np.float32(self.samples_per_tree / keep.sum()), 1)
        drawn = np.flatnonzero(rng.random(len(keep), np.float32) < keep)
        features = rng.permutation(len(binned))[: int(np.ceil(self.feature_share * len(binned)))]
        values = np.stack([binned[feature].take(drawn) for feature in features])
        derivatives = np.stack([residual[drawn], hessian[drawn]], axis=1) / keep[drawn, None]
        chosen, bins = _grow(values, derivatives.view(np.complex64).ravel(), self.depth, self.ridge)
        return features[chosen], bins


def calibrate(classifier: Classifier, held_out: TrainingSet) -> Classifier:
    """Fit Platt's gain and offset by Newton's method. A weak prior toward 1 and 0 keeps separable data finite."""
    design = np.stack([held_out.score(classifier), np.ones(len(held_out.prior))])
    weight = held_out.weight / held_out.weight.mean()
    neutral = fit = np.array([1.0, 0.0])
    for _ in range(30):
        chance = probability(fit @ design)
        slope = design @ (weight * (chance - held_out.is_object)) + 20 * (fit - neutral)
        step = np.linalg.solve((design * (weight * chance * (1 - chance))) @ design.T + 20 * np.eye(2), slope)
        fit = fit - step / max(1, 4 * np.abs(step).max())
    return replace(classifier, gain=round(float(fit[0]), 4), offset=round(float(fit[1]), 4))


def _bin(values: Bytes) -> tuple[Bytes, Bytes]:
    """For each feature, the highest byte of each bin, and the samples' bins. Bins narrow where samples crowd."""
    edges, binned = np.empty((len(values), _BINS), np.uint8), np.empty_like(values)
    for feature, row in enumerate(values):
        crowding = np.cumsum(np.sqrt(np.bincount(row[::5], minlength=256)))
        edges[feature] = np.searchsorted(crowding, np.arange(1, _BINS + 1) / _BINS * crowding[-1]).clip(0, 255)
        edges[feature, -1] = 255
        binned[feature] = np.searchsorted(edges[feature], np.arange(256)).astype(np.uint8).take(row)
    return edges, binned


@kernel
def _grow(values: Bytes, derivatives: np.ndarray, depth: int, ridge: float) -> Tests:
    """Level by level, the feature and bin that gain most over all nodes. A derivative is −gradient + i·hessian."""
    features, bins = np.zeros(depth, np.intp), np.zeros(depth, np.intp)
    node = np.zeros(len(derivatives), np.uint16)
    for level in range(depth):
        best = -1.0
        for feature in range(len(values)):
            histogram, row = np.zeros(_BINS << level, np.complex64), values[feature]
            for i in range(len(row)):
                histogram[np.uint64(node[i]) + np.uint64(row[i])] += derivatives[i]
            gain = np.zeros(_BINS)
            for counts in histogram.reshape(-1, _BINS):
                total, left = counts.sum(), 0j
                for at in range(_BINS):
                    left += counts[at]
                    right = total - left
                    gain[at] += left.real**2 / (left.imag + ridge) + right.real**2 / (abs(right.imag) + ridge)
            if gain.max() > best:
                best, features[level], bins[level] = gain.max(), feature, gain.argmax()
        row = values[features[level]]
        for i in range(len(row)):
            node[i] = 2 * node[i] + _BINS * (row[i] > bins[level])
    return features, bins


GENTLEBOOST = Booster(trees=30, depth=5, rate=1.0, loss="exponential", feature_share=1.0)
"""As in the papers: 30 trees that each ask five questions."""

_MOST_SAMPLES = 4_000_000  # More takes memory and time, for little.
_WRONG_TERRAIN = 1.5
"""Metres of error. The point rule can't mend more, and a few such scenes would shift its odds for all the others."""


class Split(NamedTuple):
    """Examples to learn from, and others to calibrate on."""

    training: Sequence[Example]
    calibration: Sequence[Example]


Described = tuple[FeatureTable, Mask, Mask]
"""Cells or points: their features, which are objects, and which to learn from."""


def fit_label_field(split: Split, seed: int) -> Classifier:
    parts = (((paper_features(one.scene), one.is_object, one.labelled) for one in part) for part in split)
    return fit_described(GENTLEBOOST, parts, seed, _MOST_SAMPLES // len(split.training))


def fit_point_rule(engine: Engine, split: Split, seed: int, base: Classifier | None = None) -> Classifier:
    """For the terrain that this engine gives. With a `base`, that gains trees instead of starting with none."""

    def describe(example: Example) -> Described:
        assert example.points is not None and example.point_is_object is not None
        estimate = finished(engine, example)
        is_wrong = np.abs(estimate.terrain - example.terrain) > _WRONG_TERRAIN
        table = describe_points(example.points, example.scene, estimate)
        return table, example.point_is_object, ~is_wrong.ravel()[example.points.cells(is_wrong.shape)]

    booster = Booster(100, 7, 0.25, feature_share=0.7) if base is None else Booster(40, rate=0.2, feature_share=0.7)
    parts = (map(describe, part) for part in split)
    return fit_described(booster, parts, seed, _MOST_SAMPLES // len(split.training), base)


def finished(engine: Engine, example: Example) -> Estimate:
    return filled(run_whole(engine, example.scene), example.scene)


def filled(estimate: Estimate, scene: Scene) -> Estimate:
    """With the voids filled, as the pipeline would."""
    terrain = np.where(np.isnan(scene.height), np.float32(np.nan), estimate.terrain)
    return replace(estimate, terrain=fill_laplace(terrain, tolerance=0.01))


def fit_described(
    booster: Booster, parts: Iterable[Iterable[Described]], seed: int, most: int, base: Classifier | None = None
) -> Classifier:
    """From scenes to learn from and scenes to calibrate on, with at most `most` samples of each."""
    rng = np.random.default_rng(seed)
    samples, held_out = (TrainingSet.joined([_drawn(one, most, rng) for one in part]) for part in parts)
    return calibrate(booster.fit(samples, rng, base), held_out)


def _drawn(described: Described, most: int, rng: np.random.Generator) -> TrainingSet:
    """Weighted so that scenes count alike, unless they are tiny."""
    table, is_object, wanted = described
    candidates = np.flatnonzero(wanted)
    drawn = np.sort(rng.permutation(candidates)[:most])
    weight = np.full(len(drawn), min(len(candidates), 1000) / max(len(drawn), 1), np.float32)
    return TrainingSet(table.names, table.values.take(drawn, axis=1), is_object.ravel()[drawn], 0 * weight, weight)
