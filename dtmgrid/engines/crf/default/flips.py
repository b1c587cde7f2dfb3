"""Flips of a scene. A network's errors differ between them, so a round on one corrects the round before."""

from dataclasses import replace
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.default.state import State


class Flip(NamedTuple):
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


IDENTITY, TRANSPOSED, REVERSED, BOTH = Flip(), Flip(True, False), Flip(False, True), Flip(True, True)


def flips_for(rounds: int) -> list[Flip]:
    """The last round sees the scene as it is. Two reverse nothing, which keeps the pyramids of chunks lined up."""
    return [*islice(cycle([TRANSPOSED, REVERSED, BOTH]), rounds - 1), IDENTITY]
