"""Whether unnamed columns give the easting or the northing first."""

from contextlib import suppress
from typing import NamedTuple

from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from dtmgrid.io.crs.horizontal import full_turn, horizontal

_LEEWAY = 3.0
"""Degrees by which a CRS is commonly used beyond its registered area."""


class Order(NamedTuple):
    north_first: bool
    doubt: str | None = None


def axis_order(first: float, second: float, crs: CRS) -> Order:
    """East first, as in a GIS, unless the CRS is defined north first and only that puts the point in its area."""
    code = horizontal(crs).to_epsg()
    plane = CRS.from_epsg(code) if code else horizontal(crs)  # a file's WKT lacks the area of use
    east, north = ("longitude", "latitude") if crs.is_geographic else ("easting", "northing")
    fits, fits_swapped = _lies_within(plane, first, second), _lies_within(plane, second, first)
    may_be_swapped = crs.is_geographic or _is_defined_north_first(plane)
    if fits_swapped and not fits:
        if may_be_swapped:
            return Order(True, f"taking them as {north}, {east} and height, since only that fits {plane.name}")
        return Order(False, f"taking them as {east}, {north} and height, though only the reverse fits {plane.name}")
    if may_be_swapped and (fits_swapped or not fits):
        return Order(False, f"taking them as {east}, {north} and height")
    return Order(False)


def _is_defined_north_first(plane: CRS) -> bool:
    return [axis.direction for axis in plane.axis_info] in (["north", "east"], ["south", "west"])


def _lies_within(plane: CRS, x: float, y: float) -> bool:
    if (turn := full_turn(plane)) and (abs(y) > turn / 4 or abs(x) > turn):
        return False
    area = plane.area_of_use
    if area is None or plane.geodetic_crs is None:
        return True
    with suppress(ProjError):
        x, y = Transformer.from_crs(plane, plane.geodetic_crs, always_xy=True).transform(x, y, errcheck=True)
        width = area.east - area.west + 360 * (area.east < area.west)
        return (
            x - area.west + _LEEWAY
        ) % 360 <= width + 2 * _LEEWAY and -_LEEWAY <= y - area.south <= area.north - area.south + _LEEWAY
    return False
