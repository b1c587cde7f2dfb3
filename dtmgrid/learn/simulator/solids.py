"""Boxes and crowns, stamped onto a world by the thousand."""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from dtmgrid.kernels.jit.compiled import Grid, kernel
from dtmgrid.learn.simulator.world import World


class Top(IntEnum):
    GABLE = 0
    HIP = 1
    BARREL = 2
    SAWTOOTH = 3
    SHED = 4
    DOME = 5
    CONE = 6


def stamp(
    world: World,
    layer: Grid,
    *,
    y: ArrayLike,
    x: ArrayLike,
    angle: ArrayLike = 0,
    length: ArrayLike,
    width: ArrayLike,
    eaves: ArrayLike,
    rise: ArrayLike = 0,
    top: ArrayLike = Top.GABLE,
) -> None:
    """Raise `layer` to shapes whose edge is at the height `eaves`, and whose top is `rise` above it."""
    columns = np.broadcast_arrays(*map(np.atleast_1d, (y, x, angle, length, width, eaves, rise, top)))
    _stamp(layer, np.stack(columns, axis=1).astype(np.float64), float(world.step))


@kernel
def _stamp(layer: Grid, shapes: np.ndarray, step: float) -> None:
    for y, x, angle, length, width, eaves, rise, top in shapes:
        sin, cos = np.sin(angle), np.cos(angle)
        tall, wide = (length * abs(sin) + width * abs(cos)) / 2, (length * abs(cos) + width * abs(sin)) / 2
        for row in range(max(int((y - tall) / step), 0), min(int((y + tall) / step) + 1, layer.shape[0])):
            for col in range(max(int((x - wide) / step), 0), min(int((x + wide) / step) + 1, layer.shape[1])):
                down, right = (row + 0.5) * step - y, (col + 0.5) * step - x
                along, across = 2 * (right * cos + down * sin) / length, 2 * (down * cos - right * sin) / width
                share = _profile(int(top), along, across, length, width)
                if share >= 0:
                    layer[row, col] = max(layer[row, col], eaves + rise * share)


@kernel
def _profile(top: int, along: float, across: float, length: float, width: float) -> float:
    """The share of the rise at a place, given from -1 to 1 each way; negative outside the shape."""
    if abs(along) > 1 or abs(across) > 1:
        return -1.0
    if top == Top.GABLE:
        return 1 - abs(across)
    if top == Top.HIP:
        return min(1 - abs(across), (1 - abs(along)) * length / width)
    if top == Top.BARREL:
        return 1 - across * across
    if top == Top.SAWTOOTH:
        return (along * length / 20) % 1
    if top == Top.SHED:
        return (1 + across) / 2
    squared = along * along + across * across
    return 1 - (squared if top == Top.DOME else np.sqrt(squared))
