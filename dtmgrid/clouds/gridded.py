"""A cloud's points as they fall on a grid, read by the window in portions of bounded size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from affine import Affine

from dtmgrid.clouds.buckets import Buckets, Wanted, points_in
from dtmgrid.io.grids.georeference import is_rotated, locate
from dtmgrid.io.points.batch import Box
from dtmgrid.io.points.columns import Columns
from dtmgrid.tiling import Window

_PORTION_POINTS = 300_000  # Read at a time. More takes more memory, and fewer more time.
_ROUNDING = 1e-3
"""A margin, in cells, that no rounding of a coordinate crosses."""
_ON_BORDER = 1e-6
"""A point within this many cells of a border lies on it."""


@dataclass(frozen=True)
class GriddedPoints:
    buckets: Buckets
    transform: Affine
    extent: Window
    """The cells that the cloud covers. A cell holds its top and left borders, and the outermost hold all of theirs."""

    @classmethod
    def within(cls, buckets: Buckets, transform: Affine, bounds: Box) -> Self:
        return cls(buckets, transform, cells_over(bounds, transform))

    def portions(self, window: Window, kind: Wanted, *names: str, halo: int = 0) -> Iterator[tuple[Window, Columns]]:
        """The parts of a window that hold points, each with its points' `row` and `col` and what `Buckets.read` gives.

        Rows and columns count cells from the corner of the part's halo. A few points may lie just outside that.
        """
        waiting = [(window, self.buckets.index)]
        while waiting:
            part, rows = waiting.pop()
            box = self._box(part.grown(halo))
            rows = self.buckets.touching(box, rows)
            if points_in(box, rows) > _PORTION_POINTS and max(part.shape) > max(1, 2 * halo):
                waiting += [(half, rows) for half in _halves(part)]
            elif len((points := self.buckets.read(box, kind, *names, among=rows))["x"]):
                yield part, points | self._cells(points, part.grown(halo))

    def _cells(self, points: Columns, window: Window) -> Columns:
        row, col = place(self.transform, points["x"], points["y"])
        for at, (first, last), (start, stop) in (
            (row, self.extent[::2], window[::2]),
            (col, self.extent[1::2], window[1::2]),
        ):
            if start <= first <= stop:
                at[(at < first) & (at >= first - _ON_BORDER)] = first
            if start <= last <= stop:
                at[(at >= last) & (at <= last + _ON_BORDER)] = last - _ON_BORDER
            at -= start
        return {"row": row, "col": col}

    def _box(self, window: Window) -> Box:
        top, left, bottom, right = np.add(window, [-_ROUNDING, -_ROUNDING, _ROUNDING, _ROUNDING])
        x, y = locate(self.transform, np.array([left, right, left, right]), np.array([top, top, bottom, bottom]))
        return Box(x.min(), y.min(), x.max(), y.max())


def cells_over(bounds: Box, transform: Affine) -> Window:
    """The fewest cells that cover the bounds, borders included."""
    row, col = place(transform, np.array(bounds[::2] * 2), np.repeat(bounds[1::2], 2))
    top, left = (math.floor(at.min() + _ON_BORDER) for at in (row, col))
    bottom, right = (math.ceil(at.max() - _ON_BORDER) for at in (row, col))
    return Window(top, left, max(bottom, top + 1), max(right, left + 1))


def place(transform: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, in cells from the grid's corner."""
    if is_rotated(transform):
        return locate(~transform, x, y)[::-1]
    return _cells_from(transform.f, transform.e, y), _cells_from(transform.c, transform.a, x)


def _cells_from(edge: float, step: float, values: np.ndarray) -> np.ndarray:
    """Counted from zero first, so that on snapped grids a point on a border falls alike wherever the grid begins."""
    first = edge / step
    cells = values / step
    cells -= round(first) if abs(first - round(first)) < 1e-6 else first
    return cells


def _halves(window: Window) -> tuple[Window, Window]:
    rows, cols = window.shape
    if rows >= cols:
        return window._replace(bottom=window.top + rows // 2), window._replace(top=window.top + rows // 2)
    return window._replace(right=window.left + cols // 2), window._replace(left=window.left + cols // 2)
