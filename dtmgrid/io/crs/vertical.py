"""Vertical coordinate systems: a datum, and the unit that heights above it are in."""

import re
from functools import cache
from typing import Any

from pyproj import CRS
from pyproj.crs import CompoundCRS
from pyproj.database import query_crs_info
from pyproj.enums import PJType

from dtmgrid.io.crs import units

Datum = dict[str, Any]
"""As PROJ writes it in JSON, since pyproj has no object for an ensemble of them."""

_UNIT_NAMES = {"m": "metre", "ft": "foot", "us-ft": "US survey foot"}
_SHORTEST_NAME = 3


def vertical_crs(datum: Datum, unit: str) -> CRS:
    """Heights above a datum. It has an EPSG code if there is one for the pair."""
    name = datum["name"]
    for registered, own in _registered():
        if _plain(own["name"]) == _plain(name) and units.vertical_unit(registered) == unit:
            return registered
    axis = {"name": "Gravity-related height", "abbreviation": "H", "direction": "up", "unit": _json_unit(unit)}
    return CRS.from_json_dict(
        {
            "type": "VerticalCRS",
            "name": f"{name} height ({unit})",
            "datum_ensemble" if "members" in datum else "datum": datum,
            "coordinate_system": {"subtype": "vertical", "axis": [axis]},
        }
    )


def datum_cited(text: str) -> Datum | None:
    """The registered datum that a description such as "NAVD88 - Geoid12B (Feet)" names."""
    words = _words(text)
    phrases = {"".join(words[start:stop]) for stop in range(len(words) + 1) for start in range(stop)}
    named = {}
    for crs, datum in _registered():
        for name in (crs.name.partition(" height")[0], datum["name"]):
            named[_plain(name)] = datum
    found = [name for name in named if name in phrases and len(name) >= _SHORTEST_NAME]
    return named[max(found, key=len)] if found else None


def with_vertical(crs: CRS, vertical: CRS) -> CRS:
    return CRS(CompoundCRS(f"{crs.name} + {vertical.name}", [crs, vertical]).to_wkt())


def with_height_unit(crs: CRS, unit: str) -> CRS:
    """The same datum, for heights that are in another unit than a three-dimensional CRS says."""
    if len(crs.axis_info) < 3 or units.vertical_unit(crs) == unit:
        return crs
    if crs.is_compound:
        return with_vertical(crs.sub_crs_list[0], vertical_crs(_datum_of(crs.sub_crs_list[-1]), unit))
    definition = crs.to_json_dict()
    own = definition.get("source_crs", definition)
    own.pop("id", None)
    own["coordinate_system"]["axis"][2]["unit"] = _json_unit(unit)
    return CRS.from_json_dict(definition)


def _datum_of(vertical: CRS) -> Datum:
    definition = (vertical.source_crs if vertical.is_bound and vertical.source_crs else vertical).to_json_dict()
    return definition.get("datum") or definition["datum_ensemble"]


@cache
def _registered() -> list[tuple[CRS, Datum]]:
    codes = (info.code for info in query_crs_info("EPSG", PJType.VERTICAL_CRS) if "depth" not in info.name)
    return [(crs, _datum_of(crs)) for crs in map(CRS.from_epsg, codes) if crs.axis_info[0].direction == "up"]


def _json_unit(unit: str) -> dict[str, Any]:
    return {"type": "LinearUnit", "name": _UNIT_NAMES[unit], "conversion_factor": units.METRES_PER_UNIT[unit]}


def _plain(name: str) -> str:
    return "".join(_words(name))


def _words(name: str) -> list[str]:
    """Without what differs between the usual spellings, as in "of 1988" and "88"."""
    return [word.removeprefix("19") for word in re.findall(r"[a-z]+|\d+", name.lower()) if word != "of"]
