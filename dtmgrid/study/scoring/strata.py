"""The classes by which errors are split: of slope, of a raster, of polygons, or of the check points' own column."""

import os
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine

from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.layers import as_raster, name_of
from dtmgrid.io.vectors.reading import features_in, is_vector
from dtmgrid.io.vectors.tables import polygons_on, read_table
from dtmgrid.storage.names import is_on_disk
from dtmgrid.study.scoring.samples import ScoredPlaces
from dtmgrid.study.scoring.scores import Strata, Stratum
from dtmgrid.study.scoring.surface import Surface

Splitter = Callable[[ScoredPlaces], Strata]

_DEGREES = (0, 2, 5, 10, 20, 30, 90)
_MOST_CLASSES = 100


def splitter(by: Any, records: Callable[[], pd.DataFrame | None], *terrains: Any) -> Splitter | None:
    """`records` reads the check points' own columns. Slopes are those of the first of `terrains` that is a raster."""
    rasters = [terrain for terrain in terrains if isinstance(terrain, Surface)]
    if by is None:
        return None
    if isinstance(by, str) and by == "slope":
        if not rasters:
            raise ParameterError("two clouds have no slope to split by; give a DTM as one side, or a raster of classes")
        return partial(_by_slope, rasters[0])
    source, _, field = by.rpartition("@") if isinstance(by, str) and is_vector(by.rpartition("@")[0]) else (by, "", "")
    if features_in(source):
        grid = rasters[0].grid if rasters else GeoGrid(Affine.identity(), (1, 1), terrains[0].crs)
        return partial(_by_polygons, grid, _polygons(source, field, grid))
    if isinstance(by, str) and is_on_disk(by) and not os.path.lexists(by) and (table := records()) is not None:
        column = _column(table, by, "the reference", ", or a file that exists")
        return partial(_by_column, _classes(column, f"the column {by}"))
    raster = as_raster(by, "the raster of classes", bands=1)
    classes = on_grid(raster.values[0], raster.grid.transform, raster.grid.crs, units="m")
    return partial(_by_raster, Surface(classes, raster.name))


def _by_slope(terrain: Surface, samples: ScoredPlaces) -> Strata:
    degrees = np.degrees(np.arctan(terrain.slopes_at(samples)))
    classes = {Stratum(low, f"{low}–{high}°"): (degrees >= low) & (degrees < high) for low, high in pairwise(_DEGREES)}
    return {stratum: members for stratum, members in classes.items() if members.any()}


def _by_raster(classes: Surface, samples: ScoredPlaces) -> Strata:
    return _classes(pd.Series(classes.nearest_at(samples)), classes.name)


def _by_column(classes: Strata, samples: ScoredPlaces) -> Strata:
    assert samples.number is not None
    return {stratum: rows[samples.number] & (samples.number >= 0) for stratum, rows in classes.items()}


def _by_polygons(grid: GeoGrid, classes: dict[Stratum, Any], samples: ScoredPlaces) -> Strata:
    row, col = grid.cells_of(*samples.positions_in(grid.crs), None)
    return {stratum: shapely.intersects_xy(area, col, row) for stratum, area in classes.items()}


def _polygons(source: Any, field: str, grid: GeoGrid) -> dict[Stratum, Any]:
    """By the field that is named, or else the first of text, or else by their numbers."""
    name, table = name_of(source, "the polygons"), read_table(source)
    outlines, rows = polygons_on(table, grid, name)
    if not len(outlines):
        raise InputError(f"{name} holds no polygons; give polygons, a raster of classes, or a column's name")
    texts = (column for _, column in table.items() if pd.api.types.infer_dtype(column) == "string")
    values = _column(table, field, name) if field else next(texts, pd.Series(np.arange(len(table)) + 1))
    areas = {stratum: shapely.union_all(outlines[among[rows]]) for stratum, among in _classes(values, name).items()}
    shapely.prepare(list(areas.values()))
    return areas


def _column(table: pd.DataFrame, title: str, name: str, otherwise: str = "") -> pd.Series:
    columns = {str(own).strip().lower(): column for own, column in table.items() if own != "geometry"}
    if title.lower() not in columns:
        raise InputError(f"{name} has no column {title}; give one of {', '.join(columns)}{otherwise}")
    return columns[title.lower()]


def _classes(values: pd.Series, name: str) -> Strata:
    """Which of the values are in each class. Empty ones are in none."""
    codes, present = pd.factorize(values)
    if len(present) > _MOST_CLASSES:
        raise InputError(f"{name} has over {_MOST_CLASSES} values; give a column, polygons or a raster of classes")
    ranks = np.nan_to_num(pd.to_numeric(np.asarray(present, object), errors="coerce").astype(float))
    titles = (f"{value:g}" if isinstance(value, float | np.floating) else str(value) for value in present)
    return {Stratum(ranks[code], title): codes == code for code, title in enumerate(titles) if title.strip()}
