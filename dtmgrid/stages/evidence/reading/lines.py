"""Breaklines as runs of close vertices on the input's grid."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely

from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.crs.horizontal import assumed_shared, same_plane, warn_of_unknown_shift
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.columns import assign_roles, is_measured
from dtmgrid.io.vectors.burning import reaches, simple_parts
from dtmgrid.io.vectors.reading import Features, features_in
from dtmgrid.stages.evidence.reading.heights import Datums, DatumShift, Provenance, cure, metres_per_unit

MAX_CELLS, MAX_EDGE = 10**7, 10**6
"""The limits on the lines' total length on the input, and on the metres from one vertex to the next."""


class Breaklines:
    """Lines, and the outlines of polygons. Heights come from the vertices, or from a field such as `elevation`."""

    def __init__(self, given: Sequence[Any], grid: GeoGrid, whole: GeoGrid, z_scale: float) -> None:
        self._grid, self._z_scale, self.step = grid, z_scale, min(grid.cell) / 2
        self._sources = [_opened(one, whole) for one in given]
        self._shifts = [DatumShift.between(features.crs, grid) for features in self._sources]
        datums = max((shift.datums for shift in self._shifts), default=Datums.UNKNOWN)
        self.provenance = Provenance("the breaklines", datums, cure())
        self._vertices = self._samples = self._numbered = 0

    def batches(self) -> Iterator[np.ndarray]:
        """Samples `step` metres apart: a row and a column from the first cell's centre, metres or NaN, and two numbers.

        The first counts samples and the second edges, and both leave a gap after each line.
        """
        for features, shift in zip(self._sources, self._shifts, strict=True):
            scale = metres_per_unit(None, features.crs, self._grid, self._z_scale)
            for lines in _lines_of(features):
                x, y, z, number, edge = self._sampled(lines, features).T
                row, col = cells = self._grid.cells_of(x, y, features.crs)
                z = z * scale + shift.at(*locate(self._grid.transform, col, row))
                yield np.column_stack([row - 0.5, col - 0.5, z, number, edge])[self._grid.holds(cells)]

    def _sampled(self, lines: np.ndarray, features: Features) -> np.ndarray:
        """Rows of x, y, z and the two numbers, for the parts of lines near the grid."""
        points, line = shapely.get_coordinates(lines, include_z=True, return_index=True)
        cells = self._grid.cells_of(points[:, 0], points[:, 1], features.crs).T
        with np.errstate(invalid="ignore", divide="ignore"):
            start, way = cells[:-1], np.diff(cells, axis=0)
            # An edge that is straight in another CRS bends a little in this one.
            margin = 1 + (not same_plane(features.crs, self._grid.crs)) * np.hypot(*way.T)[:, None] / 50
            crossings = np.sort([(-margin - start) / way, (self._grid.shape + margin - start) / way], axis=0)
            enters, leaves = crossings[0].max(axis=1).clip(0), crossings[1].min(axis=1).clip(max=1)
            near = (enters < leaves) & (np.diff(line) == 0)
        metres = np.hypot(*(np.where(near[:, None], way, 0) * self._grid.cell).T)
        if metres.max(initial=0) > MAX_EDGE:
            x, y, _ = points[metres.argmax() : metres.argmax() + 2].T
            raise InputError(
                f"in {features.name}, the vertices ({x[0]:.9g}, {y[0]:.9g}) and ({x[1]:.9g}, {y[1]:.9g}) are over the "
                f"limit of {MAX_EDGE // 1000:,} km apart; mend the wrong one"
            )
        steps = np.where(near, metres / self.step, 2)
        along, edges = self._numbered + np.cumsum(steps) - steps, np.flatnonzero(near)
        first, stop = (np.ceil(along[edges] + share[edges] * steps[edges]).astype(int) for share in (enters, leaves))
        self._samples += (stop - first).sum()
        if self._samples > 2 * MAX_CELLS:
            raise InputError(
                f"{features.name} takes the breaklines beyond the limit of a length of {MAX_CELLS:,} cells; leave some "
                "out, or work by parts with --bounds"
            )
        edge = np.repeat(edges, stop - first)
        number = np.arange(len(edge)) + np.repeat(stop - np.cumsum(stop - first), stop - first)
        places = points[edge] + (points[edge + 1] - points[edge]) * ((number - along[edge]) / steps[edge])[:, None]
        rows = np.column_stack([places, number, edge + self._vertices])
        self._vertices, self._numbered = self._vertices + len(points), self._numbered + int(steps.sum()) + 3
        return rows


def _opened(given: Any, whole: GeoGrid) -> Features:
    if not (features := features_in(given)):
        raise ParameterError(f"breaklines are a vector file or a GeoDataFrame, and {str(given)[:80]} is neither")
    if features.bounds is None:
        warn(f"{features.name} holds no features, so it changes nothing")
    elif not reaches(features, whole):
        raise InputError(f"{features.name} doesn't overlap the DSM; check the CRS of both")
    if (features.crs is None) != (whole.crs is None):
        warn(assumed_shared(features.name, "the DSM", features.crs))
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
