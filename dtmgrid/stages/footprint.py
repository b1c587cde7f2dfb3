"""The data's footprint: everything but the wide voids that are open to the grid's border."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.errors import InputError
from dtmgrid.kernels.jit.compiled import Mask
from dtmgrid.tiling import TILE, Index, Layer, Stages, TiledRegions, Tiling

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
    search = _Search(height, TiledRegions(wide), outside, reach, _POINT_MARGIN if from_points else 0)
    stages.each("find-voids", search.find_wide_voids, tiling)
    stages.once("join-voids", search.join)
    stages.each("footprint", search.mark_outside, tiling)
    return outside


@dataclass(frozen=True)
class _Search:
    height: Layer
    wide: TiledRegions
    outside: Layer
    reach: int
    margin: int

    def find_wide_voids(self, index: Index) -> None:
        """Those that a square fits in. It may overhang the grid, so a thin collar counts."""
        halo = 2 * self.reach + self.margin
        core = self.outside.tiling.window(index)
        if self.height.is_blank(core.grown(halo)):
            return self.wide.add(index, np.ones(core.shape, bool))
        measured = ~np.isnan(self.height.read(core.grown(halo)))
        self.wide.add(index, _any_within(~_any_within(measured, self.reach + self.margin), self.reach))

    def join(self) -> None:
        if self.height.is_blank(self.height.tiling.whole):
            raise InputError("the DSM holds no heights: every cell is nodata; check it and its nodata value")
        self.wide.join(lambda areas, at_border: at_border & (areas[:, 0] >= _SMALLEST_OUTSIDE))

    def mark_outside(self, index: Index) -> None:
        if (outside := self.wide.chosen(index)) is not None:
            self.outside.write(index, outside)


def _any_within(mask: Mask, reach: int) -> Mask:
    """Dilate by a square, dropping `reach` cells from every side. Ten times as fast as scipy's filters."""
    width, covered = 2 * reach + 1, 1
    while covered < width:
        step = min(covered, width - covered)
        mask = mask[step:] | mask[:-step]
        mask = mask[:, step:] | mask[:, :-step]
        covered += step
    return mask
