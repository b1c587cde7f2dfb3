"""A scene seen from another side. A network errs differently from each, so one round undoes the mistakes of another."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.state import State


class Side(NamedTuple):
    """Each is its own inverse."""

    transposed: bool = False
    reversed: bool = False

    def grid(self, layers: np.ndarray) -> np.ndarray:
        layers = layers[..., ::-1, ::-1] if self.reversed else layers
        return np.ascontiguousarray(layers.swapaxes(-1, -2) if self.transposed else layers)

    def state(self, state: State) -> State:
        return State(*map(self.grid, state))

    def scene(self, scene: Scene) -> Scene:
        arrays: dict[str, Any] = {name: self.grid(layers) for name, layers in scene.arrays().items()}
        if "offset" in arrays:
            offset = arrays["offset"][::-1] if self.transposed else arrays["offset"]
            arrays["offset"] = -offset if self.reversed else offset
        return replace(scene, **arrays)


def side_for(scene: Scene, rounds_to_come: int) -> Side:
    """The last round sees the scene as it is. Chunks aren't reversed, since their pyramids must line up."""
    if scene.spread is None:
        return Side(transposed=rounds_to_come % 2 == 1)
    return Side(transposed=rounds_to_come % 4 > 1, reversed=rounds_to_come % 2 == 1)
