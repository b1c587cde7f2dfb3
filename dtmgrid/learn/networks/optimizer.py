"""SOAP (Vyas et al. 2024): Adam, in the axes along which each array's gradients are uncorrelated."""

from collections.abc import Sequence

import numpy as np

from dtmgrid.kernels.jit.compiled import Grid

_MOMENTUM, _MEMORY = 0.92, 0.99  # Shares kept at each step. Higher is steadier, and slower to turn.
_STEPS_PER_BASIS = 20  # Fewer follows the gradients' axes more closely, and takes longer.
_DECAY = 0.03  # Of the weights, for each unit of the rate.


class Soap:
    """Moves one array of weights, in place. Those of a 3 × 3 convolution have a further axis, for the neighbours."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        sides = (9, shape[0] // 9, shape[1]) if shape[0] % 9 == 0 else shape
        self._covariances = [np.zeros((side, side), np.float32) for side in sides]
        self._bases = [np.eye(side, dtype=np.float32) for side in sides]
        self._mean, self._square = np.zeros((2, *sides), np.float32)
        self._steps = 0

    def step(self, weights: Grid, gradient: Grid, rate: float) -> None:
        gradient = gradient.reshape(self._mean.shape)
        if self._steps % 2 == 0:
            for axis, covariance in enumerate(self._covariances):
                rows = np.moveaxis(gradient, axis, 0).reshape(len(covariance), -1)
                covariance += np.float32(2 - 2 * _MEMORY) * (rows @ rows.T - covariance)
        if self._steps % _STEPS_PER_BASIS == 2:
            self._turn()
        self._steps += 1
        turned = _rotated(gradient, self._bases)
        self._mean += np.float32(1 - _MOMENTUM) * (turned - self._mean)
        self._square += np.float32(1 - _MEMORY) * (turned * turned - self._square)
        unbiased = np.sqrt(1 - _MEMORY**self._steps) / (1 - _MOMENTUM**self._steps)
        move = _rotated(self._mean / (np.sqrt(self._square) + np.float32(1e-9)), [basis.T for basis in self._bases])
        weights *= np.float32(1 - rate * _DECAY)
        weights -= np.float32(rate * unbiased) * move.reshape(weights.shape)

    def _turn(self) -> None:
        """To the covariances' present axes, taking the running averages along."""
        bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
        turns = [old.T @ new for old, new in zip(self._bases, bases, strict=True)]
        self._mean, self._square = _rotated(self._mean, turns), _rotated(self._square, [turn**2 for turn in turns])
        self._bases = bases


def _rotated(values: Grid, matrices: Sequence[Grid]) -> Grid:
    """Each product moves the first axis to the end, so that after the last they are in order again."""
    shape = values.shape
    for matrix in matrices:
        values = values.reshape(len(matrix), -1).T @ matrix
    return values.reshape(shape)
