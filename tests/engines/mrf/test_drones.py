"""A drone's survey is matched, but as sharp as lidar."""

import numpy as np
import pytest
from affine import Affine

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid
from tests.engines.scenes import grain


@pytest.mark.parametrize("source", ["auto", "stereo"])
def test_a_ditch_a_wall_and_a_pit_stay_and_a_car_goes(source):
    y, x = np.indices((400, 400)) * 0.1
    terrain = 0.01 * x - np.clip(1 - abs(y - 8 - 0.1 * x), 0, 0.7) + 1.0 * (y > 20) - 3 * ((y > 33) & (x < 7))
    car = 1.5 * ((abs(x - 25) < 2) & (abs(y - 27) < 0.9))
    surface = np.float32(terrain + car + 0.015 * grain(np.random.default_rng(0), y.shape, 2))
    dsm = on_grid(surface, Affine(0.1, 0, 5e5, 0, -0.1, 5e6), "EPSG:32631", units="m")
    error = abs(dtmgrid.extract(dsm, "mrf", source=source).dtm.to_numpy() - terrain)
    assert (error > 0.15).mean() < 0.005 and error[car > 0].max() < 0.15
