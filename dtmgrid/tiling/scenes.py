"""Scenes and estimates kept in the scratch folder, a layer for each of their arrays."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, cast

import numpy as np

from dtmgrid.engines.base import Scene, Source
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.tiles import Index, Tiling, Window


@dataclass(frozen=True)
class StoredScene:
    layers: dict[str, Layer]
    """By the names of `Scene`'s fields."""
    cell: float
    from_points: bool
    trusts_detection: bool = False
    """Whether its scenes have the source that was detected, even if the user gave another."""

    @property
    def height(self) -> Layer:
        return self.layers["height"]

    def derived(self, name: str, tiling: Tiling, cell: float, *fields: str) -> "StoredScene":
        """An empty store on another grid, for the same fields and these too."""
        blanks = dict.fromkeys(fields, np.nan) | {field: layer.blank for field, layer in self.layers.items()}
        layers = {
            field: Layer(self.height.scratch, f"{name}-{field}", tiling, blank) for field, blank in blanks.items()
        }
        return replace(self, layers=layers, cell=cell)

    def write(self, index: Index, scene: Scene) -> None:
        for field, values in scene.arrays().items():
            self.layers[field].write(index, values)

    def read(self, window: Window, source: Source | None = None) -> Scene:
        """With the source that was found for the whole input, unless another is given."""
        found = {field: layer.find(window) for field, layer in self.layers.items()}
        arrays: dict[str, Any] = {field: values for field, values in found.items() if values is not None}
        if "height" not in arrays:
            arrays["height"] = self.height.read(window)
        source = source or stored_source(self.height.scratch, detected=self.trusts_detection)
        return Scene(cell=self.cell, source=source, from_points=self.from_points, **arrays)


def stored_source(scratch: Scratch, *, detected: bool = False) -> Source:
    return cast(Source, str(scratch.load("detected-source" if detected else "source")))


class Readable(Protocol):
    """Heights that are read by the window."""

    def read(self, window: Window) -> Grid: ...


@dataclass(frozen=True)
class StoredEstimate:
    terrain: Layer
    ground: Layer
    probability: Layer
    uncertainty: Layer
    """Written only where the engine has a bound of its own."""
    guide: Layer
    """Written only where a finer level follows."""

    @classmethod
    def named(cls, scratch: Scratch, name: str, tiling: Tiling) -> Self:
        blanks = {"terrain": np.nan, "ground": False, "probability": np.nan, "uncertainty": np.nan, "guide": np.nan}
        return cls(*(Layer(scratch, f"{name}-{field}", tiling, blank) for field, blank in blanks.items()))

    @property
    def result(self) -> "Result":
        return Result(self.terrain, self.ground, self.probability)

    def write(self, index: Index, terrain: Grid, ground: np.ndarray, probability: Grid) -> None:
        self.terrain.write(index, terrain)
        self.ground.write(index, ground)
        self.probability.write(index, probability)


@dataclass(frozen=True)
class Result:
    """The finished terrain, with the labels on the same grid."""

    terrain: Readable
    ground: Layer
    probability: Layer
