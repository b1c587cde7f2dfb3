"""The MRF on scenes whose terrain is known."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import rasterio
from scipy import ndimage

from dtmgrid.engines import levels
from dtmgrid.engines.base import Engine, Scene
from dtmgrid.engines.mrf import MRF, paper
from dtmgrid.errors import ParameterError
from dtmgrid.kernels.solvers.laplace import fill_laplace

Y, X = np.indices((320, 320)) - 160.0
ALONG, ACROSS, FROM_CENTRE = 0.87 * X + 0.5 * Y, 0.87 * Y - 0.5 * X, np.hypot(X, Y)
LANDFORMS = {
    "hill": 30 * np.exp(-((FROM_CENTRE / 60) ** 2)),
    "mesa": np.clip(0.9 * (85 - FROM_CENTRE), 0, 25),
    "quarry": -8 * np.clip((130 - FROM_CENTRE) // 25, 0, 4),
    "dike": np.clip(0.5 * (14 - abs(ALONG)), 0, 5),
    "cliff": 25 * np.clip(ALONG / 3, 0, 1) + 0.02 * Y,
}
PRESETS, SOURCES = ["default", "paper"], ["lidar", "stereo"]


def box(length, width):
    return (abs(ALONG) < length / 2) & (abs(ACROSS) < width / 2)


def grain(seed, length, shape=X.shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), length)
    return noise / noise.std()


def seen(surface, source="lidar", **fields):
    noisy = (
        surface + 0.03 * grain(0, 0)
        if source == "lidar"
        else ndimage.gaussian_filter(surface, 1.2) + 0.4 * grain(0, 1.2)
    )
    return Scene(noisy.astype("f4"), 1.0, source, **fields)


def dtm(scene, **settings):
    return fill_laplace(MRF(**settings).run(scene).terrain)


def rmse(error):
    return np.sqrt(np.mean(np.square(error)))


def town():
    """A slope with houses, and a hall."""
    houses = (X % 40 < 14) & (Y % 32 < 10) & ~box(120, 90)
    terrain = 0.08 * X + 3 * grain(5, 40)
    return terrain, terrain + 6 * houses + 10 * box(100, 70)


@pytest.mark.parametrize("source", SOURCES)
def test_default_removes_a_hall_of_150_m(source):
    terrain = 0.03 * X
    assert abs(dtm(seen(terrain + 8 * box(150, 150), source)) - terrain)[box(140, 140)].max() < 1


@pytest.mark.parametrize(("source", "limit"), [("lidar", 0.3), ("stereo", 1.5)])
@pytest.mark.parametrize("landform", LANDFORMS)
def test_default_keeps_landforms(landform, source, limit):
    assert rmse(dtm(seen(LANDFORMS[landform], source)) - LANDFORMS[landform]) < limit


@pytest.mark.parametrize("source", SOURCES)
def test_default_keeps_mountains_on_coarse_cells(source):
    terrain = (120 * grain(1, 20) + 12 * grain(2, 4) + grain(3, 1)).astype("f4")
    assert MRF().run(Scene(terrain, 10.0, source)).ground.mean() > 0.95


def test_default_keeps_a_real_village_between_gorges(shared):
    with rasterio.open(shared / "stereo" / "odm_taiwan_drone_dsm.tif") as file:
        ground = MRF().run(Scene(file.read(1), 0.8, "stereo")).ground
    road, yard = ground[220:236, 242:258], ground[112:128, 222:238]
    assert road.mean() > 0.9 and yard.mean() > 0.9


def test_a_ground_mask_keeps_a_plateau_that_looks_like_a_hall_with_a_parapet():
    spur = np.clip(2 * (60 + 0.25 * np.abs(X) - np.abs(Y)), 0, 30)
    hedges = (np.abs(Y) > 35 + 0.25 * np.abs(X)) & (spur > 25)
    scene = seen(spur + 9 * hedges, "stereo", known_ground=np.abs(Y) < 10)
    assert MRF().run(scene).ground[np.abs(Y) < 25].mean() > 0.9


def test_radius_bounds_the_width_of_objects():
    assert dtm(seen(8.0 * box(150, 150)), radius=30)[160, 160] == pytest.approx(8, abs=0.2)


def test_paper_removes_houses_and_stops_by_its_rule():
    houses = (X % 40 < 14) & (Y % 32 < 10)
    estimate = MRF(preset="paper").run(seen(0.02 * X + 6 * houses))
    np.testing.assert_array_equal(estimate.ground, ~houses)
    assert estimate.changes[-1] < 0.0005 <= min(estimate.changes[:-1])


def test_paper_stops_at_its_cap(monkeypatch):
    monkeypatch.setattr(paper, "MAX_CUTS", 2)
    changes = MRF(preset="paper", radius=50).run(seen(LANDFORMS["hill"])).changes
    assert len(changes) == 2 and changes[-1] > 0.0005


def test_paper_has_the_weakness_that_it_admits():
    assert dtm(seen(8.0 * box(150, 150)), preset="paper", radius=20)[160, 160] > 7
    assert dtm(seen(LANDFORMS["hill"]), preset="paper", radius=80)[160, 160] < 20


@pytest.mark.parametrize("source", SOURCES)
def test_default_converges(source):
    changes = MRF().run(seen(town()[1] + grain(3, 1).clip(0), source)).changes
    assert max(changes) > 0 and changes[-1] < 0.0005


@pytest.mark.parametrize("source", SOURCES)
def test_pits_and_spikes_leave_no_craters_or_cones(source):
    scene, rng = seen(0.05 * X, source), np.random.default_rng(4)
    for row, col, side in zip(*rng.integers(5, 310, (2, 60)), rng.integers(1, 5, 60), strict=True):
        scene.height[row : row + side, col : col + side] += rng.choice([-1, 1]) * rng.uniform(5, 30)
    assert abs(dtm(scene) - 0.05 * X).max() < 1.3


def test_stereo_ground_is_smoothed():
    scene = seen(0.05 * X, "stereo")
    assert rmse(dtm(scene) - 0.05 * X) < 0.7 * rmse(scene.height - 0.05 * X)


def test_sparse_points_are_moved_to_their_cells_centres():
    rng = np.random.default_rng(6)
    offset = rng.uniform(-0.5, 0.5, (2, *X.shape)).astype("f4")
    height = np.where(rng.random(X.shape) < 0.5, np.nan, 0.6 * (X + offset[1]) + 9 * box(20, 12)).astype("f4")
    estimate = MRF().run(Scene(height, 1.0, from_points=True, offset=offset))
    assert not estimate.ground[box(20, 12) | np.isnan(height)].any()
    assert np.std((estimate.terrain - 0.6 * X)[estimate.ground & box(220, 220)]) < 0.03  # Left where they lie, 0.17.


@pytest.mark.parametrize("source", SOURCES)
def test_a_window_with_its_halo_gives_the_same_terrain(source):
    engine, scene = MRF(), seen(town()[1], source)
    scene = levels.guided(scene, engine.survey(levels.to_overview(scene)))
    halo = engine.halo(1.0)
    window = replace(scene, **{name: layer[..., 96:, 96:].copy() for name, layer in scene.arrays().items()})
    whole, part = engine.run(scene).terrain, engine.run(window).terrain
    np.testing.assert_allclose(part[halo:, halo:], whole[96 + halo :, 96 + halo :], atol=1e-4)


def test_rounding_and_altitude_hardly_matter():
    scene = seen(town()[1])
    terrain = dtm(scene)
    assert rmse(dtm(replace(scene, height=scene.height.round(2))) - terrain) < 0.05
    assert rmse(dtm(replace(scene, height=scene.height + 8000)) - 8000 - terrain) < 0.05


@pytest.mark.parametrize("preset", PRESETS)
def test_known_cells_keep_their_labels(preset):
    deck, pond = box(30, 30), np.hypot(X - 90, Y) < 25
    scene = seen(5.0 * deck - 20 * pond, known_ground=deck, known_object=pond)
    ground = MRF(preset=preset).run(scene).ground
    assert ground[deck].all() and not ground[pond].any()
    assert ground[~deck & ~pond].mean() > 0.99


def test_a_mask_on_part_of_a_terrace_wins_the_rest():
    terrace = box(60, 60)
    assert not MRF().run(seen(3.0 * terrace)).ground[terrace].any()
    assert MRF().run(seen(3.0 * terrace, known_ground=terrace & (ALONG < 10))).ground[terrace].mean() > 0.9


def warehouse_error(source, image):
    terrain = 0.3 * grain(7, 40)
    scene = seen(terrain + {"lidar": 0.85, "stereo": 1.8}[source] * box(110, 80), source, image=image)
    return rmse(dtm(scene) - terrain)


@pytest.mark.parametrize("source", SOURCES)
def test_an_image_reveals_a_low_wide_warehouse(source):
    image = np.stack([0.3 + 0.02 * grain(band, 1) + 0.35 * box(110, 80) for band in range(3)]).astype("f4")
    assert warehouse_error(source, image) < 0.6 * warehouse_error(source, None)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("landform", ["town", *LANDFORMS])
def test_an_unrelated_image_does_little_harm(landform, source):
    terrain, surface = town() if landform == "town" else (LANDFORMS[landform],) * 2
    image = (0.3 + 0.3 * (grain(8, 6) > 0) + 0.05 * grain(9, 1))[None].astype("f4")
    image[:, :40] = np.nan
    misled, plain = (rmse(dtm(seen(surface, source, image=given)) - terrain) for given in (image, None))
    assert misled < 1.15 * plain + 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1), (2, 3), (40, 40)])
def test_degenerate_windows(shape, source, preset):
    engine, flat = MRF(preset=preset), np.full(shape, 7, "f4")
    lone = np.full(shape, np.nan, "f4")
    assert not engine.run(Scene(lone.copy(), 1.0, source)).ground.any()
    lone[0, 0] = 7
    for height in flat, lone:
        estimate = engine.run(Scene(height, 1.0, source, image=np.zeros((1, *shape), "f4")))
        np.testing.assert_array_equal(estimate.ground, ~np.isnan(height))
        np.testing.assert_allclose(estimate.terrain[estimate.ground], 7, atol=1e-3)
    covered = engine.run(Scene(flat, 1.0, source, known_object=np.ones(shape, bool)))
    assert not covered.ground.any() and np.isnan(covered.terrain).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("preset", "fast"),
        ("radius", 0),
        ("radius", np.inf),
        ("delta0", -1),
        ("delta0", np.nan),
        ("delta0", "1"),
        ("alpha", 0),
        ("alpha", 1.1),
    ],
)
def test_senseless_settings_are_refused_by_name(name, value):
    with pytest.raises(ParameterError, match=name):
        MRF(**{name: value})


def test_is_a_frozen_engine():
    assert isinstance(MRF(), Engine)
    with pytest.raises(FrozenInstanceError):
        MRF().alpha = 0.5


def test_a_noisy_town_does_not_sink_even_with_a_speckled_image():
    houses = (X % 20 < 13) & (Y % 18 < 11)
    height = (ndimage.gaussian_filter(8.0 * houses, 1) + 0.9 * grain(0, 1)).astype("f4")
    image = (0.3 + 0.3 * houses + 0.15 * grain(1, 1.5))[None].astype("f4")
    plain, guided = (np.median(dtm(Scene(height, 1.0, "stereo", image=given))) for given in (None, image))
    assert abs(plain) < 0.6 and abs(guided - plain) < 0.1


def test_low_woods_on_sharp_ridges_are_no_worse_than_untouched_on_wide_cells():
    terrain = (-150 * abs(grain(1, 9)) - 12 * abs(grain(2, 2)))[:128, :128]
    surface = (terrain + 7 + 1.5 * grain(3, 1)[:128, :128]).astype("f4")
    assert rmse(dtm(Scene(surface, 30.0)) - terrain) < rmse(surface - terrain)
