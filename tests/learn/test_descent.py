import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dtmgrid import DtmgridError
from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.default.inputs import network_output
from dtmgrid.engines.crf.default.m_step import FOLLOW, HEIGHT, OFFSET, PRECISION, WEIGHT
from dtmgrid.engines.crf.default.state import State, View
from dtmgrid.engines.crf.model_file import load_model
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks import descent, staged
from dtmgrid.learn.networks.design import from_format_2, new_networks
from dtmgrid.learn.networks.learner import Schedule


def house_on_a_slope(number):
    terrain = np.float32(np.indices((72, 72))[0] * 0.01 * number)
    height = terrain.copy()
    height[20:35, number : number + 15] += 6
    scene = Scene(height=height, cell=1.0, source="lidar")
    if number % 2:
        scene = replace(scene, from_points=True, offset=np.zeros((2, 72, 72), np.float32))
    return Example.of_raster(scene, terrain, height == terrain)


def weights_of(networks):
    return [np.concatenate(getattr(networks, name).weights(), axis=None) for name in ("overview", "raster", "cloud")]


def failing_late(number):
    assert number < 10
    return house_on_a_slope(number)


def test_a_staged_run_that_was_stopped_resumes_to_the_same_weights(monkeypatch, tmp_path):
    monkeypatch.setattr(staged, "_STAGE", 6)
    start, schedule, checkpoint = new_networks(0), Schedule(16, 0.01), tmp_path / "checkpoint"
    with pytest.raises(AssertionError):
        staged.descend_in_stages(start, failing_late, schedule, checkpoint, "recipe")
    assert pickle.loads(checkpoint.read_bytes()).scenes_done == 6
    with pytest.raises(DtmgridError, match="other settings"):
        staged.descend_in_stages(start, house_on_a_slope, schedule, checkpoint, "another")
    resumed = staged.descend_in_stages(start, house_on_a_slope, schedule, checkpoint, "recipe")
    whole = descent.descend(start, house_on_a_slope, schedule)
    for before, one, other in zip(*map(weights_of, (start, whole, resumed)), strict=True):
        assert np.array_equal(one, other) and not np.array_equal(one, before.astype(np.float16))


def test_a_network_of_format_2_ignores_the_new_inputs_and_keeps_its_judgements():
    old = load_model(Path(__file__).parents[1] / "crf" / "version-2.model").networks.raster
    new = from_format_2(old, new_networks(0).raster.inputs)
    scene = house_on_a_slope(2).scene
    view = View.of(scene, State.first(scene), "working")
    before, after = (network_output(view, network) for network in (old, new))
    assert new.inputs > old.inputs
    np.testing.assert_allclose(after[:FOLLOW], before[:FOLLOW], atol=1e-4)
    np.testing.assert_allclose(after[[OFFSET, PRECISION]], before[[HEIGHT, WEIGHT]], atol=1e-4)
