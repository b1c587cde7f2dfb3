"""The top of a cloud, the producer's own ground, and the noise that is screened out of both ends."""

import laspy
import numpy as np
import pytest
import rasterio
from click.testing import CliRunner

from dtmgrid import classify_points, extract, rasterize
from dtmgrid.cli import main
from dtmgrid.errors import InputError, ParameterError
from tests.fixtures.clouds import CORNER, Below


def terrain(x, y):
    return 100 + 0.05 * x + np.sin(y / 15)


def field(density, side=60, seed=0):
    """x, y and z on open ground, and a generator for what is to be added."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0.01, side - 0.01, (2, density * side**2))
    return x, y, terrain(x, y) + rng.normal(0, 0.03, len(x)), rng


def placed(x, y, z):
    return np.column_stack([x, y, z]) + CORNER


def over_terrain(grid):
    return grid - terrain(grid.x - CORNER[0], grid.y - CORNER[1])


def square(x, y, half):
    return (abs(x - 30) < half) & (abs(y - 30) < half)


def middle(grid, half):
    return grid.where(square(grid.x - CORNER[0], grid.y - CORNER[1], half), drop=True)


@pytest.fixture
def wood(write_las):
    """Each pulse in the wood returns from 20 m up, from 12 m, and from the ground."""
    x, y, z, _ = field(4)
    among = square(x, y, 15)
    points = np.concatenate([placed(x, y, z), placed(x, y, z + 20)[among], placed(x, y, z + 12)[among]])
    count = int(among.sum())
    numbers = np.concatenate([1 + 2 * among, np.full(count, 1), np.full(count, 2)])
    return write_las(points, return_number=numbers, number_of_returns=np.append(1 + 2 * among, np.full(2 * count, 3)))


def test_heights_above_the_terrain_reach_the_canopy_and_have_no_gaps(wood):
    result = extract(wood, Below()).compute()
    assert (result.mask == 3).mean() > 0.3
    np.testing.assert_allclose(middle(result.ndsm, 13), 20, atol=0.3)
    np.testing.assert_allclose(result.ndsm[:20], 0, atol=0.3)
    np.testing.assert_array_equal(result.dsm - result.dtm, result.ndsm)
    assert abs(over_terrain(result.gridded)).max() < 0.2


@pytest.mark.parametrize(
    ("settings", "height"),
    [
        ({}, 0),
        ({"percentile": 100}, 20),
        ({"percentile": 100, "returns": "last"}, 0),
        ({"percentile": 50, "returns": "all"}, 12),
        ({"returns": "first"}, 20),
    ],
)
def test_the_returns_that_are_gridded(wood, settings, height):
    np.testing.assert_allclose(over_terrain(middle(rasterize(wood, resolution=2, **settings), 12)), height, atol=0.3)


def test_returns_that_do_not_exist_are_refused(scatter, write_las):
    path = write_las(scatter(), return_number=2, number_of_returns=2)
    with pytest.raises(InputError, match="no first returns"):
        rasterize(path, returns="first")
    with pytest.raises(ParameterError, match="last, first or all"):
        rasterize(path, returns="second")


def test_the_top_loses_birds_and_haze_but_keeps_a_tower_a_mast_and_a_lone_crown(small_batches):
    x, y, z, rng = field(8)
    z += 90 * ((abs(x - 10) < 3) & (abs(y - 10) < 3))
    crown = np.hypot(x - 45, y - 10) < 2.5
    mast = placed(np.full(30, 10.5), np.full(30, 45.5), 100 + np.arange(1, 31))
    birds = placed([30.2, 30.3, 5, 55], [20.1, 20.2, 28, 28], [115, 115.2, 400, 60])
    flock = placed(*rng.normal([30, 45, 170], [1.5, 1.5, 1], (40, 3)).T)
    haze = placed(x, y, rng.normal(900, 10, len(x)))[::12]
    points = np.concatenate([placed(x, y, z), placed(x, y, z + 22)[crown], mast, birds, flock, haze])
    top = over_terrain(extract(rasterize(points, crs=32631, resolution=1, fill=False), Below()).dsm).compute()
    for (east, north), height in {(10, 10): 90, (45, 10): 22, (10.5, 45.5): 29.4}.items():
        place = square(top.x - CORNER[0] - east + 30, top.y - CORNER[1] - north + 30, 4)
        assert top.where(place).max() == pytest.approx(height, abs=0.3)
        top = top.where(~place, 0)
    assert abs(top).max() < 0.3


def test_a_lake_stays_a_void_in_the_top():
    x, y, z, _ = field(4)
    result = extract(rasterize(placed(x, y, z)[~square(x, y, 10)], crs=32631), Below()).compute()
    assert middle(result.dsm, 7).isnull().all()
    assert middle(result.dtm, 7).notnull().all()


@pytest.mark.parametrize("depths", [(2, 30), (1, 3), (5, 5.1)])
@pytest.mark.parametrize(("density", "half"), [(4, 15), (20, 4), (20, 15)])
def test_a_patch_of_low_noise_is_left_out(density, half, depths):
    x, y, z, rng = field(density)
    noise = square(x, y, half) & (rng.random(len(x)) < 0.2)
    dsm = rasterize(placed(x, y, z - noise * rng.uniform(*depths, len(x))), crs=32631, fill=False)
    assert abs(over_terrain(dsm)).max() < 0.3


@pytest.mark.parametrize("engine", ["mrf", "crf"])
def test_low_noise_digs_no_pit(engine):
    x, y, z, rng = field(12)
    noise = square(x, y, 12) & (rng.random(len(x)) < 0.2)
    points = placed(x, y, z - noise * rng.uniform(1, 15, len(x)))
    result = extract(rasterize(points, crs=32631, fill=False), engine)
    assert abs(over_terrain(result.dtm)).max() < 0.3
    assert not classify_points(points, result)[noise].any()


def test_low_noise_is_screened_alike_in_feet_and_across_tiles(small_batches, monkeypatch):
    x, y, z, rng = field(8)
    points = placed(x, y, z - (square(x, y, 12) & (rng.random(len(x)) < 0.2)) * rng.uniform(1, 3, len(x)))
    whole = rasterize(points, crs=32631, fill=False).compute()
    monkeypatch.setattr("dtmgrid.clouds.noise._TILE", 12)
    parts = rasterize(points / (1, 1, 0.3048), crs=32631, z_unit="ft", fill=False, chunk_size=50)
    np.testing.assert_allclose(parts * 0.3048, whole, atol=1e-4)


@pytest.mark.parametrize(("height", "roughness"), [(15, 0.05), (20, 0.3), (2, 0.1)])
@pytest.mark.parametrize(("through", "within"), [(0.03, 0), (0.2, 0), (0.1, 0.15)])
@pytest.mark.parametrize("half", [15, 100])
def test_ground_under_a_flat_cover_is_no_noise(height, roughness, through, within, half):
    x, y, z, rng = field(10)
    fate, top = rng.random(len(x)), rng.normal(height, roughness, len(x))
    lift = square(x, y, half) * np.select([fate < through, fate < through + within], [0, top * rng.random(len(x))], top)
    dsm = rasterize(placed(x, y, z + lift), crs=32631, resolution=1, percentile=0, fill=False)
    bare = rasterize(placed(x, y, z)[lift == 0], crs=32631, like=dsm, percentile=0, fill=False)
    np.testing.assert_array_equal(dsm <= bare, bare.notnull())


@pytest.fixture
def classified(write_las):
    """A thicket that no engine would see through, a pond, a house at the edge, and a pit that is no ground."""
    x, y, z, rng = field(6)
    thicket, house = square(x, y, 20) & (rng.random(len(x)) > 0.02), (x < 6) & (y < 20)
    pit = np.hypot(x - 55, y - 30) < 2
    classes = np.select([thicket, house, pit, y > 54], [4, 6, 1, 9], 2)
    return write_las(placed(x, y, z + 0.6 * thicket + 7 * house - 3 * pit), classification=classes)


@pytest.mark.parametrize("resolution", [None, 2])
def test_the_producers_ground_and_water_make_the_terrain(classified, resolution):
    result = extract(classified, use_classes=True, resolution=resolution).compute()
    assert result.dtm.notnull().all()
    assert abs(over_terrain(result.dtm)).where(result.x > CORNER[0] + 6).max() < 0.25
    assert set(np.unique(result.mask[-8:, :2])) <= {2, 3}
    assert result.ground[0].any()
    assert middle(result.ndsm, 15).median() == pytest.approx(0.65, abs=0.1)
    assert (abs(over_terrain(result.dtm)) <= result.uncertainty).mean() > 0.85


def test_with_the_producers_classes_none_changes(classified, tmp_path):
    result, classes = extract(classified, use_classes=True), np.asarray(laspy.read(classified).classification)
    np.testing.assert_array_equal(classify_points(classified, result), np.isin(classes, (2, 9)))
    classify_points(classified, result, tmp_path / "out.laz")
    np.testing.assert_array_equal(laspy.read(tmp_path / "out.laz").classification, classes)


def test_classes_that_are_not_there_are_refused(wood):
    with pytest.raises(InputError, match="no points classified as ground"):
        extract(wood, use_classes=True)
    with pytest.raises(ParameterError, match="needs a point cloud"):
        extract(rasterize(wood) + 1, use_classes=True)


def test_the_command_warns_that_the_producers_ground_needs_no_engine(classified, tmp_path):
    options = ["--use-classes", "--bias", "2", "--probability", f"{tmp_path}/p.tif"]
    done = CliRunner().invoke(main, ["extract", str(classified), f"{tmp_path}/dtm.tif", *options])
    assert (done.exit_code, "--bias has no effect" in done.stderr) == (0, True)
    assert (tmp_path / "p.tif").exists() and "--probability" not in done.stderr


def test_the_command_writes_what_the_library_makes(classified, tmp_path):
    paths = {name: tmp_path / f"{name}.tif" for name in ("dtm", "dsm", "ndsm")}
    options = ["--dsm", paths["dsm"], "--ndsm", paths["ndsm"], "--use-classes"]
    done = CliRunner().invoke(main, ["extract", *map(str, [classified, paths["dtm"], *options])])
    assert done.stderr.startswith("Ground as classified")
    result = extract(classified, use_classes=True)
    for name, path in paths.items():
        with rasterio.open(path) as file:
            np.testing.assert_array_equal(file.read(1), result[name])


def test_a_producers_ground_does_not_overshoot_at_a_cliff(scatter, write_las):
    points = scatter(15_000)
    points[:, 2] = 100 + 30 * (points[:, 0] % 1000 + 0.3 * (points[:, 1] % 1000) > 40)
    terrain = extract(write_las(points, classification=2), use_classes=True).dtm
    assert terrain.min() > 99.5 and terrain.max() < 130.5
