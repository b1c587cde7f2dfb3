"""The arithmetic of tiles and windows."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import accumulate, pairwise, product
from typing import NamedTuple, Self

TILE = 1024
"""The side of a tile, in cells, for all work whose result must not depend on the chunk size."""

Index = tuple[int, int]
Shape = tuple[int, int]


class Window(NamedTuple):
    """Rows and columns, each from the first up to but not including the last."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> Shape:
        return self.bottom - self.top, self.right - self.left

    def grown(self, halo: int) -> "Window":
        return Window(self.top - halo, self.left - halo, self.bottom + halo, self.right + halo)

    def overlap(self, other: "Window") -> "Window":
        return Window(max(self[0], other[0]), max(self[1], other[1]), min(self[2], other[2]), min(self[3], other[3]))

    def coarser(self, down: int, across: int) -> "Window":
        """The blocks that this window touches."""
        return Window(self.top // down, self.left // across, -(-self.bottom // down), -(-self.right // across))

    def finer(self, down: int, across: int) -> "Window":
        """The cells of this window's blocks."""
        return Window(self.top * down, self.left * across, self.bottom * down, self.right * across)

    def aligned(self, down: int, across: int) -> "Window":
        """Grown to whole blocks."""
        return self.coarser(down, across).finer(down, across)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where this window lies in an array that holds `outer`."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return rows, slice(self.left - outer.left, self.right - outer.left)


@dataclass(frozen=True)
class Tiling:
    """A grid cut along these rows and columns. Both begin with 0 and end with the grid's size."""

    rows: tuple[int, ...]
    cols: tuple[int, ...]

    @classmethod
    def regular(cls, shape: tuple[int, ...], down: int, across: int | None = None) -> Self:
        return cls((*range(0, shape[0], down), shape[0]), (*range(0, shape[1], across or down), shape[1]))

    @classmethod
    def of_chunks(cls, heights: tuple[int, ...], widths: tuple[int, ...]) -> Self:
        return cls((0, *accumulate(heights)), (0, *accumulate(widths)))

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.rows[-1], self.cols[-1])

    @property
    def counts(self) -> Shape:
        return len(self.rows) - 1, len(self.cols) - 1

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(end - start for start, end in pairwise(cuts)) for cuts in (self.rows, self.cols))

    def indices(self) -> list[Index]:
        return self.touching(self.whole)

    def window(self, index: Index, halo: int = 0) -> Window:
        """A tile, with as much of its halo as lies on the grid."""
        i, j = index
        tile = Window(self.rows[i], self.cols[j], self.rows[i + 1], self.cols[j + 1])
        return tile.grown(halo).overlap(self.whole) if halo else tile

    def touching(self, window: Window) -> list[Index]:
        top, left, bottom, right = window.overlap(self.whole)
        rows = range(bisect_right(self.rows, top) - 1, bisect_left(self.rows, bottom))
        return list(product(rows, range(bisect_right(self.cols, left) - 1, bisect_left(self.cols, right))))

    def coarser(self, down: int, across: int) -> "Tiling":
        """The same tiles, counted in blocks. The inner cuts must lie between blocks."""
        return Tiling(tuple(-(-row // down) for row in self.rows), tuple(-(-col // across) for col in self.cols))

    def finer(self, down: int, across: int) -> "Tiling":
        return Tiling(tuple(row * down for row in self.rows), tuple(col * across for col in self.cols))
