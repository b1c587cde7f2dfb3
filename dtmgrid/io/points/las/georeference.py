"""The CRS and height unit of a LAS file, in its records of WKT or of GeoTIFF keys.

laspy reads only the EPSG codes among the keys: it drops the height unit and datum, ignores a change of the horizontal
unit, and answers a user-defined projection with the degrees it is based on. GDAL reads the projection here.
"""

import re
import struct
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache

import laspy
import numpy as np
import pyproj.crs
import rasterio
from laspy.vlrs.known import WktCoordinateSystemVlr
from pyproj import CRS
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from dtmgrid.errors import warn
from dtmgrid.io.crs import units
from dtmgrid.io.crs.vertical import Datum, datum_cited, vertical_crs, with_height_unit, with_vertical
from dtmgrid.io.points.batch import Georeference, local_plane
from dtmgrid.storage.addresses import AnyPath

PROJECTION = "LASF_Projection"

_WKT = 2112
_MOST_DEGREES = 720

DIRECTORY, _DOUBLES, _STRINGS = 34735, 34736, 34737
MODEL, _CITATION, GEOGRAPHIC, _GEODETIC_DATUM, PROJECTED, LINEAR_UNIT = 1024, 1026, 2048, 2050, 3072, 3076
VERTICAL, _VERTICAL_CITATION, _VERTICAL_DATUM, VERTICAL_UNIT = 4096, 4097, 4098, 4099
UNIT_CODES = {"m": 9001, "ft": 9002, "us-ft": 9003}

_UNDEFINED = (0, 32767)
_ELLIPSOIDS = range(5001, 5034)
"""GeoTIFF 1.0's own codes for heights above an ellipsoid. For other heights it uses the code of the datum."""
_TO_ASCII = bytes(range(128)) + b"?" * 128
_ASCII, _SHORT, _DOUBLE = 2, 3, 12
_TIFF_BYTES = {_ASCII: 1, _SHORT: 2, _DOUBLE: 8}


def read_georeference(records: Mapping[int, bytes], header: laspy.LasHeader, path: AnyPath) -> Georeference:
    """Where a file has both WKT and keys, its header's flag says which counts."""
    may_be_degrees = all(abs(side) <= _MOST_DEGREES for side in (*header.mins[:2], *header.maxs[:2]))
    reference, doubts = _read(tuple(records.items()), header.global_encoding.wkt, may_be_degrees)
    for doubt in doubts:
        warn(doubt.replace("{}", str(path), 1))
    return reference


def write_georeference(header: laspy.LasHeader, reference: Georeference) -> None:
    """As keys where the point format wants them and they can say it all; otherwise as WKT.

    A height unit that the CRS has no place for is a key in either case.
    """
    crs, codes = reference.crs, _codes(reference.crs) if header.point_format.id < 6 else {}
    header.global_encoding.wkt = header.version.minor >= 4 and not codes and (bool(crs) or header.point_format.id >= 6)
    if crs and not codes:
        try:
            wkt = crs.to_wkt("WKT1_GDAL" if crs.is_compound or len(crs.axis_info) == 2 else "WKT2_2019")
        except CRSError:
            wkt = crs.to_wkt()
        header.vlrs.append(WktCoordinateSystemVlr(wkt))
    if reference.z_unit and (codes or not units.vertical_unit(crs)):
        codes[VERTICAL_UNIT] = UNIT_CODES[reference.z_unit]
    if codes:
        entries = {key: (key, 0, 1, code) for key, code in codes.items()}
        header.vlrs.append(laspy.VLR(PROJECTION, DIRECTORY, "GeoTIFF keys", _directory(entries)))


