"""What one round of EM hands to the next, a scene as seen against it, and the scale that the networks work in."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Scene
from dtmgrid.kernels.filters.morphology import opening
from dtmgrid.kernels.filters.neighbours import HALF, ONE, blur, forward_steps, gradient, grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid, Mask, kernel
from dtmgrid.kernels.network.layers import INPUT_STEP, Inputs
from dtmgrid.kernels.solvers.laplace import fill_laplace

KNEE = np.float32(0.05)
"""The scale is linear for results under about this, and a square root beyond."""
_MOST_STEPS = np.float32(np.iinfo(np.int16).max)  # About 500 height units.


def height_unit(working_cell: float) -> np.float32:
    """Metres. Relief grows with the cell size and objects don't, so the unit goes halfway."""
    return np.float32(np.sqrt(working_cell))


def compressed(values: Grid) -> Grid:
    return np.copysign(np.sqrt(np.abs(values) / 2 + KNEE**2) - KNEE, values)


def expanded(values: Grid, unit: np.float32 = ONE) -> Grid:
    """The inverse of `compressed`, times `unit`."""
    out = np.abs(values)
    out += 2 * KNEE
    out *= values
    out *= 2 * unit
    return out


@kernel
def compress_into(out: Inputs, layer: Grid, scale: np.float32, number: int) -> None:
    """Write `compressed(layer * scale)` as one of a network's inputs."""
    half = scale * np.float32(0.5)
    for row in range(len(layer)):
        source, line = layer[row], out[row, number]
        for col in range(len(source)):
            size = np.sqrt(abs(source[col]) * half + KNEE * KNEE) - KNEE
            steps = min(size * (ONE / INPUT_STEP) + HALF, _MOST_STEPS)
            line[col] = np.int32(steps if source[col] > 0 else -steps)


Level = Literal["wide", "overview", "working", "last"]
"""The grids of the pyramid, from the coarsest. The first is an overview on cells twice as wide."""

_PLAUSIBLE = (-2, 80)  # Metres above the terrain, within which a masked object's height is shown to the networks.
_UNKNOWN = 8  # A log-bound that no round gives, by which a network knows the first.


class State(NamedTuple):
    """Layers without NaN. The overview's last state is the working grid's guide."""

    terrain: Grid
    log_odds: Grid
    """That a cell is not ground."""
    log_bound: Grid
    """Of the error that the terrain stays within nine times in ten, in height units."""
    cover: Grid
    """The surface's mean height above the terrain, compressed."""

    @classmethod
    def first(cls, overview: Scene) -> "State":
        """The surface, smoothed and without its houses."""
        low = opening(_without(overview.height, overview.known_object), 3)
        low = np.nan_to_num(fill_laplace(low, tolerance=0.1)) if np.isnan(low).any() else low
        return cls(blur(low, 3), np.zeros_like(low), np.full_like(low, _UNKNOWN), np.zeros_like(low))


@dataclass(frozen=True)
class View:
    scene: Scene
    state: State
    level: Level
    measured: Mask
    """Known objects count as voids where their heights are implausible, such as a cloud's."""
    slope: tuple[Grid, Grid]
    """The terrain's rise per cell, down and right."""
    residual: Grid
    """The height above the terrain, taken where it was measured. Voids have their neighbours', or zero."""

    @classmethod
    def of(cls, scene: Scene, state: State, level: Level, *, sees_masks: bool = True) -> "View":
        """Networks that never learned of masks are shown no known object."""
        residual, slope = scene.height - state.terrain, gradient(state.terrain)
        if (hidden := scene.known_object) is not None:
            shown = sees_masks & (residual > _PLAUSIBLE[0]) & (residual < _PLAUSIBLE[1])
            residual = _without(residual, hidden & ~shown)
        if scene.offset is not None:
            residual -= slope[0] * scene.offset[0] + slope[1] * scene.offset[1]
        measured = ~np.isnan(residual)
        if not measured.all():
            residual = grow_into_voids(residual)
            residual[np.isnan(residual)] = 0
        return cls(scene, state, level, measured, slope, residual)

    @cached_property
    def lift_steps(self) -> Grid:
        """Down and right, of the surface's height above the terrain. On the overview, of each block's median."""
        spread = self.scene.spread
        return forward_steps(self.residual if spread is None else self.residual + np.where(self.measured, spread[1], 0))

    @property
    def is_overview(self) -> bool:
        return self.level in ("wide", "overview")

    @property
    def working_cell(self) -> float:
        return self.scene.cell / (OVERVIEW_FACTOR if self.is_overview else 1)

    @property
    def unit(self) -> np.float32:
        return height_unit(self.working_cell)


def _without(values: Grid, hidden: Mask | None) -> Grid:
    return values if hidden is None else np.where(hidden, np.float32(np.nan), values)
