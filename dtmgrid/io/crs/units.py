"""Coordinate systems and units: what a step in x, y or z is worth in metres on the ground."""

import math
import re
import unicodedata
from functools import cache
from typing import Any

from pyproj import CRS, Transformer
from pyproj.database import get_units_map
from pyproj.exceptions import ProjError

from dtmgrid.errors import InputError, ParameterError, log, warn
from dtmgrid.io.crs.horizontal import horizontal

METRES_PER_UNIT = {"m": 1.0, "ft": 0.3048, "us-ft": 1200 / 3937}
UNIT_NAMES = {"m": "metres", "ft": "feet", "us-ft": "US survey feet"}

# Besides the names in PROJ's database, and the plurals of all.
_SPELLINGS = {
    1.0: "m meter metre metro metri mtr masl mamsl maod mod mnap mahd mnn mnhn mngf msnm mslm mum moh",
    0.3048: "ft foot feet internationalfoot internationalfeet intlfoot intlfeet intlft intft ift ftintl footintl",
    1200 / 3937: "usft ftus footus feetus usfoot usfeet ussurveyfoot ussurveyfeet ussurveyft surveyfoot surveyfeet sft",
    0.1: "dm decimeter decimetre",
    0.01: "cm centimeter centimetre",
    0.001: "mm millimeter millimetre",
    1000.0: "km kilometer kilometre",
    0.0254: "inch inches",
}
_SAYS_NOTHING = ("", "unknown", "none", "unspecified", "undefined", "na", "dn", "elevation", "height", "z", "value")
# Projections made for surveying, whose scale is true wherever they are meant to be used.
_TRUE_TO_SCALE = ("Transverse Mercator", "Lambert Conic", "Oblique", "Krovak", "Cassini")
_NEGLIGIBLE_DISTORTION = 0.01
# No survey has points closer than 5 mm, and 0.005 degrees is over 500 m.
_FINEST_SPACING = 0.005
_SMALLEST_PLANET, _EARTH = 200e3, (6350e3, 6400e3)  # radii in metres


def parse_crs(crs: Any) -> CRS | None:
    """A CRS from an EPSG code, WKT, a PROJ string or any library's CRS object. None stays None."""
    if crs is None:
        return None
    try:
        parsed = CRS.from_user_input(crs.to_wkt() if hasattr(crs, "to_wkt") else crs)
    except ProjError:
        raise ParameterError(f"{str(crs)[:60]!r} is not a CRS; give a code such as EPSG:32631, or WKT") from None
    if parsed.is_geocentric or len(parsed.axis_info) < 2:
        raise ParameterError(f"{parsed.name!r} is not the CRS of a map; give a projected or geographic one with --crs")
    return parsed


def unit_named(name: object) -> str | None:
    """The height unit that a file means by this spelling, if it is one of ours."""
    metres = length_named(name)
    return None if metres is None else unit_of_length(metres)


def length_named(name: object) -> float | None:
    """Metres in a unit of any usual spelling, which a datum may follow, as in "feet (NAVD88)"."""
    text = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode().lower()
    if re.search(r"/|\^|-1|\bm[23]\b", text):  # a speed, an area or a volume
        return None
    words = re.findall(r"[a-z]+", text)
    for count in range(len(words), 0, -1):
        spelling = "".join(words[:count])
        if metres := _lengths().get(spelling) or _lengths().get(spelling.removesuffix("s")):
            return metres
    return None


def stated_length(name: str, unit: object) -> float | None:
    """Metres in the height unit that the file `name` states, if any. One that is no length is refused."""
    if "".join(filter(str.isalpha, str(unit))).lower() in _SAYS_NOTHING:
        return None
    if not (metres := length_named(unit)):
        raise InputError(f"{name} has values in {unit!r}, which is no known length; if they are heights, give --z-unit")
    return metres


@cache
def _lengths() -> dict[str, float]:
    known = get_units_map(category="linear").values()
    registered = {"".join(filter(str.isalpha, unit.name)).lower(): unit.conv_factor for unit in known}
    return registered | {spelling: metres for metres, listed in _SPELLINGS.items() for spelling in listed.split()}


def unit_of_length(metres: float) -> str | None:
    """The height unit that is this many metres long, if it is one of ours."""
    unit = min(METRES_PER_UNIT, key=lambda unit: abs(METRES_PER_UNIT[unit] - metres))
    return unit if math.isclose(METRES_PER_UNIT[unit], metres, rel_tol=1e-4) else None


def vertical_unit(crs: CRS | None) -> str | None:
    """The height unit that a compound or three-dimensional CRS states."""
    upward = [axis for axis in crs.axis_info if axis.direction == "up"] if crs else []
    return unit_of_length(upward[0].unit_conversion_factor) if upward else None


