"""The outputs of an extraction, read window by window, north up and in the input's unit of height."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dtmgrid.kernels.jit.compiled import Bytes, Grid
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scenes import Readable, Result
from dtmgrid.tiling.tiles import Window

OUTSIDE, GROUND, OBJECT, FILLED = np.arange(4, dtype=np.uint8)


@dataclass(frozen=True)
class Products:
    result: Result
    bound: Readable
    height: Layer
    outside: Layer
    rejected: Layer
    z_scale: float

    def readers(self) -> dict[str, Callable[[Window], np.ndarray]]:
        labels = {"ground": self.result.ground.read, "mask": self.mask, "probability": self.result.probability.read}
        return {
            "dtm": self.dtm,
            "ndsm": self.ndsm,
            "uncertainty": self.uncertainty,
            "rejected": self.rejected.read,
            **labels,
        }

    def dtm(self, window: Window) -> Grid:
        return self._in_input_unit(self.result.terrain.read(window))

    def ndsm(self, window: Window) -> Grid:
        return self._in_input_unit(self.height.read(window) - self.result.terrain.read(window))

    def uncertainty(self, window: Window) -> Grid:
        return self._in_input_unit(self.bound.read(window))

    def mask(self, window: Window) -> Bytes:
        if self.outside.is_all(window, True):
            return np.zeros(window.shape, np.uint8)
        measured = np.where(self.result.ground.read(window), GROUND, OBJECT)
        return np.where(
            np.isnan(self.height.read(window)), np.where(self.outside.read(window), OUTSIDE, FILLED), measured
        )

    def _in_input_unit(self, metres: Grid) -> Grid:
        return metres if self.z_scale == 1 else metres / np.float32(self.z_scale)
