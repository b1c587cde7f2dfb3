"""A cloud's points as they fall on a grid, read by the window in portions of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from affine import Affine

from dtmgrid.io.clouds.buckets import Box, Buckets
from dtmgrid.io.clouds.table import Columns
from dtmgrid.io.rasters.georeference import is_rotated, locate
from dtmgrid.tiling.tiles import Window

_PORTION_POINTS = 500_000
_ROUNDING = 1e-3
"""A margin, in cells, that no rounding of a coordinate crosses."""


@dataclass(frozen=True)
class GriddedPoints:
    buckets: Buckets
    transform: Affine

    def portions(self, window: Window, *names: str) -> Iterator[tuple[Window, Columns]]:
        """The parts of a window that hold points, each with its points' `row`, `col` and named columns.

        Rows and columns count cells from the part's corner. A few points may lie just outside it.
        """
        box = self._box(window)
        if self.buckets.estimate(box) > _PORTION_POINTS and window.shape != (1, 1):
            for half in _halves(window):
                yield from self.portions(half, *names)
            return
        points = self.buckets.read(box, *names)
        if len(points["x"]):
            row, col = self._place(points.pop("x"), points.pop("y"))
            row -= window.top
            col -= window.left
            yield window, points | {"row": row, "col": col}

    def _box(self, window: Window) -> Box:
        top, left, bottom, right = np.add(window, [-_ROUNDING, -_ROUNDING, _ROUNDING, _ROUNDING])
        x, y = locate(self.transform, np.array([left, right, left, right]), np.array([top, top, bottom, bottom]))
        return Box(x.min(), y.min(), x.max(), y.max())

    def _place(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if is_rotated(self.transform):
            return locate(~self.transform, x, y)[::-1]
        return _cells_from(self.transform.f, self.transform.e, y), _cells_from(self.transform.c, self.transform.a, x)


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
