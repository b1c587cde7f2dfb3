"""One scene's way down the pyramid, as lessons: a round or the last step, on a square that fits a batch."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR
from dtmgrid.engines.crf.default import m_step, schedule
from dtmgrid.engines.crf.default.state import Level, State, View, compressed
from dtmgrid.engines.levels import middle_factor, working_factor
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.neighbours import forward_steps
from dtmgrid.kernels.filters.pyramid import halved
from dtmgrid.learn.examples import Example
from dtmgrid.learn.simulator.world import Random

_OVERVIEW_SIDES, _WORKING_SIDES, _LAST_SIDES = (33, 38, 45, 52, 61, 70, 83, 96), (17, 47, 96), (10, 34, 96)
"""Cells. Scenes are cut to the largest that they fill, or padded to the first, as the runtime pads them."""
_CLOUD_ROUNDS, _COARSE_ROUNDS = 4, 3  # On the overview. More teach little that is new.
_VOID_WEIGHT = 0.2  # The terrain in voids is filled afresh, but guides the cells around them.
_SEEN_WEIGHT = 2  # Of a raster's ground, since harm to what shows is worse than a poor guess at what doesn't.
_CLOUD_GROUND = 2  # A cloud's points are labelled by the terrain, so missing its ground costs extra.
_GOOD_ENOUGH = (0.09, 0.01)  # Metres, plus a share of the cell. Less spares bare land, and woods.
_ERROR_WHEN_BARE, _ERROR_PER_LIFT = 0.2, 0.1  # Metres, and a share of the mean height of what is to be removed.


class Lesson(NamedTuple):
    network: str
    side: int
    example: Example
    view: View

    def views(self) -> tuple[np.ndarray | float, ...]:
        """The fields of `Views`."""
        view, known = self.view, np.zeros(self.view.residual.shape, np.float32)
        for mask, sign in ((view.scene.known_ground, -1), (view.scene.known_object, 1)):
            if mask is not None:
                known[mask] = sign
        steps = forward_steps(view.state.terrain), view.lift_steps
        least_hold = float(m_step.MIN_HOLD.get(view.level, 0))
        return np.ones_like(known), view.measured, known, view.residual, *steps, float(view.unit), least_hold

    def truths(self) -> tuple[np.ndarray | float, ...]:
        """The fields of `Truths`."""
        example, view = self.example, self.view
        scored = example.counted & ~np.isnan(example.terrain)
        change = np.where(scored, example.terrain - view.state.terrain, np.float32(0))
        labelled = example.labelled & view.measured
        seen = labelled & ~example.is_object
        weight = np.where(view.measured, np.float32(1), np.float32(_VOID_WEIGHT)) * scored
        if not view.scene.from_points:
            weight[seen] *= _SEEN_WEIGHT
        lift = compressed((view.residual - change) / view.unit)
        cover = lift if example.cover is None else compressed(np.nan_to_num(example.cover) / view.unit)
        good_enough = _GOOD_ENOUGH[0] * min(view.working_cell, 1) ** 0.5 + _GOOD_ENOUGH[1] * view.working_cell
        on_ground = seen * (_CLOUD_GROUND * view.scene.from_points)
        return change, weight, on_ground, labelled, example.is_object, lift, cover, good_enough

    def usual_error(self) -> float:
        """The RMSE to expect on the overview, from how much there is to remove."""
        if (cover := self.example.cover) is None:
            return math.inf
        return (
            _ERROR_WHEN_BARE + _GOOD_ENOUGH[1] * self.view.working_cell + _ERROR_PER_LIFT * float(np.abs(cover).mean())
        )


Course = Generator[Lesson, State, State]
"""It is sent the state that each lesson ends in. Each is scored by itself: no gradient flows to the one before."""


def course(example: Example, rng: Random, pieces: int = 1) -> Course:
    """So many `pieces` go on below the working grid."""
    joined = working_factor(example.scene.cell)
    block = joined * OVERVIEW_FACTOR
    side = _side_for(_in_blocks(example, block), _OVERVIEW_SIDES)
    example = example.cropped(*example.somewhere(rng, side * block - int(rng.integers(block))))
    working = example.working()
    state = yield from _survey(working.overview(), side)
    state = schedule.from_guide(enlarge(np.stack(state), OVERVIEW_FACTOR, OVERVIEW_FACTOR, working.counted.shape))

    if schedule.ends_in_last_step(working.scene):
        joined, state = 2, State(*map(halved, state))
    example, state = yield from _level("cloud" if example.scene.from_points else "raster", example, joined, state, rng)
    if schedule.is_fine(example.scene):
        middle = middle_factor(joined)
        state = schedule.finer(state, joined // middle, _in_blocks(example, middle))
        for _ in range(pieces):
            piece, found = yield from _level("fine", example, middle, state, rng)
            yield from _last_step("fine_last", piece, middle, found, rng)
    elif joined > 1:
        for _ in range(pieces):
            yield from _last_step("last", example, joined, state, rng)
    return state


def _level(
    network: str, example: Example, joined: int, state: State, rng: Random
) -> Generator[Lesson, State, tuple[Example, State]]:
    """On a piece of the example, with so many of its cells joined. Returns that piece and its state."""
    example, state, side = _square(example, joined, state, _WORKING_SIDES, rng)
    level = example.joined(joined)
    rounds = schedule.working_rounds(level.scene.cell)
    return example, (yield from _rounds(network, side, level, state, "working", rounds))


def _last_step(network: str, example: Example, joined: int, state: State, rng: Random) -> Course:
    state = schedule.finer(state, joined, example.counted.shape, keep_means=working_factor(example.scene.cell) == 1)
    example, state, side = _square(example, 1, state, _LAST_SIDES, rng)
    return (yield from _rounds(network, side, example, state, "last", 1))


def _survey(overview: Example, side: int) -> Course:
    if not schedule.starts_wide(overview.scene):
        rounds = _CLOUD_ROUNDS if overview.scene.from_points else _COARSE_ROUNDS
        return (yield from _rounds("overview", side, overview, State.first(overview.scene), "overview", rounds))
    wider, wide_side = overview.halved(), max(-(-side // 2), _OVERVIEW_SIDES[0])
    state = yield from _rounds("wide", wide_side, wider, State.first(wider.scene), "wide", schedule.WIDE_ROUNDS)
    state = schedule.finer(state, 2, overview.counted.shape)
    return (yield from _rounds("middle", side, overview, state, "overview", schedule.overview_rounds(overview.scene)))


def _rounds(network: str, side: int, example: Example, state: State, level: Level, count: int) -> Course:
    for _ in range(count):
        state = yield Lesson(network, side, example, View.of(example.scene, state, level))
    return state


def _square(
    example: Example, factor: int, state: State, sides: tuple[int, ...], rng: Random
) -> tuple[Example, State, int]:
    """A piece of both, and its side in the state's cells, which join `factor` of the example's."""
    side, (rows, cols) = _side_for(state.terrain.shape, sides), example.somewhere(rng, 1)
    top, left = (
        int(np.clip(at.start // factor - side // 2, 0, max(cells - side, 0)))
        for at, cells in zip((rows, cols), state.terrain.shape, strict=True)
    )
    state = State(*(np.ascontiguousarray(layer[top : top + side, left : left + side]) for layer in state))
    return example.cropped(*(slice(at * factor, (at + side) * factor) for at in (top, left))), state, side


def _in_blocks(example: Example, side: int) -> tuple[int, ...]:
    return tuple(-(-cells // side) for cells in example.counted.shape)


def _side_for(shape: tuple[int, ...], sides: tuple[int, ...]) -> int:
    return max(side for side in sides if side <= max(min(shape), sides[0]))