@lru_cache(maxsize=16)
def _read(
    records: tuple[tuple[int, bytes], ...], flags_wkt: bool, may_be_degrees: bool
) -> tuple[Georeference, list[str]]:
    """With warnings that lack the file's name. A survey's tiles have the same records, so this is done once."""
    keys, wkt = GeoKeys(dict(records)), dict(records).get(_WKT, b"").strip(b"\0 '\"\n").decode(errors="replace")
    crs, doubts = _from_wkt(wkt), list[str]()
    if crs is not None and len(crs.axis_info) == 3:
        return Georeference(crs), doubts
    if crs is None or not flags_wkt:
        crs = keys.horizontal() or crs
    if crs is not None and crs.is_geographic and not may_be_degrees and LINEAR_UNIT in keys:
        crs = None  # The keys give the datum of a projection that they leave out.
    crs = crs or keys.cited_projection()
    if crs is None and (wkt or PROJECTED in keys):
        doubts.append("the CRS in {} can't be understood: give it with --crs")
    unit = keys.height_unit()
    if crs is None:
        across = keys.unit(LINEAR_UNIT)
        crs = local_plane(*across) if across else None
    elif len(crs.axis_info) == 2:
        with suppress(CRSError):
            crs = keys.with_heights(crs, unit if unit in units.METRES_PER_UNIT else None)
    if keys.named_datum and (crs is None or len(crs.axis_info) < 3):
        cure = "give a compound CRS with --crs, such as EPSG:26918+5703"
        doubts.append(f"the vertical datum of {{}}, {keys.named_datum}, can't be kept in the outputs: {cure}")
    return Georeference(crs, unit), doubts


def _from_wkt(wkt: str) -> CRS | None:
    try:
        crs = CRS.from_wkt(wkt)
    except CRSError:
        return None
    # Older programs put the vertical CRS inside the horizontal one, where PROJ passes over it.
    if len(crs.axis_info) == 2 and (nested := re.search(r"VERT_?CS\[", wkt)):
        for end in re.finditer(r"\]", wkt[nested.start() :]):
            if (part := end.string[: end.end()]).count("[") == part.count("]"):
                with suppress(CRSError):
                    return with_vertical(crs, CRS.from_wkt(part))
                break
    return crs


def _codes(crs: CRS | None) -> dict[int, int]:
    """Empty unless every part of the CRS has an EPSG code that a key can hold."""
    if crs is None or (len(crs.axis_info) > 2 and not crs.is_compound):
        return {}
    plane = GEOGRAPHIC if crs.is_geographic else PROJECTED
    codes = dict(zip((plane, VERTICAL), (part.to_epsg() or 0 for part in crs.sub_crs_list or [crs]), strict=False))
    return codes | {MODEL: 1 + crs.is_geographic} if all(0 < code < 32767 for code in codes.values()) else {}


