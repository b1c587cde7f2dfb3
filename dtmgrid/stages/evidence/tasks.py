"""The stages of each kind of evidence: tiles mark the terrain, one task judges the marks, and tiles correct it."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, takewhile
from typing import TYPE_CHECKING, Self

import numpy as np

from dtmgrid.engines.base import Estimate, Points
from dtmgrid.errors import InputError, warn
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.stages.evidence import lines, maps, points
from dtmgrid.stages.evidence.ground import BARE_REACH, COARSE, Ground, Lattice, bareness, sampled
from dtmgrid.stages.evidence.reading.heights import Provenance
from dtmgrid.stages.evidence.reading.maps import MapOnNodes
from dtmgrid.stages.evidence.reading.points import GroundPoints
from dtmgrid.stages.evidence.trial import MARK, Regions, Verdict, drift
from dtmgrid.stages.products import MOVED
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling import TILE, Index, Layer, Readable, Result, Stages, StoredEstimate, Tiling, Window, interpolate

if TYPE_CHECKING:
    from dtmgrid.stages.evidence.reading.lines import Breaklines

_HALO = 8  # Blocks that the filters of a `Ground` look around each cell.
_MOST_NODES = 2**17  # Of a map, for the one task that judges it.
_MANY = 0.2  # The share of points or lines left out that earns a warning.


@dataclass(frozen=True)
class StoredGround:
    """Before or after a step."""

    result: Result
    bound: Layer
    surface: Layer
    blocks: Layer
    """The means of the surface and of the engine's labels, on the lattice."""
    lattice: Lattice

    @classmethod
    def first(cls, stages: Stages, result: Result, bound: Readable, surface: Layer, cell: tuple[float, float]) -> Self:
        """Add the stage that stores what the steps read more than once."""
        tiling, lattice = Tiling.regular(surface.tiling.whole.shape, TILE), Lattice(cell)
        blocks = Layer(stages.scratch, "engine-blocks", tiling.coarser(*lattice.block))
        first = cls(result, Layer(stages.scratch, "engine-bound", tiling), surface, blocks, lattice)
        stages.each("bound", partial(first._store, bound), tiling)
        return first

    def read(self, window: Window) -> Ground | None:
        """None outside the footprint."""
        if np.isnan(bound := self.bound.read(window)).all():
            return None
        around = window.coarser(*self.lattice.block).grown(BARE_REACH + 1).overlap(self.blocks.tiling.whole)
        surface, share = self.blocks.read(around)
        layers = bareness(surface, np.nan_to_num(share) * (max(self.lattice.cell) < COARSE))
        bare, remote = interpolate(layers, around, *self.lattice.block, window)
        terrain, seen, probability = self.result.terrain, self.result.ground, self.result.probability
        return Ground(
            self.surface.read(window),
            terrain.read(window),
            seen.read(window),
            probability.read(window),
            bound,
            bare,
            remote,
            self.lattice,
        )

    def _store(self, bound: Readable, index: Index) -> None:
        window = self.bound.tiling.window(index)
        self.bound.write(index, bound.read(window))
        surface = self.surface.read(window)
        layers = (surface, 0 * surface + self.result.ground.read(window))
        self.blocks.write(index, np.stack([block_mean(layer, *self.lattice.block) for layer in layers]))


