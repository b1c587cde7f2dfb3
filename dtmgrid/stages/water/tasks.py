"""The stages that discard the heights on water, and later give it a surface that fits its shores.

Tiles sum the water up in small patches. One task finds the levels of all patches, so that no body has a seam.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.blocks import as_blocks
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.tiling import TILE, Index, Layer, Readable, Result, Stages, StoredScene, Tiling, Window

_PATCH = np.dtype([("id", "i8"), ("place", "f8", 2), ("area", "f8"), ("bank", "f4"), ("open", "?")])
_MOST_PATCHES = 2**18  # One task holds them all. More follows narrower rivers in a large input.
_SIDES = (2, 4, 8, 16, 32, 64, 128, 256)
"""Patches are the connected water in square blocks: the smallest of these, in cells, that there aren't too many of."""
_INSHORE = 32
"""Cells from the data within which water counts toward the footprint, so that a bare strip of bank is filled."""


@dataclass(frozen=True)
class Water:
    mask: Layer
    cover: Layer
    """What to find the footprint of."""
    cell: tuple[float, float]

    @classmethod
    def discard(
        cls, stages: Stages, scene: StoredScene, mask: Layer, cell: tuple[float, float]
    ) -> tuple[Self, StoredScene]:
        """Add the stage that leaves the scene without heights on water."""
        tiling = Tiling.regular(scene.height.tiling.whole.shape, TILE)
        water, dry = cls(mask, Layer(stages.scratch, "cover", tiling), cell), Layer(stages.scratch, "dry", tiling)
        stages.each("drain", partial(water._drain, scene.height, dry), tiling)
        return water, replace(scene, layers=scene.layers | {"height": dry})

    def level(self, stages: Stages, result: Result, bound: Readable, outside: Layer) -> tuple[Result, Readable, Layer]:
        """Add the stages that level the water. Returns the other arguments as they are with it."""
        tiling = self.cover.tiling
        level, doubt = (Layer(stages.scratch, f"water-{name}", tiling) for name in ("level", "doubt"))
        beyond = Layer(stages.scratch, "beyond-water", tiling, False)
        job = _Levelling(self.mask, self.cell, result.terrain, outside, level, doubt, beyond)
        stages.once("size-water", job.choose_side)
        stages.each("find-shores", job.find_patches, tiling)
        stages.once("level-water", job.find_levels)
        stages.each("flood", job.flood, tiling)
        return replace(result, terrain=_Overlaid(result.terrain, level)), _Overlaid(bound, doubt), beyond

    def _drain(self, height: Layer, dry: Layer, index: Index) -> None:
        core, window = dry.tiling.window(index), dry.tiling.window(index, _INSHORE)
        heights, wet, at = height.read(window), self.mask.read(core), core.within(window)
        dry.write(index, np.where(wet, np.float32(np.nan), heights[at]))
        inshore = wet & ndimage.maximum_filter(~np.isnan(heights), 2 * _INSHORE + 1)[at] if wet.any() else wet
        self.cover.write(index, np.where(inshore, np.float32(0), heights[at]))
        blocks = [np.count_nonzero(as_blocks(wet, side, side, False).any(axis=2)) for side in _SIDES]
        dry.scratch.save(f"water-blocks.{index}", np.array(blocks))


@dataclass(frozen=True)
class _Overlaid:
    under: Readable
    over: Layer

    def read(self, window: Window) -> Grid:
        under, over = self.under.read(window), self.over.find(window)
        return under if over is None else np.where(np.isnan(over), under, over)


