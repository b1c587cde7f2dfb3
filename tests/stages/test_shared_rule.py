"""The shared error bound grows with each cause of error, and holds the MRF's."""

import numpy as np
import pytest

from dtmgrid.engines.base import Scene
from dtmgrid.engines.mrf import MRF
from dtmgrid.stages.bound.shared_rule import HALO, error_bound
from tests.engines.scenes import as_lidar, as_stereo, crowns, grain

Y, X = np.indices((192, 192), "f4")
FLAT, OPEN = np.zeros_like(X), np.ones(X.shape, bool)
HOLE = np.hypot(Y - 96, X - 96) < 30


def bound(terrain=FLAT, ground=OPEN, above=FLAT):
    return error_bound(Scene((terrain + above).astype("f4"), 1.0), terrain.astype("f4"), ground)


def test_open_level_ground_is_known_to_centimetres():
    assert 0 < bound()[96, 96] < 0.05


def test_it_grows_with_noise():
    assert bound(above=0.3 * grain(np.random.default_rng(0), X.shape, 1))[96, 96] > 0.5


@pytest.mark.parametrize("above", [8 * HOLE, np.where(HOLE, np.nan, 0)], ids=["object", "void"])
def test_it_grows_with_relief_and_away_from_the_ground(above):
    gentle, steep = (bound(slope * X, ~HOLE, above)[96] for slope in (0.05, 0.4))
    assert gentle[40] < gentle[68] < gentle[96] < steep[96]


def test_it_grows_toward_the_edge_of_the_data_and_ends_there():
    result = bound(np.where(Y < 40, np.nan, 0), abs(X - 96) > 20)
    np.testing.assert_array_equal(np.isnan(result), Y < 40)
    assert min(result[40, 96], result[-1, 96]) > 2 * result[110, 96]


@pytest.mark.parametrize(("source", "sensor"), [("lidar", as_lidar), ("stereo", as_stereo)])
def test_it_holds_most_errors_and_needs_only_its_halo(source, sensor):
    random = np.random.default_rng(1)
    truth = 10 * grain(random, X.shape, 25)
    height = sensor(random, truth + crowns(random, X.shape, 2) * (X > 90))
    estimate = MRF().run(Scene(height, 1.0, source))
    whole = error_bound(Scene(height, 1.0, source), estimate.terrain, estimate.ground)
    assert np.mean(abs(estimate.terrain - truth) <= whole) > 0.8
    assert np.median(whole[X > 110]) > 2 * np.median(whole[X < 70])

    cut, core = np.s_[32:, 48:], np.s_[HALO:, HALO:]
    part = error_bound(Scene(height[cut], 1.0, source), estimate.terrain[cut], estimate.ground[cut])
    np.testing.assert_allclose(part[core], whole[cut][core], atol=1e-4)
