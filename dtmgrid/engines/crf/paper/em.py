"""The EM of Lu et al. (2009): equation 16 for the surface, equation 22 for the labels."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import linalg
from scipy.special import expit

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.crf.classifier import Classifier
from dtmgrid.engines.crf.odds import constrain
from dtmgrid.engines.crf.paper.features import paper_features, scales_of
from dtmgrid.kernels.solvers.laplace import fill_laplace

Field = NDArray[np.float64]

DATA_PRECISION = 100_000.0
"""λ0. The smoothness precision λ1 is 1."""
_SETTLED = 0.0005  # The share of changed labels at which EM stops, as in the paper.
_MAX_ITERATIONS = 20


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


def laplacian(rows: int, cols: int) -> sparse.csr_array:
    """Equation 3, with four neighbours."""
    down, across = (
        sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) if n > 1 else sparse.csr_array((1, 1))
        for n in (rows, cols)
    )
    joined = sparse.csr_array(sparse.kronsum(across, down))
    count = joined.sum(axis=1)
    return sparse.csr_array(
        sparse.diags_array(1 / np.maximum(count, 1)) @ joined - sparse.diags_array(1.0 * (count > 0))
    )


def m_step(height: np.ndarray, chance: Field) -> Field:
    """Solve equation 16, (λ0 (I − W) + LᵀWL) g = λ0 (I − W) z, by conjugate gradients.

    With hard labels the answer is the Laplace fill. That is the start, and its operator is the preconditioner.
    """
    start = fill_laplace(np.where(chance < 1, height, np.nan).astype(np.float32)).astype(float).ravel()
    weight, bend = chance.ravel(), laplacian(*height.shape)
    held, free = DATA_PRECISION * (1 - weight), weight == 1
    smoothness = bend.T @ sparse.diags_array(weight) @ bend
    system = sparse.csr_array(smoothness + sparse.diags_array(held))
    diagonal = system.diagonal()
    membrane = linalg.splu(sparse.csc_array(bend[free][:, free]), "MMD_AT_PLUS_A", 0, relax=1) if free.any() else None

    def precondition(residual: Field) -> Field:
        step = residual / diagonal
        if membrane is not None:
            step[free] = membrane.solve(membrane.solve(residual[free], "T"))
        return step

    load = held * np.nan_to_num(height.ravel() - start) - smoothness @ start
    change, _ = linalg.cg(
        system, load, rtol=1e-6, atol=1e-8, maxiter=500, M=linalg.LinearOperator(system.shape, precondition)
    )
    return (start + change).reshape(height.shape)


def e_step(height: np.ndarray, terrain: Field, prior: np.ndarray) -> np.ndarray:
    """Equation 22, in log-odds."""
    bend = (laplacian(*terrain.shape) @ terrain.ravel()).reshape(terrain.shape)
    return prior - bend**2 / 2 + DATA_PRECISION * np.nan_to_num(terrain - height) ** 2 / 2
