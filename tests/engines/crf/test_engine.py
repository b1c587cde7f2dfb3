"""The default preset on scenes whose terrain is known."""

import numpy as np
import pytest
from affine import Affine
from scipy import ndimage

import dtmgrid
from dtmgrid import CRF, Scene
from dtmgrid.engines.levels import run_whole
from dtmgrid.engines.source.detector import detect_source
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.learn.simulator import first_surface, gridded, landforms, make_world, matched
from dtmgrid.learn.simulator.landforms import eroded_relief
from dtmgrid.learn.simulator.world import Random
from tests.engines.scenes import as_stereo

ROWS, COLS = np.indices((420, 420), np.float32)
RADIUS = np.hypot(ROWS - 210, COLS - 210)
GROUND = 0.02 * COLS + np.random.default_rng(0).normal(0, 0.02, ROWS.shape).astype(np.float32)


def terrain_of(height, **fields):
    return fill_laplace(run_whole(CRF(), Scene(np.float32(height), 1.0, **fields)).terrain)


def rmse(one, other):
    return float(np.sqrt(np.nanmean((one - other) ** 2)))


@pytest.mark.parametrize("side", [12, 150, 300])
@pytest.mark.parametrize("from_points", [False, True])
def test_a_hall_goes(side, from_points):
    hall = (np.abs(ROWS - 210) < side / 3) & (np.abs(COLS - 210) < side / 2)
    assert rmse(terrain_of(np.where(hall, 16, GROUND), from_points=from_points), GROUND) < (0.2 if side > 200 else 0.1)


def test_a_wide_roof_goes_where_the_edge_of_the_data_cuts_it():
    along, across = 0.95 * COLS + 0.31 * ROWS, 0.95 * ROWS - 0.31 * COLS
    roof, wing = (along < 170) & (abs(across - 200) < 35), (abs(along - 160) < 10) & (abs(across - 180) < 55)
    assert rmse(terrain_of(np.where(wing, 32, np.where(roof, 22, GROUND))), GROUND) < 0.2


@pytest.mark.parametrize(
    "landform",
    [
        30 * np.exp(-((RADIUS / 70) ** 2)),
        12.5 * (1 - np.tanh((COLS - 200 - 15 * np.sin(ROWS / 40)) / 4)),
        -np.clip(120 - RADIUS, 0, 15),
    ],
    ids=["hill", "cliff", "quarry"],
)
def test_landforms_stay(landform):
    assert rmse(terrain_of(GROUND + landform), GROUND + landform) < 0.2


def test_stereo_pits_and_spikes_leave_no_craters_or_cones():
    height = GROUND + 0.3 * Random(0).smooth(GROUND.shape, 1.5)
    height[50::100, 50::100] -= 15
    height[100:103, 100:103] -= 10
    height[300:303, 200:204] += 12
    terrain = terrain_of(height, source="stereo")
    assert np.abs(terrain - GROUND).max() < 1.2
    assert rmse(terrain, GROUND) < 0.27


def test_masks_overrule_the_model():
    left, right = (np.hypot(ROWS - 210, COLS - centre) < 12 for centre in (100, 300))
    estimate = run_whole(CRF(), Scene(GROUND + 8 * left, 1.0, known_ground=left, known_object=right))
    assert estimate.ground[left].all() and not estimate.ground[right].any()
    assert np.abs(estimate.terrain - GROUND - 8)[left].max() < 0.05


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_bias_trades_type_one_against_type_two(sample_data, preset):
    cloud, shares = sample_data / "cloud.laz", []
    for bias in (-2, 0, 2):
        shares.append(dtmgrid.classify_points(cloud, dtmgrid.extract(cloud, CRF(preset=preset, bias=bias))).mean())
    assert shares[0] > shares[1] > shares[2]


