"""The working grid, of square cells no finer than about a metre, and the way to it from the input's."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.levels import to_working, working_factor
from dtmgrid.errors import InputError
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.tiling import TILE, Index, Layer, Shape, Stages, StoredScene, Tiling

_FINEST, _LONGEST = 0.001, 100


@dataclass(frozen=True)
class WorkingGrid:
    """Along each axis, the input's cells are either joined or split. Pairs are down, then across."""

    joined: Shape
    split: Shape
    cell: float

    @classmethod
    def for_cells(cls, down: float, across: float) -> Self:
        """From the input's cell sides, in metres. The shorter side decides, so that it isn't lost."""
        sides = _rounded(down), _rounded(across)
        if min(sides) < _FINEST or max(sides) > _LONGEST * min(sides):
            raise InputError(
                f"cells of {across:g} × {down:g} m are under {_FINEST} m, or over {_LONGEST} times as long as wide; "
                "check the CRS, or resample"
            )
        target = min(sides) * working_factor(min(sides))
        joined = working_factor(sides[0], target), working_factor(sides[1], target)
        split = max(1, round(sides[0] / target)), max(1, round(sides[1] / target))
        return cls(joined, split, _rounded(math.sqrt(down * across * math.prod(joined) / math.prod(split))))

    @property
    def is_native(self) -> bool:
        return self.joined == self.split == (1, 1)


def _rounded(metres: float) -> float:
    """So that a change of unit or projection doesn't change what the engine is given."""
    return float(f"{metres:.3g}")


def onto_working(
    stages: Stages, grid: WorkingGrid, scene: StoredScene, outside: Layer, *, any_source: bool, name: str = "working"
) -> tuple[StoredScene, Layer]:
    """Add the stage that brings the scene, and the cells outside its footprint, to the working grid."""
    if grid.is_native:
        return replace(scene, cell=grid.cell), outside
    sides = (joined * max(1, TILE // (joined * split)) for joined, split in zip(grid.joined, grid.split, strict=True))
    tiling = Tiling.regular(scene.height.tiling.whole.shape, *sides)
    tiles = tiling.coarser(*grid.joined).finer(*grid.split)
    working = (
        scene.derived(name, tiles, grid.cell, "offset", "subcell"),
        Layer(stages.scratch, f"{name}-outside", tiles, False),
    )
    stages.each("resample", partial(_resample, grid, any_source, tiling, scene, outside, *working), tiling)
    return working


def _resample(
    grid: WorkingGrid,
    any_source: bool,
    tiling: Tiling,
    scene: StoredScene,
    outside: Layer,
    to: StoredScene,
    to_outside: Layer,
    index: Index,
) -> None:
    core = tiling.window(index).coarser(*grid.joined)
    blocks = core if grid.split == (1, 1) else core.grown(1).overlap(tiling.whole.coarser(*grid.joined))
    if not scene.height.is_blank(tiling.window(index)):
        native = scene.read(blocks.finer(*grid.joined).overlap(tiling.whole))
        working = to_working(native, *grid.joined, grid.cell, any_source=any_source)
        at = core.finer(*grid.split).within(blocks.finer(*grid.split))
        arrays: dict[str, Any] = {name: values[..., *at] for name, values in _split(working, grid.split).items()}
        to.write(index, replace(working, **arrays))
    if (beyond := outside.find(tiling.window(index))) is not None:
        to_outside.write(index, repeated(all_of_block(beyond, grid.joined), grid.split))


def all_of_block(mask: Mask, block: Shape) -> Mask:
    return np.equal(block_mean(mask.astype(np.float32), *block), 1)


def repeated(values: np.ndarray, times: Shape) -> np.ndarray:
    return values if times == (1, 1) else values.repeat(times[0], axis=-2).repeat(times[1], axis=-1)


def _split(scene: Scene, parts: Shape) -> dict[str, np.ndarray]:
    arrays = {name: repeated(values, parts) for name, values in scene.arrays().items()}
    return arrays | {"height": _split_rows(_split_rows(scene.height, parts[0]).T, parts[1]).T}


def _split_rows(height: Grid, parts: int) -> Grid:
    """Each cell tilts by the gentler of the slopes on its two sides, so hillsides get no steps and walls no ramps."""
    if parts == 1:
        return height
    steps = np.diff(np.pad(height, ((1, 1), (0, 0)), mode="reflect", reflect_type="odd"), axis=0)
    before, after = steps[:-1], steps[1:]
    slope = np.where(before * after > 0, np.where(abs(before) < abs(after), before, after), np.float32(0))
    position = ((np.arange(parts) + 0.5) / parts - 0.5).astype(np.float32)
    return np.add(height[:, None], slope[:, None] * position[:, None]).reshape(-1, height.shape[1])
