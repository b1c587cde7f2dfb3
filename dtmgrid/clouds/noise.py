"""Finding the noise that a producer left unclassified, on a grid of blocks that follows the cloud's density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from affine import Affine

from dtmgrid.clouds.buckets import Kind
from dtmgrid.clouds.gridded import GriddedPoints, cells_over, place
from dtmgrid.clouds.kernels import floating, sheets
from dtmgrid.clouds.survey import Survey
from dtmgrid.io.points.batch import Box
from dtmgrid.io.points.columns import Columns
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling import Index, Layer, Stages, Tiling, Window

_TILE = 256
"""In blocks."""
_POINTS_A_BLOCK = 32  # More gives steadier planes, and misses smaller patches of noise.
_SMALLEST_SHEET, _LARGEST_SHEET = 1.0, 6.0
"""Metres. In a sparser cloud a block holds too much relief for its ground to be a plane."""
_SMALLEST_COLUMN = 4.0  # Metres. In narrower blocks, a tree's top seems to float.

Test = Callable[[Grid, np.ndarray, np.ndarray, Grid], np.ndarray]
"""From the layers of some blocks, and points' rows, columns and heights among them, to which points pass."""


@dataclass(frozen=True)
class Screen:
    limits: Layer
    """In the cloud's unit of height. Tiles without noise are never written."""
    transform: Affine
    test: Test

    def passing(self, points: Columns) -> Columns:
        x, y = points["x"], points["y"]
        if not len(x):
            return points
        window = cells_over(Box(x.min(), y.min(), x.max(), y.max()), self.transform).grown(1)
        if (limits := self.limits.find(window)) is None or np.isnan(limits).all():
            return points
        row, col = place(self.transform, x, y)
        kept = self.test(limits, row - window.top, col - window.left, points["z"])
        return points if kept.all() else {name: values[kept] for name, values in points.items()}


class Staged(NamedTuple):
    screen: Screen
    ready: da.Array
    """Once this is computed, the screen can be used."""


def low_noise(survey: Survey, area: Box) -> Staged | None:
    """Screens out patches of points that lie under a surface which the pulses can't have passed."""
    side = _block_side(survey, _SMALLEST_SHEET)
    if not side <= _LARGEST_SHEET:
        return None
    stages, (points, tiling) = Stages(), _blocks(survey, area, side)
    found, floors = Layer(stages.scratch, "sheets", tiling), Layer(stages.scratch, "floors", tiling)
    stages.each("find-sheets", partial(_find_sheets, points, side, survey.z_scale, found), tiling)
    stages.each("find-low-noise", partial(_find_floors, found, side, survey.z_scale, floors), tiling)
    return Staged(Screen(floors, points.transform, sheets.above_floor), stages.finished())


def floating_points(survey: Survey, area: Box) -> Staged | None:
    """Screens out birds, haze and stray echoes: a few points far above, or far below, all around them."""
    if math.isnan(side := _block_side(survey, _SMALLEST_COLUMN)):
        return None
    stages, (points, tiling) = Stages(), _blocks(survey, area, side)
    limits = Layer(stages.scratch, "limits", tiling)
    stages.each("find-birds", partial(_find_limits, points, side, survey.density, survey.z_scale, limits), tiling)
    return Staged(Screen(limits, points.transform, floating.within_limits), stages.finished())


def _block_side(survey: Survey, least: float) -> float:
    """In steps, so that parts of one cloud get the same blocks."""
    return float(np.maximum(2 ** (np.round(np.log2(_POINTS_A_BLOCK / survey.density)) / 2), least))


def _blocks(survey: Survey, area: Box, side: float) -> tuple[GriddedPoints, Tiling]:
    across, down = side / survey.scale[0], side / survey.scale[1]
    cells = cells_over(area, Affine.scale(across, -down)).grown(1)
    transform = Affine(across, 0, cells.left * across, 0, -down, -cells.top * down)
    tiling = Tiling.regular(cells.shape, _TILE)
    return GriddedPoints(survey.buckets, transform, tiling.whole), tiling


def _find_sheets(points: GriddedPoints, side: float, z_scale: float, found: Layer, index: Index) -> None:
    def describe(part: Window, inside: Columns) -> Grid:
        return sheets.find_sheets(inside["row"], inside["col"], inside["z"] * np.float32(z_scale), part.shape, side)

    _write_portions(points, Kind.LAST, 0, describe, found, index)


def _find_floors(found: Layer, side: float, z_scale: float, floors: Layer, index: Index) -> None:
    window = found.tiling.window(index)
    around = window.grown(sheets.HALO)
    if (blocks := found.find(around)) is not None and (floor := sheets.noise_floor(blocks, side)) is not None:
        floors.write(index, floor[:, *window.within(around)] / np.float32(z_scale))


def _find_limits(
    points: GriddedPoints, side: float, density: float, z_scale: float, found: Layer, index: Index
) -> None:
    def describe(part: Window, inside: Columns) -> Grid:
        z, shape = inside["z"] * np.float32(z_scale), part.grown(1).shape
        limits = floating.find_limits(inside["row"], inside["col"], z, shape, side, density)
        return limits[:, 1:-1, 1:-1] / np.float32(z_scale)

    _write_portions(points, Kind.ALL, 1, describe, found, index)


def _write_portions(
    points: GriddedPoints, kind: Kind, halo: int, describe: Callable[[Window, Columns], Grid], to: Layer, index: Index
) -> None:
    window, layers = to.tiling.window(index), None
    for part, inside in points.portions(window, kind, halo=halo):
        described = describe(part, inside)
        if layers is None:
            layers = np.full((len(described), *window.shape), np.nan, np.float32)
        layers[:, *part.within(window)] = described
    if layers is not None and not np.isnan(layers).all():
        to.write(index, layers)