class GeoKeys:
    def __init__(self, records: Mapping[int, bytes]) -> None:
        directory = records.get(DIRECTORY, b"")
        entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
        self._entries, self._records = {entry[0]: entry for entry in entries if entry[0]}, records
        self._citation = self._text(_VERTICAL_CITATION)

    def __contains__(self, key: int) -> bool:
        return key in self._entries

    def horizontal(self) -> CRS | None:
        """As GDAL reads it from a one-pixel GeoTIFF that carries these keys."""
        if not (entries := {key: entry for key, entry in self._entries.items() if key < VERTICAL}):
            return None
        in_degrees = PROJECTED not in self and (GEOGRAPHIC in self or _GEODETIC_DATUM in self)
        entries.setdefault(MODEL, (MODEL, 0, 1, 2 if in_degrees else 1))
        tags = [(DIRECTORY, _SHORT, _directory(entries))]
        if doubles := self._records.get(_DOUBLES):
            tags.append((_DOUBLES, _DOUBLE, doubles))
        if strings := self._records.get(_STRINGS):
            tags.append((_STRINGS, _ASCII, strings.replace(b"\0", b"|").translate(_TO_ASCII) + b"\0"))
        quiet = warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning)
        with quiet, suppress(RasterioError, CPLE_BaseError, CRSError, ValueError):
            with rasterio.MemoryFile(_tiff(tags)) as memory, memory.open() as image:
                crs = CRS.from_user_input(image.crs)
            if crs.is_projected or (crs.is_geographic and entries[MODEL][3] != 1) or crs.is_geocentric:
                return crs
        return None

    def cited_projection(self) -> CRS | None:
        """The registered one that the keys name, as in "RGF93 / Lambert-93", if it has their unit."""
        name, unit = self._text(_CITATION), self.unit(LINEAR_UNIT)
        with suppress(CRSError):
            crs = CRS.from_user_input(name if re.fullmatch(r"[\w() -]+ / [\w() -]+", name) else "")
            if crs.is_projected and unit and np.isclose(crs.axis_info[0].unit_conversion_factor, unit[1], 1e-9):
                return crs
        return None

    def unit(self, key: int) -> tuple[str, float] | None:
        """The name of the length that a key gives, and its metres."""
        if (code := self._code(key)) is None:
            return None
        known = (unit for unit in get_units_map("EPSG", "linear").values() if unit.code == str(code))
        return next(((unit.name, unit.conv_factor) for unit in known), None)

    def height_unit(self) -> str | None:
        """One of ours, or else the name of the one that the keys give."""
        if stated := self.unit(VERTICAL_UNIT):
            return units.unit_of_length(stated[1]) or stated[0]
        words = re.findall(r"[^\W_]+", self._citation)
        cited = (units.unit_named(" ".join(words[start:])) for start in range(len(words)))
        return next(filter(None, cited), None)

    def with_heights(self, crs: CRS, unit: str | None) -> CRS:
        """Add the datum that the keys name. Their unit wins over the one that its code implies, as it often must."""
        code = self._code(VERTICAL)
        assumed = unit or (None if crs.is_geographic else units.unit_of_length(crs.axis_info[0].unit_conversion_factor))
        if code in _ELLIPSOIDS:
            return with_height_unit(crs.to_3d(), assumed or "m")
        with suppress(CRSError):
            named = CRS.from_epsg(code or 0)
            if len(named.axis_info) == 3 and named.is_geographic and not named.is_compound:
                return with_height_unit(crs.to_3d(), unit or "m")
            if named.is_vertical and not named.is_compound:
                joined = with_vertical(crs, named)
                return with_height_unit(joined, unit) if unit and named.axis_info[0].direction == "up" else joined
        datum = _datum(code) or _datum(self._code(_VERTICAL_DATUM)) or (self._citation and datum_cited(self._citation))
        if not datum and re.search("ellips", self._citation, re.IGNORECASE):
            return with_height_unit(crs.to_3d(), assumed or "m")
        return with_vertical(crs, vertical_crs(datum, assumed or "m")) if datum else crs

    @property
    def named_datum(self) -> str | None:
        """However the keys name one."""
        code = self._code(VERTICAL) or self._code(_VERTICAL_DATUM)
        return f"code {code}" if code else repr(self._citation) if VERTICAL in self and self._citation else None

    def _code(self, key: int) -> int | None:
        _, place, _, value = self._entries.get(key, (0, 0, 0, 0))
        return None if place or value in _UNDEFINED else value

    def _text(self, key: int) -> str:
        _, place, length, start = self._entries.get(key, (0, 0, 0, 0))
        text = self._records.get(_STRINGS, b"")[start : start + min(length, 200)] if place == _STRINGS else b""
        return text.strip(b"\0| ").decode(errors="replace")


def _directory(entries: Mapping[int, tuple[int, ...]]) -> bytes:
    return np.array([(1, 1, 0, len(entries)), *sorted(entries.values())], "<u2").tobytes()


def _datum(code: int | None) -> Datum | None:
    with suppress(CRSError):
        if code and "Vertical" in (datum := pyproj.crs.Datum.from_epsg(code)).type_name:
            return datum.to_json_dict()
    return None


def _tiff(tags: list[tuple[int, int, bytes]]) -> bytes:
    # Width, height, bits a sample, colour model, and the position and size of the pixel.
    image = {256: 1, 257: 1, 258: 8, 262: 1, 273: 1, 279: 1}
    tags = [(tag, _SHORT, struct.pack("<H", value)) for tag, value in image.items()] + tags
    table, values = struct.pack("<2sHIH", b"II", 42, 8, len(tags)), b""
    values_start = len(table) + 12 * len(tags) + 4
    for tag, kind, data in tags:
        inline = data if len(data) <= 4 else struct.pack("<I", values_start + len(values))
        table += struct.pack("<HHI4s", tag, kind, len(data) // _TIFF_BYTES[kind], inline)
        values += data
    return table + bytes(4) + values
