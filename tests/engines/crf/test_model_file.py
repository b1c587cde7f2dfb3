"""Model files are a promise: each version must open, and mean the same, in every release."""

import io
import json
import pickle
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dtmgrid
from dtmgrid import CRF, DtmgridError, Scene
from dtmgrid.engines.crf.model import SHIPPED, load_model, save_model, shipped_model
from dtmgrid.engines.crf.network import UNet
from dtmgrid.engines.levels import run_whole, to_working

STORED = Path(__file__).parents[2] / "crf"
VERSION_1, VERSION_2, VERSION_3 = (STORED / f"version-{number}.model" for number in (1, 2, 3))


def saved(model, path):
    save_model(model, path)
    return path


def test_version_1_gives_the_labels_that_it_was_released_with():
    with np.load(VERSION_1.with_suffix(".npz")) as released:
        estimate = run_whole(CRF(model=VERSION_1), Scene(released["height"], 1.0, from_points=True))
        assert np.nanmean(np.abs(estimate.probability - released["probability"])) < 0.003
        assert np.quantile(np.abs(estimate.terrain - released["height"])[estimate.ground], 0.95) < 0.2
        assert np.isfinite(estimate.terrain).all()


def test_version_2_gives_the_answers_that_it_was_released_with():
    with np.load(VERSION_1.with_suffix(".npz")) as scene, np.load(VERSION_2.with_suffix(".npz")) as released:
        estimate = run_whole(CRF(model=VERSION_2), Scene(scene["height"], 1.0, from_points=True))
        for name in ("probability", "terrain", "uncertainty"):
            assert np.nanmean(np.abs(getattr(estimate, name) - released[name])) < 0.003


def recorded_scene(kind, engine):
    with np.load(STORED / "scenes.npz") as scenes, np.load(STORED / "version-1.npz") as cloud:
        return {
            "raster": Scene(scenes["raster"], 1.0),
            "stereo": to_working(Scene(scenes["stereo"], 0.5, "stereo"), 2, 2, 1.0, any_source=engine.ignores_source),
            "cloud": Scene(cloud["height"], 1.0, from_points=True),
            "coarse": Scene(scenes["raster"][::2, ::2].copy(), 5.0),
        }[kind]


@pytest.mark.parametrize(
    ("version", "kind"),
    [*((version, kind) for version in (1, 2, 3) for kind in ("raster", "stereo")), (3, "cloud"), (3, "coarse")],
)
def test_each_version_gives_the_answers_of_commit_79dd5d1(version, kind):
    engine = CRF(model=STORED / f"version-{version}.model")
    estimate = run_whole(engine, recorded_scene(kind, engine))
    with np.load(STORED / f"version-{version}-scenes.npz") as released:
        for name in ("probability", "terrain", "uncertainty")[: 1 if version == 1 else 3]:
            assert np.nanmean(np.abs(getattr(estimate, name) - released[f"{kind}_{name}"])) < 0.003


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2, VERSION_3])
def test_saving_loses_nothing(path, tmp_path):
    before = load_model(path)
    after = load_model(saved(before, tmp_path / "copy.model"))
    assert after.notes == before.notes
    for part in ("overview", "rounds", "doubt", "points"):
        for one, other in zip(getattr(before, part), getattr(after, part), strict=True):
            np.testing.assert_equal(vars(one), vars(other))
    if before.networks:
        assert after.networks.version == before.networks.version
        assert after.networks.bound_scale == before.networks.bound_scale
        for name in ("overview", "raster", "cloud"):
            np.testing.assert_equal(getattr(after.networks, name).layers, getattr(before.networks, name).layers)


def test_a_newer_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.model", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "dtmgrid-crf", "version": 5}))
    with pytest.raises(DtmgridError, match=r"version 5.*upgrade"):
        CRF(model=tmp_path / "new.model")


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:100] + bytes(20) + b[120:], lambda b: pickle.dumps({})],
    ids=["empty", "truncated", "overwritten", "pickle"],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "bad.model").write_bytes(damage(VERSION_1.read_bytes()))
    with pytest.raises(DtmgridError, match="damaged"):
        CRF(model=tmp_path / "bad.model")


def mutated(path, rng):
    """The zip, valid still, with a few bytes of one member changed: mostly where its shapes and names are."""
    with zipfile.ZipFile(path) as archive:
        members = {name: bytearray(archive.read(name)) for name in archive.namelist()}
    name = "header.json" if rng.random() < 0.4 else rng.choice(list(members))
    member = members[name]
    reach = len(member) if name == "header.json" or rng.random() < 0.3 else 80
    digits = [at for at in range(reach) if chr(member[at]).isdigit()]
    for _ in range(rng.integers(1, 4)):
        if rng.random() < 0.6:
            member[rng.choice(digits)] = rng.choice(list(b"0123456789"))
        else:
            member[rng.integers(reach)] = rng.integers(256)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, bytes(content))
    return file.getvalue()


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2])
def test_a_mutated_file_gives_a_result_or_a_refusal(path, tmp_path):
    rng, results = np.random.default_rng(0), 0
    scene = Scene(rng.random((24, 24), np.float32), 1.0)
    for _ in range(60):
        (tmp_path / "mutated.model").write_bytes(mutated(path, rng))
        with suppress(DtmgridError):
            assert np.isfinite(run_whole(CRF(model=tmp_path / "mutated.model"), scene).terrain).all()
            results += 1
    assert 0 < results < 60


def test_trees_that_point_outside_their_features_are_refused(tmp_path):
    model = load_model(VERSION_1)
    broken = replace(model, rounds=(replace(model.rounds[0], tests=model.rounds[0].tests + 999),))
    with pytest.raises(DtmgridError, match="damaged"):
        CRF(model=saved(broken, tmp_path / "bad.model"))


def test_a_network_that_lacks_any_layer_but_a_block_is_refused(tmp_path):
    model = load_model(VERSION_2)
    layers = model.networks.cloud.layers
    for number in (i for i, layer in enumerate(layers[:-1]) if layer.kind != "block"):
        networks = replace(model.networks, cloud=UNet(layers[:number] + layers[number + 1 :]))
        with pytest.raises(DtmgridError, match="damaged"):
            CRF(model=saved(replace(model, networks=networks), tmp_path / "bad.model"))


def test_a_model_for_the_other_preset_is_refused():
    with pytest.raises(DtmgridError, match="--preset default"):
        dtmgrid.CRF(preset="paper", model=VERSION_1)


def test_the_shipped_models_fit_in_10_megabytes():
    sizes = {path.stem: path.stat().st_size for path in SHIPPED.glob("*.model")}
    assert len(sizes) == 4 and sum(sizes.values()) < 10e6


def test_the_shipped_model_was_calibrated_on_places_that_it_did_not_learn_from():
    notes = shipped_model().notes
    assert {"scenes", "seed", "rate"} <= notes.keys() and shipped_model().networks.is_pyramid
    assert notes["held out"] and not set(notes["held out"]) & set(notes["places"])
