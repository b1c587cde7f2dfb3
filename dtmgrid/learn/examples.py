"""Scenes with their true labels and terrain, ready to learn from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dtmgrid.clouds.kernels.percentile import cell_index, percentile_grid
from dtmgrid.engines.base import OVERVIEW_FACTOR, Points, Scene, Source
from dtmgrid.engines.levels import halved, to_overview, to_working, working_factor
from dtmgrid.kernels.blocks import block_mean, block_sum
from dtmgrid.kernels.filters.neighbours import gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace

LOWEST_OBJECT = 0.27
"""Metres. Anything lower can't be told from the ground, and may shape the terrain."""
_POINT_MARGIN, _MARGIN_PER_SLOPE = 0.18, 0.3
"""Metres beyond the tolerance. Surveyors class kerbs and grass as ground too, and allow more on slopes, up to 45°."""
_MOST_POINTS = 30_000  # Kept of each cloud for the point rule. More takes memory.


@dataclass(frozen=True)
class Returns:
    """Last returns, in metres down and right of a top left corner."""

    y: Grid
    x: Grid
    z: Grid
    lift: Grid
    """The true height above the terrain. Where only classes are known, 0 for ground and infinity for the rest."""
    tolerance: float = LOWEST_OBJECT
    """The lift within which a point is ground. A noisy sensor needs more."""

    @property
    def ground(self) -> Mask:
        return np.abs(self.lift) < self.tolerance

    def where(self, chosen: np.ndarray) -> "Returns":
        return Returns(self.y[chosen], self.x[chosen], self.z[chosen], self.lift[chosen], self.tolerance)

    def gridded(self, cell: float, percentile: float, chosen: np.ndarray | slice = np.s_[:]) -> tuple[Grid, Grid]:
        """Heights and offsets of the chosen points, on a grid that holds them all."""
        shape = int(float(self.y.max()) / cell) + 1, int(float(self.x.max()) / cell) + 1
        row, col = (along[chosen].astype(float) / cell for along in (self.y, self.x))
        return percentile_grid(row, col, self.z[chosen], shape, percentile)

    def terrain(self, cell: float) -> Grid:
        """A membrane through the ground points, each slid along its slope to the centre of its cell."""
        height, offset = self.gridded(cell, 50, self.ground)
        down, right = gradient(fill_laplace(height, tolerance=0.02))
        return fill_laplace(height - down * offset[0] - right * offset[1], tolerance=0.02)


