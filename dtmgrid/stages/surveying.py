"""An engine's survey of the overview, tile by tile, and the guide that it leaves for the working grid."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Surveyor, ignores_source
from dtmgrid.engines.levels import to_overview
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling import TILE, Index, Stages, StoredScene, Tiling, Window, interpolate

HALO = 64
"""Overview cells, whatever the chunk size. Fewer is faster, and lets tiles disagree about wide roofs."""

_WINDOW = 576  # Overview cells, halo included: about a chunk's, to keep memory flat.
_SHARED = 384  # Overview cells. In halves of a smaller window, the halos cost what the second core saves.
_FADE = 32  # Overview cells on each side of a cut. More is gentler, and trusts a tile further into its halo.
REACH = HALO + _FADE  # Around parts that meet without fading, such as the blocks of a survey.
_ALIGNMENT = 32  # Overview cells. Windows start on multiples, so that the engines' own coarser grids agree.


@dataclass(frozen=True)
class StoredGuide:
    """Neighbouring tiles fade into each other, since ground that only one of them sees would leave a step."""

    scratch: Scratch
    tiling: Tiling

    def write(self, index: Index, layers: Grid) -> None:
        """`layers` cover the tile and its halo."""
        kept = self.tiling.window(index, _FADE)
        down = _shares(self.tiling.rows, index[0], kept.top, kept.bottom)
        across = _shares(self.tiling.cols, index[1], kept.left, kept.right)
        part = np.asarray(layers, np.float32)[..., *kept.within(self.tiling.window(index, HALO))]
        self.scratch.save(f"guide.{index}", part * np.outer(down, across))

    def read(self, window: Window) -> Grid:
        """On a window of the working grid that has data."""
        blocks = window.coarser(OVERVIEW_FACTOR, OVERVIEW_FACTOR).grown(1).overlap(self.tiling.whole)
        written = [index for index in self.tiling.touching(blocks.grown(_FADE)) if self.scratch.has(f"guide.{index}")]
        tiles = [self.scratch.view(f"guide.{index}") for index in written]
        total = np.zeros((*tiles[0].shape[:-2], *blocks.shape), np.float32)
        for index, tile in zip(written, tiles, strict=True):
            place = self.tiling.window(index, _FADE)
            shared = place.overlap(blocks)
            total[..., *shared.within(blocks)] += tile[..., *shared.within(place)]
        return np.ascontiguousarray(interpolate(total, blocks, OVERVIEW_FACTOR, OVERVIEW_FACTOR, window))


def survey(stages: Stages, engine: Surveyor, scene: StoredScene) -> StoredGuide:
    tiling = Tiling.regular(scene.height.tiling.whole.shape, TILE)
    tiles = tiling.coarser(OVERVIEW_FACTOR, OVERVIEW_FACTOR)
    overview = scene.derived("overview", tiles, scene.cell * OVERVIEW_FACTOR, "offset", "spread", "texture")
    stages.each("overview", partial(_reduce_tile, scene, ignores_source(engine), tiling, overview), tiling)
    guide = StoredGuide(stages.scratch, _in_windows(*tiles.whole.shape))
    stages.each("survey", partial(_survey_tile, engine, overview, guide), guide.tiling)
    return guide


def _in_windows(rows: int, cols: int) -> Tiling:
    """A large window that would be the only one is cut in two, for a second core."""
    return Tiling(_cuts(rows, 2 if min(rows, cols) > _SHARED and cols <= _WINDOW else 1), _cuts(cols, 1))


def _cuts(cells: int, fewest: int) -> tuple[int, ...]:
    """Into windows of about one size. The first and last tiles have a halo on one side only, so they are wider."""
    inner = max(cells - 2 * HALO, 1)
    step = _ALIGNMENT * math.ceil(inner / max(math.ceil(inner / (_WINDOW - 2 * HALO)), fewest) / _ALIGNMENT)
    return (0, *range(HALO + step, cells - HALO, step), cells)


def _shares(cuts: tuple[int, ...], number: int, first: int, stop: int) -> Grid:
    """A tile's say in each of these cells, along one axis. With its neighbours' it adds up to 1."""
    centres = np.arange(first, stop) + 0.5
    start = cuts[number] if number else -np.inf
    end = cuts[number + 1] if number + 2 < len(cuts) else np.inf
    return np.interp(np.minimum(centres - start, end - centres), (-_FADE, _FADE), (0, 1)).astype(np.float32)


def _reduce_tile(scene: StoredScene, any_source: bool, tiling: Tiling, overview: StoredScene, index: Index) -> None:
    if not scene.height.is_blank(window := tiling.window(index)):
        overview.write(index, to_overview(scene.read(window), any_source=any_source))


def _survey_tile(engine: Surveyor, overview: StoredScene, guide: StoredGuide, index: Index) -> None:
    window = guide.tiling.window(index, HALO)
    if overview.height.is_blank(window):
        return
    scene = overview.read(window)
    if (part := _around_data(~np.isnan(scene.height), window)) is None:
        return
    layers = engine.survey(scene if part == window else overview.read(part))
    margins = (part.top - window.top, window.bottom - part.bottom), (part.left - window.left, window.right - part.right)
    guide.write(index, np.pad(layers, [(0, 0)] * (layers.ndim - 2) + [*margins], "edge"))


def _around_data(measured: Mask, window: Window) -> Window | None:
    """The part of the window within a halo of its data, so that empty land costs nothing."""
    rows, cols = np.flatnonzero(measured.any(axis=1)).tolist(), np.flatnonzero(measured.any(axis=0)).tolist()
    if not rows:
        return None
    data = Window(window.top + rows[0], window.left + cols[0], window.top + rows[-1] + 1, window.left + cols[-1] + 1)
    return data.grown(HALO).coarser(_ALIGNMENT, _ALIGNMENT).finer(_ALIGNMENT, _ALIGNMENT).overlap(window)
