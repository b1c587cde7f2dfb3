"""A scene at coarser cell sizes: the working grid, and the overview that carries long-range context."""

from dataclasses import replace

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Engine, Estimate, Scene, Surveyor, ignores_source
from dtmgrid.kernels.blocks import as_blocks, block_mean, enlarge
from dtmgrid.kernels.filters.neighbours import HALF, ONE, ZERO
from dtmgrid.kernels.filters.texture import block_texture
from dtmgrid.kernels.jit.compiled import Grid, kernel

WORKING_CELL = 1.0
"""Finer inputs are labelled on blocks of about this many metres: smaller cells add cost and no accuracy."""

# Lidar's lowest heights are its surest ground. Stereo's are noise and pits.
_WORKING_QUANTILE = {"lidar": 0.05, "stereo": 0.5}
_OVERVIEW_QUANTILE = {"lidar": 0.0, "stereo": 0.25}
_SPREAD_QUANTILES = (0.1, 0.5, 1.0)
"""Of each block's heights: the layers of `Scene.spread`."""


def working_factor(cell: float, target: float = WORKING_CELL) -> int:
    """How many cells of this size make one working cell. From four on, it is a multiple of `middle_factor`."""
    exact = target / cell
    multiple = 1 if exact < 4 else 2 if exact < 7 else 4
    return max(1, multiple * round(exact / multiple))


