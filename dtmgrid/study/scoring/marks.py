"""A reference that is heights alone, such as survey marks, ICESat-2 or GEDI."""

import warnings
from collections.abc import Iterator

import numpy as np

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.grids.georeference import locate
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.stages.evidence.reading.heights import Datums, cure
from dtmgrid.stages.evidence.reading.points import GroundPoints
from dtmgrid.stages.evidence.reading.sources import PointSource
from dtmgrid.study.scoring.samples import ScoredPlaces


class Marks:
    """Read as `extract` reads ground points, but never levelled on the result, whose errors that would hide."""

    def __init__(self, source: PointSource, grid: GeoGrid, z_scale: float, offset: float | None) -> None:
        """`grid` and `z_scale` are the result's."""
        self.name, self.crs = source.name, grid.crs
        points = GroundPoints(source, grid, grid, z_scale, offset, crs_option="--reference-crs")
        _check_datums(points.provenance.datums, source.name)
        row, col, z, number = np.concatenate(list(points.batches())).T
        elsewhere = np.full((3, points.read - len(z)), np.nan)  # They count as not scored.
        x, y, z = np.hstack([[*locate(grid.transform, col + 0.5, row + 0.5), z + points.offset], elsewhere])
        self._samples = ScoredPlaces(
            x, y, z, grid.crs, number=np.append(number, np.full(len(z) - len(number), -1)).astype(int)
        )

    def terrain_samples(self) -> Iterator[ScoredPlaces]:
        yield self._samples


def _check_datums(datums: Datums, name: str) -> None:
    advice = cure("--reference-offset")
    if datums is Datums.DIFFER:
        raise InputError(f"of {name} and the result, one is above the ellipsoid and the other above a geoid; {advice}")
    if datums is Datums.MAY_DIFFER:
        message = (
            f"{name} states a vertical datum that the result doesn't, and was not converted; if they differ, {advice}"
        )
        warnings.warn(message, DtmgridWarning, stacklevel=2)
