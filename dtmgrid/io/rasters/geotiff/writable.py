"""Any grid as the values, the nodata value and the tags that a GeoTIFF gets."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self
from xml.sax.saxutils import escape

import dask.array as da
import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.crs import CompoundCRS
from rasterio.io import DatasetWriter, MemoryFile

from dtmgrid.engines.base import LABEL_MEANINGS
from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.crs.horizontal import height_datum, same_plane
from dtmgrid.io.crs.units import parse_crs, vertical_unit
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.grids.georeference import grid_mapping_of
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.arrays import StoredArray
from dtmgrid.io.rasters.gdal import GDAL_ERRORS, ungeoreferenced_allowed
from dtmgrid.io.rasters.voids import STORAGE_ATTRS, HeightDecoder
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.version import __version__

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
    warn(f"a GeoTIFF can't hold {lost} {crs.name!r}: it is in {path.name}{SIDECAR}, so keep the two together")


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


_LARGEST_BLOCK = 2048
# The file says these in its own way, or they are no longer true, or rasterio takes them for its own arguments.
_NOT_TAGS = (*STORAGE_ATTRS, "units", "grid_mapping", "coordinates", "crs", "transform", "long_name", "bidx", "ns")
_OF_LABELS = ("flag_values", "flag_meanings")


@dataclass(frozen=True)
class Writable:
    values: da.Array
    grid: GeoGrid
    nodata: float | None
    holds_labels: bool
    name: str | None
    unit: str | None
    packing: tuple[float, float]
    tags: dict[str, str]
    scalars: dict[str, Any]
    """Coordinates without dimensions, which may be lazy. They become tags too."""
    sources: tuple[str | None, ...]

    @classmethod
    def of(cls, given: object) -> Self:
        """Floats become float32 with NaN for every kind of void, and booleans bytes."""
        stored = _stored(given)
        data, decoder = stored.data, stored.decoder
        # xarray hands attributes on to whatever is derived from a grid, but not its encoding.
        from_labels = data.attrs.get("flag_meanings") == LABEL_MEANINGS and "grid_mapping" not in data.encoding
        is_derived = from_labels or data.dtype == bool
        if from_labels and decoder.declared == (0,):
            decoder = HeightDecoder(decoder.name)
        values, nodata = _values(stored, decoder.for_any_values())
        left_out = _NOT_TAGS + _OF_LABELS * is_derived
        tags = {str(key): _as_text(value) for key, value in data.attrs.items() if key not in left_out}
        scalars = {name: coord for name, coord in data.coords.items() if not coord.ndim}
        return cls(
            values,
            stored.grid,
            nodata,
            holds_labels=data.dtype == bool or "flag_meanings" in data.attrs,
            name=str(data.name) if data.name else None,
            unit=None if is_derived or "units" not in data.attrs else _as_text(data.attrs["units"]),
            packing=(decoder.scale, decoder.offset),
            tags={key: value for key, value in tags.items() if not key.startswith("STATISTICS_")},
            scalars={str(name): coord.data for name, coord in scalars.items() if name != grid_mapping_of(data)},
            sources=(data.encoding.get("source"), *data.encoding.get("tiles", ())),
        )

    def created(self, path: str | Path, driver: str, grid: GeoGrid, **options: Any) -> DatasetWriter:
        """A new file for this grid or a part of it, with everything but the values."""
        crs = for_keys(grid.crs) if driver == "GTiff" else None
        with ungeoreferenced_allowed():
            file = rasterio.open(
                path, "w", driver, *grid.shape[::-1], 1, crs, grid.transform, self.values.dtype, self.nodata, **options
            )
        file.update_tags(**self.tags | {"TIFFTAG_SOFTWARE": f"dtmgrid {__version__}"})
        if self.name:
            file.set_band_description(1, self.name)
        if self.unit:
            file.set_band_unit(1, self.unit)
        if self.packing != (1, 0):
            file.scales, file.offsets = ([value] for value in self.packing)
        return file

    def tag_jobs(self) -> list:
        """What `stream` needs to add the scalar coordinates to the tags."""
        return [(da.asarray(value), partial(self._tag, name)) for name, value in self.scalars.items()]

    def _tag(self, name: str, _place: object, value: np.ndarray) -> None:
        self.tags[name] = str(value)

    def count_voids(self, block: np.ndarray) -> int:
        return int(np.count_nonzero(np.isnan(block) if block.dtype.kind == "f" else block == (self.nodata or 0)))


def _stored(given: object) -> StoredArray:
    if not isinstance(given, xr.DataArray | xr.Dataset):
        raise ParameterError(f"write takes one DataArray, such as result.dtm, not a {type(given).__name__}")
    try:
        stored = StoredArray.of(given, "the grid to write", _LARGEST_BLOCK)
    except InputError as error:
        raise ParameterError(str(error)) from None
    if stored.data.ndim != 2:
        raise ParameterError(f"write takes a (y, x) grid of numbers, not one of shape {dict(given.sizes)}")
    return stored


def _values(stored: StoredArray, decoder: HeightDecoder) -> tuple[da.Array, float | None]:
    """Integers stay as they are, unless they have voids and no value to mark them with."""
    values = stored.data.data
    if values.dtype == np.float64 and stored.data.encoding.get("exact"):  # For the cells that an edit leaves alone.
        return da.where(da.isnan(stored.decoded(decoder)), np.nan, values), np.nan
    if values.dtype.kind == "f":
        return stored.decoded(decoder), np.nan
    values = values.astype(np.uint8) if values.dtype == bool else values
    ends = np.iinfo(values.dtype)
    nodata = next(
        (int(value) for value in decoder.declared if value.is_integer() and ends.min <= value <= ends.max), None
    )
    if nodata is not None:
        return da.where(da.isnan(stored.decoded(decoder)), values.dtype.type(nodata), values), nodata
    if stored.masked is not None or np.isfinite(decoder.valid).any():
        return stored.decoded(decoder), np.nan
    return values, None


def _as_text(value: object) -> str:
    return " ".join(map(str, value.ravel())) if isinstance(value, np.ndarray) else str(value)
