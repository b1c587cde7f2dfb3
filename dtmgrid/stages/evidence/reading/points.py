"""Known terrain heights as places on the input's grid."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from pyproj import CRS

from dtmgrid.errors import InputError, warn
from dtmgrid.io.crs.horizontal import height_datum, horizontal, warn_of_unknown_shift
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.stages.evidence.reading.heights import Datums, DatumShift, Provenance, cure, metres_per_unit
from dtmgrid.stages.evidence.reading.sources import Heights, PointSource


class GroundPoints:
    """Without a CRS they share the input's, unless they can only be in degrees."""

    def __init__(
        self,
        source: PointSource,
        grid: GeoGrid,
        whole: GeoGrid,
        z_scale: float,
        offset: float | None,
        crs_option: str = "--ground-points-crs",
    ) -> None:
        """`grid` is a part of `whole`, or all of it. `offset` is in metres, and stands in for any shift of datum."""
        self._name, self._grid, self._whole, self.offset, self.read = source.name, grid, whole, offset or 0.0, 0
        self._crs_option = crs_option
        self._batches = self._counted(source.batches())
        if (first := next(self._batches, None)) is None:
            raise InputError(
                f"{source.name} has no ground points; give points with heights, of class 2 if they have classes"
            )
        self._first, self._crs = first, source.crs or _assumed_crs(source.name, first, grid, crs_option)
        self._scale = metres_per_unit(source.z_unit, self._crs, grid, z_scale)
        warn_of_unknown_shift(source.name, self._crs, grid.crs)
        plane, stated = self._crs or grid.crs, self._crs
        if source.is_ellipsoidal and plane and not height_datum(stated):  # Only the column's name tells the datum.
            stated = horizontal(plane).to_3d()
        self._shift = DatumShift.between(stated, grid) if offset is None else DatumShift(Datums.SET_BY_HAND)
        is_implied = source.is_ellipsoidal and self._shift.datums is Datums.DIFFER
        datums = Datums.LIKELY_DIFFER if is_implied else self._shift.datums
        self.provenance = Provenance("the ground points", datums, cure("--ground-points-offset"))

    def batches(self) -> Iterator[np.ndarray]:
        """Once: those on the grid, as rows and columns from the first cell's centre, metres, and numbers.

        A number counts the points of the source from 0, with the unusable ones.
        """
        on_input = False
        for batch in chain([self._first], self._batches):
            x, y, z, number = batch.T
            cells = self._grid.cells_of(x, y, self._crs)
            inside = self._grid.holds(cells)
            on_input = on_input or bool(inside.any() or self._whole.holds(self._whole.cells_of(x, y, self._crs)).any())
            row, col = cells[:, inside]
            heights = z[inside] * self._scale + self._shift.at(*locate(self._grid.transform, col, row))
            yield np.column_stack([row - 0.5, col - 0.5, heights, number[inside]])
        if not on_input:
            raise InputError(
                f"none of the {self.read:,} ground points of {self._name} lies on the input; "
                f"check their area, and their CRS, which {self._crs_option} sets"
            )

    def _counted(self, batches: Iterator[Heights]) -> Iterator[np.ndarray]:
        start = 0
        for points, chosen, unusable in batches:
            self.read += len(points) + unusable
            if len(points):
                yield np.column_stack([points, start + np.flatnonzero(chosen)])
            start += len(chosen)


def _assumed_crs(name: str, points: np.ndarray, grid: GeoGrid, option: str) -> CRS | None:
    west, south, east, north = grid.bounds
    could_be_degrees = (abs(points[:, :2]) <= (360, 90)).all()
    grid_is_elsewhere = west > 360 or east < -360 or south > 90 or north < -90
    if grid.crs is None or not (could_be_degrees and grid_is_elsewhere):
        return None
    warn(f"{name} has no CRS: assuming longitude and latitude on WGS 84; if not, give {option}")
    return CRS(4326)
