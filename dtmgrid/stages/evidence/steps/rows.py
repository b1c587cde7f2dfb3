"""Points kept in the scratch folder by the tile that they lie in."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count, takewhile

import numpy as np

from dtmgrid.engines.base import Points
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window


@dataclass(frozen=True)
class TiledRows:
    """Each row begins with a row and a column from the first cell's centre, and a height in metres."""

    scratch: Scratch
    name: str
    tiling: Tiling
    width: int = 3

    def store(self, batches: Iterable[np.ndarray]) -> None:
        parts = Counter[Index]()
        for batch in batches:
            cells = np.rint(batch[:, :2]).clip(0, np.array(self.tiling.whole.shape) - 1).astype(np.intp)
            tiles = np.ravel_multi_index(tuple(cells.T // TILE), self.tiling.counts)
            order = np.argsort(tiles, kind="stable")
            numbers, starts = np.unique(tiles[order], return_index=True)
            for number, members in zip(numbers, np.split(order, starts[1:]), strict=False):
                index = divmod(int(number), self.tiling.counts[1])
                self.scratch.save(f"{self.name}.{index}.{parts[index]}", batch[members])
                parts[index] += 1

    def of_tile(self, index: Index) -> np.ndarray:
        parts = takewhile(self.scratch.has, (f"{self.name}.{index}.{part}" for part in count()))
        return np.concatenate([np.empty((0, self.width)), *map(self.scratch.load, parts)])

    def within(self, window: Window) -> np.ndarray:
        rows = np.concatenate([self.of_tile(index) for index in self.tiling.touching(window)])
        return rows[((rows[:, :2] + 0.5 >= window[:2]) & (rows[:, :2] + 0.5 <= window[2:])).all(axis=1)]


def points_in(rows: np.ndarray, window: Window) -> Points:
    return Points(*(rows[:, :3] - (window.top, window.left, 0)).astype(np.float32).T)
