"""What the steps of outside evidence share: the terrain that each starts from, and what each reports."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dtmgrid.engines.base import Estimate
from dtmgrid.stages.evidence.ground import Ground, Lattice
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scenes import Readable, Result, StoredEstimate
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window

EFFECTS = ("moved", "rms", "largest", "used", "left_out")
"""The share of the terrain that moved, the RMS and the largest of those moves in metres, and counts of points."""

_MOVED = 0.1  # Metres.


@dataclass(frozen=True)
class StoredTerrain:
    """Before or after a step."""

    result: Result
    bound: Layer
    surface: Layer
    lattice: Lattice

    @classmethod
    def first(cls, stages: Stages, result: Result, bound: Readable, surface: Layer, cell: tuple[float, float]) -> Self:
        """Add the stage that stores the engine's bound, which the steps read more than once."""
        stored = Layer(stages.scratch, "engine-bound", Tiling.regular(surface.tiling.whole.shape, TILE))
        stages.each("bound", partial(_copy, bound, stored), stored.tiling)
        return cls(result, stored, surface, Lattice(cell))

    @property
    def tiling(self) -> Tiling:
        return self.bound.tiling

    def ground(self, window: Window) -> Ground | None:
        """None outside the footprint."""
        bound = self.bound.read(window)
        if np.isnan(bound).all():
            return None
        surface, seen, probability = (
            layer.read(window) for layer in (self.surface, self.result.ground, self.result.probability)
        )
        return Ground(surface, self.result.terrain.read(window), seen, probability, bound, self.lattice)


@dataclass(frozen=True)
class Step:
    name: str
    before: StoredTerrain

    @property
    def scratch(self) -> Scratch:
        return self.before.bound.scratch

    @property
    def tiling(self) -> Tiling:
        return self.before.tiling

    @property
    def after(self) -> StoredTerrain:
        stored = self._stored
        return replace(
            self.before, result=Result(stored.terrain, stored.ground, stored.probability), bound=stored.uncertainty
        )

    def write(self, index: Index, window: Window, ground: Ground, estimate: Estimate) -> None:
        """`ground` and `estimate` hold `window`, which holds the tile."""
        assert estimate.probability is not None and estimate.uncertainty is not None
        core = self.tiling.window(index).within(window)
        self._stored.write(index, estimate.terrain[core], estimate.ground[core], estimate.probability[core])
        self._stored.uncertainty.write(index, estimate.uncertainty[core])
        moves = abs(estimate.terrain[core] - ground.terrain[core])
        moved = moves[moves > _MOVED].astype(np.float64)
        sums = [np.count_nonzero(~np.isnan(moves)), len(moved), np.square(moved).sum(), moved.max(initial=0)]
        self.scratch.save(f"{self.name}-moves.{index}", np.array(sums))

    def count(self, used: int, read: int) -> None:
        self.scratch.save(f"{self.name}-counts", np.array([used, read - used]))

    def effects(self) -> np.ndarray:
        """The `EFFECTS`, once the step has run."""
        sums = np.array([np.zeros(4), *self.gathered("moves")])
        cells, moved, squares = sums[:, :3].sum(axis=0)
        counts = self.scratch.load(name) if self.scratch.has(name := f"{self.name}-counts") else [np.nan] * 2
        return np.array([moved / max(cells, 1), np.sqrt(squares / max(moved, 1)), sums[:, 3].max(), *counts])

    def gathered(self, part: str) -> list[np.ndarray]:
        """What the tiles saved as "NAME-PART.INDEX"."""
        names = (f"{self.name}-{part}.{index}" for index in self.tiling.indices())
        return [self.scratch.load(name) for name in names if self.scratch.has(name)]

    @property
    def _stored(self) -> StoredEstimate:
        return StoredEstimate.named(self.scratch, f"after-{self.name}", self.tiling)


def _copy(source: Readable, target: Layer, index: Index) -> None:
    target.write(index, source.read(target.tiling.window(index)))
