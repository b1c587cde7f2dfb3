"""Screening rejects what matching got wrong, and spares what is real."""

from dataclasses import dataclass

import numpy as np
import pytest
from affine import Affine
from scipy import ndimage

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.stages.screening import tasks as screening
from dtmgrid.stages.screening.patches import SamplePatches
from tests.engines.scenes import as_lidar, as_stereo, crowns, grain

SHAPE = (300, 320)
Y, X = np.indices(SHAPE)
RADIUS = np.hypot(Y - 150, X - 160)
LAND = 300 + 0.03 * X + 4 * np.sin(Y / 70)
HOUSES = 8 * ((Y % 60 < 12) & (X % 70 < 16))


@dataclass(frozen=True)
class Trusting:
    name = "trusting"

    def halo(self, cell):
        return 0

    def run(self, scene):
        return dtmgrid.Estimate(~np.isnan(scene.height), scene.height)


def as_dsm(surface, cell=1.0):
    return on_grid(np.float32(surface), Affine(cell, 0, 5e5, 0, -cell, 5e6), "EPSG:32631", units="m")


def screened(surface, cell=1.0, **options):
    return dtmgrid.extract(as_dsm(surface, cell), Trusting(), source="stereo", **options)


def rejected(surface, cell=1.0, **options):
    return screened(surface, cell, **options).rejected.to_numpy()


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("cell", [0.3, 1, 4])
@pytest.mark.parametrize(("radius", "offset"), [(9, -30), (20, -25), (70, -90), (20, 90), (60, 400), (110, 1500)])
def test_a_rough_patch_far_off_the_surface_is_rejected(random, radius, offset, cell):
    patch = RADIUS + 0.1 * radius * grain(random, SHAPE, 4) < radius
    surface = as_stereo(random, LAND) + patch * (offset + 4 * grain(random, SHAPE, 1.5))
    found = rejected(surface, cell)
    assert found[patch].mean() > 0.99
    assert not found[~ndimage.binary_dilation(patch, iterations=round(20 / min(cell, 1)))].any()


def test_a_smooth_cloud_at_the_edge_and_the_mismatch_in_its_shadow_are_rejected(random):
    cloud, shadow = np.hypot(Y - 40, X) < 110, np.hypot(Y - 210, X - 220) < 25
    surface = np.where(cloud, 2000 + 20 * grain(random, SHAPE, 25), as_stereo(random, LAND + HOUSES))
    result = screened(surface + shadow * (-35 + 5 * grain(random, SHAPE, 1.5))).compute()
    assert result.rejected.to_numpy()[cloud | shadow].all()
    assert (result.mask.to_numpy()[cloud | shadow] == 3).all() and result.ndsm.isnull().to_numpy()[cloud].all()
    assert abs(result.dtm - LAND).max() < 10


def test_a_narrow_cloud_too_rough_to_be_one_patch_is_rejected(random):
    cloud = (abs(X - 160) < 15) & (Y < 220)
    assert rejected(as_stereo(random, LAND) + cloud * (1200 + 30 * grain(random, SHAPE, 2)))[cloud].all()


def test_the_slivers_that_a_cloud_mask_leaves_are_rejected(random):
    sliver = (abs(RADIUS - 50) < 1.2) & (grain(random, SHAPE, 8) > 0)
    surface = np.where(sliver, LAND + 150, np.where(RADIUS < 66, np.nan, as_stereo(random, LAND)))
    found = rejected(surface)
    assert found[sliver].mean() > 0.97 and not found[RADIUS > 70].any()


@pytest.mark.parametrize(("noise", "voids"), [(4, 0), (12, 0.4)])
def test_noise_on_the_sea_is_rejected_and_the_shore_kept(random, noise, voids):
    inland = X - 150 + 15 * np.sin(Y / 40)
    surface = np.where(inland < 0, noise * grain(random, SHAPE, 1.5), as_stereo(random, 1 + 0.02 * inland + HOUSES))
    surface[(inland < 0) & (grain(random, SHAPE, 3) > 4 - 9.4 * voids)] = np.nan
    found = rejected(surface)
    assert found[(inland < -3) & ~np.isnan(surface)].mean() > 0.95 and not found[inland > 20].any()


