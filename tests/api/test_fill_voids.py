import numpy as np
import pytest
import xarray as xr
from affine import Affine
from scipy import ndimage

import dtmgrid
from dtmgrid.errors import InputError
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.stages.fill import fill
from dtmgrid.stages.footprint import find_outside
from dtmgrid.tiling.stages import Stages

ROW, COL = np.indices((610, 587))
RANDOM = np.random.default_rng(0)
HEIGHT = (8000 + 30 * np.sin(COL / 90) * np.cos(ROW / 70) + RANDOM.normal(0, 0.3, ROW.shape)).astype(np.float32)
RADIUS = np.hypot(ROW - 305, COL - 293)
RAGGED = 20 * ndimage.gaussian_filter(RANDOM.normal(size=ROW.shape), 5)
VOIDS = {
    "ragged lake": RADIUS + 25 * RAGGED < 240,
    "lake with islets": (RADIUS < 280) & (RANDOM.random(ROW.shape) > 3e-5),
    "lake with a dike on a seam": (RADIUS < 280) & ((COL != 256) | (ROW < 200)),
    "all but a frame": (ROW % 609 > 0) & (COL % 586 > 0),
    "maze in a collar": (RADIUS > 300) | (RAGGED > -0.2),
    "bay": (RADIUS < 250) | ((abs(ROW - 300) < 20) & (COL > 300)),
}


def as_dsm(values):
    return on_grid(values.astype(np.float32), Affine(1, 0, 5e5, 0, -1, 5e6), "EPSG:32631", units="m")


def fill_in_small_tiles(values):
    stages = Stages()
    height = stages.store("height", values)
    filled = fill(stages, height, find_outside(stages, height, 1, False), tile=128)
    return stages.grid("filled", filled.read, filled.tiling, np.float32).compute()


@pytest.mark.parametrize("void", VOIDS)
def test_tiles_agree_with_one_piece(void):
    values = np.where(VOIDS[void], np.nan, HEIGHT)
    filled = fill_in_small_tiles(values)
    inside = ~np.isnan(filled)
    assert inside[RADIUS < 250].all()
    assert abs(filled - fill_laplace(values, inside=inside, tolerance=1e-4))[inside].max() < 0.01
    assert (filled == values)[~VOIDS[void]].all()


def test_an_island_without_ground_gets_a_height_within_the_data():
    stages = Stages()
    values = stages.store("values", np.where(COL < 100, HEIGHT, np.nan))
    filled = fill(stages, values, stages.store("outside", (COL >= 100) & (COL < 200)), tile=128)
    island = stages.grid("filled", filled.read, filled.tiling, np.float32).compute()[:, 200:]
    assert HEIGHT.min() < island.min() <= island.max() < HEIGHT.max()


LONG_ROW, LONG_COL = np.indices((300, 2300))
FOOTPRINTS = {
    "corner": (LONG_ROW + LONG_COL / 8 < 200, True),
    "thin collar": ((LONG_ROW < 2) | (LONG_COL > 2296), True),
    "inlet through three tiles": ((abs(LONG_ROW - 150) < 50) & (LONG_COL > 900), True),
    "lake through three tiles": ((abs(LONG_ROW - 150) < 149) & (abs(LONG_COL - 1500) < 700), False),
    "river from edge to edge": (abs(LONG_COL - 1024) < 20, False),
    "corner cell": ((LONG_ROW == 0) & (LONG_COL == 0), False),
}


@pytest.mark.parametrize("case", FOOTPRINTS)
def test_footprint(case):
    void, outside = FOOTPRINTS[case]
    filled = dtmgrid.fill_voids(as_dsm(np.where(void, np.nan, 5)).chunk(500)).to_numpy()
    np.testing.assert_array_equal(np.isnan(filled), void & outside)
    assert np.nanmax(abs(filled - 5)) < 1e-3


def test_a_sparse_cloud_is_filled_to_its_border():
    measured = np.random.default_rng(1).random((80, 90)) < 0.5
    measured[-1, 1:] = False
    dsm = as_dsm(np.where(measured, 5, np.nan)).assign_coords(measured=(("y", "x"), measured))
    filled = dtmgrid.fill_voids(dsm)
    assert filled.notnull().all()
    xr.testing.assert_equal(filled.measured, dsm.measured)


def test_nothing_to_fill_from():
    with pytest.raises(InputError, match="every cell is nodata"):
        dtmgrid.fill_voids(as_dsm(np.full((9, 9), np.nan))).compute()