def test_probabilities_are_calibrated_on_unseen_scenes():
    chance, truth = [], []
    for number in range(12):
        rng = Random(4242, number)
        surface = first_surface(make_world(rng, 360, 0.5), rng, 2)
        measured = ~np.isnan(surface.height)
        chance.append(run_whole(CRF(), Scene(surface.height, 1.0)).probability[measured])
        truth.append(~surface.ground[measured])
    chance, truth = np.concatenate(chance), np.concatenate(truth)
    for low in np.arange(0, 1, 0.2):
        alike = (chance >= low) & (chance < low + 0.2)
        assert truth[alike].mean() == pytest.approx(chance[alike].mean(), abs=0.12)


def test_the_source_of_simulated_scenes_is_mostly_told():
    right = []
    for number in range(15):
        rng = Random(77, number)
        lidar = first_surface(make_world(rng, 320, 0.5, "suburb"), rng, 2)
        for source, surface in (
            ("lidar", lidar),
            ("stereo", gridded(matched(lidar.height, lidar.terrain, 1.0, rng, zoom=2), rng, 2)),
        ):
            right.append(detect_source([Scene(surface.height, 1.0)]) == source)
    assert np.mean(right) >= 0.8


@pytest.mark.parametrize(
    ("name", "source", "limit"),
    [
        ("dsm.tif", "lidar", 0.6),
        ("cloud.laz", "lidar", 0.5),
        ("stereo_dsm.tif", "stereo", 1),
        ("stereo_cloud.laz", "stereo", 1),
    ],
)
def test_sample_data(sample_data, name, source, limit):
    result = dtmgrid.extract(sample_data / name).compute()
    assert result.source == source
    assert rmse(result.dtm.values, dtmgrid.open_dsm(sample_data / "terrain.tif").values) < limit


@pytest.mark.parametrize("settings", [{"preset": "fast"}, {"bias": float("nan")}, {"bias": "1"}])
def test_senseless_settings_are_refused(settings):
    with pytest.raises(dtmgrid.DtmgridError, match=next(iter(settings))):
        CRF(**settings)


def test_cells_of_100_metres_keep_their_mountains():
    mountains = np.float32(1000 + 600 * np.sin(ROWS[:60, :60] / 7) * np.cos(COLS[:60, :60] / 9))
    estimate = CRF().run(Scene(mountains, 100.0))
    assert estimate.ground.mean() > 0.9
    assert rmse(fill_laplace(estimate.terrain), mountains) < 10


@pytest.mark.parametrize("cell", [5.0, 10.0, 30.0])
def test_coarse_cells_keep_most_rugged_land(cell):
    lands = [landforms.relief(Random(seed), 160, cell, 0.45).terrain.astype(np.float32) for seed in range(8)]
    assert np.median([rmse(fill_laplace(CRF().run(Scene(land, cell)).terrain), land) for land in lands]) < cell / 10


def stereo_terrain(height, cell=1.0):
    dsm = on_grid(np.float32(height), Affine(cell, 0, 5e5, 0, -cell, 5e6), "EPSG:32631", units="m")
    return dtmgrid.extract(dsm).dtm.to_numpy()


def test_heights_in_whole_metres_cost_little():
    houses = 7 * ((ROWS % 40 < 14) & (COLS % 50 < 22))
    surface = as_stereo(np.random.default_rng(1), GROUND + houses)
    assert rmse(stereo_terrain(np.round(surface)), GROUND) < rmse(stereo_terrain(surface), GROUND) + 0.15


def test_a_levee_in_stereo_stays():
    across = abs(COLS - 150 - 0.3 * ROWS)
    levee = GROUND + np.clip((6 - across) / 2, 0, 2.2)
    surface = blur(levee) + 0.2 * Random(2).smooth(levee.shape, 1.5)
    assert (levee - stereo_terrain(surface))[across < 1].mean() < 0.4


