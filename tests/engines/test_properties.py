"""What holds for the terrain of any land, whichever engine made it."""

import numpy as np
import pytest
from affine import Affine
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid
from tests.engines.scenes import as_lidar, as_stereo, crowns, grain

ENGINES = ["crf", "mrf"]
SHAPE = (144, 160)
SENSORS = {"lidar": as_lidar, "stereo": as_stereo}
NOISE = {"lidar": 0.75, "stereo": 2.0}
"""Metres by which a sound terrain may miss a measurement."""


def extracted(surface, engine, cell=1.0, **options):
    dsm = on_grid(surface, Affine(cell, 0, 5e5, 0, -cell, 5e6), "EPSG:32631", units="m")
    return dtmgrid.extract(dsm, engine, **options)


def land(seed, relief, cover, source):
    """Hills with woods, houses, and a road through both."""
    random = np.random.default_rng(seed)
    row, col = np.indices(SHAPE)
    terrain = 300 + relief * grain(random, SHAPE, 30)
    houses = 7 * ((row % 30 < 10) & (col % 36 < 14) & (grain(random, SHAPE, 20) > 0.5))
    objects = np.maximum(crowns(random, SHAPE, cover), houses) * (abs(row - random.integers(SHAPE[0])) > 5)
    return terrain, SENSORS[source](random, terrain + objects)


@pytest.mark.parametrize("engine", ENGINES)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    relief=st.floats(0, 20),
    cover=st.floats(0, 6),
    source=st.sampled_from(list(SENSORS)),
    cell=st.sampled_from([1.0, 2.0, 10.0]),
)
@example(seed=1, relief=20, cover=6, source="stereo", cell=1.0)
def test_terrain_lies_under_the_surface_and_through_its_ground(engine, seed, relief, cover, source, cell):
    surface = land(seed, relief, cover, source)[1]
    result = extracted(surface, engine, cell, source=source)[["dtm", "mask"]].compute()
    terrain, without_pits = result.dtm.to_numpy(), ndimage.grey_closing(surface, 7)
    noise = NOISE["stereo" if engine == "crf" else source]  # The CRF judges the source for itself.
    assert (terrain - without_pits).max() < noise
    assert abs(terrain - surface)[result.mask == 1].max(initial=0) <= noise


@pytest.mark.parametrize(
    ("engine", "source", "limit"),
    [
        ("mrf", "lidar", 1),
        ("mrf", "stereo", 5),
        ("crf", "lidar", 2),
        ("crf", "stereo", 5),
    ],
)
def test_a_wooded_hill_keeps_its_top(engine, source, limit):
    random = np.random.default_rng(2)
    terrain = 80 * np.exp(-((np.hypot(*np.indices((240, 240)) - 120) / 75) ** 2))
    clearings = grain(random, terrain.shape, 5) > 1.7
    surface = SENSORS[source](random, terrain + crowns(random, terrain.shape, 4) * ~clearings)
    error = extracted(surface, engine).dtm.to_numpy() - terrain
    assert np.sqrt(np.mean(error**2)) < limit and error.min() > -10


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("source", SENSORS)
def test_a_wrong_guess_of_the_source_costs_little(engine, source):
    terrain, surface = land(3, 8, 0.7, source)
    wrong = "stereo" if source == "lidar" else "lidar"
    errors = (extracted(surface, engine, source=guess).dtm.to_numpy() - terrain for guess in (source, wrong))
    right_rmse, wrong_rmse = (np.sqrt(np.mean(error**2)) for error in errors)
    assert wrong_rmse < right_rmse + 0.5


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("degrees", [0, 25, 45, 90])
def test_a_channel_stays_open_under_a_bridge(engine, degrees):
    y, x = np.indices((200, 200)) - 100
    turn = np.radians(degrees)
    along, across = y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)
    terrain = 40 - 5 * np.clip((24 - abs(across)) / 10, 0, 1) + 0.005 * along
    surface = as_lidar(np.random.default_rng(4), np.where(abs(along) < 12, 40, terrain))
    error = extracted(surface, engine).dtm.to_numpy() - terrain
    assert abs(error[abs(across) < 6]).max() < 0.6


@pytest.mark.parametrize("engine", ENGINES)
def test_a_closed_crop_is_removed_from_sloping_land(engine):
    random, (row, col) = np.random.default_rng(5), np.indices(SHAPE)
    terrain, field = 0.025 * col, (abs(row - 72) < 50) & (abs(col - 80) < 58)
    surface = as_lidar(random, terrain + field * (2 + 0.12 * grain(random, SHAPE, 0.5)))
    assert abs(extracted(surface, engine).dtm.to_numpy() - terrain).mean() < 0.15