def middle_factor(joined: int) -> int:
    """How many cells make one of the level between them and a working cell of `joined`; 1 where there is none."""
    return 1 if joined < 4 else max(2, joined // 4)


def to_working(scene: Scene, down: int, across: int, cell: float, *, any_source: bool = False) -> Scene:
    """Reduce blocks of `down` by `across` cells to working cells of `cell` metres.

    With `any_source`, a low height stands for each block whatever the source, and `subcell` describes the rest.
    """
    if down == across == 1:
        return replace(scene, cell=cell)
    working = _reduce(scene, down, across, cell, _WORKING_QUANTILE["lidar" if any_source else scene.source])
    if not any_source:
        return working
    return replace(working, subcell=_subcell(np.ascontiguousarray(scene.height), working.height, down, across))


def to_overview(scene: Scene, *, any_source: bool = False) -> Scene:
    """Reduce a working scene to the overview that `Surveyor.survey` is given."""
    factor, share = OVERVIEW_FACTOR, _OVERVIEW_QUANTILE["lidar" if any_source else scene.source]
    overview = _reduce(scene, factor, factor, scene.cell * factor, share)
    ranked = np.sort(as_blocks(scene.height, factor, factor, np.nan), axis=2)
    spread = _quantiles(ranked, *_SPREAD_QUANTILES) - overview.height
    return replace(overview, spread=spread, texture=block_texture(scene.height, scene.offset, factor))


def halved(overview: Scene) -> Scene:
    """An overview of lowest heights, on cells twice as wide."""
    assert overview.spread is not None and overview.texture is not None
    wider = _reduce(overview, 2, 2, overview.cell * 2, _OVERVIEW_QUANTILE["lidar"])
    tops = (np.sort(as_blocks(layer + overview.height, 2, 2, np.nan), axis=2) for layer in overview.spread)
    spread = np.concatenate(list(map(_quantiles, tops, _SPREAD_QUANTILES))) - wider.height
    return replace(wider, spread=spread, texture=_block_means(overview.texture, 2, 2))


def guided(scene: Scene, survey: Grid) -> Scene:
    """The scene with a survey of its overview as its guide."""
    return replace(scene, guide=enlarge(survey, OVERVIEW_FACTOR, OVERVIEW_FACTOR, scene.height.shape))


def run_whole(engine: Engine, scene: Scene) -> Estimate:
    """Run an engine on a working scene that fits in memory, overview first."""
    if isinstance(engine, Surveyor):
        scene = guided(scene, engine.survey(to_overview(scene, any_source=ignores_source(engine))))
    return engine.run(scene)


@kernel
def _subcell(height: Grid, low: Grid, down: int, across: int) -> Grid:
    """The layers of `Scene.subcell`. An empty block gets NaN."""
    out, size = np.zeros((3, *low.shape), np.float32), np.float32(down * across)
    for row in range(len(low)):
        lows, total, top, count = low[row], out[0, row], out[1, row], out[2, row]
        for line in height[row * down : (row + 1) * down]:
            for j in range(across):
                for col, value in enumerate(line[j::across]):
                    above, measured = (value - lows[col], ONE) if value == value else (ZERO, ZERO)
                    total[col], top[col], count[col] = total[col] + above, max(top[col], above), count[col] + measured
        for col in range(len(lows)):
            void = ZERO / count[col]  # NaN or 0.
            total[col], top[col], count[col] = total[col] / count[col], top[col] + void, count[col] / size + void
    return out


@kernel
def _lowest_from(height: Grid, floor: Grid, down: int, across: int) -> tuple[np.ndarray, Grid]:
    """In each block, the first of the lowest cells that reach `floor`: its flat index, and its row and column."""
    at, place = np.empty(floor.shape, np.intp), np.zeros((2, *floor.shape), np.float32)
    for row in range(len(floor)):
        floors, lows, rows, cols = floor[row], np.full_like(floor[row], np.inf), place[0, row], place[1, row]
        for i, line in enumerate(height[row * down : (row + 1) * down]):
            for j in range(across):
                for col, value in enumerate(line[j::across]):  # Innermost, since a short loop doesn't vectorise.
                    best, this = (lows[col], rows[col], cols[col]), (value, np.float32(i), np.float32(j))
                    lows[col], rows[col], cols[col] = this if (value < lows[col]) & (value >= floors[col]) else best
        for col in range(len(lows)):
            at[row, col] = (row * down + int(rows[col])) * height.shape[1] + col * across + int(cols[col])
    return at, place


def _block_means(layers: Grid | None, down: int, across: int) -> Grid | None:
    return None if layers is None else np.stack([block_mean(layer, down, across) for layer in layers])


def _quantiles(ranked: Grid, *shares: float) -> Grid:
    """A layer for each share, by nearest rank, of blocks sorted with their NaNs last."""
    counts, gappy = np.full(ranked.shape[:2], ranked.shape[2]), np.isnan(ranked[..., -1])
    counts[gappy] = np.count_nonzero(~np.isnan(ranked[gappy]), axis=1)
    firsts = np.arange(0, ranked.size, ranked.shape[2]).reshape(counts.shape)
    return ranked.take(firsts + np.maximum(np.ceil(np.multiply.outer(shares, counts)).astype(np.intp) - 1, 0))


def _reduce(scene: Scene, down: int, across: int, cell: float, share: float) -> Scene:
    """Let the measurement at this quantile stand for each block, keeping its position."""
    floor = np.full((-(-len(scene.height) // down), -(-scene.height.shape[1] // across)), -np.inf, np.float32)
    if share * down * across > 1:  # Otherwise it is the lowest, which needs no sorting.
        floor = _quantiles(np.sort(as_blocks(scene.height, down, across, np.nan), axis=2), share)[0]
    at, offset = _lowest_from(np.ascontiguousarray(scene.height), floor, down, across)
    if scene.offset is not None:
        offset += np.nan_to_num(scene.offset.reshape(2, -1).take(at, axis=1), copy=False)
    offset = (offset + HALF) / np.array([down, across], np.float32)[:, None, None] - HALF

    return replace(
        scene,
        height=scene.height.take(at),
        cell=cell,
        offset=offset,
        known_ground=None if scene.known_ground is None else scene.known_ground.take(at),
        known_object=None if scene.known_object is None else scene.known_object.take(at),
        image=_block_means(scene.image, down, across),
        subcell=_block_means(scene.subcell, down, across),
    )
