"""Undeclared voids are known by how they meet the land."""

import numpy as np
import pytest
import rioxarray
from numpy.testing import assert_array_equal
from scipy import ndimage

from dtmgrid import open_dsm
from dtmgrid.io.rasters.dsm import as_dsm
from tests.engines.scenes import grain

pytestmark = pytest.mark.filterwarnings("ignore:.*without declaring")

Y, X = np.indices((120, 150))
RANDOM = np.random.default_rng(0)
HOUSES = 7 * ((Y % 30 < 10) & (X % 35 < 14))
TOWN = np.float32(grain(RANDOM, Y.shape, 20) + 0.1 * grain(RANDOM, Y.shape, 1) + HOUSES)
COLLAR = X + 0.6 * Y < 70
INLAND = X - 45 - 14 * np.sin(Y / 11)


@pytest.fixture(params=["file", "array"])
def read(request):
    if request.param == "file":
        return lambda path, chunk=64: open_dsm(path, chunk_size=chunk).to_numpy()
    return lambda path, chunk=64: as_dsm(rioxarray.open_rasterio(path, chunks=chunk)).to_numpy()


@pytest.mark.parametrize("void", [COLLAR, INLAND < -5, RANDOM.random(Y.shape) < 0.05], ids=["collar", "edge", "specks"])
@pytest.mark.parametrize(("level", "code"), [(12, 0), (-25, 0), (400, 47.5), (-3000, -10000)])
def test_a_value_behind_a_sheer_step_is_a_void(save, read, void, level, code):
    assert_array_equal(read(save(np.where(void, code, TOWN + level))), np.where(void, np.nan, TOWN + level))


@pytest.mark.parametrize(("level", "code"), [(5, -88.8888), (50, 1), (30, -17.3)])
def test_any_value_is_a_void_behind_a_straight_cut_through_houses(save, read, level, code):
    assert_array_equal(np.isnan(read(save(np.where(COLLAR, code, TOWN + level)))), COLLAR)


LEVEL_THINGS = {
    "beach": np.where(COLLAR, 0, 0.1 * (X + 0.6 * Y - 69) + HOUSES + 0.1 * abs(TOWN)),
    "steep coast": np.where(COLLAR, 0, 9 * (X + 0.6 * Y - 69) + TOWN),
    "quay": np.where(COLLAR, 0, 2.5 + HOUSES + 0.01 * TOWN),
    "sea wall": (X > 22) * (7 + TOWN),
    "cliffs": (INLAND > 0) * (40 + TOWN - HOUSES * (X < 70)),
    "wooded shore": (INLAND > 0) * (2 + (INLAND < 50) * (18 + 2 * grain(RANDOM, Y.shape, 2)) + 0.1 * TOWN),
    "houses on level ground": HOUSES * (1 + 0.1 * TOWN),
    "one box on level ground": 150 * ((abs(X - 70) < 20) & (abs(Y - 60) < 20)),
    "flooded quarry": np.where(np.hypot(X - 70, Y - 60) < 25, 60, 100 + TOWN),
    "trench in whole metres": np.round(-10_000 + 0.3 * X + TOWN),
}


@pytest.mark.parametrize("thing", LEVEL_THINGS)
def test_what_is_level_and_real_stays(save, thing):
    assert not open_dsm(save(np.float32(LEVEL_THINGS[thing]))).isnull().any()


def test_nodata_nan_keeps_what_looks_like_a_collar(save):
    assert not open_dsm(save(np.where(COLLAR, 0, TOWN + 50)), nodata=np.nan).isnull().any()


@pytest.mark.parametrize(("code", "declared"), [(-9999, None), (-9999, -9999), (0, None)])
@pytest.mark.parametrize("blurs", [1, 2])
def test_the_fringe_of_resampling_goes_too_whatever_the_chunks(save, read, code, declared, blurs):
    stored, land, share = np.where(COLLAR, code, TOWN + 200), TOWN + 200, np.float32(COLLAR)
    for _ in range(blurs):
        stored, land, share = (ndimage.uniform_filter(grid, 2) for grid in (stored, land, share))
    path = save(stored, nodata=declared)
    heights = read(path)
    assert np.isnan(heights[share > 0]).all()
    assert np.isnan(heights[share == 0]).mean() < 0.01
    assert_array_equal(heights, read(path, 1000))


def test_a_void_too_thin_to_keep_its_code_goes(save, read):
    heights = read(save(ndimage.uniform_filter(np.where(Y == 50, -9999, TOWN), 2)))
    assert np.nanmin(heights) > -5 and np.isnan(heights).mean() < 0.03


@pytest.mark.parametrize("level", [100, 400])
def test_zeros_that_resampling_left_as_pits_go_but_gaps_in_a_canopy_stay(save, read, level):
    thin = (Y == 50) | (np.random.default_rng(1).random(Y.shape) < 0.004)
    path = save(ndimage.uniform_filter(np.where(thin, 0, TOWN + level), 2))
    heights = read(path)
    assert np.nanmin(heights) > level + TOWN.min() - 1 and np.isnan(heights).mean() < 0.2
    assert_array_equal(heights, read(path, 1000))
    canopy = 30 + 3 * grain(np.random.default_rng(2), Y.shape, 1)
    assert not np.isnan(read(save(np.float32(level + ~thin * canopy), "wood.tif"))).any()


@pytest.mark.parametrize("is_sea", [False, True])
def test_an_edge_between_the_sampled_windows_is_found(save, is_sea):
    inland = np.arange(2000, dtype=np.float32) - 400
    land = np.tile(np.minimum(inland / 4, 20) if is_sea else 20 + 0 * inland, (40, 1))
    land += np.random.default_rng(0).random(land.shape, np.float32)
    stored = np.where(inland < 0, 0, land)
    stored[5, 1000] = -32767
    assert open_dsm(save(stored)).isnull().sum() == (1 if is_sea else 1 + 40 * 400)
