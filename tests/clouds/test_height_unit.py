"""Where positions are in feet and no height unit is stated, a cloud's houses tell it."""

import numpy as np
import pytest

import dtmgrid

FOOT = 1200 / 3937


@pytest.mark.parametrize(("unit", "metres"), [("m", 1), ("us-ft", FOOT)])
def test_the_unit_is_the_one_in_which_houses_are_as_tall_as_houses(unit, metres):
    x, y = np.random.default_rng(0).uniform(0, 120, (2, 50_000))
    z = 40 + 0.02 * x + 9 * ((x % 30 < 12) & (y % 30 < 10))
    with pytest.warns(dtmgrid.DtmgridWarning, match="no height unit is stated"):
        dsm = dtmgrid.rasterize(np.column_stack([1e6 + x / FOOT, 2e5 + y / FOOT, z / metres]), crs=2263)
    assert dsm.attrs["units"] == unit
