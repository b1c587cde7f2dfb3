"""Breaklines as runs of close vertices on the input's grid."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely

from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io.crs.horizontal import assumed_shared, warn_of_unknown_shift
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.columns import assign_roles, is_measured
from dtmgrid.io.vectors.burning import reaches, simple_parts
from dtmgrid.io.vectors.reading import Features, features_in
from dtmgrid.stages.evidence.datum import Datums, Provenance
from dtmgrid.stages.evidence.reading.heights import DatumShift, cure, metres_per_unit
from dtmgrid.stages.evidence.steps.lines import VERTICES_PER_CELL

_LEAST_OFFSET = 3.0
"""Metres. Lines often follow what the surface blurs or hides, such as a channel's bed, so less is not a datum."""
_STRAIGHT = 64  # Cells over which an edge in another CRS is taken to stay straight.


class Breaklines:
    """Lines, and the outlines of polygons. Heights come from the vertices, or from a field such as `elevation`."""

    offset = 0.0

    def __init__(self, given: Sequence[Any], grid: GeoGrid, whole: GeoGrid, z_scale: float) -> None:
        self._grid, self._z_scale, self.read = grid, z_scale, 0
        self._sources = [_opened(one, whole) for one in given]
        self._shifts = [DatumShift.between(features.crs, grid) for features in self._sources]
        datums = max((shift.datums for shift in self._shifts), key=lambda datums: datums.value, default=Datums.UNKNOWN)
        self.provenance = Provenance("the breaklines", datums, cure(), _LEAST_OFFSET)

    def batches(self) -> Iterator[np.ndarray]:
        """Rows of a row and a column from the first cell's centre, metres or NaN, and a number."""
        for features, shift in zip(self._sources, self._shifts, strict=True):
            scale = metres_per_unit(None, features.crs, self._grid, self._z_scale)
            for lines in _lines_of(features):
                rows = np.concatenate(
                    [np.empty((0, 4)), *(self._vertices(line, features) for line in self._near(lines, features))]
                )
                rows[:, 2] = rows[:, 2] * scale + shift.at(*locate(self._grid.transform, rows[:, 1], rows[:, 0]))
                yield rows - (0.5, 0.5, 0, 0)

    def _near(self, lines: np.ndarray, features: Features) -> np.ndarray:
        """Those that meet the grid, with rows and columns for x and y."""

        def to_cells(points: np.ndarray) -> np.ndarray:
            return np.column_stack([*self._grid.cells_of(points[:, 0], points[:, 1], features.crs), points[:, 2]])

        rough = shapely.transform(lines, to_cells, include_z=True)
        with np.errstate(invalid="ignore"):
            meets = shapely.intersects(rough, shapely.box(0, 0, *self._grid.shape)) & np.isfinite(shapely.length(rough))
        lines, cells = lines[meets], np.maximum(shapely.length(rough[meets]), 1)
        lines = shapely.segmentize(lines, np.maximum(shapely.length(lines) * _STRAIGHT / cells, 1e-9))
        return np.asarray(shapely.transform(lines, to_cells, include_z=True))

    def _vertices(self, line: shapely.LineString, features: Features) -> np.ndarray:
        corners, cell = shapely.get_coordinates(line, include_z=True), np.array(self._grid.cell)
        along = np.append(0, np.cumsum(np.hypot(*(np.diff(corners[:, :2], axis=0) * cell).T)))
        at = np.append(np.arange(0, along[-1], cell.min() / VERTICES_PER_CELL), along[-1])
        rows = np.column_stack(
            [*(np.interp(at, along, values) for values in corners.T), self.read + np.arange(len(at))]
        )
        self.read += len(at) + 1
        return rows[self._grid.holds(rows[:, :2].T)]


def _opened(given: Any, whole: GeoGrid) -> Features:
    if not (features := features_in(given)):
        raise ParameterError(f"breaklines are a vector file or a GeoDataFrame, and {str(given)[:80]} is neither")
    if features.bounds is None:
        warnings.warn(f"{features.name} holds no features, so it changes nothing", DtmgridWarning, stacklevel=2)
    elif not reaches(features, whole):
        raise InputError(f"{features.name} doesn't overlap the DSM; check the CRS of both")
    if (features.crs is None) != (whole.crs is None):
        warnings.warn(assumed_shared(features.name, "the DSM", features.crs), DtmgridWarning, stacklevel=2)
    warn_of_unknown_shift(features.name, features.crs, whole.crs)
    return features


def _lines_of(features: Features) -> Iterator[np.ndarray]:
    """With a z of NaN where there is none. Lines without heights are joined end to end."""
    field = assign_roles(features.numeric_fields).get("z")
    for shapes, fields in features.with_fields():
        if (shapely.get_dimensions(shapes) == 0).any():
            raise InputError(f"{features.name} holds points; give lines or polygons, or give these as --ground-points")
        shapes, feature = simple_parts(shapes)
        rings, owner = shapely.get_rings(shapes, return_index=True)
        is_line = shapely.get_dimensions(shapes) == 1
        shapes, feature = np.concatenate([shapes[is_line], rings]), np.append(feature[is_line], feature[owner])
        points, line = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        if not len(points):
            continue
        is_flat = np.bincount(line, abs(np.nan_to_num(points[:, 2]))) == 0  # exports often give a z of 0
        points[is_flat[line], 2] = np.nan if field is None else fields[field][feature[line]][is_flat[line]]
        points[~is_measured(points[:, 2]), 2] = np.nan
        has_heights = np.bincount(line, ~np.isnan(points[:, 2])) > 0
        lines = np.asarray(shapely.linestrings(points, indices=line))
        joined = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(shapely.force_2d(lines[~has_heights]))))
        yield np.concatenate([lines[has_heights], joined])