@pytest.mark.parametrize("cell", [2.0, 4.0, 8.0])
def test_bare_gullies_stay(cell):
    land = np.float32(0.5 * cell) * eroded_relief(Random(11), 200, rounding=(0.3, 0.4))
    assert rmse(stereo_terrain(land, cell), land) < 0.3


@pytest.mark.parametrize("height", [12, 20, 50])
def test_rolling_land_above_a_sheer_cliff_stays(height):
    cliff = np.clip(8 * (COLS - 200 + 12 * np.sin(ROWS / 30)), 0, height)
    land = GROUND + 0.6 * Random(3).smooth(GROUND.shape, 14) + cliff
    assert (land - terrain_of(land) > 2).mean() < 0.02


def test_a_fine_stereo_surface_gives_a_terrain_without_facets():
    # The simulator's smooth noise is interpolated from blocks, and so has facets of its own.
    white = np.random.default_rng(4).normal(size=(2, *GROUND.shape))
    hills, noise = (ndimage.gaussian_filter(layer, sigma) for layer, sigma in zip(white, (70, 5), strict=True))
    surface = 8 * hills / hills.std() + 0.3 * noise / noise.std()
    bends = abs(np.diff(stereo_terrain(surface, 0.25), 2, axis=1))
    by_place_in_block = [bends[:, start::4].mean() for start in range(4)]
    assert max(by_place_in_block) < 2 * min(by_place_in_block)


def test_a_drones_ditch_and_wall_stay_and_its_bushes_go():
    y, x = np.indices((480, 480), np.float32) * 0.08
    land = 0.02 * x + 1.1 * (y > 28) - np.clip(1.6 - 2 * abs(y - 12 - 0.1 * x), 0, 0.9)
    leaves = 1 + 0.1 * Random(0).smooth(land.shape, 2)
    bushes = 1.2 * np.sqrt((1 - ((x % 8 - 4) ** 2 + (y - 22) ** 2) / 2).clip(0)) * leaves
    error = stereo_terrain(blur(land + bushes) + 0.01 * Random(1).smooth(land.shape, 2), 0.08) - blur(land)
    assert np.quantile(abs(error[bushes == 0]), 0.99) < 0.1 and error[bushes > 0.5].mean() < 0.15


def test_benches_that_rise_to_the_edge_stay():
    outward = RADIUS[110:310, 110:310] + 4 * Random(0).smooth((200, 200), 20)
    faces = sum(np.clip((outward - foot) / 8, 0, 1) for foot in (55, 80))
    land = 11 * faces + 0.3 * Random(1).smooth(faces.shape, 1) * (faces % 1 > 0)
    assert rmse(stereo_terrain(np.where(outward < 100, land, np.nan)), land) < 0.3


def test_a_plain_is_not_tilted_toward_its_river():
    river = abs(ROWS[:200, :200] - 60 - 15 * np.sin(COLS[:200, :200] / 25)) < 4
    surface = np.where(river, 1, np.round(7 + 0.7 * Random(0).smooth(river.shape, 1)))
    assert abs(stereo_terrain(surface, 30.0)[~river].mean() - 7) < 0.5


def test_a_small_steep_plot_keeps_its_slope():
    rng, inside = Random(0), RADIUS[197:223, 197:223] < 12
    land = 0.7 * ROWS[:26, :26]
    lows = np.where(inside, land + rng.uniform(1, 18, land.shape) * (rng.random(land.shape) > 0.2), np.nan)
    assert rmse(terrain_of(lows, from_points=True)[inside], land[inside]) < 1


def test_footprints_that_are_shifted_and_partial_do_little_harm():
    houses = (ROWS % 30 < 20) & (COLS % 40 < 31)
    surface = as_stereo(np.random.default_rng(0), GROUND + 9 * houses)
    footprints = np.roll(houses, (2, -1), (0, 1)) & (ROWS < 300)
    assert rmse(terrain_of(surface, known_object=footprints), GROUND) < 1.1 * rmse(terrain_of(surface), GROUND)
