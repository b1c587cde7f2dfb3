"""Connected regions that cross tiles: numbered within each tile, and joined by the numbers along the tiles' edges."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.jit.compiled import Mask
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.tiles import Index

Measure = Callable[[np.ndarray, int], np.ndarray]
"""From a tile's numbered regions and their count to a row of sums for each number, 0 included."""
Decide = Callable[[np.ndarray, Mask], Mask]
"""From whole regions' sums, and whether each touches the grid's border, to those that are chosen."""


@dataclass(frozen=True)
class TiledRegions:
    """Call `add` for each tile, then `join` once, and then `chosen` for any tile."""

    mask: Layer

    def add(self, index: Index, mask: Mask, measure: Measure | None = None) -> None:
        """Without `measure`, the only sum is a region's area."""
        if mask.any():
            self.mask.write(index, mask)
            if measure or not mask.all():  # A whole tile needs no more files.
                labels, count = ndimage.label(mask)
                self._save("edges", index, np.concatenate([labels[[0, -1]], labels[:, [0, -1]].T], axis=1))
                self._save("sums", index, measure(labels, count) if measure else np.bincount(labels.ravel())[:, None])

    def join(self, decide: Decide) -> None:
        tiling = self.mask.tiling
        if not (tiles := [index for index in tiling.indices() if not self.mask.is_blank(tiling.window(index))]):
            return
        all_edges, sums = zip(*map(self._edges_and_sums, tiles), strict=True)
        starts = np.cumsum([1, *map(len, sums)])
        # What lies before and after each cut, numbered over the whole grid. Zero is no region.
        rows = np.zeros((len(tiling.rows), 2, tiling.whole.right), np.int32)
        cols = np.zeros((len(tiling.cols), 2, tiling.whole.bottom), np.int32)
        for (i, j), edges, start in zip(tiles, all_edges, starts, strict=False):
            down, across = tiling.window((i, j)).within(tiling.whole)
            (rows[i, 1, across], rows[i + 1, 0, across]), (cols[j, 1, down], cols[j + 1, 0, down]) = np.hsplit(
                np.where(edges > 0, edges + start, 0), [across.stop - across.start]
            )
        group = _grouped(rows, cols, starts[-1])
        totals = np.zeros((starts[-1], sums[0].shape[1]))
        np.add.at(totals, group[1:], np.concatenate(sums))
        border = np.concatenate([cuts[[0, -1]].ravel() for cuts in (rows, cols)])
        chosen = decide(totals, np.isin(np.arange(len(group)), group[border[border > 0]]))[group]
        chosen[starts[:-1]] = False
        for index, start, stop in zip(tiles, starts, starts[1:], strict=False):
            if chosen[start:stop].any():
                self._save("verdicts", index, chosen[start:stop])

    def chosen(self, index: Index) -> Mask | None:
        """The tile's cells in chosen regions, if it has any."""
        if not self.mask.scratch.has(self._name("verdicts", index)):
            return None
        if self.mask.is_all(window := self.mask.tiling.window(index), True):
            return np.broadcast_to(True, window.shape)
        return self._load("verdicts", index)[ndimage.label(self.mask.read(window))[0]]

    def _edges_and_sums(self, index: Index) -> tuple[np.ndarray, np.ndarray]:
        if self.mask.scratch.has(self._name("sums", index)):
            return self._load("edges", index), self._load("sums", index)
        rows, cols = self.mask.tiling.window(index).shape
        return np.ones((2, cols + rows), np.int32), np.array([[0], [rows * cols]])

    def _name(self, part: str, index: Index) -> str:
        return f"{self.mask.name}-{part}.{index[0]}.{index[1]}"

    def _save(self, part: str, index: Index, values: np.ndarray) -> None:
        self.mask.scratch.save(self._name(part, index), values)

    def _load(self, part: str, index: Index) -> np.ndarray:
        return self.mask.scratch.load(self._name(part, index))


def _grouped(rows: np.ndarray, cols: np.ndarray, count: int) -> np.ndarray:
    """For each number, the least that it is joined to."""
    pairs = np.concatenate([cuts.swapaxes(0, 1).reshape(2, -1) for cuts in (rows, cols)], axis=1)
    first, second = pairs[:, pairs.all(axis=0)]
    group = np.arange(count)
    while (group[first] != group[second]).any():
        np.minimum.at(group, first, group[second])
        np.minimum.at(group, second, group[first])
        group = group[group]
    return group
