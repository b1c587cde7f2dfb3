"""Comparing coordinate systems, and moving between them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS
from pyproj.exceptions import ProjError

from dtmgrid.errors import InputError, warn

Bounds = tuple[float, float, float, float]
"""West, south, east and north."""

_WGS84_RADIUS = 6_378_137


@lru_cache(maxsize=64)
def horizontal(crs: CRS) -> CRS:
    """Without its heights, or the datum shift that is bound to it."""
    if crs.is_bound and crs.source_crs:
        return horizontal(crs.source_crs)
    return horizontal(crs.sub_crs_list[0]) if crs.is_compound else crs.to_2d()


@lru_cache(maxsize=64)
def same_plane(one: CRS | None, other: CRS | None) -> bool:
    """Whether x and y mean the same in both, however each is spelled. None agrees with any."""
    if one is None or other is None or horizontal(one).equals(horizontal(other), ignore_axis_order=True):
        return True
    if one.is_geographic != other.is_geographic or _known_to_differ(horizontal(one), horizontal(other)):
        return False
    x, y = ([10.0, -70.0], [45.0, -20.0]) if one.is_geographic else ([500_000.0, 200_000.0], [500_000.0, 900_000.0])
    try:
        moved = transformer(one, other).transform(x, y)
    except InputError:
        return False
    return bool(np.allclose(moved, (x, y), rtol=0, atol=1e-8 if one.is_geographic else 0.001))


def assumed_shared(one: str, other: str, crs_of_one: CRS | None) -> str:
    """The warning for two inputs, by name, of which only one has a CRS."""
    without = one if crs_of_one is None else other
    return f"only one of {one} and {other} has a CRS: assuming that they share it; if not, give {without} its own"


def height_datum(crs: CRS | None) -> str | None:
    """What heights are measured from, in a form that can be compared; None if the CRS doesn't say."""
    if crs is None or len(crs.axis_info) < 3:
        return None
    if not crs.is_compound:
        return "ellipsoid"
    vertical = crs.sub_crs_list[-1]
    if "ellipsoidal" in f"{vertical.name} {vertical.axis_info[0].name}".lower():  # As CARS states it.
        return "ellipsoid"
    datum = (vertical.source_crs or vertical).datum
    name = "".join(filter(str.isalnum, datum.name.lower())) if datum else "unknown"
    return None if name.startswith(("unknown", "unnamed")) and "geoid" not in name else name


def with_heights_of(plane: CRS | None, source: CRS | None) -> CRS | None:
    """The CRS of heights that were in `source`, once their positions are moved to `plane`."""
    if plane is None or source is None or same_plane(plane, source):
        return source or plane
    flat = plane.to_2d()
    if source.is_compound:
        vertical = source.sub_crs_list[-1]
        return CRS(CompoundCRS(f"{flat.name} + {vertical.name}", [flat, vertical]).to_wkt())
    return flat.to_3d() if len(source.axis_info) == 3 else flat


@lru_cache(maxsize=16)
def transformer(source: CRS, target: CRS) -> Transformer:
    """For x and y alone, in that order."""
    try:
        return Transformer.from_crs(source.to_2d(), target.to_2d(), always_xy=True)
    except ProjError:
        raise InputError(f"there is no way from {source.name} to {target.name}; check both CRSs") from None


def warn_of_unknown_shift(name: str, source: CRS | None, target: CRS | None) -> None:
    """Where PROJ knows no shift between two horizontal datums, it silently makes none."""
    if source is not None and target is not None and _shift_is_unknown(source, target):
        one, other = (getattr(horizontal(crs).datum, "name", "unknown") for crs in (source, target))
        message = (
            f"PROJ knows no shift between the datums of {name} ({one}) and the input ({other}), so they may lie "
            "hundreds of metres apart; give each a CRS that names its datum, such as an EPSG code"
        )
        warn(message)


@lru_cache(maxsize=16)
def _shift_is_unknown(source: CRS, target: CRS) -> bool:
    ellipsoids = [crs.ellipsoid for crs in (source, target)]
    # Datums on GRS 80 or WGS 84 are all within about 2 m of one another.
    if not all(ellipsoids) or all(one and abs(one.semi_major_metre - _WGS84_RADIUS) < 1 for one in ellipsoids):
        return False
    try:
        Transformer.from_crs(source.to_2d(), target.to_2d(), allow_ballpark=False)
    except ProjError:
        return not same_plane(source, target)
    return False


def bounds_in(bounds: Bounds, source: CRS | None, target: CRS | None) -> Bounds:
    """The box around an area in another CRS. Across the antimeridian, east runs on past 180°."""
    if source is None or target is None or same_plane(source, target):
        return bounds
    try:
        west, south, east, north = transformer(source, target).transform_bounds(*bounds, densify_pts=65)
    except ProjError:
        west = south = east = north = math.nan
    if not math.isfinite(west + south + east + north):
        raise InputError(f"an area in {source.name} lies beyond the reach of {target.name}; check both CRSs")
    return west, south, east + (full_turn(target) or 0) * (east < west), north


def full_turn(crs: CRS | None) -> float | None:
    """360° in the unit of a geographic CRS; None for any other."""
    if crs is None or not crs.is_geographic:
        return None
    return round(math.tau / crs.axis_info[0].unit_conversion_factor, 6)


def near_longitude(x: Any, middle: float, crs: CRS | None) -> Any:
    """Longitudes, by whole turns, to within half a turn of `middle`. Any other x stays as it is."""
    turn = full_turn(crs)
    if turn is None:
        return x
    with np.errstate(invalid="ignore"):
        return x - turn * np.round((x - middle) / turn)


def _known_to_differ(one: CRS, other: CRS) -> bool:
    """Two registered datums differ even where PROJ, for want of a grid, would shift nothing between them."""
    codes = [crs.geodetic_crs.to_epsg(90) if crs.geodetic_crs else None for crs in (one, other)]
    return all(codes) and codes[0] != codes[1]