@dataclass(frozen=True)
class Step:
    """One source's tasks, which a subclass defines. What they hand on is saved under the step's name."""

    name: str
    before: StoredGround
    provenance: Provenance

    def mark(self, index: Index) -> None:
        """Compare the source with a tile."""
        raise NotImplementedError

    def judge(self) -> None:
        """Test the source, by the marks of all tiles."""
        raise NotImplementedError

    def corrected(self, ground: Ground, window: Window) -> Estimate | None:
        """None if nothing changes."""
        raise NotImplementedError

    def added_to(self, stages: Stages) -> Self:
        stages.each("mark", self.mark, self.tiling)
        stages.once("judge", self.judge)
        stages.each("correct", self._correct, self.tiling)
        return self

    @property
    def after(self) -> StoredGround:
        stored = self._stored
        result = Result(stored.terrain, stored.ground, stored.probability)
        return replace(self.before, result=result, bound=stored.uncertainty)

    def effects(self) -> np.ndarray:
        """The `EFFECTS`, once the step has run."""
        sums = self.gathered("moves", np.zeros((1, 4)))
        cells, moved, squares = sums[:, :3].sum(axis=0)
        counts = self.load("counts") if self.has("counts") else [np.nan] * 2
        return np.array([moved / max(cells, 1), np.sqrt(squares / max(moved, 1)), sums[:, 3].max(), *counts])

    @property
    def scratch(self) -> Scratch:
        return self.before.bound.scratch

    @property
    def tiling(self) -> Tiling:
        return self.before.bound.tiling

    @property
    def halo(self) -> int:
        return _HALO * max(self.before.lattice.block)

    def has(self, part: str) -> bool:
        return self.scratch.has(f"{self.name}-{part}")

    def save(self, part: str, values: object) -> None:
        self.scratch.save(f"{self.name}-{part}", np.asarray(values))

    def load(self, part: str) -> np.ndarray:
        return self.scratch.view(f"{self.name}-{part}")

    def gathered(self, part: str, first: np.ndarray) -> np.ndarray:
        """What the tiles saved as "PART.INDEX", after `first`."""
        return np.concatenate(
            [first, *map(self.load, filter(self.has, (f"{part}.{at}" for at in self.tiling.indices())))]
        )

    def reach_verdict(self, marks: np.ndarray, test: Callable[[np.ndarray, Provenance], Verdict]) -> Verdict:
        """Save it, with the drift of its offset, which is taken out of the marks in place."""
        verdict = test(marks, self.provenance)
        drifts = drift(marks, verdict)
        self.save("drift", drifts.means)
        self.save("verdict", [*verdict, drifts.side, *drifts.corner])
        marks["miss"] -= drifts.at(marks["place"])
        return verdict

    def verdict(self) -> tuple[Verdict, Callable[[np.ndarray], np.ndarray]]:
        """And what is added to its offset at each place."""
        *verdict, side, top, left = self.load("verdict").tolist()
        return Verdict(*verdict), Regions(side, np.array([top, left]), self.load("drift")).at

    def store_rows(self, part: str, batches: Iterable[np.ndarray]) -> None:
        """By tile. Each row begins with a row and a column from the first cell's centre, and a height in metres."""
        saved = Counter[Index]()
        for batch in batches:
            cells = np.rint(batch[:, :2]).clip(0, np.array(self.tiling.whole.shape) - 1).astype(np.intp)
            tiles = np.ravel_multi_index(tuple(cells.T // TILE), self.tiling.counts)
            order = np.argsort(tiles, kind="stable")
            numbers, starts = np.unique(tiles[order], return_index=True)
            for number, members in zip(numbers, np.split(order, starts[1:]), strict=False):
                index = divmod(int(number), self.tiling.counts[1])
                self.save(f"{part}.{index}.{saved[index]}", batch[members])
                saved[index] += 1

    def rows(self, part: str, *indices: Index) -> np.ndarray | None:
        files = [name for at in indices for name in takewhile(self.has, (f"{part}.{at}.{n}" for n in count()))]
        return np.concatenate(list(map(self.load, files))) if files else None

    def _report_failures(self, share: float) -> None:
        if share > _MANY:
            warn(
                f"{share:.0%} of {self.provenance.name} were left out, as they lie above the surface, or contradict "
                "seen ground or their neighbours; check their age, datum and unit"
            )

    def _correct(self, index: Index) -> None:
        window = self.tiling.window(index, self.halo)
        if (ground := self.before.read(window)) is None:
            return
        estimate = self.corrected(ground, window) or ground.moved_to(ground.terrain, ground.bound)
        assert estimate.probability is not None and estimate.uncertainty is not None
        core = self.tiling.window(index).within(window)
        self._stored.write(index, estimate.terrain[core], estimate.ground[core], estimate.probability[core])
        self._stored.uncertainty.write(index, estimate.uncertainty[core])
        moves = abs(estimate.terrain[core] - ground.terrain[core])
        moved = moves[moves > MOVED].astype(np.float64)
        self.save(f"moves.{index}", [[np.sum(~np.isnan(moves)), len(moved), moved @ moved, moved.max(initial=0)]])

    @property
    def _stored(self) -> StoredEstimate:
        return StoredEstimate.named(self.scratch, f"after-{self.name}", self.tiling)


def _in_window(rows: np.ndarray, window: Window) -> Points:
    return Points(*(rows[:, :3] - (window.top, window.left, 0)).astype(np.float32).T)


@dataclass(frozen=True)
class MapStep(Step):
    kind: maps.Kind
    mapped: Layer
    means: Layer
    lattice: Lattice
    resolution: float
    is_part: bool

    @classmethod
    def add(
        cls, stages: Stages, name: str, before: StoredGround, kind: maps.Kind, given: MapOnNodes, is_part: bool
    ) -> Self:
        """If the grid `is_part` of the input, the map need say nothing there."""
        mapped = stages.store(f"{name}-map", given.values)
        means = Layer(stages.scratch, f"{name}-means", before.bound.tiling.coarser(*given.lattice.block))
        step = cls(name, before, given.provenance, kind, mapped, means, given.lattice, given.resolution, is_part)
        stages.each("summarise", step._summarise, step.tiling)
        return step.added_to(stages)

    def mark(self, index: Index) -> None:
        core = self.means.tiling.window(index)
        window = core.grown(self._reach).overlap(self.means.tiling.whole)
        stride = math.ceil(math.sqrt(math.prod(self.means.tiling.whole.shape) / _MOST_NODES))
        marks = self.kind.marks(self._nodes(window))[core.within(window)]
        marks = marks[-core.top % stride :: stride, -core.left % stride :: stride]
        self.save(f"marks.{index}", marks[~np.isnan(marks["miss"])])

    def judge(self) -> None:
        if len(marks := self.gathered("marks", np.empty(0, MARK))):
            self.reach_verdict(marks, self.kind.test)
        elif not self.is_part:
            warn(
                f"{self.provenance.name} says nothing where the input has data, so it changes nothing; check its values"
            )

    def corrected(self, ground: Ground, window: Window) -> Estimate | None:
        if not self.has("verdict"):
            return None
        blocks = window.coarser(*self.lattice.block).grown(self._reach).overlap(self.means.tiling.whole)
        nodes, (verdict, drift_at) = self._nodes(blocks), self.verdict()
        marks = self.kind.marks(nodes)
        marks["miss"] -= drift_at(marks["place"])
        change, explained = interpolate(maps.weighed(nodes, marks, verdict), blocks, *self.lattice.block, window)
        return maps.applied(ground, change, explained, verdict.lapse)

    def _summarise(self, index: Index) -> None:
        ground = self.before.read(self.tiling.window(index))
        self.means.write(index, maps.block_means(ground, self.lattice.block) if ground else np.full((4, 1, 1), np.nan))

    def _nodes(self, window: Window) -> maps.Nodes:
        terrain, cover, deviation, remote = self.means.read(window)
        places = (np.moveaxis(np.indices(window.shape), 0, 2) + window[:2] + 0.5) * self.lattice.step
        return maps.Nodes(
            terrain, cover, deviation, remote, self.mapped.read(window), places, self.lattice, self.resolution
        )

    @property
    def _reach(self) -> int:
        return self.kind.reach + math.ceil(maps.reach(self.resolution) / self.lattice.step.min())


@dataclass(frozen=True)
class PointStep(Step):
    offset: float
    """Metres that were added to the heights."""
    is_part: bool
    read: int = 0

    @classmethod
    def add(cls, stages: Stages, before: StoredGround, given: GroundPoints, is_part: bool) -> Self:
        """The points are read at once. If the grid `is_part` of the input, none need lie on it."""
        step = cls("ground_points", before, given.provenance, given.offset, is_part)
        step.store_rows("given", (batch[:, :3] + (0, 0, given.offset) for batch in given.batches()))
        return replace(step, read=given.read).added_to(stages)

    def mark(self, index: Index) -> None:
        window, rows = self.tiling.window(index, self.halo), self.rows("given", index)
        if rows is None or (ground := self.before.read(window)) is None:
            return
        given, (down, across) = _in_window(rows, window), ground.lattice.block
        misses, cells = given.height - sampled(ground.terrain, given), given.cells(window.shape)
        # A height of exactly 0 stands for "not measured", unless the terrain is near it.
        misses[(rows[:, 2] == self.offset) & (abs(misses) > 2 + 2 * ground.bound.flat[cells])] = np.nan
        row, col = np.divmod(cells, window.shape[1])
        chosen, counts = points.medians(row // down * window.shape[1] + col // across, misses)
        self.save(f"marks.{index}", points.marks_at(ground, _in_window(rows[chosen], window), window[:2]))
        self.save(f"sizes.{index}", counts)
        chosen, grid = points.medians(cells, misses)[0], np.full(window.shape, np.nan, np.float32)
        grid.flat[cells[chosen]] = misses[chosen]
        self._misses.write(index, grid[self.tiling.window(index).within(window)])

    def judge(self) -> None:
        marks, counts = self.gathered("marks", np.empty(0, MARK)), self.gathered("sizes", np.empty(0))
        knots = np.empty(0, points.KNOT)
        if len(marks):
            marks, counts = marks.compress(kept := ~points.are_codes(marks)), counts[kept]
            verdict = self.reach_verdict(marks, points.test)
            knots, model = points.fit(marks, counts, verdict, self.before.lattice.step.max())
            self.save("knots", knots)
            self.save("model", model)
            self._report_failures(1 - len(knots) / len(marks))
        elif not self.is_part:
            raise InputError(
                "the ground points all lie where the input has no data, or have a height of 0 where the terrain "
                "doesn't; check their CRS, their area and their heights"
            )
        self.save("counts", [knots["points"].sum(), self.read - knots["points"].sum()])

    def corrected(self, ground: Ground, window: Window) -> Estimate | None:
        if not self.has("knots") or not len(knots := self.load("knots")):
            return None
        lattice, model, (verdict, drift_at) = ground.lattice, points.Model(*self.load("model").tolist()), self.verdict()
        blocks = window.coarser(*lattice.block).grown(1)
        places = ((np.indices(blocks.shape).reshape(2, -1).T + blocks[:2] + 0.5) * lattice.block - 0.5) * lattice.cell
        field = points.Field.of(knots).within_reach(places[0], places[-1]).at(places, model)
        layers = np.vstack([field, verdict.offset + drift_at(places)]).reshape(-1, *blocks.shape)
        cells = interpolate(layers.astype(np.float32), blocks, *lattice.block, window)
        return points.corrected(ground, cells[:-1], self._misses.read(window) - cells[-1], model, verdict)

    @property
    def _misses(self) -> Layer:
        return Layer(self.scratch, "point-misses", self.tiling)


@dataclass(frozen=True)
class LineStep(Step):
    step: float
    """Metres between samples."""

    @classmethod
    def add(cls, stages: Stages, before: StoredGround, given: "Breaklines") -> Self:
        """The lines are read at once."""
        step = cls("breaklines", before, given.provenance, given.step)
        step.store_rows("given", given.batches())
        return step.added_to(stages)

    @property
    def halo(self) -> int:
        return lines.halo(self.before.lattice.cell)

    def mark(self, index: Index) -> None:
        window, rows = self.tiling.window(index, 2), self.rows("given", index)
        if rows is not None and (ground := self.before.read(window)):
            samples = _in_window(rows, window)
            marks, seen = points.marks_at(ground, samples, window[:2]), ground.seen.flat[samples.cells(window.shape)]
            marks["amount"], inside = 0, ~np.isnan(marks["terrain"])  # A line may well run on what the engine cut off.
            self.save(f"marks.{index}", marks.compress(inside))
            self.save(
                f"samples.{index}", np.column_stack([rows[:, 3:], sampled(ground.surface, samples), seen])[inside]
            )

    def judge(self) -> None:
        samples = self.gathered("samples", np.empty((0, 4)))
        order = np.argsort(samples[:, 0], kind="stable")
        marks, (number, edge, surface, seen) = self.gathered("marks", np.empty(0, MARK)).take(order), samples[order].T
        settled, known = np.full((2, len(marks)), np.nan), ~np.isnan(marks["miss"])
        if len(given := marks.compress(known)):
            settled[:, known] = lines.believed(given, edge[known], self.reach_verdict(given, lines.test))
            self._report_failures(np.isnan(settled[0, known]).mean())
        unknown = np.flatnonzero(~known)
        for at in np.split(unknown, np.flatnonzero(np.diff(number[unknown]) > 1) + 1) if len(unknown) else ():
            settled[:, at] = lines.profile(
                marks["terrain"][at], surface[at], seen[at] > 0, marks["deviation"][at], self.step
            )
        rows = np.column_stack([marks["place"] / self.before.lattice.cell, settled.T])
        self.store_rows("settled", [rows[~np.isnan(rows).any(axis=1)]])

    def corrected(self, ground: Ground, window: Window) -> Estimate | None:
        if (rows := self.rows("settled", *self.tiling.touching(window))) is None:
            return None
        rows = rows[((rows[:, :2] + 0.5 >= window[:2]) & (rows[:, :2] + 0.5 <= window[2:])).all(axis=1)]
        return lines.followed(ground, _in_window(rows, window), rows[:, 3]) if len(rows) else None
