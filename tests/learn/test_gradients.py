"""The M-step against a direct solver, and our gradients against finite differences."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

from dtmgrid import Scene
from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.state import State, View
from dtmgrid.kernels.network.layers import INPUT_STEP
from dtmgrid.learn.networks import convolution
from dtmgrid.learn.networks.backward import through_m_step, through_network
from dtmgrid.learn.networks.design import new_network
from dtmgrid.learn.networks.forward import forward
from dtmgrid.learn.networks.losses import LossWeights, roughness_gradient
from dtmgrid.learn.networks.optimizer import Soap

SHAPE = (11, 14)


@pytest.fixture
def view():
    height = 3 * np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    height[3:6, 4:8] = np.nan
    scene = Scene(height, 2.0)
    return View.of(scene, State.first(scene), "working")


@pytest.fixture
def output():
    return 0.5 * np.random.default_rng(1).standard_normal((m_step.OUTPUTS, *SHAPE), np.float32)


def solved_directly(view, output):
    """The least-squares problem as its docstring states it, a row for each term."""
    step, (rows, cols) = Round.of(view, output).step, SHAPE
    same = sparse.eye_array(rows * cols)
    down, right = (sparse.eye_array(rows * cols, k=shift) - same for shift in (cols, 1))
    pulls = step.ground, step.objects, step.hold, step.edges
    design = sparse.vstack([same, same, same, down, right])
    weight = np.concatenate([pull.weight for pull in pulls], axis=None).astype(float)
    wanted = np.concatenate([pull.target for pull in pulls], axis=None)
    normal = sparse.csc_array(design.T @ sparse.diags_array(weight) @ design)
    return linalg.spsolve(normal, design.T @ (weight * wanted)).reshape(SHAPE)


def test_the_m_step_agrees_with_a_direct_solver(view, output):
    np.testing.assert_allclose(Round.of(view, output).change, solved_directly(view, output), atol=0.01)


@pytest.mark.parametrize("channel", [m_step.LOG_ODDS, *range(m_step.HEIGHT, m_step.OUTPUTS)])
def test_the_gradient_through_the_m_step(view, output, channel):
    of_terrain = np.random.default_rng(2).standard_normal(SHAPE, np.float32)
    gradient = through_m_step(Round.of(view, output), of_terrain, tolerance=1e-5)
    nudge = np.zeros_like(output)
    nudge[channel] = 0.003 * np.sign(gradient[channel])
    rise = ((solved_directly(view, output + nudge) - solved_directly(view, output - nudge)) * of_terrain).sum() / 2
    assert rise == pytest.approx((gradient * nudge).sum(), rel=0.02) and rise > 0


def test_the_label_weighs_the_m_step(view, output):
    sure_ground, sure_object = (Round.of(view, output, bias).step for bias in (-30, 30))
    assert sure_ground.objects.weight.max() < 1e-5 and sure_object.ground.weight.max() < 1e-4
    assert sure_ground.ground.weight[view.measured].min() > 0.01


def test_the_gradient_of_roughness():
    error, share = np.random.default_rng(3).normal(0, 0.3, SHAPE), np.ones(SHAPE)

    def loss(error):
        sizes = (abs(np.diff(error, order, axis)) for order in (1, 2) for axis in (0, 1))
        return sum((size - 0.03 * np.log(size + 0.03)).sum() for size in sizes)

    nudge = 1e-5 * np.random.default_rng(4).normal(size=SHAPE)
    rise = (loss(error + nudge) - loss(error - nudge)) / 2
    assert rise == pytest.approx((roughness_gradient(error, share) * nudge).sum(), rel=1e-3)


@pytest.mark.parametrize(("rmse", "weight"), [(0.1, 2), (0.5, 2), (2, 4), (50, 6)])
def test_a_gross_failure_weighs_more_up_to_a_limit(rmse, weight):
    assert LossWeights(1, scene=2, usual_error=0.5).of_scene(rmse) == weight


def random_inputs(rng, shape):
    return np.int16(rng.standard_normal((shape[0], 8, shape[1])) / INPUT_STEP)


@pytest.mark.parametrize("shape", [(9, 9), (10, 23), (37, 16), (21, 41), (12, 64), (11, 65), (9, 139)])
def test_a_network_runs_as_it_was_trained(shape, monkeypatch):
    monkeypatch.setattr(convolution, "HAS_BFLOAT16", False)
    rng = np.random.default_rng(0)
    network, inputs = new_network(rng, 8, widths=(32, 16, 48), down=(1, 0, 2), up=(1, 1)), random_inputs(rng, shape)
    network = network.with_weights([array + 0.02 * rng.normal(size=array.shape) for array in network.weights()])
    np.testing.assert_allclose(
        network.output(lambda out: np.copyto(out, inputs), *shape), forward(network, inputs)[0], atol=2e-5
    )


def test_the_gradient_through_a_network(monkeypatch):
    monkeypatch.setattr(convolution, "HAS_BFLOAT16", False)
    rng = np.random.default_rng(0)
    network, inputs = new_network(rng, 8, widths=(16, 32), down=(1, 1), up=(1,)), random_inputs(rng, SHAPE)
    of_output, tape = rng.standard_normal((m_step.OUTPUTS, *SHAPE), np.float32), forward(network, inputs)[1]

    def loss(number, nudge):
        weights = [array + nudge if i == number else array for i, array in enumerate(network.weights())]
        return (forward(network.with_weights(weights), inputs)[0][: m_step.OUTPUTS] * of_output).sum()

    for number, gradient in enumerate(through_network(network, tape, of_output)):
        nudge = 0.002 * gradient / np.linalg.norm(gradient)
        assert (loss(number, nudge) - loss(number, -nudge)) / 2 == pytest.approx((gradient * nudge).sum(), rel=0.05)


def test_the_optimizer_finds_the_floor_of_a_narrow_valley():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((200, 16)) * np.geomspace(0.3, 3, 16) @ np.linalg.qr(rng.normal(size=(16, 16)))[0]
    best, weights, optimizer = rng.uniform(-0.3, 0.3, (16, 4)), np.zeros((16, 4), np.float32), Soap((16, 4))
    for step in range(400):
        optimizer.step(weights, np.float32(inputs.T @ inputs @ (weights - best)), 0.02 * (1 - step / 400))
    np.testing.assert_allclose(weights, best, atol=0.02)
