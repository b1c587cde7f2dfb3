"""A scene at coarser cell sizes: the working grid, and the overview that carries long-range context."""

from dataclasses import replace

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Engine, Estimate, Scene, Surveyor, ignores_source
from dtmgrid.kernels.blocks import as_blocks, block_mean, enlarge
from dtmgrid.kernels.filters.neighbours import HALF, ONE
from dtmgrid.kernels.filters.texture import block_texture
from dtmgrid.kernels.jit.compiled import Grid, kernel

WORKING_CELL = 1.0
"""Finer inputs are labelled on blocks of about this many metres: smaller cells add cost and no accuracy."""

# Lidar's lowest heights are its surest ground. Stereo's are noise and pits.
_WORKING_QUANTILE = {"lidar": 0.05, "stereo": 0.5}
_OVERVIEW_QUANTILE = {"lidar": 0.0, "stereo": 0.25}
_SPREAD_QUANTILES = (0.1, 0.5, 1.0)
"""Of each block's heights: the layers of `Scene.spread`."""


def working_factor(cell: float) -> int:
    """How many cells of this size make one working cell."""
    return max(1, round(WORKING_CELL / cell))


def to_working(scene: Scene, down: int, across: int, cell: float, *, any_source: bool = False) -> Scene:
    """Reduce blocks of `down` by `across` cells to working cells of `cell` metres.

    With `any_source`, a low height stands for each block whatever the source, and `subcell` describes the rest.
    """
    if down == across == 1:
        return replace(scene, cell=cell)
    working, ranked = _reduce(scene, down, across, cell, _WORKING_QUANTILE["lidar" if any_source else scene.source])
    if not any_source:
        return working
    subcell = np.empty((3, *working.height.shape), np.float32)
    _describe_blocks(ranked, working.height, subcell)
    return replace(working, subcell=subcell)


def to_overview(scene: Scene, *, any_source: bool = False) -> Scene:
    """Reduce a working scene to the overview that `Surveyor.survey` is given."""
    factor, share = OVERVIEW_FACTOR, _OVERVIEW_QUANTILE["lidar" if any_source else scene.source]
    overview, ranked = _reduce(scene, factor, factor, scene.cell * factor, share)
    spread = _quantiles(ranked, *_SPREAD_QUANTILES) - overview.height
    return replace(overview, spread=spread, texture=block_texture(scene.height, scene.offset, factor))


def halved(overview: Scene) -> Scene:
    """An overview of lowest heights, on cells twice as wide."""
    assert overview.spread is not None and overview.texture is not None
    wider, _ = _reduce(overview, 2, 2, overview.cell * 2, _OVERVIEW_QUANTILE["lidar"])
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
def _describe_blocks(ranked: Grid, height: Grid, subcell: Grid) -> None:
    """From blocks sorted with their NaNs last. An empty block gets NaN."""
    for row in range(ranked.shape[0]):
        for col in range(ranked.shape[1]):
            total, top, count = np.float32(0), np.float32(np.nan), np.float32(0)
            for i in range(ranked.shape[2]):
                above = ranked[row, col, i] - height[row, col]
                if above == above:
                    total, top, count = total + above, above, count + ONE
            subcell[0, row, col], subcell[1, row, col] = total / count, top
            subcell[2, row, col] = count / ranked.shape[2] if count else np.nan


def _block_means(layers: Grid | None, down: int, across: int) -> Grid | None:
    return None if layers is None else np.stack([block_mean(layer, down, across) for layer in layers])


def _quantiles(ranked: Grid, *shares: float) -> Grid:
    """A layer for each share, by nearest rank, of blocks sorted with their NaNs last."""
    counts, gappy = np.full(ranked.shape[:2], ranked.shape[2]), np.isnan(ranked[..., -1])
    counts[gappy] = np.count_nonzero(~np.isnan(ranked[gappy]), axis=1)
    firsts = np.arange(0, ranked.size, ranked.shape[2]).reshape(counts.shape)
    return ranked.take(firsts + np.maximum(np.ceil(np.multiply.outer(shares, counts)).astype(np.intp) - 1, 0))


def _reduce(scene: Scene, down: int, across: int, cell: float, share: float) -> tuple[Scene, Grid]:
    """Let one measurement stand for each block, keeping its position. Also returns each block's sorted heights."""
    blocks = as_blocks(scene.height, down, across, np.nan)
    ranked = np.sort(blocks, axis=2)
    height = _quantiles(ranked, share)[0]
    row, col = np.divmod((blocks == height[..., None]).argmax(axis=2), across)
    at = (row + down * np.arange(len(row))[:, None]) * scene.height.shape[1] + col + across * np.arange(col.shape[1])

    offset = np.stack([row, col]).astype(np.float32)
    if scene.offset is not None:
        offset += np.nan_to_num(scene.offset.reshape(2, -1).take(at, axis=1), copy=False)
    offset = (offset + HALF) / np.array([down, across], np.float32)[:, None, None] - HALF

    reduced = replace(
        scene,
        height=height,
        cell=cell,
        offset=offset,
        known_ground=None if scene.known_ground is None else scene.known_ground.take(at),
        known_object=None if scene.known_object is None else scene.known_object.take(at),
        image=_block_means(scene.image, down, across),
        subcell=_block_means(scene.subcell, down, across),
    )
    return reduced, ranked
