"""Rasters that are placed by ground control points rather than by a transform."""

import warnings
from collections.abc import Sequence

import numpy as np
from affine import Affine
from rasterio.control import GroundControlPoint

from dtmgrid.errors import DtmgridWarning, InputError

_MISFIT = 0.25
"""In cells. GDAL allows as much when it turns control points into a transform."""


def fitted_transform(name: str, points: Sequence[GroundControlPoint]) -> Affine:
    """The regular grid that the points lie on. A raster that they bend is refused."""
    cells = np.array([(point.col, point.row, 1) for point in points], float)
    places = np.array([(point.x, point.y) for point in points], float)
    if np.isfinite(places).all() and np.isfinite(cells).all() and np.linalg.matrix_rank(cells) == 3:
        fit = np.linalg.lstsq(cells, places - places[0])[0]
        fit[abs(fit) < 1e-9 * abs(fit[:2]).max()] = 0  # rounding must not make it a rotated grid
        if np.linalg.det(fit[:2]) and abs((cells @ fit - places + places[0]) @ np.linalg.inv(fit[:2])).max() <= _MISFIT:
            message = f"{name} is placed by control points: outputs get the regular grid that they lie on instead"
            warnings.warn(message, DtmgridWarning, stacklevel=3)
            (a, d), (b, e) = ([float(f"{step:.12g}") for step in steps] for steps in fit[:2])
            c, f = (fit[2] + places[0]).tolist()
            return Affine(a, b, c, d, e, f)
    raise InputError(f"the control points of {name} lie on no regular grid; warp it to one first, e.g. with gdalwarp")
