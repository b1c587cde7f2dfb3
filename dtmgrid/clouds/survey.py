"""A cloud once it is decoded: its points, where they lie and how densely."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from affine import Affine
from pyproj import CRS

from dtmgrid.clouds.buckets import Buckets
from dtmgrid.clouds.coverage import Scale, bounds_without_strays, density_of, lattice_steps, middle
from dtmgrid.clouds.decoding import Kind, Wanted
from dtmgrid.clouds.gridded import cells_over
from dtmgrid.clouds.kernels.density import cell_for_density
from dtmgrid.errors import InputError
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import full_turn
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.box import Box
from dtmgrid.io.points.cloud import Cloud
from dtmgrid.io.points.selection import Meridian, Selection
from dtmgrid.io.rasters.warping.area import GridRequest, cell_steps

_SLACK = 20.0
"""Metres that are read beyond an area, since its outer cells overhang it."""
_HIGHEST = 150_000.0
"""Metres. Nothing stands so high, and float32 would round such heights by more than a centimetre."""
_NEAR_THE_SEAM = 1 / 36


@dataclass(frozen=True)
class Survey:
    name: str
    crs: CRS | None
    z_unit: str
    buckets: Buckets
    bounds: Box
    scale: Scale
    density: float
    """Last returns a square metre; NaN for a single position."""

    @classmethod
    def of(cls, cloud: Cloud, request: GridRequest, colours: bool = False) -> Self:
        """Decode as much of the cloud as the request needs."""
        area = request.area_in(cloud.crs)
        if area is None:
            buckets = _in_one_piece(cloud, Selection(colours=colours))
        else:
            wider = replace(request, margin=request.margin + _SLACK + (request.resolution or 0)).area_in(cloud.crs)
            assert wider is not None
            buckets = Buckets.of(cloud.files, selection_of(Box(*wider), cloud.crs, colours))
            if not len(buckets.touching(Box(*area))):
                raise request.elsewhere(_claimed_bounds(cloud) or buckets.bounds)
        _check_heights(cloud, buckets)
        scale = units.ground_scale(cloud.crs, *middle(buckets))
        bounds = bounds_without_strays(buckets, scale, cloud.name)
        density = density_of(buckets, bounds, scale)
        if cloud.crs is None:
            units.assume_metres(cloud.name, bounds, density**-0.5)
        return cls(cloud.name, cloud.crs, cloud.z_unit, buckets, bounds, scale, density)

    @property
    def z_scale(self) -> float:
        return units.METRES_PER_UNIT[self.z_unit]

    def grid(self, cell: float | None = None) -> GeoGrid:
        """The raster whose cells the points are, or else the smallest grid on multiples of a cell, in metres."""
        steps, (west, south, east, north) = lattice_steps(self.buckets, self.bounds, self.scale), self.bounds
        if steps and (cell is None or np.allclose(np.multiply(steps, self.scale), cell, rtol=0.01)):
            across, down = steps
            shape = round((north - south) / down) + 1, round((east - west) / across) + 1
            return GeoGrid(Affine(across, 0, west - across / 2, 0, -down, north + down / 2), shape, self.crs)
        across, down = cell_steps(cell or cell_for_density(self.density), self.scale, self.crs)
        cells = cells_over(self.bounds, Affine.scale(across, -down))
        return GeoGrid(Affine(across, 0, cells.left * across, 0, -down, -cells.top * down), cells.shape, self.crs)

    def require(self, wanted: Wanted) -> None:
        if self.buckets.count(wanted):
            return
        if isinstance(wanted, Kind):
            raise InputError(f"{self.name} holds no {str(wanted.name).lower()} returns: give --returns all")
        raise InputError(
            f"{self.name} holds no points classified as ground ({', '.join(map(str, wanted))}): "
            "leave out --use-classes, or give other --ground-classes"
        )


def selection_of(area: Box, crs: CRS | None, colours: bool = False) -> Selection:
    """The points of an area, with their longitudes counted as its own are."""
    turn = full_turn(crs)
    return Selection(area, Meridian(area.centre[0], turn) if turn else None, colours)


def _in_one_piece(cloud: Cloud, selection: Selection) -> Buckets:
    """A cloud that seems to span the globe lies across the place where longitudes start again."""
    buckets, turn = Buckets.of(cloud.files, selection), full_turn(cloud.crs)
    if turn is None or buckets.bounds.east - buckets.bounds.west <= turn / 2:
        return buckets
    longitude = float(np.quantile(buckets.sample["x"], 0.5, method="lower"))
    if abs(longitude) > turn:  # no longitude at all, which is refused later
        return buckets
    # Across 180° the grid runs on east of it. Across 0°, it starts below 0° rather than below 360°.
    longitude += turn * (abs(longitude / turn + 0.5) < _NEAR_THE_SEAM) - turn * (1 - longitude / turn < _NEAR_THE_SEAM)
    return Buckets.of(cloud.files, replace(selection, meridian=Meridian(longitude, turn)))


def _claimed_bounds(cloud: Cloud) -> Box | None:
    boxes = [box for file in cloud.files if (box := file.claimed_bounds()) is not None]
    if len(boxes) < len(cloud.files):
        return None
    return Box(*np.min(boxes, axis=0)[:2], *np.max(boxes, axis=0)[2:])


def _check_heights(cloud: Cloud, buckets: Buckets) -> None:
    typical = float(np.median(buckets.sample["z"]))
    metres = typical * units.METRES_PER_UNIT[cloud.z_unit]
    if abs(metres) <= _HIGHEST:
        return
    body = cloud.crs.ellipsoid if cloud.crs else None
    if body and 0.9 * body.semi_minor_metre < metres < 1.1 * body.semi_major_metre:
        cure = f"they are distances from the body's centre, so subtract its radius, {body.semi_major_metre:,.0f} m"
    else:
        cure = "if they are radii, subtract the body's; if x, y and z are geocentric, project the cloud to a map"
    raise InputError(f"{cloud.name} has z values around {typical:,.0f}, which are not heights: {cure}")
