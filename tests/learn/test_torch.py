"""The PyTorch model against the runtime, and its gradient against finite differences."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dtmgrid import Scene
from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.inputs import network_output
from dtmgrid.engines.crf.default.last_step import last_step
from dtmgrid.engines.crf.default.state import State, View
from dtmgrid.engines.crf.model import load_model, shipped_model
from dtmgrid.engines.levels import to_overview
from dtmgrid.learn.examples import Example
from dtmgrid.learn.networks.design import new_networks, upgraded
from dtmgrid.learn.networks.lessons import Lesson
from tests.engines.crf.test_m_step import solved_directly, view_and_output

torch = pytest.importorskip("torch")
descent, model = (import_module(f"dtmgrid.learn.networks.{name}") for name in ("descent", "model"))


def house_on_a_slope(rng, shape=(72, 72)):
    terrain = np.float32(np.indices(shape)[0] * rng.uniform(0, 0.1))
    height = terrain + 0.05 * rng.standard_normal(shape, np.float32)
    height[4:15, 3:12] += rng.uniform(4, 9)
    scene = Scene(height, 1.0)
    if rng.random() < 0.5:
        scene = replace(scene, from_points=True, offset=np.zeros((2, *shape), np.float32))
    return Example.of_raster(scene, terrain, height < terrain + 1)


@pytest.mark.parametrize(
    ("name", "level", "shape", "side"),
    [
        ("overview", "wide", (150, 150), 38),
        ("overview", "overview", (50, 90), 33),
        ("raster", "working", (47, 47), 47),
        ("cloud", "working", (17, 12), 17),
        ("last", "last", (34, 34), 34),
    ],
)
def test_a_lesson_gives_the_answers_of_the_runtime(name, level, shape, side):
    example, network = house_on_a_slope(np.random.default_rng(0), shape), getattr(shipped_model().networks, name)
    rows = np.indices(shape)[0]
    scene = replace(example.scene, known_ground=rows == 1, known_object=rows == 8)
    scene.height[16:, 5:7] = np.nan
    scene = to_overview(scene) if name == "overview" else scene
    state = State.first(scene)._replace(log_bound=np.full_like(scene.height, -1))
    view = View.of(scene, state, level)
    right = (
        last_step(network, 0, scene, state) if name == "last" else Round.of(view, network_output(view, network))
    ).state

    lessons = [Lesson(name, side, example, view)]
    output = model.TorchUNet(network)(descent.inputs_of(lessons, network))
    answer = (model.final_step if name == "last" else model.em_round)(output, descent.views_of(lessons))
    found = descent.next_state(lessons[0], *(values[0].detach().numpy() for values in answer))
    assert np.abs(right.terrain - state.terrain).max() > 0.1
    assert_allclose(found[:3], right[:3], atol=0.02)


@pytest.mark.parametrize("channel", [m_step.LOG_ODDS, *range(m_step.HEIGHT, m_step.OUTPUTS)])
def test_the_gradient_through_the_m_step(channel):
    view, output = view_and_output()
    of_terrain = np.random.default_rng(2).standard_normal(output.shape[1:], np.float32)
    padded = torch.tensor(np.pad(output, [(0, 0), (0, 3), (0, 0)])[None], requires_grad=True)
    change = model.em_round(padded, descent.views_of([Lesson("raster", 14, None, view)]), 1e-5).change
    (change[0, :11] * torch.from_numpy(of_terrain)).sum().backward()
    gradient, nudge = padded.grad[0, :, :11].numpy(), np.zeros_like(output)
    nudge[channel] = 0.003 * np.sign(gradient[channel])
    rise = ((solved_directly(view, output + nudge) - solved_directly(view, output - nudge)) * of_terrain).sum() / 2
    assert rise == pytest.approx((gradient * nudge).sum(), rel=0.02) and rise > 0


def test_a_run_that_was_stopped_resumes_to_the_same_weights(tmp_path):
    start = new_networks(0)
    whole, resumed = (descent.Descent(start, descent.Schedule(12, 0.01, averaged=0.8)) for _ in range(2))
    whole.advance(house_on_a_slope, 6)
    torch.save(whole.state_dict(), tmp_path / "checkpoint")
    resumed.load_state_dict(torch.load(tmp_path / "checkpoint"))
    for run in (whole, resumed):
        run.advance(house_on_a_slope, 100)
    assert resumed.scenes_done == 12
    for name in ("overview", "raster", "cloud", "last"):
        before, one, other = (
            np.concatenate(getattr(networks, name).weights(), axis=None)
            for networks in (start, whole.networks(), resumed.networks())
        )
        assert np.array_equal(one, other) and not np.array_equal(one, before.astype(np.float16))


def test_networks_of_format_3_answer_as_they_did_when_given_the_new_inputs():
    old = load_model(Path(__file__).parents[1] / "crf" / "version-3.model").networks
    scene = house_on_a_slope(np.random.default_rng(1)).scene
    scene = replace(scene, known_ground=scene.height < 1)
    for name, level, grid in (("overview", "wide", to_overview(scene)), ("raster", "working", scene)):
        before, after = (getattr(networks, name) for networks in (old, upgraded(old, 0)))
        view = View.of(grid, State.first(grid), level)
        assert after.inputs > before.inputs
        assert_allclose(network_output(view, after), network_output(view, before), atol=1e-5)
