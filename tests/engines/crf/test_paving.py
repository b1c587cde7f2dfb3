"""A road on a ridge is ground however far it climbs. A deck or a roof at the same height is not."""

import numpy as np
import pytest

from dtmgrid import Scene
from dtmgrid.engines.crf.default.paving import with_paving
from dtmgrid.engines.levels import to_overview

Y, X = np.indices((120, 400))
ACROSS, CLIMB = abs(Y - 60), np.clip(0.03 * (X - 60), 0, 6)
SCRUB = np.random.default_rng(0).uniform(1, 3, X.shape) * (ACROSS > 8) * (ACROSS < 30)
RIDGE = CLIMB * np.clip((50 - ACROSS) / 30, 0, 1) + SCRUB


def paved(surface, **masks):
    overview = to_overview(Scene(np.float32(surface), 1.0, **masks))
    return with_paving(overview, np.zeros_like(overview.height)).known_ground


def test_a_road_that_climbs_a_ridge_through_scrub_is_ground():
    found = paved(RIDGE)
    assert found[14:16, 20:].all()
    assert not found[SCRUB[::4, ::4] > 0].any()


@pytest.mark.parametrize(
    "surface",
    [
        CLIMB * (ACROSS < 10),
        np.where((ACROSS < 10) | (X < 70), CLIMB, np.nan),
        5.0 * (ACROSS < 30) * (X > 100),
        RIDGE + 3 * (X > 30) * (ACROSS < 40),
    ],
    ids=["viaduct", "over a void", "roof", "behind a wall"],
)
def test_what_stands_on_walls_is_left_to_the_networks(surface):
    assert not paved(surface)[8:22].any()


def test_a_mask_overrules_it():
    found = paved(RIDGE, known_object=X >= 300, known_ground=Y < 4)
    assert (found[0].all(), found[15, 20:75].all(), found[1:, 75:].any()) == (True, True, False)
