"""The step of breaklines: check the heights that they have, find those that they lack, and follow them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dtmgrid.stages.evidence import breaklines
from dtmgrid.stages.evidence.correction import HALO
from dtmgrid.stages.evidence.datum import Provenance, is_possible, judge
from dtmgrid.stages.evidence.ground import Ground, sampled
from dtmgrid.stages.evidence.marks import MARK, marks_of
from dtmgrid.stages.evidence.profiles import SAMPLE, profile
from dtmgrid.stages.evidence.steps.points import KnownHeights, residuals_at
from dtmgrid.stages.evidence.steps.rows import TiledRows, points_in
from dtmgrid.stages.evidence.steps.step import Step, StoredTerrain
from dtmgrid.tiling.stages import Stages, warn
from dtmgrid.tiling.tiles import Index, Window

VERTICES_PER_CELL = 2

_ABOVE_SURFACE = 2.0  # Metres. A line that is higher than this above the surface is a bridge, or wrong.
_MANY_WRONG = 0.2  # The share of the lines' length left out that earns a warning.


def add_breaklines(stages: Stages, terrain: StoredTerrain, lines: KnownHeights) -> Step:
    """The lines are read at once. A row's height may be NaN. A fourth column numbers it, with a gap after each line."""
    step = Step("breaklines", terrain)
    given, profiled = (TiledRows(stages.scratch, name, step.tiling, 4) for name in ("breaklines", "profiles"))
    given.store(lines.batches())
    job = _Following(step, given, profiled, lines.provenance)
    stages.each("mark", job.sample, step.tiling)
    stages.once("fit", job.settle_heights)
    stages.each("correct", job.follow, step.tiling)
    return step


@dataclass(frozen=True)
class _Following:
    step: Step
    given: TiledRows
    profiled: TiledRows
    """The vertices that had no heights, with their bounds in the fourth column."""
    provenance: Provenance

    def sample(self, index: Index) -> None:
        window, rows = (
            self.step.tiling.window(index, HALO * max(self.step.before.lattice.block)),
            self.given.of_tile(index),
        )
        if not len(rows) or (ground := self.step.before.ground(window)) is None:
            return
        known, unknown = rows[~np.isnan(rows[:, 2])], rows[np.isnan(rows[:, 2])]
        marks = marks_of(ground, points_in(known, window), residuals_at(ground, known, window, 0), window[:2])
        samples, points = np.empty(len(unknown), SAMPLE), points_in(unknown, window)
        samples["number"], samples["seen"] = unknown[:, 3], ground.seen.ravel()[points.cells(window.shape)]
        for field in ("surface", "terrain", "bound"):
            samples[field] = sampled(getattr(ground, field), points)
        for part, values in (("marks", marks), ("samples", samples), ("places", unknown[:, :2])):
            self.step.scratch.save(f"{self.step.name}-{part}.{index}", values)

    def settle_heights(self) -> None:
        marks = np.concatenate([np.empty(0, MARK), *self.step.gathered("marks")])
        offset, warnings = judge(marks, self.provenance) if len(marks) else (0.0, [])
        wrong = ~_is_believable(marks["residual"] - offset, marks["bound"], marks["headroom"])
        if wrong.sum() > _MANY_WRONG * len(marks):
            warnings.append(
                f"{wrong.mean():.0%} of the breaklines' length was left out, as it lies above the surface or far below "
                "it; check their vertical datum and unit"
            )
        for warning in warnings:
            warn(warning)
        self.step.scratch.save("breaklines-offset", np.array(offset))
        self.profiled.store(self._profiles())

    def follow(self, index: Index) -> None:
        window = self.step.tiling.window(index, breaklines.halo(self.step.before.lattice.cell))
        if (ground := self.step.before.ground(window)) is None:
            return
        rows = np.concatenate([self._believed(ground, window), self.profiled.within(window)])
        if len(rows):
            estimate = breaklines.followed(ground, points_in(rows, window), rows[:, 3])
        else:
            estimate = ground.moved_to(ground.terrain, ground.bound)
        self.step.write(index, window, ground, estimate)

    def _believed(self, ground: Ground, window: Window) -> np.ndarray:
        """The vertices with heights, in the input's datum, and with a bound of 0."""
        rows, offset = self.given.within(window), float(self.step.scratch.load("breaklines-offset"))
        residuals, points = residuals_at(ground, rows, window, -offset), points_in(rows, window)
        headroom = sampled(ground.surface - ground.terrain, points)
        rows = rows[_is_believable(residuals, sampled(ground.bound, points), headroom)]
        return np.column_stack([rows[:, :2], rows[:, 2] - offset, np.zeros(len(rows))])

    def _profiles(self) -> Iterator[np.ndarray]:
        samples = np.concatenate([np.empty(0, SAMPLE), *self.step.gathered("samples")])
        if not len(samples):
            return
        order = np.argsort(samples["number"])
        samples, places = samples[order], np.concatenate(self.step.gathered("places"))[order]
        step = min(self.step.before.lattice.cell) / VERTICES_PER_CELL
        lines = np.split(samples, np.flatnonzero(np.diff(samples["number"]) > 1) + 1)
        rows = np.column_stack([places, np.hstack([profile(line, step) for line in lines]).T])
        yield rows[~np.isnan(rows).any(axis=1)]


def _is_believable(residuals: np.ndarray, bounds: np.ndarray, headroom: np.ndarray) -> np.ndarray:
    return ~np.isnan(residuals) & is_possible(residuals, bounds) & ~(residuals > headroom + _ABOVE_SURFACE)
