"""The lazy grids that are made of a decoded cloud."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import dask.array as da
import numpy as np
from affine import Affine
from dask.base import tokenize

from dtmgrid.clouds.buckets import Buckets, Kind, Wanted
from dtmgrid.clouds.gridded import GriddedPoints
from dtmgrid.clouds.kernels.percentile import cell_index, percentile_grid
from dtmgrid.clouds.noise import Screen, Staged, floating_points, low_noise
from dtmgrid.clouds.survey import Survey
from dtmgrid.graphs import array_of_tasks
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.points.batch import Box
from dtmgrid.io.points.columns import Columns
from dtmgrid.kernels.filters.neighbours import grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling import Tiling, Window

# A gap in the top surface is closed if it lies near a point: within a number of point spacings, and of cells.
_GAP_SPACINGS, _GAP_CELLS = 1.5, (2, 16)


@dataclass(frozen=True)
class _Source:
    """The points of one kind that pass the screens."""

    points: GriddedPoints
    kind: Wanted
    screens: tuple[Screen, ...] = ()

    def portions(self, window: Window, *names: str) -> Iterator[tuple[Window, Columns]]:
        for part, found in self.points.portions(window, self.kind, *names):
            for screen in self.screens:
                found = screen.passing(found)
            yield part, found


Compute = Callable[[_Source, Window], Grid]


class Surfaces:
    """Layers have the cloud's unit of height. They may be on any grid in its CRS, within the area given here."""

    def __init__(self, survey: Survey, area: Box) -> None:
        self.survey, self._area = survey, area.overlap(survey.bounds)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __dask_tokenize__(self) -> tuple:
        return self.survey.buckets.scratch.token, self._area

    def percentile(self, kind: Wanted, percentile: float, transform: Affine, tiling: Tiling) -> da.Array:
        """Three layers: each cell's height, and the offsets to the point that has it, down and right with north up."""
        self.survey.require(kind)
        screens = [self._low_noise] if isinstance(kind, Kind) else []
        layers = _lazy(partial(_heights, percentile), 3, self._on(transform), kind, screens, tiling)
        if transform.b == transform.d == 0 and transform.a > 0 > transform.e:
            return layers
        frame = Frame.of(on_grid(layers[0], transform, self.survey.crs, units=self.survey.z_unit))
        down, right = (layers[2], layers[1]) if frame.transposed else (layers[1], layers[2])
        return da.stack([layers[0], -down if frame.flip_rows else down, -right if frame.flip_cols else right])

    def top(self, grid: GeoGrid, tiling: Tiling) -> da.Array:
        """The highest return in each cell, but for birds and noise, with the gaps between points closed."""
        spacing = np.nan_to_num(self.survey.density**-0.5)
        reach = int(np.clip(math.ceil(_GAP_SPACINGS * spacing / min(grid.cell)), *_GAP_CELLS))
        screens = [self._low_noise, self._floating_points]
        return _lazy(partial(_top, reach), 1, self._on(grid.transform), Kind.ALL, screens, tiling)[0]

    def _on(self, transform: Affine) -> GriddedPoints:
        return GriddedPoints.within(self.survey.buckets, transform, self.survey.bounds)

    @cached_property
    def _low_noise(self) -> Staged | None:
        return low_noise(self.survey, self._area)

    @cached_property
    def _floating_points(self) -> Staged | None:
        return floating_points(self.survey, self._area)


def mean_colours(buckets: Buckets, transform: Affine, tiling: Tiling) -> da.Array:
    """Red, green and blue of the last returns, from 0 to 1; NaN in voids."""
    return _lazy(_colours, 3, GriddedPoints(buckets, transform, tiling.whole), Kind.LAST, [], tiling)


def _lazy(
    compute: Compute, layers: int, points: GriddedPoints, kind: Wanted, screens: list[Staged | None], tiling: Tiling
) -> da.Array:
    """Computed by the tile, once the screens are ready."""
    staged = [one for one in screens if one is not None]
    source = _Source(points, kind, tuple(one.screen for one in staged))
    awaited: list[Any] = [one.ready for one in staged]
    token = tokenize(compute, points.buckets, points.transform[:6], points.extent, repr(kind), awaited, tiling.chunks)
    name, keys = f"rasterize-{token}", [(ready.name, 0) for ready in awaited]
    tasks: dict[Any, Any] = {
        (name, 0, *index): (partial(_once, compute, name, source, tiling.window(index)), keys)
        for index in tiling.indices()
    }
    return array_of_tasks(name, tasks, ((layers,), *tiling.chunks), np.float32, awaited)


def _once(compute: Compute, name: str, source: _Source, window: Window, _ready: list) -> Grid:
    """A tile is kept, since every later compute of a lazy result asks for it again."""
    scratch, name = source.points.buckets.scratch, f"{name}.{window.top}.{window.left}"
    if scratch.has(name):
        return scratch.load(name)
    layers = compute(source, window)
    scratch.save(name, layers)
    return layers


def _heights(percentile: float, source: _Source, window: Window) -> Grid:
    layers = np.zeros((3, *window.shape), np.float32)
    layers[0] = np.nan
    for part, found in source.portions(window):
        place = layers[:, *part.within(window)]
        place[0], place[1:] = percentile_grid(found["row"], found["col"], found["z"], part.shape, percentile)
    return layers


def _top(reach: int, source: _Source, window: Window) -> Grid:
    around = window.grown(reach)
    top = np.full(around.shape, np.nan, np.float32)
    for part, found in source.portions(around):
        highest = np.full(math.prod(part.shape) + 1, -np.inf, np.float32)
        np.maximum.at(highest, cell_index(found["row"], found["col"], *part.shape), found["z"])
        top[part.within(around)] = np.where(np.isinf(highest), np.nan, highest)[:-1].reshape(part.shape)
    for _ in range(reach):
        top = grow_into_voids(top)
    return top[None, *window.within(around)]


def _colours(source: _Source, window: Window) -> Grid:
    layers = np.full((3, *window.shape), np.nan, np.float32)
    for part, found in source.portions(window, "colour"):
        cell, cells = cell_index(found["row"], found["col"], *part.shape), math.prod(part.shape)
        count, *sums = (np.bincount(cell, weights, cells)[:cells] for weights in (None, *found["colour"].T))
        with np.errstate(invalid="ignore"):
            means = np.array(sums) / count / source.points.buckets.brightest
        layers[:, *part.within(window)] = means.reshape(3, *part.shape)
    return layers
