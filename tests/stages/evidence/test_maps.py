from dataclasses import dataclass

import numpy as np
import pytest
import rasterio
from affine import Affine
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer
from scipy import ndimage

import dtmgrid
from dtmgrid.cli import main
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.stages.evidence import tasks
from tests.stages.evidence.wood import NORTH, OPEN, SURFACE, TERRAIN, WEST, WOOD, Threshold, grid, rmse, truth

COVER = SURFACE - TERRAIN


def mapped(values, cell, noise=0.0):
    means = block_mean(values.astype(np.float32), cell, cell)
    return grid(means + np.random.default_rng(0).normal(0, noise, means.shape), cell)


def extracted(surface=SURFACE, **evidence):
    return dtmgrid.extract(grid(surface), Threshold(), screening=False, **evidence).compute()


@pytest.fixture(scope="module")
def alone():
    return extracted()


@pytest.mark.parametrize(("noise", "left"), [(0, 0.6), (1, 0.95)])
def test_a_prior_raises_a_hidden_knoll_as_far_as_it_proved_precise(alone, noise, left):
    result = extracted(prior=mapped(TERRAIN, 32, noise))
    assert rmse(result) < left * rmse(alone)
    assert_array_equal(result.dtm[OPEN], alone.dtm[OPEN])
    assert result.uncertainty[WOOD].mean() < alone.uncertainty[WOOD].mean()
    assert (abs(result.dtm - TERRAIN) < result.uncertainty)[WOOD].mean() > 0.85


@pytest.mark.parametrize("offset", [-30, 6])
def test_a_prior_in_another_datum_is_levelled(offset):
    with pytest.warns(dtmgrid.DtmgridWarning, match=r"the prior lie .* vertical datums"):
        shifted = extracted(prior=mapped(TERRAIN + offset, 32))
    assert_allclose(shifted.dtm, extracted(prior=mapped(TERRAIN, 32)).dtm, atol=0.7)


def test_a_prior_that_holds_the_trees_does_no_harm(alone):
    with pytest.warns(dtmgrid.DtmgridWarning, match="still holds"):
        assert rmse(extracted(prior=mapped(SURFACE, 32, noise=1))) < 1.05 * rmse(alone)


def test_a_prior_fills_no_quarry_that_was_dug_since():
    quarried = SURFACE.copy()
    quarried[100:200, :36] -= 20
    result = extracted(quarried, prior=mapped(TERRAIN, 32))
    assert_array_equal(result.dtm[100:200, :36], quarried[100:200, :36])
    assert rmse(result) < 1.1 * rmse(extracted(quarried))


def test_a_prior_in_degrees_and_feet_serves_as_well():
    to_degrees, side = Transformer.from_crs(32631, 4326, always_xy=True), 1 / 3600
    west, north = to_degrees.transform(WEST - 90, NORTH + 90)
    lat, lon = (np.mgrid[:18, :24] + 0.5) * side
    x, y = to_degrees.transform(west + lon, north - lat, direction="INVERSE")
    feet = (truth(NORTH - y, x - WEST) / 0.3048).astype(np.float32)
    prior = on_grid(feet, Affine(side, 0, west, 0, -side, north), CRS(4326), units="ft")
    assert_allclose(extracted(prior=prior).dtm, extracted(prior=mapped(TERRAIN, 32)).dtm, atol=0.8)


def test_a_true_prior_leaves_a_true_slope_as_it_is_up_to_the_edges():
    slope = 0.6 * np.indices(TERRAIN.shape)[1] - 200.0
    result = dtmgrid.extract(grid(slope), Unsure(), prior=mapped(slope, 32))
    assert_allclose(result.dtm, slope, atol=0.15)


@pytest.mark.parametrize("kind", ["prior", "canopy_height"])
def test_tiles_leave_no_seam(monkeypatch, kind):
    given = {kind: mapped(TERRAIN, 32, 1) if kind == "prior" else mapped(COVER, 10, 1)}
    whole = extracted(**given)
    monkeypatch.setattr(tasks, "TILE", 128)
    assert_allclose(extracted(**given).dtm, whole.dtm, atol=0.02)


def test_a_canopy_map_raises_a_hidden_knoll(alone):
    result = extracted(canopy_height=mapped(COVER, 10, noise=2))
    assert rmse(result) < 0.92 * rmse(alone)
    assert_array_equal(result.dtm[OPEN], alone.dtm[OPEN])


def test_a_felled_wood_digs_no_pit():
    bare = np.minimum(TERRAIN, 59)
    assert_array_equal(extracted(bare, canopy_height=mapped(COVER, 10)).dtm, bare.astype(np.float32))