def height_unit(crs: CRS | None, override: str | None = None) -> str:
    """The unit of heights: `override`, else the one the CRS states, else that of positions, which is reported."""
    vertical = crs.axis_info[2] if crs and len(crs.axis_info) > 2 else None
    if vertical and vertical.direction == "down":
        raise InputError("the CRS measures depths, not heights; negate the values, and give a CRS for those with --crs")
    if override is not None:
        if not (unit := unit_named(override)):
            raise ParameterError(f"{override!r} is not a height unit; choose from {', '.join(METRES_PER_UNIT)}")
        return unit
    if unit := vertical_unit(crs):
        return unit
    if vertical:
        raise InputError(f"the CRS has heights in {vertical.unit_name}; convert them to metres, and give --z-unit m")
    if not (unit := implied_feet(crs)):
        log.info("no height unit is stated: assuming metres", extra={"assumed_unit": "m"})
        return "m"
    warn(f"no height unit is stated: assuming {UNIT_NAMES[unit]}, as for positions; if not, give --z-unit m")
    return unit


def implied_feet(crs: CRS | None) -> str | None:
    """The feet that a CRS has positions in, if it says nothing of heights."""
    if crs is None or crs.is_geographic or len(crs.axis_info) > 2:
        return None
    unit = unit_of_length(crs.axis_info[0].unit_conversion_factor)
    return None if unit == "m" else unit


def refuse_degrees(name: str, bounds: tuple[float, float, float, float], spacing: float) -> None:
    """Refuse data without a CRS whose (west, south, east, north) and spacing can only be degrees."""
    west, south, east, north = bounds
    if spacing < _FINEST_SPACING and max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90:
        raise InputError(f"{name} has no CRS and its coordinates look like degrees; give one, e.g. --crs EPSG:4326")


def assume_metres(name: str, bounds: tuple[float, float, float, float], spacing: float) -> None:
    """Say that data without a CRS is taken to be in metres, unless it is plainly in degrees."""
    refuse_degrees(name, bounds, spacing)
    warn(f"{name} has no CRS: assuming positions in metres; if not, give --crs")


def planet_radius(crs: CRS | None) -> float | None:
    """The equatorial radius in metres of a body other than the Earth, if it dwarfs any relief."""
    radius = crs.ellipsoid.semi_major_metre if crs and crs.ellipsoid else 0
    return radius if radius > _SMALLEST_PLANET and not _EARTH[0] < radius < _EARTH[1] else None


def ground_scale(crs: CRS | None, x: float, y: float) -> tuple[float, float]:
    """Metres on the ground per unit of x and per unit of y, around the point (x, y)."""
    if crs is None:
        return 1.0, 1.0
    plane = horizontal(crs)
    unit = plane.axis_info[0].unit_conversion_factor  # in metres, or in radians
    if plane.is_geographic:
        return _angular_scale(plane, unit, x, y)
    projection = plane.coordinate_operation
    if projection is None or any(name in projection.method_name for name in _TRUE_TO_SCALE):
        return unit, unit
    along_x, along_y = _projected_scale(plane, x, y)
    distortion = max(abs(along_x / unit - 1), abs(along_y / unit - 1))
    if not distortion > _NEGLIGIBLE_DISTORTION:  # or NaN, outside the projection's domain
        return unit, unit
    return along_x, along_y


def _angular_scale(crs: CRS, radians_per_unit: float, x: float, y: float) -> tuple[float, float]:
    latitude, geod = y * radians_per_unit, crs.get_geod()
    if geod is None or not abs(latitude) < math.pi / 2:
        raise InputError(
            f"({x:.0f}, {y:.0f}) is no longitude and latitude in {crs.name}; give the right CRS with --crs"
        )
    squeeze = 1 - geod.es * math.sin(latitude) ** 2
    parallel, meridian = geod.a * math.cos(latitude) / squeeze**0.5, geod.a * (1 - geod.es) / squeeze**1.5
    return parallel * radians_per_unit, meridian * radians_per_unit


def _projected_scale(crs: CRS, x: float, y: float) -> tuple[float, float]:
    geodetic, geod = crs.geodetic_crs, crs.get_geod()
    if geodetic is None or geod is None:
        return math.nan, math.nan
    lon, lat = Transformer.from_crs(crs, geodetic, always_xy=True).transform([x, x + 1, x], [y, y, y + 1])
    along_x, along_y = geod.inv(lon[:1] * 2, lat[:1] * 2, lon[1:], lat[1:])[2]
    return along_x, along_y
