"""The CRS and height unit of a LAS file, in its records of WKT or of GeoTIFF keys."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache

import laspy
from laspy.vlrs.known import WktCoordinateSystemVlr
from pyproj import CRS
from pyproj.exceptions import CRSError

from dtmgrid.errors import DtmgridWarning
from dtmgrid.io.crs import units
from dtmgrid.io.crs.vertical import with_vertical
from dtmgrid.io.points.batch import Georeference, local_plane
from dtmgrid.io.points.las import geokeys
from dtmgrid.io.points.las.geokeys import GeoKeys
from dtmgrid.storage.addresses import AnyPath

PROJECTION = "LASF_Projection"

_WKT = 2112
_MOST_DEGREES = 720


def read_georeference(records: Mapping[int, bytes], header: laspy.LasHeader, path: AnyPath) -> Georeference:
    """Where a file has both WKT and keys, its header's flag says which counts."""
    may_be_degrees = all(abs(side) <= _MOST_DEGREES for side in (*header.mins[:2], *header.maxs[:2]))
    reference, doubts = _read(tuple(records.items()), header.global_encoding.wkt, may_be_degrees)
    for doubt in doubts:
        warnings.warn(doubt.replace("{}", str(path), 1), DtmgridWarning, stacklevel=2)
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
        codes[geokeys.VERTICAL_UNIT] = geokeys.UNIT_CODES[reference.z_unit]
    if codes:
        header.vlrs.append(laspy.VLR(PROJECTION, geokeys.DIRECTORY, "GeoTIFF keys", geokeys.directory_of(codes)))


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
    if crs is not None and crs.is_geographic and not may_be_degrees and geokeys.LINEAR_UNIT in keys:
        crs = None  # The keys give the datum of a projection that they leave out.
    crs = crs or keys.cited_projection()
    if crs is None and (wkt or geokeys.PROJECTED in keys):
        doubts.append("the CRS in {} can't be understood: give it with --crs")
    unit = keys.height_unit()
    if crs is None:
        across = keys.unit(geokeys.LINEAR_UNIT)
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
    plane = geokeys.GEOGRAPHIC if crs.is_geographic else geokeys.PROJECTED
    codes = dict(
        zip((plane, geokeys.VERTICAL), (part.to_epsg() or 0 for part in crs.sub_crs_list or [crs]), strict=False)
    )
    return codes | {geokeys.MODEL: 1 + crs.is_geographic} if all(0 < code < 32767 for code in codes.values()) else {}
