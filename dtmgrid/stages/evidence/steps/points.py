"""The step of ground points: measure the terrain at them, fit a field to its errors, and apply that."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dtmgrid.errors import InputError
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.stages.evidence.correction import HALO, corrected
from dtmgrid.stages.evidence.datum import Provenance, is_void, judge
from dtmgrid.stages.evidence.field import NEIGHBOURS, ErrorModel, Field
from dtmgrid.stages.evidence.fitting import fit
from dtmgrid.stages.evidence.ground import Ground, Lattice, sampled
from dtmgrid.stages.evidence.marks import MARK, marks_of, medians
from dtmgrid.stages.evidence.steps.rows import TiledRows, points_in
from dtmgrid.stages.evidence.steps.step import Step, StoredTerrain
from dtmgrid.tiling.interpolation import interpolate
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.stages import Stages, warn
from dtmgrid.tiling.tiles import Index, Window

_MANY_WRONG = 0.2
"""The share of points left out that earns a warning."""


class KnownHeights(Protocol):
    """Points or the vertices of lines, on the input's grid."""

    provenance: Provenance
    read: int
    """How many there were, wherever they lie. It is known once the batches have been read."""
    offset: float
    """Metres that are yet to be added to their heights."""

    def batches(self) -> Iterable[np.ndarray]:
        """Rows as `TiledRows` holds them."""


def add_ground_points(stages: Stages, terrain: StoredTerrain, points: KnownHeights, *, is_part: bool) -> Step:
    """The points are read at once. If the grid `is_part` of the input, none need lie on it."""
    step = Step("ground_points", terrain)
    rows = TiledRows(stages.scratch, "ground-points", step.tiling, 4)
    rows.store(points.batches())
    residuals = Layer(stages.scratch, "residuals", step.tiling)
    job = _Correction(step, rows, residuals, points.provenance, points.read, points.offset, is_part)
    stages.each("mark", job.mark, step.tiling)
    stages.once("fit", job.fit)
    stages.each("correct", job.correct, step.tiling)
    return step


def residuals_at(ground: Ground, rows: np.ndarray, window: Window, offset: float) -> Grid:
    """How far each point lies above the terrain; NaN outside the footprint, and where it has no height."""
    points = points_in(rows, window)
    residuals = points.height + np.float32(offset) - sampled(ground.terrain, points)
    return np.where(is_void(points.height, residuals, sampled(ground.bound, points)), np.float32(np.nan), residuals)


@dataclass(frozen=True)
class _Correction:
    step: Step
    rows: TiledRows
    residuals: Layer
    provenance: Provenance
    read: int
    offset: float
    is_part: bool

    @property
    def lattice(self) -> Lattice:
        return self.step.before.lattice

    def mark(self, index: Index) -> None:
        window, rows = self._window(index), self.rows.of_tile(index)
        if not len(rows) or (ground := self.step.before.ground(window)) is None:
            return
        residuals, points = residuals_at(ground, rows, window, self.offset), points_in(rows, window)
        points = replace(points, height=points.height + np.float32(self.offset))
        self.step.scratch.save(f"{self.step.name}-marks.{index}", marks_of(ground, points, residuals, window[:2]))
        cells = points.cells(window.shape)
        chosen, grid = medians(cells, residuals), np.full(window.shape, np.nan, np.float32)
        grid.flat[cells[chosen]] = residuals[chosen]
        self.residuals.write(index, grid[self.step.tiling.window(index).within(window)])

    def fit(self) -> None:
        marks = np.concatenate([np.empty(0, MARK), *self.step.gathered("marks")])
        if not len(marks) and not self.is_part:
            raise InputError(
                "the ground points all lie where the input has no data, or have a height of 0 where the terrain "
                "doesn't; check their CRS, their area and their heights"
            )
        offset, warnings = judge(marks, self.provenance) if len(marks) else (0.0, [])
        field = fit(marks, offset, max(self.lattice.cell))
        if len(marks) - len(field.marks) > _MANY_WRONG * len(marks):
            warnings.append(
                f"{1 - len(field.marks) / len(marks):.0%} of the ground points were left out, as they lie above the "
                "surface or contradict their neighbours; check their vertical datum and unit"
            )
        for warning in warnings:
            warn(warning)
        self.step.count(field.marks["points"].sum(), self.read)
        self.step.scratch.save("marks", field.marks)
        self.step.scratch.save("field", np.array(field.model))

    def correct(self, index: Index) -> None:
        window = self._window(index)
        if (ground := self.step.before.ground(window)) is None:
            return
        if not len(self.step.scratch.view("marks")):
            estimate = ground.moved_to(ground.terrain, ground.bound)
        else:
            model = ErrorModel(*self.step.scratch.load("field").tolist())
            estimate = corrected(ground, self._field(window, model), self.residuals.find(window), model)
        self.step.write(index, window, ground, estimate)

    def _field(self, window: Window, model: ErrorModel) -> Grid:
        """Kriged at the centres of the lattice's blocks, and interpolated."""
        block = np.array(self.lattice.block)
        blocks = window.coarser(*self.lattice.block).grown(1)
        nodes = np.mgrid[blocks.top : blocks.bottom, blocks.left : blocks.right].reshape(2, -1).T
        places = ((nodes + 0.5) * block - 0.5) * self.lattice.cell
        field = Field(_within_reach(self.step.scratch.view("marks"), places[0], places[-1]), model).at(places)
        return interpolate(field.reshape(-1, *blocks.shape).astype(np.float32), blocks, *self.lattice.block, window)

    def _window(self, index: Index) -> Window:
        return self.step.tiling.window(index, HALO * max(self.lattice.block))


def _within_reach(marks: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The marks that can be among the nearest to any place in the box between two corners."""
    if len(marks) <= NEIGHBOURS + 1:
        return np.array(marks)
    distance = np.hypot(*(marks["place"] - (first + last) / 2).T)
    return marks[distance <= np.partition(distance, NEIGHBOURS)[NEIGHBOURS] + np.hypot(*(last - first))]
