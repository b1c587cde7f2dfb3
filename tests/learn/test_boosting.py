import numpy as np
import pytest

from dtmgrid.engines.crf.odds import probability
from dtmgrid.learn.trees import Booster, TrainingSet, calibrate


def drawn(log_odds_of, seed, count=40_000):
    rng = np.random.default_rng(seed)
    values, ones = rng.integers(0, 16, (3, count), np.uint8) * np.uint8(16), np.ones(count, np.float32)
    truth = log_odds_of(values)
    return TrainingSet(("a", "b", "c"), values, rng.random(count) < probability(truth), 0 * ones, ones), truth


def corner(values):
    return np.where((values[0] > 100) & (values[2] > 180), 2.0, -1.0)


@pytest.mark.parametrize("loss", ["logistic", "exponential"])
def test_boosting_finds_the_true_log_odds(loss):
    classifier = Booster(12, 2, 0.5, loss, feature_share=1).fit(drawn(corner, 0)[0], np.random.default_rng(0))
    unseen, truth = drawn(corner, 1)
    assert np.abs(unseen.score(classifier) - truth).mean() < 0.08


def test_gentleboost_starts_with_the_weighted_mean_label():
    samples, _ = drawn(lambda values: np.where(values[1] > 50, 1.5, -0.5), 0)
    stump = Booster(1, 1, 1.0, "exponential", feature_share=1, ridge=1e-6).fit(samples, np.random.default_rng(0))
    labels, upper = np.where(samples.is_object, 1, -1), samples.values[1] > 50
    assert stump.leaves[0] / 2 == pytest.approx([labels[~upper].mean(), labels[upper].mean()], abs=1e-3)


def test_platt_undoes_a_known_distortion():
    classifier = Booster(12, 2, 0.5, feature_share=1).fit(drawn(corner, 0)[0], np.random.default_rng(0))
    calibrated = calibrate(classifier, drawn(lambda values: 0.5 * corner(values) + 0.7, 2)[0])
    assert (calibrated.gain, calibrated.offset) == pytest.approx((0.5, 0.7), abs=0.05)