def real_things(random):
    square = np.maximum(abs(Y - 150), abs(X - 160))
    rubble = grain(np.random.default_rng(1), SHAPE, 1.5)
    return {
        "tower": 180 * (square < 15) + 40 * (square < 4),
        "quarry": -15 * np.clip((100 - RADIUS) // 22, 0, 4),
        "shaft": -45 * (RADIUS < 9),
        "crater of rubble": -np.clip((60 - RADIUS) / 3, 0, 1) * (80 + rubble),
        "small crater of rubble": -np.clip((25 - RADIUS) / 4, 0, 1) * (40 + rubble),
        "sinkhole": -np.clip(1.5 * (30 - RADIUS), 0, 30),
        "sunken yard": -10 * (square < 25),
        "gorge": -80 * (abs(X - 160 + 20 * np.sin(Y / 40)) < 14),
        "cliff": 300 * (X + 10 * np.sin(Y / 30) > 160),
        "wooded mesa": (RADIUS < 90) * (40 + crowns(random, SHAPE, 4)),
        "gaps in a forest": crowns(random, SHAPE, 6) * (grain(random, SHAPE, 4) < 1.9),
        "wood beside a field": crowns(random, SHAPE, 2) * (X < 150),
    }


@pytest.mark.parametrize("sensor", [as_lidar, as_stereo])
@pytest.mark.parametrize("thing", real_things(np.random.default_rng(0)))
def test_what_is_real_is_spared(random, thing, sensor):
    assert not rejected(sensor(random, LAND + real_things(random)[thing])).any()


@pytest.mark.filterwarnings("ignore:.*without declaring")
@pytest.mark.parametrize("radius", [30, 100, 150])
def test_high_land_amid_undeclared_zeros_is_spared(random, radius):
    assert not rejected(np.where(radius > RADIUS, as_stereo(random, LAND + 1000), 0)).any()


def test_a_deep_smooth_pit_goes_and_the_land_around_it_stays(random):
    found = rejected(as_stereo(random, LAND) - 900 * (RADIUS < 40))
    assert found[RADIUS < 40].all() and not found[RADIUS > 60].any()


def test_it_can_be_turned_off_and_known_ground_is_never_rejected(random):
    surface = as_stereo(random, LAND) + (RADIUS < 20) * (-40 + 4 * grain(random, SHAPE, 1.5))
    assert rejected(surface).any() and not rejected(surface, screening=False).any()
    assert not rejected(surface, ground_mask=as_dsm(RADIUS < 40)).any()


def test_tiles_leave_no_seams_even_in_a_cloud_wider_than_they_are(random, monkeypatch):
    y, x = np.indices((700, 900))
    surface = as_stereo(random, 0.02 * x)
    for row, col, radius, offset in (350, 300, 220, 1000), (250, 640, 18, -40), (512, 770, 10, -30):
        surface += (np.hypot(y - row, x - col) < radius) * (offset + 4 * grain(random, x.shape, 1.5))
    surface = np.where(y > 620, 0.02 * 450 + 8 * grain(random, x.shape, 1.5), surface)
    whole = rejected(surface)
    monkeypatch.setattr(screening, "_SEARCH_TILE", 64)
    monkeypatch.setattr(screening, "TILE", 256)
    cut = rejected(surface)
    assert whole[350, 100:500].all() and whole[250, 640] and whole[512, 770]
    assert (whole != cut).mean() < 0.002


@pytest.mark.parametrize(("source", "is_rejected"), [("stereo", True), ("lidar", False)])
def test_only_a_stereo_cloud_is_screened(random, source, is_rejected):
    surface = as_stereo(random, LAND) + (RADIUS < 60) * (900 + 5 * grain(random, SHAPE, 1.5))
    points = np.column_stack([5e5 + 0.5 + X.ravel(), 5e6 - 0.5 - Y.ravel(), surface.ravel()])
    points[:, :2] += random.uniform(-0.2, 0.2, (len(points), 2))  # Points on a grid would be a raster.
    dsm = dtmgrid.rasterize(points, crs=32631, resolution=1, fill=False)
    assert dtmgrid.extract(dsm, Trusting(), source=source).rejected[150, 160] == is_rejected


def test_patches_are_the_connected_components(random):
    levels = random.integers(0, 3, (40, 50))
    patches = SamplePatches.of(np.float32(100 * levels), 2, 5)
    assert len(patches.area) == sum(ndimage.label(levels == level)[1] for level in range(3))
    np.testing.assert_array_equal(patches.area, np.bincount(patches.number.ravel()))
    assert patches.rises.sum() == patches.drops.sum() == sum(np.count_nonzero(np.diff(levels, axis=a)) for a in (0, 1))


@pytest.mark.parametrize("top", [3, 8])
def test_a_pier_keeps_its_height_and_the_sea_stays_at_0(random, top):
    land = (X < 100) | ((abs(Y - 150) < 35) & (X < 270))
    result = dtmgrid.extract(as_dsm(land * (top + 0.1 * grain(random, SHAPE, 1.5))), "mrf")
    assert np.quantile(abs(result.dtm - top * land), 0.99) < 0.5
    assert not result.rejected.any() and result.uncertainty[0, -1] < 0.5


@pytest.mark.parametrize("thing", ["beach", "wood", "houses"])
def test_level_ground_at_0_is_shown_to_the_engine_unless_banks_hem_it(random, thing):
    wood = 2 + (X < 250) * (18 + 3 * grain(random, SHAPE, 2))
    above, land = {"beach": 0.03 * (X - 79), "wood": wood, "houses": HOUSES}[thing], X - 20 * np.sin(Y / 20) > 100
    assert screened(land * above * (1 + 0.01 * grain(random, SHAPE, 1))).ground.all()
