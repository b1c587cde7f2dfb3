"""Masks as people have them."""

import numpy as np
import pytest
import shapely
from scipy import ndimage

import dtmgrid
from dtmgrid.stages.masks import open_stretches
from tests.engines.scenes import as_lidar

ROW, COL = np.indices((120, 160))


def test_a_line_is_ground_over_a_bank_and_not_under_a_crown_or_a_roof():
    line, bank = ROW == 60, 4 * np.exp(-(((COL - 30) / 25) ** 2))
    height = np.float32(bank + 9 * (abs(COL - 90) < 5) + 6 * (abs(COL - 135) < 12))
    found = open_stretches(height, line, 1.0)
    assert found[60, :80].all() and found[60, 101:117].all() and not (found & ~line).any()
    assert not found[height > bank + 1].any()


@pytest.mark.parametrize("engine", ["crf", "mrf"])
def test_crowns_over_a_road_leave_no_mounds(engine, save, save_shapes):
    terrain, crowns = 0.01 * COL, 11 * np.sqrt((1 - ((COL % 40 - 20) ** 2 + (ROW - 58) ** 2) / 40).clip(0))
    dsm = save(as_lidar(np.random.default_rng(0), terrain + ndimage.gaussian_filter(crowns, 0.7)))
    road = save_shapes([shapely.LineString([(5e5, 45e5 - 60.5), (5e5 + 160, 45e5 - 60.5)])])
    result = dtmgrid.extract(dsm, engine, ground_mask=road).compute()
    assert abs(result.dtm - terrain).max() < 0.6 and result.ground[60, 33:47].all()


@pytest.mark.parametrize("engine", ["crf", "mrf"])
def test_the_result_says_how_far_masks_moved_the_terrain(engine, save):
    roof = (abs(ROW - 60) < 10) & (abs(COL - 80) < 10)
    dsm = save(as_lidar(np.random.default_rng(0), 8.0 * roof))
    effect = dtmgrid.extract(dsm, engine, ground_mask=save(np.uint8(roof), "mask.tif")).effect_of_masks.compute()
    assert effect.sel(effect="largest") == pytest.approx(8, abs=0.3)
    assert roof.mean() <= effect.sel(effect="moved") < 3 * roof.mean()
