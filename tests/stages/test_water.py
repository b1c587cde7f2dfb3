from dataclasses import dataclass

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.stages.water import tasks as water
from tests.fixtures.rasters import UTM

ROW, COL = np.indices((160, 400)).astype(float)
NOISE = np.random.default_rng(0).normal(0, 0.02, ROW.shape)


@dataclass(frozen=True)
class AllGround:
    name = "all ground"

    def halo(self, cell):
        return 0

    def run(self, scene):
        return dtmgrid.Estimate(~np.isnan(scene.height), scene.height)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(water, "TILE", 128)


def flooded(land, wet, on_water=np.nan):
    dsm = on_grid(np.where(wet, on_water, land).astype(np.float32), UTM, 32631, units="m")
    result = dtmgrid.extract(dsm, AllGround(), source="lidar", water_mask=dsm.copy(data=wet))
    assert_array_equal(result.dtm.to_numpy()[~wet], dsm.to_numpy()[~wet])
    return result


def shore_of(wet):
    return ndimage.binary_dilation(wet, np.ones((3, 3))) & ~wet


def banks(surface, wet):
    """Land that rises from water with this surface."""
    return surface + 0.1 * ndimage.distance_transform_edt(~wet).clip(0, 20) + NOISE


LAKES = {
    "round": np.hypot(ROW - 80, COL - 130) < 60,
    "long": np.hypot((ROW - 80) / 30, (COL - 200) / 180) < 1,
    "with an island": (np.hypot(ROW - 80, COL - 260) < 70) & (np.hypot(ROW - 80, COL - 250) > 20),
    "on the border": np.hypot(ROW, COL - 200) < 110,
    "a sea along one side": ROW > 80,
    "one cell": (ROW == 127) & (COL == 128),
}


@pytest.mark.parametrize("lake", LAKES)
@pytest.mark.parametrize("on_water", [np.nan, 100 + 500 * NOISE], ids=["void", "noise"])
def test_a_lake_is_level_with_its_lowest_shore(lake, on_water):
    land, wet = (100 + 0.01 * COL + 0.004 * ROW + NOISE).astype(np.float32), LAKES[lake]
    result = flooded(land, wet, on_water)
    assert_array_equal(np.unique(result.dtm.to_numpy()[wet]), [land[shore_of(wet)].min()])
    assert (result.mask.to_numpy()[wet] == 3).all()


def test_each_lake_has_its_own_level_and_a_bound(save, save_shapes, extract):
    land = (100 + 0.01 * COL).astype(np.float32)
    ponds = [shapely.box(5e5 + left, 45e5 - 60, 5e5 + left + 30, 45e5 - 30) for left in (20, 51)]
    result = extract(save(land), water_mask=save_shapes(ponds))
    assert_allclose(result.dtm[45, 19:82], [100.19] * 31 + [100.5] * 31 + [100.81], atol=1e-4)
    assert (result.uncertainty[45, 20:50] < 0.3).all()


def test_a_branching_reservoir_with_a_rough_shore_is_level():
    wet = (abs(ROW - 80) < 8) & (abs(COL - 200) < 190) | (COL % 90 < 10) & (abs(COL - 200) < 150) & (abs(ROW - 80) < 70)
    roughness = abs(ndimage.gaussian_filter(NOISE, 4)) * 500
    assert np.ptp(flooded(banks(100 + roughness, wet), wet).dtm.to_numpy()[wet]) == 0


RIVERS = {
    "straight": abs(ROW - 80) < 10,
    "wide and without returns": abs(ROW - 80) < 40,
    "meandering": abs(ROW - 80 - 40 * np.sin(COL / 40)) < 9,
    "a brook": ndimage.binary_dilation(np.round(30 + COL / 4) == ROW, [[0, 0, 0], [0, 1, 1], [0, 0, 0]]),
    "between two bridges": (abs(ROW - 80) < 8) & (abs(COL - 200) < 150),
    "round an island": (abs(ROW - 80) < 10 + 30 * np.exp(-(((COL - 200) / 60) ** 2)))
    & (np.hypot((ROW - 80) / 20, (COL - 200) / 45) > 1),
}