def test_a_canopy_map_raises_no_terrain_under_a_building(alone):
    trees_in_a_corner = np.zeros_like(COVER)
    trees_in_a_corner[40:70, 40:70] = COVER[40:70, 40:70]
    assert_allclose(
        extracted(canopy_height=mapped(trees_in_a_corner, 10)).dtm[100:, 100:], alone.dtm[100:, 100:], atol=0.1
    )


@dataclass(frozen=True)
class Unsure:
    bound: float = 4
    name = "unsure"

    def halo(self, cell):
        return 0

    def run(self, scene):
        return dtmgrid.Estimate(
            ~np.isnan(scene.height), scene.height, uncertainty=np.full_like(scene.height, self.bound)
        )


@pytest.mark.parametrize("penetration", [0.0, 0.5])
def test_on_30_m_cells_the_map_removes_standing_woods_and_not_felled_ones(penetration):
    rng = np.random.default_rng(2)
    terrain = 200 + 150 * ndimage.gaussian_filter(rng.normal(size=(160, 160)), 8)
    trees = 22.0 * (ndimage.gaussian_filter(rng.normal(size=terrain.shape), 5) > 0)
    standing, felled = np.s_[:, :100], np.s_[:, 125:]
    surface = terrain + (1 - penetration) * trees * (np.arange(160) < 110) + rng.normal(0, 0.5, terrain.shape)
    result = dtmgrid.extract(grid(surface, 30), Unsure(), canopy_height=grid(0.85 * trees, 30))
    error = result.dtm.to_numpy() - terrain
    assert np.sqrt(np.mean(error[standing] ** 2)) < 0.3 * np.sqrt(np.mean((surface - terrain)[standing] ** 2))
    assert np.sqrt(np.mean(error[felled] ** 2)) < 1.5


def test_a_map_without_heights_is_reported(alone):
    with pytest.warns(dtmgrid.DtmgridWarning, match="says nothing where the input has data"):
        assert_array_equal(extracted(canopy_height=mapped(COVER * 0 + 255, 10)).dtm, alone.dtm)


def test_the_command_reports_each_map_and_records_it(tmp_path):
    files = {"dsm": grid(SURFACE), "old": mapped(TERRAIN, 32), "trees": mapped(COVER, 10)}
    dsm, old, trees = (str(tmp_path / f"{name}.tif") for name in files)
    for values, path in zip(files.values(), (dsm, old, trees), strict=True):
        dtmgrid.write(values, path)
    flags = ["--engine", "mrf", "--prior", old, "--canopy-height", trees]
    said = CliRunner().invoke(main, ["extract", dsm, str(tmp_path / "dtm.tif"), *flags]).stderr
    assert "The prior moved" in said and "The canopy map moved" in said
    with rasterio.open(tmp_path / "dtm.tif") as file:
        assert {"old.tif", "trees.tif"} <= set(file.tags().values())


@dataclass(frozen=True)
class Overconfident:
    """It is sure that the wood's western strip is open ground, and lowers the rest by a guess."""

    name = "overconfident"

    def halo(self, cell):
        return 0

    def run(self, scene):
        seen = np.indices(scene.height.shape)[1] < 64
        return dtmgrid.Estimate(seen, scene.height - 8 * ~seen, uncertainty=np.where(seen, 0.3, 10))


def test_a_canopy_map_lowers_a_closed_canopy_that_passed_for_ground():
    class Half(Overconfident):
        def run(self, scene):
            cover = np.interp(np.indices(scene.height.shape)[1], (110, 260), (0, 24))
            return dtmgrid.Estimate(cover == 0, scene.height - cover, uncertainty=0.3 + cover / 2)

    closed = TERRAIN + 22 + 2.5 * np.outer(*[np.sin(np.arange(len(TERRAIN)) / 1.7)] * 2)
    result = dtmgrid.extract(grid(closed), Half(), screening=False, canopy_height=mapped(24 + 0 * TERRAIN, 8))
    assert np.sqrt(np.mean((result.dtm.to_numpy() - TERRAIN) ** 2)) < 5


def test_a_canopy_that_passes_for_ground_is_not_taken_for_another_datum():
    closed = TERRAIN + np.interp(np.indices(TERRAIN.shape)[1], (64, 160), (24, 10))
    closed += 2.5 * np.outer(*[np.sin(np.arange(len(closed)) / 1.7)] * 2)
    result = dtmgrid.extract(grid(closed), Overconfident(), screening=False, prior=mapped(TERRAIN, 32, noise=1))
    assert np.sqrt(np.mean((result.dtm.to_numpy() - TERRAIN) ** 2)) < 4


def test_a_prior_fills_no_quarry_in_a_surface_as_noisy_as_stereo():
    quarried = TERRAIN - 20 * (np.hypot(*np.indices(TERRAIN.shape) - 100) < 60)
    result = dtmgrid.extract(grid(quarried), Unsure(1), screening=False, prior=mapped(TERRAIN, 32, noise=1))
    assert abs(result.dtm - quarried).max() < 1
