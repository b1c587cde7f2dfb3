"""The second opinion on lidar clouds: rounds of trees, each learning from the labels that those before it leave."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, islice

import numpy as np

from dtmgrid.engines.crf.cascade import rounds
from dtmgrid.engines.crf.cascade.relief import Relief
from dtmgrid.engines.crf.classifier import Classifier
from dtmgrid.engines.crf.model import Model
from dtmgrid.engines.crf.odds import probability
from dtmgrid.engines.levels import guided, to_overview
from dtmgrid.kernels.morphology import opening
from dtmgrid.learn.boosting import Booster, Samples, calibrate
from dtmgrid.learn.examples import Example

_ON_OVERVIEW = (Booster(200, 6, 0.3, feature_share=0.3), *[Booster(160, 6, 0.2, feature_share=0.3)] * 2)
_ON_WORKING_GRID = (Booster(100, rate=0.3), Booster(140, rate=0.2))
_SAMPLES_PER_SCENE = 1000  # More takes memory and time, for little.
_CALIBRATE_ON_EVERY = 10
_CROP = 160  # Working cells along the side of the part of a scene that the working grid's trees learn from.


def fit_cascade(draw: Callable[[int], Example], scenes: int, seed: int) -> Model:
    """Each round learns from so many new scenes. On those that the last round saw, it would seldom be found wrong."""
    numbers = count()

    def fit(boosters: Sequence[Booster], prepare: Callable[[int], Example]) -> tuple[Classifier, ...]:
        learned: tuple[Classifier, ...] = ()
        for booster in boosters:
            parts = [_samples(prepare(number), learned, seed, number) for number in islice(numbers, scenes)]
            held_out = Samples.joined(parts[::_CALIBRATE_ON_EVERY])
            del parts[::_CALIBRATE_ON_EVERY]
            learned += (calibrate(booster.fit(Samples.joined(parts), np.random.default_rng(seed)), held_out),)
        return learned

    model = Model("default", overview=fit(_ON_OVERVIEW, lambda number: draw(number).overview()))
    return replace(model, rounds=fit(_ON_WORKING_GRID, partial(_surveyed, model, draw, seed)))


def _surveyed(model: Model, draw: Callable[[int], Example], seed: int, number: int) -> Example:
    example = draw(number)
    scene = guided(example.scene, rounds.survey(model, to_overview(example.scene))[1])
    return replace(example, scene=scene).cropped(*example.somewhere(np.random.default_rng([seed, number]), _CROP))


def _samples(example: Example, learned: Sequence[Classifier], seed: int, number: int) -> Samples:
    """Mostly of the cells whose labels so far are wrong or unsure, and weighted to make up for that."""
    relief = Relief.of(example.scene)
    log_odds, evidence = rounds.run(relief, learned, lambda name: True)
    if learned:
        evidence.feed_back(log_odds)
    # A mistake harms the terrain by about the height of whatever stands there, be it a roof or a hill.
    standing = relief.height - opening(relief.height, 40 if relief.is_overview else 12)
    harm = ((1 + standing.clip(0, 8) / 4) * example.labelled).ravel()
    is_object, prior, table = example.is_object.ravel(), log_odds.ravel(), evidence.table
    interest = (np.abs(is_object - probability(prior)) + np.float32(0.03)) * harm
    usual = (0.1 if learned else 0.5) * max(harm.sum(), 1)
    keep = np.minimum(interest * np.float32(_SAMPLES_PER_SCENE / usual), 1)
    drawn = np.flatnonzero(np.random.default_rng([seed, number]).random(len(keep), np.float32) < keep)
    weight = harm[drawn] / keep[drawn] / np.float32(max(np.count_nonzero(harm), 1000))  # Scenes count alike.
    return Samples(table.names, table.values.take(drawn, axis=1), is_object[drawn], prior[drawn], weight)
