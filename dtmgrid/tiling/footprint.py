"""The data's footprint: everything but the wide voids that are open to the grid's border."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.errors import InputError
from dtmgrid.kernels.jit.compiled import Mask
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Index, Tiling

_WIDEST_GAP = 64.0
"""A void that reaches the border is inside if narrower than this many metres, like a river across the scene."""
_REACH_LIMITS = (16, 128)  # Of half that width, in cells.
_POINT_MARGIN = 2  # A cloud covers this many cells around its points.
_SMALLEST_OUTSIDE = 16  # Fewer cells than this, in a corner, are a gap in the data.


def find_outside(stages: Stages, height: Layer, cell: float, from_points: bool) -> Layer:
    """Add the stages that mark the cells outside the footprint. Cells are `cell` metres wide."""
    tiling = Tiling.regular(height.tiling.whole.shape, TILE)
    reach = int(np.clip(round(_WIDEST_GAP / 2 / cell), *_REACH_LIMITS))
    wide, outside = (Layer(stages.scratch, name, tiling, False) for name in ("wide-voids", "outside"))
    search = _Search(height, wide, outside, reach, _POINT_MARGIN if from_points else 0)
    stages.each("find-voids", search.find_wide_voids, tiling)
    stages.once("join-voids", search.join)
    stages.each("footprint", search.mark_outside, tiling)
    return outside


@dataclass(frozen=True)
class _Search:
    """Wide voids are numbered within each tile, then joined by the numbers along the tiles' edges."""

    height: Layer
    wide: Layer
    outside: Layer
    reach: int
    margin: int

    def find_wide_voids(self, index: Index) -> None:
        """Those that a square fits in. It may overhang the grid, so a thin collar counts."""
        scratch, halo = self.wide.scratch, 2 * self.reach + self.margin
        measured = ~np.isnan(self.height.read(self.wide.tiling.window(index).grown(halo)))
        if measured.any():
            scratch.save(f"holds-data.{index}", np.array(True))
        wide = _any_within(~_any_within(measured, self.reach + self.margin), self.reach)
        if wide.any():
            self.wide.write(index, wide)
            labels = ndimage.label(wide)[0]
            scratch.save(f"void-areas.{index}", np.bincount(labels.ravel()))
            scratch.save(f"void-rows.{index}", labels[[0, -1]])
            scratch.save(f"void-cols.{index}", labels[:, [0, -1]].T)

    def join(self) -> None:
        scratch, tiling = self.wide.scratch, self.wide.tiling
        if not any(scratch.has(f"holds-data.{index}") for index in tiling.indices()):
            raise InputError("the DSM holds no heights: every cell is nodata; check it and its nodata value")
        tiles = [index for index in tiling.indices() if scratch.has(f"void-areas.{index}")]
        areas = [scratch.load(f"void-areas.{index}") for index in tiles]
        starts = np.cumsum([1, *map(len, areas)])
        # What lies before and after each cut, numbered over the whole grid. Zero is no void.
        rows = np.zeros((len(tiling.rows), 2, tiling.whole.right), np.int32)
        cols = np.zeros((len(tiling.cols), 2, tiling.whole.bottom), np.int32)
        for (i, j), start in zip(tiles, starts, strict=False):
            down, across = tiling.window((i, j)).within(tiling.whole)
            edges = scratch.load(f"void-rows.{i, j}"), scratch.load(f"void-cols.{i, j}")
            (rows[i, 1, across], rows[i + 1, 0, across]), (cols[j, 1, down], cols[j + 1, 0, down]) = (
                np.where(labels > 0, labels + start, 0) for labels in edges
            )
        outside = _open_to_border(rows, cols, np.concatenate([[0], *areas]))
        for index, start, stop in zip(tiles, starts, starts[1:], strict=False):
            if outside[start:stop].any():
                scratch.save(f"void-verdicts.{index}", outside[start:stop])

    def mark_outside(self, index: Index) -> None:
        if self.wide.scratch.has(f"void-verdicts.{index}"):
            labels = ndimage.label(self.wide.read(self.wide.tiling.window(index)))[0]
            self.outside.write(index, self.wide.scratch.load(f"void-verdicts.{index}")[labels])


def _open_to_border(rows: np.ndarray, cols: np.ndarray, areas: np.ndarray) -> Mask:
    pairs = np.concatenate([cuts.swapaxes(0, 1).reshape(2, -1) for cuts in (rows, cols)], axis=1)
    first, second = pairs[:, pairs.all(axis=0)]
    group = np.arange(len(areas))
    while (group[first] != group[second]).any():
        np.minimum.at(group, first, group[second])
        np.minimum.at(group, second, group[first])
        group = group[group]
    border = np.concatenate([cuts[[0, -1]].ravel() for cuts in (rows, cols)])
    return np.isin(group, group[border[border > 0]]) & (np.bincount(group, areas)[group] >= _SMALLEST_OUTSIDE)


def _any_within(mask: Mask, reach: int) -> Mask:
    """Dilate by a square, dropping `reach` cells from every side. Ten times as fast as scipy's filters."""
    width, covered = 2 * reach + 1, 1
    while covered < width:
        step = min(covered, width - covered)
        mask = mask[step:] | mask[:-step]
        mask = mask[:, step:] | mask[:, :-step]
        covered += step
    return mask