@pytest.mark.parametrize("river", RIVERS)
def test_a_river_falls_with_its_banks(river):
    wet, surface = RIVERS[river], 100 + 2 * (COL / 400) ** 2 + 0.002 * COL
    land = banks(surface, wet)
    dtm = flooded(land, wet).dtm.to_numpy()
    error = (dtm - surface)[wet]
    assert abs(error).mean() < 0.08 and abs(error).max() < 0.35
    lowest_bank = ndimage.minimum_filter(np.where(wet, np.inf, land), 3)
    assert (dtm[wet] <= lowest_bank[wet] + 1e-4).all()
    profile = np.nanmean(np.where(wet, dtm, np.nan)[:, wet.any(axis=0)], axis=0)
    assert np.diff(profile).min() > -0.01


def test_a_lake_on_a_river_is_level():
    lake = (abs(ROW - 80) < 60) & (abs(COL - 200) < 60)
    wet, surface = lake | (abs(ROW - 80) < 5), 100 + 0.01 * (np.minimum(COL, 140) + np.maximum(COL - 260, 0))
    dtm = flooded(banks(surface + 0.4 * (abs(ROW - 80) > 30), wet), wet).dtm.to_numpy()
    assert np.ptp(dtm[lake]) == 0
    assert_allclose(dtm[wet], surface[wet], atol=0.2)


def test_a_tributary_and_a_pit_in_the_bank():
    wet = (abs(ROW - 140) < 12) | (abs(COL - 100) < 3) & (ROW < 140)
    surface = 100 + 0.004 * COL + 0.02 * np.maximum(128 - ROW, 0)
    land = banks(surface, wet)
    land[152:155, 300:304] -= 5
    assert_allclose(flooded(land, wet).dtm.to_numpy()[wet], surface[wet], atol=0.25)


def test_tiles_leave_no_trace_and_coarser_patches_little(monkeypatch):
    wet = RIVERS["meandering"]
    land = banks(100 + 0.005 * COL, wet)
    tiled = flooded(land, wet).dtm.to_numpy()
    monkeypatch.setattr(water, "TILE", 1024)
    assert_allclose(flooded(land, wet).dtm, tiled, atol=1e-5)
    monkeypatch.setattr(water, "_MOST_PATCHES", 300)
    assert_allclose(flooded(land, wet).dtm, tiled, atol=0.2)


def test_water_beyond_the_data_stays_nodata():
    land = np.where(COL < 150, 100 + 0.01 * COL, np.nan)
    result = flooded(land, (abs(ROW - 40) < 5) | (np.hypot(ROW - 110, COL - 300) < 30))
    assert result.dtm[:, 200:].isnull().all() and (result.mask[:, 200:] == 0).all()
    assert_allclose(result.dtm[40, :150], land[40, :150], atol=0.15)


@pytest.mark.filterwarnings("ignore:.*marks every cell")
def test_nothing_but_water_is_refused(save):
    with pytest.raises(dtmgrid.DtmgridError, match="no ground"):
        dtmgrid.extract(save(100 + NOISE), "mrf", water_mask=save(np.ones(ROW.shape, "u1"), "sea.tif")).compute()


@pytest.mark.parametrize("ends", [(400, 400), (400, 300), (330, 260)])
def test_a_river_that_forks_falls_along_both_branches(ends):
    spread, surface = 0.25 * (COL - 150).clip(0), 108 - 0.02 * COL
    wet = ((abs(ROW - 80 - spread) < 5) & (ends[0] > COL)) | ((abs(ROW - 80 + spread) < 5) & (ends[1] > COL))
    assert_allclose(flooded(banks(surface, wet), wet).dtm.to_numpy()[wet], surface[wet], atol=0.5)


def test_a_sea_stays_level_where_a_river_falls_into_it():
    surface, wet = 0.03 * (COL - 60).clip(0), (COL < 60) | (abs(ROW - 80) < 4)
    level = flooded(banks(surface, wet), wet).dtm.to_numpy()
    assert np.ptp(level[:, :55]) < 0.01
    assert_allclose(level[wet], surface[wet], atol=0.35)
