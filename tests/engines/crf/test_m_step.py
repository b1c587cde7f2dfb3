import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dtmgrid import Scene
from dtmgrid.engines.crf.default import m_step
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.state import State, View

SHAPE = (11, 14)


def view_and_output():
    height = 3 * np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    height[3:6, 4:8] = np.nan
    output = 0.5 * np.random.default_rng(1).standard_normal((m_step.OUTPUTS, *SHAPE), np.float32)
    return View.of(Scene(height, 2.0), State.first(Scene(height, 2.0)), "working"), output


def solved_directly(view, output):
    """The least-squares problem as its docstring states it, a row for each term."""
    step, (rows, cols) = Round.of(view, output).step, SHAPE
    same = sparse.eye_array(rows * cols)
    down, right = (sparse.eye_array(rows * cols, k=shift) - same for shift in (cols, 1))
    terms = step.ground, step.objects, step.hold, step.edges
    design = sparse.vstack([same, same, same, down, right])
    weight = np.concatenate([term.weight for term in terms], axis=None).astype(float)
    target = np.concatenate([term.target for term in terms], axis=None)
    normal = sparse.csc_array(design.T @ sparse.diags_array(weight) @ design)
    return linalg.spsolve(normal, design.T @ (weight * target)).reshape(SHAPE)


def test_the_m_step_agrees_with_a_direct_solver():
    view, output = view_and_output()
    np.testing.assert_allclose(Round.of(view, output).change, solved_directly(view, output), atol=0.01)
