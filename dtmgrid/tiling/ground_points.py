"""The stages that correct a finished terrain by known heights: measure it at the points, fit a field, apply that."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np

from dtmgrid.engines.base import Points
from dtmgrid.errors import InputError
from dtmgrid.evidence.correction import HALO, corrected
from dtmgrid.evidence.field import NEIGHBOURS, Field, Model
from dtmgrid.evidence.fitting import fit, unit_factor
from dtmgrid.evidence.marks import MARK, Ground, Lattice, medians
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling.interpolation import interpolate
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scenes import Result, StoredEstimate, Surface
from dtmgrid.tiling.stages import Stages, warn
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window

_MANY_WRONG = 0.2
"""The share of points left out that earns a warning."""


def honour(
    stages: Stages,
    points: Iterable[np.ndarray],
    result: Result,
    bound: Surface,
    height: Layer,
    cell: tuple[float, float],
) -> tuple[Result, Surface]:
    """Add the stages, and return the new result and bound. All grids are the input's.

    `points` are batches of rows: row and column from the first cell's centre, and metres. They are read at once.
    """
    tiling = Tiling.regular(height.tiling.whole.shape, TILE)
    before, residuals = (Layer(stages.scratch, name, tiling) for name in ("engine-bound", "residuals"))
    after = StoredEstimate.named(stages.scratch, "corrected", tiling)
    job = _Correction(result, bound, height, Lattice(cell), before, residuals, after)
    job.store(points)
    stages.each("bound", job.keep_bound, tiling)
    stages.each("mark", job.mark, tiling)
    stages.once("fit", job.fit)
    stages.each("correct", job.correct, tiling)
    return Result(after.terrain, after.ground, after.probability), after.uncertainty


@dataclass(frozen=True)
class _Correction:
    result: Result
    bound: Surface
    height: Layer
    lattice: Lattice
    kept_bound: Layer
    residuals: Layer
    after: StoredEstimate

    def store(self, points: Iterable[np.ndarray]) -> None:
        tiling, parts = self.residuals.tiling, Counter[Index]()
        for batch in points:
            cells = np.rint(batch[:, :2]).clip(0, np.array(tiling.whole.shape) - 1).astype(np.intp)
            tiles = np.ravel_multi_index(tuple(cells.T // TILE), tiling.counts)
            order = np.argsort(tiles, kind="stable")
            numbers, starts = np.unique(tiles[order], return_index=True)
            for number, members in zip(numbers, np.split(order, starts[1:]), strict=False):
                index = divmod(int(number), tiling.counts[1])
                self.height.scratch.save(f"ground-points.{index}.{parts[index]}", batch[members])
                parts[index] += 1

    def keep_bound(self, index: Index) -> None:
        self.kept_bound.write(index, self.bound.read(self.kept_bound.tiling.window(index)))

    def mark(self, index: Index) -> None:
        scratch, window = self.height.scratch, self._window(index)
        parts = list(takewhile(scratch.has, (f"ground-points.{index}.{part}" for part in count())))
        if not parts or (ground := self._ground(window)) is None:
            return
        origin = np.array([window.top, window.left, 0])
        points = Points(*np.concatenate([(scratch.load(name) - origin).astype(np.float32) for name in parts]).T)
        residuals, cells = ground.residuals(points), points.cells(window.shape)
        scratch.save(f"marks.{index}", ground.marks(points, residuals, (window.top, window.left)))
        chosen, grid = medians(cells, residuals), np.full(window.shape, np.nan, np.float32)
        grid.flat[cells[chosen]] = residuals[chosen]
        self.residuals.write(index, grid[self.residuals.tiling.window(index).within(window)])

    def fit(self) -> None:
        scratch = self.height.scratch
        names = filter(scratch.has, (f"marks.{index}" for index in self.residuals.tiling.indices()))
        marks = np.concatenate([np.empty(0, MARK), *map(scratch.load, names)])
        if not len(marks):
            raise InputError("the ground points all lie where the input has no data; check their CRS and their area")
        if factor := unit_factor(marks):
            theirs, ours = ("feet", "metres") if factor > 1 else ("metres", "feet")
            raise InputError(
                f"the ground points are {factor:.2f} times as high as the open ground, as if they were in {theirs} "
                f"and the input in {ours}; convert their heights"
            )
        field = fit(marks, max(self.lattice.cell))
        if offset := field.model.offset:
            warn(
                f"the ground points lie an even {abs(offset):.2f} m {'above' if offset > 0 else 'below'} the open "
                "ground, as between two vertical datums: they were shifted to the input's; check the datums of both"
            )
        if (wrong := 1 - len(field.marks) / len(marks)) > _MANY_WRONG:
            warn(
                f"{wrong:.0%} of the ground points were left out, as they lie above the surface or contradict their "
                "neighbours; check their vertical datum and unit"
            )
        scratch.save("marks", field.marks)
        scratch.save("field", np.array(field.model))

    def correct(self, index: Index) -> None:
        window = self._window(index)
        if (ground := self._ground(window)) is None:
            return
        model = Model(*self.height.scratch.load("field").tolist())
        probability, residuals = self.result.probability.read(window), self.residuals.find(window)
        estimate = corrected(ground, probability, self._field(window, model), residuals, model)
        assert estimate.probability is not None and estimate.uncertainty is not None
        core = self.residuals.tiling.window(index).within(window)
        self.after.write(index, estimate.terrain[core], estimate.ground[core], estimate.probability[core])
        self.after.uncertainty.write(index, estimate.uncertainty[core])

    def _field(self, window: Window, model: Model) -> Grid:
        """Kriged at the centres of the lattice's blocks, and interpolated."""
        block = np.array(self.lattice.block)
        blocks = window.coarser(*self.lattice.block).grown(1)
        nodes = np.mgrid[blocks.top : blocks.bottom, blocks.left : blocks.right].reshape(2, -1).T
        places = ((nodes + 0.5) * block - 0.5) * self.lattice.cell
        field = Field(_within_reach(self.height.scratch.view("marks"), places[0], places[-1]), model).at(places)
        return interpolate(field.reshape(-1, *blocks.shape).astype(np.float32), blocks, *self.lattice.block, window)

    def _ground(self, window: Window) -> Ground | None:
        bound = self.kept_bound.read(window)
        if np.isnan(bound).all():
            return None
        terrain, seen = self.result.terrain.read(window), self.result.ground.read(window)
        return Ground(self.height.read(window), terrain, seen, bound, self.lattice)

    def _window(self, index: Index) -> Window:
        return self.residuals.tiling.window(index, HALO * max(self.lattice.block))


def _within_reach(marks: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The marks that can be among the nearest to any place in the box between two corners."""
    if len(marks) <= NEIGHBOURS + 1:
        return np.array(marks)
    distance = np.hypot(*(marks["place"] - (first + last) / 2).T)
    return marks[distance <= np.partition(distance, NEIGHBOURS)[NEIGHBOURS] + np.hypot(*(last - first))]
