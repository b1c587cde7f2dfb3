"""Telling lidar from stereo, above all where land and trees mimic stereo's defects."""

import numpy as np
import pytest
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.engines.source.detector import detect_source
from tests.engines.scenes import as_lidar, crowns

Y, X = np.indices((200, 200))


def grain(seed, length):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), length)
    return noise / noise.std()


TOWN = 0.03 * X + 7 * ((X % 40 < 14) & (Y % 32 < 10))
RIDGES = 0.9 * X - 25 * abs(grain(1, 25)) + 0.2 * grain(2, 4)
CANOPY = 0.8 * X + 3 * grain(3, 2) + grain(4, 0)


def source_of(height, cell=1.0, **fields):
    return detect_source([Scene(height.astype("f4"), cell, **fields)])


@pytest.mark.parametrize("surface", [TOWN, CANOPY], ids=["town", "canopy"])
def test_covered_land_is_told_in_both_sources(surface):
    assert source_of(surface + 0.03 * grain(0, 0)) == "lidar"
    assert source_of(ndimage.gaussian_filter(surface, 1.2) + 0.4 * grain(0, 1.2)) == "stereo"


def test_bare_ridges_are_lidar():
    assert source_of(RIDGES + 0.03 * grain(0, 0)) == "lidar"


def test_round_crowns_are_not_blur():
    random = np.random.default_rng(2)
    assert source_of(as_lidar(random, 0.5 * X + crowns(random, X.shape, 4))) == "lidar"


def test_sparse_noisy_points_on_steep_land_are_lidar():
    height = np.where(grain(5, 0) > 0.3, np.nan, RIDGES + 0.15 * grain(0, 0))
    assert source_of(height, 2.0, from_points=True) == "lidar"


def test_mountains_on_coarse_cells_are_taken_as_they_are():
    assert source_of(120 * grain(1, 20) + 12 * grain(2, 3), 30.0) == "lidar"


def test_whole_metres_are_as_noisy_as_stereo():
    assert source_of(np.round(TOWN + 0.03 * grain(0, 0))) == "stereo"


def test_too_little_evidence_means_lidar():
    assert detect_source([]) == source_of(grain(0, 1.2)[:9, :9]) == "lidar"


@pytest.mark.parametrize("name", ["pleiades_toulouse_cars.laz", "ign_montpellier_dsm.tif", "odm_taiwan_drone_dsm.tif"])
@pytest.mark.filterwarnings("ignore::dtmgrid.DtmgridWarning")
def test_real_stereo_products_are_told(shared, extract, name):
    assert extract(shared / "stereo" / name, source="auto").source == "stereo"
