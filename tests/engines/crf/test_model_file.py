"""Model files are a promise: version 1 must open, and mean the same, in every release."""

import json
import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import dtmgrid
from dtmgrid import CRF, DtmgridError, Scene
from dtmgrid.engines.crf.model import SHIPPED, load_model
from dtmgrid.engines.levels import run_whole

VERSION_1 = Path(__file__).parents[2] / "crf" / "version-1.model"


def saved(model, path):
    with path.open("wb") as file:
        model.save(file)
    return path


def test_version_1_gives_the_answers_that_it_was_released_with():
    with np.load(VERSION_1.with_suffix(".npz")) as released:
        estimate = run_whole(CRF(model=VERSION_1), Scene(released["height"], 1.0, from_points=True))
        assert np.nanmean(np.abs(estimate.probability - released["probability"])) < 0.003


def test_saving_loses_nothing(tmp_path):
    before = load_model(VERSION_1)
    after = load_model(saved(before, tmp_path / "copy.model"))
    assert after.notes == before.notes
    for part in ("overview", "rounds", "doubt", "points"):
        for one, other in zip(getattr(before, part), getattr(after, part), strict=True):
            np.testing.assert_equal(vars(one), vars(other))


def test_a_newer_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.model", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "dtmgrid-crf", "version": 2}))
    with pytest.raises(DtmgridError, match=r"version 2.*upgrade"):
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


def test_trees_that_point_outside_their_features_are_refused(tmp_path):
    model = load_model(VERSION_1)
    broken = replace(model, rounds=(replace(model.rounds[0], tests=model.rounds[0].tests + 999),))
    with pytest.raises(DtmgridError, match="damaged"):
        CRF(model=saved(broken, tmp_path / "bad.model"))


def test_a_model_for_the_other_preset_is_refused():
    with pytest.raises(DtmgridError, match="--preset default"):
        dtmgrid.CRF(preset="paper", model=VERSION_1)


def test_the_shipped_models_fit_in_5_megabytes():
    sizes = {path.stem: path.stat().st_size for path in SHIPPED.glob("*.model")}
    assert len(sizes) == 6 and sum(sizes.values()) < 5e6