@pytest.mark.parametrize("engine", ENGINES)
def test_a_mask_of_objects_everywhere_is_refused(engine):
    everywhere = on_grid(np.ones(SHAPE, np.uint8), Affine(1, 0, 5e5, 0, -1, 5e6), "EPSG:32631")
    with pytest.warns(match="every cell"), pytest.raises(dtmgrid.DtmgridError, match="no ground was found"):
        extracted(land(3, 8, 0.7, "lidar")[1], engine, object_mask=everywhere).compute()


@pytest.mark.parametrize("cell", [0.5, 1.0])
def test_the_crfs_terrain_is_the_same_whatever_the_source(cell):
    surface = land(3, 8, 0.7, "stereo")[1]
    np.testing.assert_array_equal(*(extracted(surface, "crf", cell, source=source).dtm for source in SENSORS))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("cell", "most"), [(30, 3), (90, 0), (222, 0)])
def test_bare_mountains_on_coarse_cells_stay(engine, cell, most):
    random = np.random.default_rng(6)
    mountains = np.float32(2000 + cell * (5 * grain(random, SHAPE, 12) - 1.5 * abs(grain(random, SHAPE, 5))))
    result = extracted(mountains, engine, cell).compute()
    assert np.sqrt(np.mean((result.dtm - mountains) ** 2)) <= most
    assert result.uncertainty.min() > 1


@pytest.mark.parametrize("engine", ENGINES)
def test_a_bare_rampart_stays(engine):
    random, (y, x) = np.random.default_rng(7), np.indices((260, 260)) * 0.5
    across = np.hypot(x - 65, y - 65) - 30
    terrain = 0.02 * x + 2 * np.exp(-((across / 2.8) ** 2))
    assert (terrain - extracted(as_lidar(random, terrain), engine, 0.5).dtm.to_numpy())[abs(across) < 1].mean() < 0.5


@pytest.mark.parametrize("engine", ENGINES)
def test_a_district_of_greenhouses_goes(engine):
    random, (y, x) = np.random.default_rng(8), np.indices((400, 400))
    along, across = 0.9 * x + 0.436 * y, 0.9 * y - 0.436 * x
    terrain = 0.015 * x + 0.5 * grain(random, x.shape, 60)
    surface = as_stereo(random, terrain + ((along % 90 > 6) & (across % 60 > 6)) * (4.2 + abs(along % 8 - 4) / 8))
    assert np.sqrt(np.mean((extracted(surface, engine, source="stereo").dtm - terrain) ** 2)) < 1


@pytest.mark.parametrize("engine", ENGINES)
def test_a_low_levee_in_quiet_stereo_stays(engine):
    random, (y, x) = np.random.default_rng(9), np.indices((240, 240))
    across = abs(0.94 * (x - 120) + 0.34 * (y - 120))
    terrain = 10 + np.clip((6 - across) / 2, 0, 2.2)
    surface = np.float32(ndimage.gaussian_filter(terrain, 0.7) + 0.2 * grain(random, x.shape, 1.5))
    assert (terrain - extracted(surface, engine, source="stereo").dtm.to_numpy())[across < 1].mean() < 0.4


@pytest.mark.parametrize("engine", ENGINES)
def test_the_ice_between_crevasses_stays(engine):
    random, (y, x) = np.random.default_rng(10), np.indices((300, 300)) * 2
    field = np.clip(1.5 - abs(y - 300) / 140, 0, 1)
    depth = 10 * field * np.clip(1 - abs((y - 0.3 * x + 5 * grain(random, x.shape, 10)) % 34 - 17) / 9, 0, 1)
    ice = 1500 + 0.06 * y + 4 * grain(random, x.shape, 30) - depth
    surface = np.float32(ndimage.gaussian_filter(ice, 0.4) + 0.25 * grain(random, x.shape, 1.5))
    assert (ice - extracted(surface, engine, 2.0).dtm.to_numpy())[(field == 1) & (depth == 0)].mean() < 2


@pytest.mark.parametrize("engine", ENGINES)
def test_houses_that_step_up_a_hill_wall_to_wall_go(engine):
    random, (y, x) = np.random.default_rng(11), np.indices((360, 360)) * 0.5
    terrain, house = 50 + 0.32 * x + 3 * np.sin(y / 40), (x // 7 * 40 + (y + 2.5 * (x // 7)) // 6.5).astype(int)
    roofs = ndimage.maximum(terrain, house, np.arange(house.max() + 1)) + random.choice([3, 5.5, 8], house.max() + 1)
    surface = ndimage.gaussian_filter(np.where((x % 35 > 2) & (y % 39 > 2.5), roofs[house], terrain), 0.5)
    error = extracted(as_lidar(random, surface), engine, 0.5, source="stereo").dtm.to_numpy() - terrain
    assert np.sqrt(np.mean(error[40:-40, 40:-40] ** 2)) < 0.7
