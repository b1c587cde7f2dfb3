from importlib.util import find_spec

import laspy
import numpy as np
import pytest
from click.testing import CliRunner

import dtmgrid
from dtmgrid.cli import main
from tests.engines.scenes import as_stereo, grain

needs_torch = pytest.mark.skipif(not find_spec("torch"), reason="needs the train extra")


@pytest.fixture
def local_custom(sample_data, tmp_path):
    """The sample cloud as a producer would class it for whom everything under 2.5 m is ground."""
    cloud, terrain = laspy.read(sample_data / "cloud.laz"), dtmgrid.open_dsm(sample_data / "terrain.tif")
    row, col = (np.asarray(along).astype(int) for along in (5_000_320 - np.array(cloud.y), np.array(cloud.x) - 500_000))
    cloud.classification = np.where(cloud.z - terrain.values[row, col] < 2.5, 2, 1)
    cloud.write(tmp_path / "local.laz")
    return tmp_path / "local.laz"


@needs_torch
def test_training_learns_a_local_custom_and_extract_uses_it(local_custom, tmp_path):
    training = dtmgrid.train(local_custom, tmp_path / "local.model")
    assert training.error < 0.7 * training.shipped_error

    truth = np.asarray(laspy.read(local_custom).classification) == 2
    own, shipped = (
        (dtmgrid.classify_points(local_custom, dtmgrid.extract(local_custom, engine)) != truth).mean()
        for engine in (dtmgrid.CRF(model=tmp_path / "local.model"), "crf")
    )
    assert own < 0.7 * shipped


@pytest.mark.parametrize("flags", [pytest.param(["--from-scratch"], marks=needs_torch), ["--preset", "paper"]])
def test_the_command_trains_on_a_pair_of_rasters(sample_data, tmp_path, flags):
    pair = [str(sample_data / "dsm.tif"), str(sample_data / "terrain.tif")]
    done = CliRunner().invoke(main, ["train", *pair, str(tmp_path / "pair.model"), *flags])
    assert done.exit_code == 0, done.output
    assert float(done.stdout.removeprefix("Held-out total error: ").split("%")[0]) < 10


@needs_torch
def test_the_bound_of_a_refined_model_holds_on_other_land(save, tmp_path):
    random, (row, col) = np.random.default_rng(0), np.indices((200, 200))
    lands = [relief * grain(random, row.shape, 16) for relief in (0.05, 0.6)]
    houses = 6 * ((row % 24 < 13) & (col % 28 < 17))
    flat, rolling = (save(as_stereo(random, land + houses), f"{number}.tif") for number, land in enumerate(lands))
    training = dtmgrid.train([flat, save(np.float32(lands[0]), "terrain.tif")], tmp_path / "own.model")
    assert training.rmse < training.shipped_rmse and training.within > 80
    result = dtmgrid.extract(rolling, dtmgrid.CRF(model=tmp_path / "own.model"))
    assert (abs(result.dtm - lands[1]) <= result.uncertainty).mean() > 0.7


def test_without_pytorch_the_message_names_the_extra(sample_data, tmp_path, monkeypatch):
    monkeypatch.setattr("dtmgrid.learn.networks.find_spec", lambda name: None)
    with pytest.raises(dtmgrid.DtmgridError, match="'train' extra"):
        dtmgrid.train(sample_data / "cloud.laz", tmp_path / "own.model")


def test_the_same_seed_gives_the_same_file(sample_data, tmp_path):
    for name in ("one", "other"):
        dtmgrid.train(sample_data / "cloud.laz", tmp_path / name, preset="paper")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "other").read_bytes()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["terrain.tif", "dsm.tif"], "lies above"),
        (["dsm.tif"], "in pairs"),
        (["dsm.tif", "dsm.tif"], "too little"),
        (["dsm.tif", "missing.tif"], "no such file"),
    ],
)
def test_bad_pairs_are_refused(sample_data, tmp_path, names, message):
    with pytest.raises(dtmgrid.DtmgridError, match=message):
        dtmgrid.train([sample_data / name for name in names], tmp_path / "bad.model", preset="paper")
    assert not list(tmp_path.iterdir())


def test_an_unclassified_cloud_is_refused(sample_data, tmp_path):
    cloud = laspy.read(sample_data / "cloud.laz")
    cloud.classification[:] = 0
    cloud.write(tmp_path / "raw.laz")
    with pytest.raises(dtmgrid.DtmgridError, match="no ground points"):
        dtmgrid.train(tmp_path / "raw.laz", tmp_path / "bad.model", preset="paper")
