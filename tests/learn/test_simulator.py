import numpy as np
import pytest
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.default.state import State, View
from dtmgrid.learn import augmentation
from dtmgrid.learn.curriculum.collage import Collage
from dtmgrid.learn.curriculum.land import Land
from dtmgrid.learn.curriculum.mixture import is_usable
from dtmgrid.learn.curriculum.places import BareLand, Place
from dtmgrid.learn.curriculum.views import RealCloud, resurveyed
from dtmgrid.learn.curriculum.works import redeveloped
from dtmgrid.learn.examples import Example, Returns
from dtmgrid.learn.simulator import LANDSCAPES, first_surface, make_world, scan
from dtmgrid.learn.simulator.landforms import eroded_relief
from dtmgrid.learn.simulator.world import Random


@pytest.mark.parametrize("landscape", LANDSCAPES)
def test_labels_agree_with_the_terrain(landscape):
    rng = Random(5)
    world = make_world(rng, 300, 0.5, landscape)
    returns = scan(world, rng, 1.0, flawless=True)
    lift = returns.z - world.at(world.terrain, returns.y, returns.x)
    assert np.median(np.abs(lift[returns.ground])) < 0.3
    assert (lift[~returns.ground] > 0).sum() >= 0.9 * (~returns.ground).sum()


def test_a_seed_fixes_the_scene():
    one, same, other = (first_surface(make_world(Random(seed), 100, 1.0), Random(0), 1).height for seed in (1, 1, 2))
    assert np.array_equal(one, same, equal_nan=True) and not np.array_equal(one, other, equal_nan=True)


def test_a_resurveyed_piece_keeps_its_labels():
    y, x = np.random.default_rng(0).uniform(0, 150, (2, 60_000)).astype(np.float32)
    roof = (y % 30 < 12) & (x % 30 < 12)
    survey = RealCloud.of(Returns(y, x, np.float32(9) * roof, np.float32(9) * roof))
    for example in (resurveyed(survey, Random(0, 0, 1), sensor) for sensor in ("cloud", "dsm", "blurred")):
        lift = example.scene.height - example.terrain
        assert 5.5 < np.nanquantile(lift[example.is_object], 0.8) < 11
        assert np.nanmedian(np.abs(lift[~example.is_object])) < 0.5


@pytest.fixture(scope="module")
def collage():
    places = [Place.simulated(Random(1))]
    return Collage(places, places, [BareLand.eroded(Random(2))])


@pytest.mark.parametrize(
    "kind",
    ["as_surveyed", "redeveloped", "cut_roofs", "embanked", "bridged", "transplanted", "coarse", "bare", "open_land"],
)
def test_a_collage_keeps_its_truth_through_every_augmentation(collage, kind):
    for seed in range(4):
        rng = Random(seed)
        example = getattr(collage, kind)(rng)
        example = augmentation.small(example, rng)
        for change in (augmentation.clipped, augmentation.as_points, augmentation.flipped, augmentation.stretched):
            example = change(example, rng)
        lift, ground = View.of(example.scene, State(*[example.terrain] * 4), "working").residual, ~example.is_object
        assert np.abs(lift[example.labelled & ground]).sum() <= 1.2 * (example.labelled & ground).sum()
        assert lift[example.labelled & ~ground].sum() >= 0 or kind == "bare"


@pytest.mark.parametrize(
    "kind", ["bare_land", "patchy_land", "wooded_land", "corridor", "quarry", "flood_plain", "drone_site"]
)
def test_land_keeps_its_truth_in_a_strip_and_under_masks(collage, kind):
    for seed in range(3):
        rng = Random(seed)
        example = getattr(Land(collage, [BareLand.fractal(Random(3))]), kind)(rng)
        strips = (augmentation.strip(example, rng) for _ in range(20))  # One may miss a corridor, as in training.
        example = augmentation.masked(next(one for one in strips if one.labelled.any()), rng).working()
        lift = View.of(example.scene, State(*[example.terrain] * 4), "working").residual
        ground = example.labelled & ~example.is_object
        assert example.labelled.any() and np.abs(lift[ground]).sum() <= 1.2 * ground.sum()


def test_a_block_takes_the_label_of_its_lowest_cell():
    height = Random(0).random((31, 45), np.float32)
    blocks = Example.of_raster(Scene(height, 0.33), 0 * height, height < 0.1).working()
    assert blocks.scene.height.shape == (11, 15)
    assert np.array_equal(blocks.is_object, blocks.scene.height >= 0.1)


def test_decks_are_objects_and_the_channels_under_them_are_terrain():
    level = np.zeros((300, 300), np.float32)
    places = [Place.of(level, level, 1.0)]
    examples = [Collage(places, places, []).bridged(Random(seed)) for seed in range(8)]
    decks = [one.terrain[one.is_object & (one.scene.height - one.terrain > 2)] for one in examples]
    assert sum(map(len, decks)) > 1000 and np.median(np.concatenate(decks)) < -1


def test_a_forest_on_wide_cells_shows_next_to_no_ground(collage):
    for example in (collage.forested(Random(seed)) for seed in range(4)):
        assert example.is_object.mean() > 0.95
        assert 3 < np.median(example.scene.height - example.terrain) < 40


def test_no_wood_is_regrown_taller_than_real_ones():
    terrain = np.zeros((300, 300), np.float32)
    giants = [Place.of(Random(0).uniform(60, 90, terrain.shape).astype(np.float32), terrain, 4.0)]
    for seed in range(4):
        example = Collage(giants, giants, [BareLand.of(terrain, 4.0)]).transplanted(Random(seed))
        assert 10 < np.nanquantile(example.scene.height - example.terrain, 0.9) < 48


@pytest.mark.parametrize(("mismatched_rows", "usable"), [(1, True), (10, False)])
def test_a_scene_on_which_the_matcher_failed_is_not_used(mismatched_rows, usable):
    terrain = np.zeros((100, 100), np.float32)
    height = terrain - np.float32(30) * (np.arange(100) < mismatched_rows)[:, None]
    assert is_usable(Example.of_raster(Scene(height, 1.0, "stereo"), terrain, height == terrain)) is usable


def test_works_move_a_cloud_with_its_terrain():
    world = make_world(Random(3), 300, 0.5, "suburb")
    before = Example.of_cloud(scan(world, Random(3), 1.0, flawless=True), world.terrain[::2, ::2].copy(), 1.0)
    scenes = [redeveloped(before, Random(seed)) for seed in range(8)]
    assert max(np.abs(after.terrain - before.terrain).max() for after in scenes) > 3
    for after in scenes:
        lift = after.scene.height - after.terrain
        assert np.quantile(np.abs(lift[after.labelled & ~after.is_object]), 0.9) < 0.4
        assert np.quantile(lift[after.labelled & after.is_object], 0.1) > 0.1


def test_eroded_land_drains():
    height = eroded_relief(Random(0), 96)
    pits = (height == ndimage.minimum_filter(height, 9))[5:-5, 5:-5]
    noise = Random(0).smooth(height.shape, 2)
    assert pits.sum() < (noise == ndimage.minimum_filter(noise, 9))[5:-5, 5:-5].sum() / 3