@dataclass(frozen=True)
class _Levelling:
    mask: Layer
    cell: tuple[float, float]
    terrain: Readable
    outside: Layer
    level: Layer
    doubt: Layer
    beyond: Layer

    def choose_side(self) -> None:
        scratch = self.mask.scratch
        blocks = np.sum([scratch.load(f"water-blocks.{index}") for index in self.level.tiling.indices()], axis=0)
        fitting = [side for side, count in zip(_SIDES, blocks, strict=True) if count <= _MOST_PATCHES]
        scratch.save("water-side", np.array(min(fitting, default=_SIDES[-1])))

    def find_patches(self, index: Index) -> None:
        core = self.level.tiling.window(index)
        if not self.mask.read(core).any():
            return
        window, ids = self._patch_ids(core)
        ids = ids[core.grown(1).within(window)]
        wet, inner = ids >= 0, np.s_[1:-1, 1:-1]
        land = np.full(wet.shape, np.nan, np.float32)
        around = self.level.tiling.window(index, 1)
        land[around.within(core.grown(1))] = self.terrain.read(around)
        banks = ndimage.minimum_filter(np.where(wet | np.isnan(land), np.inf, land), 3)[inner][wet[inner]]
        is_open = ndimage.maximum_filter(~wet & np.isnan(land), 3)[inner][wet[inner]]

        own, patch, cells = np.unique(ids[inner][wet[inner]], return_inverse=True, return_counts=True)
        patches = np.zeros(len(own), _PATCH)
        patches["id"], patches["area"], patches["bank"] = own, cells * self.cell[0] * self.cell[1], np.inf
        for axis, position in enumerate(np.nonzero(wet[inner])):
            patches["place"][:, axis] = (np.bincount(patch, position) / cells + core[axis]) * self.cell[axis]
        np.minimum.at(patches["bank"], patch, banks)
        patches["open"] = np.bincount(patch, is_open) > 0
        self.mask.scratch.save(f"water-patches.{index}", patches)
        self.mask.scratch.save(f"water-links.{index}", _links(ids))

    def find_levels(self) -> None:
        from dtmgrid.stages.water.surface import water_surface  # scipy.sparse would slow the start of every run

        scratch = self.mask.scratch
        tiles = [index for index in self.level.tiling.indices() if scratch.has(f"water-patches.{index}")]
        if not tiles:
            return
        patches = np.concatenate([scratch.load(f"water-patches.{index}") for index in tiles])
        patches = patches[np.argsort(patches["id"])]
        ends = np.searchsorted(patches["id"], np.hstack([scratch.load(f"water-links.{index}") for index in tiles]))
        links = _distinct(np.sort(ends, axis=0))
        scratch.save("water-ids", patches["id"])
        scratch.save("water-surface", water_surface(patches, links, 2 * self._side * max(self.cell)))

    def flood(self, index: Index) -> None:
        scratch, core = self.mask.scratch, self.level.tiling.window(index)
        outside = self.outside.read(core)
        if scratch.has(f"water-patches.{index}"):
            window, ids = self._patch_ids(core)
            level, ceiling, doubt = values = np.full((3, *window.shape), np.nan, np.float32)
            values[:, ids >= 0] = scratch.view("water-surface")[
                :, scratch.view("water-ids").searchsorted(ids[ids >= 0])
            ]
            level = _without_steps(level, ceiling, self._side)[core.within(window)]
            self.level.write(index, level)
            self.doubt.write(index, doubt[core.within(window)])
            outside &= np.isnan(level)
        if outside.any():
            self.beyond.write(index, outside)

    @property
    def _side(self) -> int:
        return int(self.mask.scratch.load("water-side"))

    def _patch_ids(self, core: Window) -> tuple[Window, np.ndarray]:
        """A tile with a ring of blocks, and each cell's patch, named after its first cell in the grid; -1 on land."""
        side = self._side
        window = core.coarser(side, side).grown(1).finer(side, side)
        wet = self.mask.read(window)
        _, first, patch = np.unique(_labelled_by_block(wet, side)[wet], return_index=True, return_inverse=True)
        rows, cols = np.nonzero(wet)
        ids = np.full(window.shape, -1, np.int64)
        ids[wet] = ((rows[first] + window.top) * self.mask.tiling.whole.right + cols[first] + window.left)[patch]
        return window, ids


def _labelled_by_block(wet: Mask, side: int) -> np.ndarray:
    """A dry line after each block keeps its water apart from the next one's."""
    down, across = wet.shape[0] // side, wet.shape[1] // side
    apart = np.pad(wet.reshape(down, side, across, side), ((0, 0), (0, 1)) * 2)
    labels = ndimage.label(apart.reshape(down * (side + 1), -1), np.ones((3, 3)))[0]
    return labels.reshape(apart.shape)[:, :-1, :, :-1].reshape(wet.shape)


def _links(ids: np.ndarray) -> np.ndarray:
    """The pairs of patches that touch, from all but the outermost cells."""
    here, pairs = ids[1:-1, 1:-1], []
    for there in (ids[1:-1, 2:], ids[2:, :-2], ids[2:, 1:-1], ids[2:, 2:]):
        touching = (here != there) & (here >= 0) & (there >= 0)
        pairs.append(np.stack([here[touching], there[touching]]))
    return _distinct(np.hstack(pairs))


def _distinct(pairs: np.ndarray) -> np.ndarray:
    pairs = pairs[:, np.lexsort(pairs)]
    return pairs[:, np.diff(pairs, prepend=-1).any(axis=0)]


def _without_steps(level: Grid, ceiling: Grid, side: int) -> Grid:
    """Flowing water is smoothed from patch to patch."""
    flowing = ~np.isnan(ceiling)
    if not flowing.any():
        return level
    total, weight = (
        ndimage.uniform_filter(values, side + 1, float) for values in (np.where(flowing, level, 0), flowing)
    )
    return np.where(flowing, np.minimum(total / np.maximum(weight, 1e-9), ceiling), level).astype(np.float32)
