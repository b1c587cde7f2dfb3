"""The two parts that are boosted trees: the paper preset's label field, and the rule from surface to point labels."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.base import Engine, Estimate, Scene
from dtmgrid.engines.crf.classifier import Classifier, FeatureTable
from dtmgrid.engines.crf.paper.features import paper_features
from dtmgrid.engines.crf.point_rule import describe_points
from dtmgrid.engines.levels import run_whole
from dtmgrid.kernels.jit.compiled import Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.learn.boosting import Booster, TrainingSet, calibrate
from dtmgrid.learn.examples import Example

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
    return _fit(GENTLEBOOST, split, lambda one: (paper_features(one.scene), one.is_object, one.labelled), seed)


def fit_point_rule(engine: Engine, split: Split, seed: int, base: Classifier | None = None) -> Classifier:
    """For the terrain that this engine gives. With a `base`, that gains trees instead of starting with none."""

    def describe(example: Example) -> Described:
        assert example.points is not None and example.point_is_object is not None
        estimate = finished(engine, example)
        is_wrong = np.abs(estimate.terrain - example.terrain) > _WRONG_TERRAIN
        table = describe_points(example.points, example.scene, estimate)
        return table, example.point_is_object, ~is_wrong.ravel()[example.points.cells(is_wrong.shape)]

    booster = Booster(100, 7, 0.25, feature_share=0.7) if base is None else Booster(40, rate=0.2, feature_share=0.7)
    return _fit(booster, split, describe, seed, base)


def finished(engine: Engine, example: Example) -> Estimate:
    return filled(run_whole(engine, example.scene), example.scene)


def filled(estimate: Estimate, scene: Scene) -> Estimate:
    """With the voids filled, as the pipeline would."""
    terrain = np.where(np.isnan(scene.height), np.float32(np.nan), estimate.terrain)
    return replace(estimate, terrain=fill_laplace(terrain, tolerance=0.01))


def fit_described(
    booster: Booster,
    training: Iterable[Described],
    calibration: Iterable[Described],
    seed: int,
    most: int = _MOST_SAMPLES,
    base: Classifier | None = None,
) -> Classifier:
    """From at most `most` samples of each scene."""
    rng = np.random.default_rng(seed)
    samples, held_out = (
        TrainingSet.joined([_drawn(one, most, rng) for one in part]) for part in (training, calibration)
    )
    return calibrate(booster.fit(samples, rng, base), held_out)


def _fit(
    booster: Booster, split: Split, describe: Callable[[Example], Described], seed: int, base: Classifier | None = None
) -> Classifier:
    training, calibration = (map(describe, part) for part in split)
    return fit_described(booster, training, calibration, seed, _MOST_SAMPLES // len(split.training), base)


def _drawn(described: Described, most: int, rng: np.random.Generator) -> TrainingSet:
    """Weighted so that scenes count alike, unless they are tiny."""
    table, is_object, wanted = described
    candidates = np.flatnonzero(wanted)
    drawn = np.sort(rng.permutation(candidates)[:most])
    weight = np.full(len(drawn), min(len(candidates), 1000) / max(len(drawn), 1), np.float32)
    return TrainingSet(table.names, table.values.take(drawn, axis=1), is_object.ravel()[drawn], 0 * weight, weight)
