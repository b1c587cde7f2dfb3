"""The EM of Lu et al. (2009): equation 16 for the surface, equation 22 for the labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dtmgrid.engines.base import Estimate, Points, Scene
from dtmgrid.engines.crf.classifier import Classifier
from dtmgrid.engines.crf.model import Model, kind_of, shipped_paper_model
from dtmgrid.engines.crf.odds import constrain
from dtmgrid.engines.crf.paper.features import paper_features, scales_of
from dtmgrid.engines.points import label_by_distance
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace, void_system
from dtmgrid.kernels.solvers.multigrid import bordered, rough_inverse

_HALO = 160
_NEAR_GROUND = 4  # Cells. Further in, the membrane would depend on the window.

Field = NDArray[np.float64]

DATA_PRECISION = 100_000.0
"""λ0. The smoothness precision λ1 is 1."""
_SETTLED = 0.0005  # The share of changed labels at which EM stops, as in the paper.
_MAX_ITERATIONS = 20
_TOLERANCE = 1e-5  # Of the M-step, as a share of its first residual.


@dataclass(frozen=True)
class Paper:
    model: Model | None
    """Without one, each kind of input gets its shipped model."""
    bias: float = 0
    rounds: int | None = None

    def halo(self, cell: float) -> int:
        return _HALO

    def survey(self, overview: Scene) -> Grid:
        """The method has no use for an overview."""
        return np.zeros((1, *overview.height.shape), np.float32)

    def run(self, scene: Scene) -> Estimate:
        return run_paper(scene, (self.model or shipped_paper_model(kind_of(scene))).rounds[0], self.bias, self.rounds)


def label_points(points: Points, scene: Scene, estimate: Estimate) -> Mask:
    """By their distance from a membrane through the ground cells. Equation 16's surface overshoots beside walls."""
    if not estimate.ground.any():
        return label_by_distance(points, scene, estimate)
    membrane = fill_laplace(np.where(estimate.ground, scene.height, np.float32(np.nan)), tolerance=0.02)
    is_near = dilate(estimate.ground.astype(np.float32), _NEAR_GROUND) > 0
    return label_by_distance(points, scene, replace(estimate, terrain=np.where(is_near, membrane, estimate.terrain)))


def run_paper(scene: Scene, label_field: Classifier, bias: float, rounds: int | None = None) -> Estimate:
    measured = ~np.isnan(scene.height)
    features = paper_features(scene, scales_of(label_field.features))
    prior = label_field.log_odds(features, np.zeros(measured.shape, np.float32)) + np.float32(bias)
    chance = np.where(measured, expit(constrain(prior, scene).astype(float)), 1)
    changes = [float(np.mean(chance[measured] > 0.5))]
    terrain = np.full(measured.shape, np.nan)
    while (chance <= 0.5).any() and len(changes) <= (rounds or _MAX_ITERATIONS):
        # The one repair: a likely object gets no data weight. As printed, λ0 makes even a 1% doubt hold the roof up.
        terrain = m_step(scene.height, np.where(chance > 0.5, 1, chance))
        before, chance = chance, np.where(measured, expit(constrain(e_step(scene.height, terrain, prior), scene)), 1)
        changes.append(float(np.mean(((chance > 0.5) != (before > 0.5))[measured])))
        if changes[-1] < _SETTLED:
            break
    chance = np.where(measured, chance, np.nan)
    return Estimate(chance <= 0.5, terrain.astype(np.float32), chance.astype(np.float32), tuple(changes))


def laplacian(values: np.ndarray) -> np.ndarray:
    """Equation 3, with four neighbours."""
    count = _around(np.ones_like(values))
    return (_around(values) - count * values) / np.maximum(count, 1)


def m_step(height: np.ndarray, chance: Field) -> Field:
    """Solve equation 16, (λ0 (I − W) + LᵀWL) g = λ0 (I − W) z, by conjugate gradients.

    With hard labels the answer is the Laplace fill. That is the start, and its operator, twice, is the preconditioner.
    """
    from scipy.sparse import linalg  # Slow to import.

    free, shape = chance == 1, height.shape
    known = np.where(free, np.nan, height).astype(np.float32)
    start, held = fill_laplace(known), (DATA_PRECISION * (1 - chance)).astype(np.float32)
    count = _around(np.ones_like(held))
    weight, per_held = (chance / np.maximum(count, 1) ** 2).astype(np.float32), ~free / (held + 1)
    membrane, cells = rough_inverse(void_system(known, np.ones_like(free))), np.s_[1 : shape[0] + 1, 1 : shape[1] + 1]

    def smoothness(surface: np.ndarray) -> np.ndarray:
        bend = weight * (_around(surface) - count * surface)
        return _around(bend) - count * bend

    def precondition(residual: Grid) -> Grid:
        return per_held * residual + 16 * membrane(membrane(bordered(residual)))[cells]

    def operator(apply: Callable[[Grid], Grid]) -> linalg.LinearOperator:
        return linalg.LinearOperator((held.size,) * 2, lambda flat: apply(flat.reshape(shape)).ravel(), dtype="f4")

    system, load = operator(lambda step: held * step + smoothness(step)), -smoothness(start.astype(float))
    change, _ = linalg.cg(system, load.astype("f4").ravel(), rtol=_TOLERANCE, maxiter=500, M=operator(precondition))
    return start + change.reshape(shape).astype(float)


def e_step(height: np.ndarray, terrain: Field, prior: np.ndarray) -> np.ndarray:
    """Equation 22, in log-odds."""
    return prior - laplacian(terrain) ** 2 / 2 + DATA_PRECISION * np.nan_to_num(terrain - height) ** 2 / 2


def _around(values: np.ndarray) -> np.ndarray:
    """The sum of each cell's four neighbours."""
    total = np.zeros_like(values)
    total[1:] = values[:-1]
    total[:-1] += values[1:]
    total[:, 1:] += values[:, :-1]
    total[:, :-1] += values[:, 1:]
    return total