@dataclass(frozen=True)
class Example:
    """A scene on any cells. The truth is kept apart from it, since engines obey a scene's masks."""

    scene: Scene
    terrain: Grid
    is_object: Mask
    borderline: Mask
    """Cells that are so nearly either that their label teaches nothing."""
    counted: Mask
    """The cells to learn from. The others are only their surroundings."""
    cover: Grid | None = None
    """In an overview, the mean height above the terrain in each block."""
    points: Points | None = None
    point_is_object: Mask | None = None
    weight: float = 1.0
    """In the training of the networks."""

    @classmethod
    def of_raster(cls, scene: Scene, terrain: Grid, ground: Mask, borderline: Mask | None = None) -> "Example":
        """Where the terrain is NaN, nothing is learned."""
        borderline = np.zeros_like(ground) if borderline is None else borderline
        return cls(scene, terrain, ~ground, borderline, ~np.isnan(terrain))

    @classmethod
    def of_cloud(cls, returns: Returns, terrain: Grid, cell: float, source: Source = "lidar") -> "Example":
        """Rasterized as `dtmgrid.rasterize` would, on the terrain's grid."""
        rows, cols = terrain.shape
        returns = returns.where((returns.y >= 0) & (returns.x >= 0))
        row, col = (along.astype(np.float64) / cell for along in (returns.y, returns.x))
        height, offset = percentile_grid(row, col, returns.z, (rows, cols))
        index = cell_index(row, col, rows, cols)
        chosen = returns.z == np.append(height, np.nan)[index]
        ground = np.ones((rows, cols), bool)
        ground.ravel()[index[chosen]] = returns.ground[chosen]
        example = cls.of_raster(Scene(height, cell, source, True, offset), terrain, ground)

        some = np.random.default_rng(0).permutation(np.flatnonzero(index < rows * cols))[:_MOST_POINTS]
        down, right = ((along[some] - 0.5).astype(np.float32) for along in (row, col))
        points = Points(down, right, returns.z[some])
        slope = magnitude(*gradient(terrain)).ravel()[points.cells(terrain.shape)] / cell
        margin = _POINT_MARGIN + _MARGIN_PER_SLOPE * np.nan_to_num(slope).clip(max=1)
        return replace(example, points=points, point_is_object=np.abs(returns.lift[some]) > returns.tolerance + margin)

    @property
    def labelled(self) -> Mask:
        """The cells whose label is to be learned."""
        return self.counted & ~self.borderline & ~np.isnan(self.scene.height)

    def within(self, area: Mask) -> "Example":
        """Counting only these cells, and the points in them."""
        if self.points is None or self.point_is_object is None:
            return replace(self, counted=self.counted & area)
        inside = area.ravel()[self.points.cells(area.shape)]
        points = Points(self.points.row[inside], self.points.col[inside], self.points.height[inside])
        return replace(self, counted=self.counted & area, points=points, point_is_object=self.point_is_object[inside])

    def somewhere(self, rng: np.random.Generator, side: int) -> tuple[slice, slice]:
        """The rows and columns of a square of up to this side, around a labelled cell."""
        rows, cols = self.counted.shape
        for _ in range(20):
            row, col = rng.integers(rows), rng.integers(cols)
            if self.counted[row, col] and not np.isnan(self.scene.height[row, col]):
                break
        top, left = (max(min(int(at) - side // 2, size - side), 0) for at, size in ((row, rows), (col, cols)))
        return slice(top, top + side), slice(left, left + side)

    def cropped(self, rows: slice, cols: slice) -> "Example":
        return self.mapped(lambda grid: grid[..., rows, cols])

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Example":
        """With every grid put through the function, and without points."""

        def put(grid: np.ndarray) -> Any:
            return np.ascontiguousarray(function(grid))

        scene = replace(self.scene, **{name: put(grid) for name, grid in self.scene.arrays().items()})
        truth = {name: put(getattr(self, name)) for name in ("terrain", "is_object", "borderline", "counted")}
        return Example(scene, **truth, cover=None if self.cover is None else put(self.cover), weight=self.weight)

    def working(self, *, any_source: bool = True) -> "Example":
        """On the working grid."""
        return self.joined(working_factor(self.scene.cell), any_source=any_source)

    def joined(self, factor: int, *, any_source: bool = True) -> "Example":
        scene = to_working(self.scene, factor, factor, self.scene.cell * factor, any_source=any_source)
        return self if factor == 1 else self._on(scene, factor)

    def overview(self) -> "Example":
        """Of a working scene."""
        lift = self.scene.height - self.terrain
        known = ~np.isnan(lift)
        total, count = (block_sum(np.where(known, v, np.float32(0)), OVERVIEW_FACTOR) for v in (lift, np.float32(1)))
        overview = self._on(to_overview(self.scene, any_source=True), OVERVIEW_FACTOR)
        return replace(overview, cover=np.divide(total, np.maximum(count, 1)))

    def halved(self) -> "Example":
        """Of an overview."""
        assert self.cover is not None
        return replace(self._on(halved(self.scene), 2), cover=block_mean(self.cover, 2, 2))

    def _on(self, blocks: Scene, factor: int) -> "Example":
        """The truth for a scene of blocks. Each takes the label of the measurement that stands for it."""
        assert blocks.offset is not None
        within = ((blocks.offset + 0.5) * factor).astype(np.intp).clip(0, factor - 1)
        at = np.ravel_multi_index(
            tuple(np.indices(blocks.height.shape) * factor + within), self.terrain.shape, mode="clip"
        )
        short = [(0, -side % factor) for side in self.terrain.shape]
        terrain = np.divide(block_sum(np.pad(self.terrain, short, "reflect", reflect_type="odd"), factor), factor**2)
        counted = (block_sum(self.counted.astype(np.float32), factor) >= factor**2 / 2) & ~np.isnan(terrain)
        if (points := self.points) is not None:
            row, col = (((at + 0.5) / factor - 0.5).astype(np.float32) for at in (points.row, points.col))
            points = Points(row, col, points.height)
        labels = self.is_object.take(at), self.borderline.take(at)
        return Example(blocks, terrain, *labels, counted, None, points, self.point_is_object, self.weight)
