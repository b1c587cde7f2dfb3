"""The step of a prior terrain or a canopy map: calibrate it on samples of the whole input, then weigh it."""

import math
from dataclasses import dataclass
from itertools import count, takewhile
from typing import Any, Protocol

import numpy as np

from dtmgrid.stages.evidence.ground import Lattice
from dtmgrid.stages.evidence.nodes import GAUSSIAN_REACH, Nodes, block_means
from dtmgrid.stages.evidence.steps.step import Step, StoredTerrain
from dtmgrid.stages.evidence.weighing import WIDE, Observation, applied, weighed
from dtmgrid.tiling.interpolation import interpolate
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.stages import Stages, warn
from dtmgrid.tiling.tiles import Index, Window

_MOST_SAMPLES = 2**18  # One task holds them all.
_SLACK_REACH = 8  # Blocks of the terrain's own lattice that `Ground.slack` looks around each cell.


class MapKind(Protocol):
    """What a map tells of the terrain. Its calibration is a tuple of numbers and arrays."""

    @property
    def name(self) -> str: ...

    @property
    def reach(self) -> int: ...

    def compared(self, nodes: Nodes) -> np.ndarray: ...

    def calibrated(self, places: np.ndarray, samples: np.ndarray, area: float) -> Any: ...

    def observed(self, nodes: Nodes, places: np.ndarray, calibration: Any) -> Observation: ...

    def warnings(self, calibration: Any) -> list[str]: ...


@dataclass(frozen=True)
class MapOnNodes:
    values: Any
    """Lazy metres at the centres of the lattice's blocks."""
    lattice: Lattice
    resolution: float
    name: str


def add_map(stages: Stages, terrain: StoredTerrain, kind: MapKind, given: MapOnNodes, *, is_part: bool) -> Step:
    """If the grid `is_part` of the input, the map need say nothing there."""
    step = Step(kind.name, terrain)
    mapped = stages.store(f"{kind.name}-map", given.values)
    means = Layer(stages.scratch, f"{kind.name}-means", step.tiling.coarser(*given.lattice.block))
    job = _Weighing(step, kind, mapped, means, given.lattice, given.resolution, None if is_part else given.name)
    stages.each("summarise", job.summarise, step.tiling)
    stages.each("compare", job.sample, step.tiling)
    stages.once("calibrate", job.calibrate)
    stages.each("correct", job.correct, step.tiling)
    return step


@dataclass(frozen=True)
class _Weighing:
    step: Step
    kind: MapKind
    mapped: Layer
    means: Layer
    lattice: Lattice
    resolution: float
    blamed: str | None
    """The map's name, if it must say something."""

    def summarise(self, index: Index) -> None:
        if ground := self.step.before.ground(self.step.tiling.window(index)):
            self.means.write(index, block_means(ground, self.lattice.block))

    def sample(self, index: Index) -> None:
        core = self.means.tiling.window(index)
        window = core.grown(self._reach).overlap(self.means.tiling.whole)
        if nodes := self._nodes(window):
            layers = np.concatenate([self._places(window), self.kind.compared(nodes)])[:, *core.within(window)]
            top, left = (-start % self._stride for start in core[:2])
            samples = layers[:, top :: self._stride, left :: self._stride].reshape(len(layers), -1)
            self.step.scratch.save(f"{self.step.name}-samples.{index}", samples[:, ~np.isnan(samples).any(axis=0)])

    def calibrate(self) -> None:
        samples = np.hstack(self.step.gathered("samples") or [np.empty((5, 0))])
        if not samples.size:
            if self.blamed:
                warn(f"{self.blamed} says nothing where the input has data, so it changes nothing; check its values")
            return
        calibration = self.kind.calibrated(samples[:2], samples[2:], np.prod(self._stride * self.lattice.step))
        for warning in self.kind.warnings(calibration):
            warn(warning)
        for number, value in enumerate(calibration):
            self.step.scratch.save(f"{self.step.name}-calibration.{number}", np.asarray(value))

    def correct(self, index: Index) -> None:
        window = self.step.tiling.window(index, _SLACK_REACH * max(self.step.before.lattice.block))
        if (ground := self.step.before.ground(window)) is None:
            return
        wide = math.ceil(GAUSSIAN_REACH * max(WIDE, self.resolution) / self.lattice.step.min())
        blocks = window.coarser(*self.lattice.block).grown(wide + self._reach).overlap(self.means.tiling.whole)
        nodes, calibration = self._nodes(blocks), self._calibration()
        if nodes and calibration:
            observation = self.kind.observed(nodes, self._places(blocks), calibration)
            change, explained = interpolate(weighed(nodes, observation), blocks, *self.lattice.block, window)
            estimate = applied(ground, change, explained, observation.least_deviation)
        else:
            estimate = ground.moved_to(ground.terrain, ground.bound)
        self.step.write(index, window, ground, estimate)

    def _calibration(self) -> list[np.ndarray]:
        names = (f"{self.step.name}-calibration.{number}" for number in count())
        return [self.step.scratch.load(name) for name in takewhile(self.step.scratch.has, names)]

    def _nodes(self, window: Window) -> Nodes | None:
        if (means := self.means.find(window)) is None:
            return None
        terrain, cover, deviation = means
        return Nodes(terrain, cover, deviation, self.mapped.read(window), self.lattice, self.resolution)

    def _places(self, window: Window) -> np.ndarray:
        """Metres down and right."""
        nodes = np.mgrid[window.top : window.bottom, window.left : window.right]
        return np.asarray((nodes + 0.5) * self.lattice.step[:, None, None])

    @property
    def _reach(self) -> int:
        return self.kind.reach + math.ceil(2 * GAUSSIAN_REACH * self.resolution / self.lattice.step.min()) + 2

    @property
    def _stride(self) -> int:
        return math.ceil(math.sqrt(math.prod(self.means.tiling.whole.shape) / _MOST_SAMPLES))
