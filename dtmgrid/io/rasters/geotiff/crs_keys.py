"""How much of a CRS a GeoTIFF's keys can hold, and the sidecar file that holds the rest."""

import warnings
from contextlib import suppress
from functools import lru_cache
from xml.sax.saxutils import escape

import rasterio
from affine import Affine
from pyproj import CRS
from pyproj.crs import CompoundCRS
from rasterio.io import MemoryFile

from dtmgrid.errors import DtmgridWarning
from dtmgrid.io.crs.horizontal import height_datum, same_plane
from dtmgrid.io.crs.units import parse_crs, vertical_unit
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.rasters.gdal import GDAL_ERRORS
from dtmgrid.storage.addresses import AnyPath

SIDECAR = ".aux.xml"


@lru_cache(maxsize=16)
def for_keys(crs: CRS | None) -> rasterio.CRS | None:
    """What to tell GDAL, so that the keys hold as much of the CRS as they can, and nothing that is wrong.

    Given a CRS that it can't put in keys whole, GDAL puts none of it there.
    """
    for part in (crs, crs.to_2d()) if crs else ():
        for spelling in _spellings(part):
            with suppress(*GDAL_ERRORS, ValueError):
                stored = _through_keys(spelled := rasterio.CRS.from_user_input(spelling))
                if stored and same_plane(stored, crs) and height_datum(stored) in (None, height_datum(crs)):
                    return spelled
    return None


def keep_crs(crs: CRS | None, stored: CRS | None, path: AnyPath) -> None:
    """Stage a sidecar, which GDAL prefers to the keys, if the CRS that was read back from them is less than `crs`."""
    if crs is None or (stored and same_plane(stored, crs) and _heights(stored) == _heights(crs)):
        return
    for name in {path.parent.resolve() / path.name, path.resolve()}:  # a link and its target are read apart
        with staged(name.with_name(name.name + SIDECAR), overwrite=True) as (sidecar,):
            sidecar.write_text(f"<PAMDataset><SRS>{escape(crs.to_wkt())}</SRS></PAMDataset>\n", encoding="utf-8")
    lost = "the heights' part of the CRS" if stored else "the CRS"
    message = f"a GeoTIFF can't hold {lost} {crs.name!r}: it is in {path.name}{SIDECAR}, so keep the two together"
    warnings.warn(message, DtmgridWarning, stacklevel=2)


def _spellings(crs: CRS) -> list[str]:
    """Codes come first: without that of a vertical CRS, GDAL may write another country's datum."""
    codes = [part.to_epsg() for part in crs.sub_crs_list]
    if codes and all(codes):
        return ["EPSG:{}+{}".format(*codes), crs.to_wkt()]
    if codes and codes[-1]:
        return [CompoundCRS(crs.name, [crs.sub_crs_list[0], CRS(codes[-1])]).to_wkt(), crs.to_wkt()]
    return [crs.to_wkt()]


def _heights(crs: CRS) -> tuple[str | None, str | None]:
    return height_datum(crs), vertical_unit(crs)


def _through_keys(crs: rasterio.CRS) -> CRS | None:
    with MemoryFile() as written:
        profile = {"width": 1, "height": 1, "count": 1, "dtype": "uint8", "transform": Affine.scale(2, -2)}
        written.open(driver="GTiff", crs=crs, **profile).close()
        with MemoryFile(written.read()) as alone, alone.open() as file:
            return parse_crs(file.crs or None)
