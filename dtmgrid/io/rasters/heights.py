"""A raster file of heights: its header, and what a sample of its values shows."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import Bounds, height_datum
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.voids import HeightDecoder, zero_looks_void
from dtmgrid.io.rasters.windows import CHUNK_SIZE, Bands, spread
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.tiling.tiles import Window

_HIGHEST = 40_000
"""No place on Earth is this far from sea level, in metres or in feet."""
_UNIT_TAGS = ("units", "unit", "unittype", "vertical_units", "vertical_unit", "z_units", "zunits")
_SAMPLED_FILES = 8
_AROUND = 128
"""The cells around an area that are sampled with it."""


@dataclass(frozen=True)
class HeightFile:
    """It holds no open file."""

    name: str
    bands: Bands
    grid: GeoGrid
    dtype: np.dtype
    decoder: HeightDecoder
    unit: str | None
    """Of the decoded heights, if the file or the user states one."""
    registration: str

    @classmethod
    def open(cls, path: PathLike, crs: CRS | None, nodata: float | None, z_unit: str | None) -> Self:
        """The arguments replace what the file states, as in `open_dsm`."""
        with open_raster(path) as file:
            _refuse_picture(file)
            name, dtype, tags = file_name(file.name).name, np.dtype(file.dtypes[0]), file.tags()
            grid = GeoGrid.of_file(file, crs)
            if crs and not height_datum(crs) and file.crs and file.crs.to_wkt().startswith("COMP"):
                _warn("--crs names no vertical datum, so the input's is dropped; to keep it, add it: EPSG:32631+5773")
            decoder = HeightDecoder.of(name, dtype, file.scales[0], file.offsets[0], file.nodata, nodata)
            decoder, unit = in_our_units(decoder, z_unit or units.vertical_unit(crs) or _unit_of(file), grid.crs)
            registration = tags.get("AREA_OR_POINT", "Area")
            return cls(name, Bands.of(file, limit=1), grid, dtype, decoder, unit, registration)


def in_our_units(decoder: HeightDecoder, stated: object, crs: CRS | None) -> tuple[HeightDecoder, str | None]:
    """A decoder whose heights are in one of our units, and that unit, if any is `stated`."""
    name, scale, offset = decoder.name, decoder.scale, decoder.offset
    if scale == 0 or not math.isfinite(scale + offset):
        raise InputError(f"{name} has a scale of {scale:g} and an offset of {offset:g}; repair its metadata")
    metres = units.stated_length(name, stated)
    unit = units.unit_of_length(metres) if metres else None
    if metres and not unit:
        _warn(f"{name} has heights in {stated}: converting them to metres")
        decoder, unit = replace(decoder, scale=scale * metres, offset=offset * metres), "m"
    return replace(decoder, radius=units.planet_radius(crs)), unit


def sampled(files: Sequence[HeightFile], name: str, zero_is_settled: bool, area: Bounds | None) -> list[HeightFile]:
    """Check the values of one raster or many tiles, and settle their doubtful sentinels.

    Tiles that store heights alike are sampled together, so that thousands take no longer than a few.
    With an area, only that is looked at.
    """
    groups: dict[object, list[tuple[HeightFile, Window]]] = {}
    for file in files:
        window = file.grid.window_over(area).grown(_AROUND).overlap(file.grid.whole) if area else file.grid.whole
        if min(window.shape) > 0:
            groups.setdefault(_encoding(file), []).append((file, window))
    decoders, measured = {}, False
    for encoding, group in groups.items():
        chosen, first = group[:: math.ceil(len(group) / _SAMPLED_FILES)], group[0][0]
        sample = np.ma.concatenate([_sample(file.bands, window, len(chosen)) for file, window in chosen])
        decoder = replace(first.decoder, name=first.name if len(group) == 1 else name).informed_by(sample)
        measured |= _check_heights(decoder, sample, zero_is_settled)
        decoders[encoding] = decoder
    files = [replace(file, decoder=decoders.get(_encoding(file), file.decoder)) for file in files]
    if not (measured or area or any(map(_holds_data, files))):
        raise InputError(f"{name} holds no heights: every cell is nodata; check the file and its nodata value")
    return files


def _encoding(file: HeightFile) -> object:
    return file.dtype, replace(file.decoder, name="")


def _unit_of(file: DatasetReader) -> str | None:
    tags = {key.lower(): value for key, value in (file.tags() | file.tags(1)).items()}
    return file.units[0] or next((tags[key] for key in _UNIT_TAGS if units.length_named(tags.get(key))), None)


def _refuse_picture(file: DatasetReader) -> None:
    count, dtype = len(Bands.of(file).indexes), np.dtype(file.dtypes[0])
    in_colour = file.colorinterp[0] in (ColorInterp.red, ColorInterp.palette) or (count >= 3 and dtype.kind == "u")
    in_grey = dtype == np.uint8 and file.scales[0] == 1
    if in_colour or (in_grey and (file.transform.is_identity or file.driver in ("PNG", "JPEG"))):
        raise InputError(f"{file.name} is a picture, not heights; give a DSM (an orthoimage goes with --image)")
    if in_grey:
        _warn(f"{file_name(file.name).name} has 8-bit values, as a picture or hillshade has: treating them as heights")
    if count > 1:
        _warn(f"{file_name(file.name).name} has {count} bands: taking heights from the first")


def _sample(bands: Bands, window: Window, among: int) -> np.ma.MaskedArray:
    """All of a small raster, or windows spread over a large one. They reach its end, where truncation shows."""
    windows = list(itertools.product(spread(window.bottom, window.top), spread(window.right, window.left)))
    return np.ma.concatenate([values.ravel() for values in bands.scan(windows[:: -min(among, 5)][::-1])])


def _check_heights(decoder: HeightDecoder, sample: np.ma.MaskedArray, zero_is_settled: bool) -> bool:
    """Returns whether the sample holds any."""
    name, values = decoder.name, decoder(sample)
    measured = ~np.isnan(values)
    if not measured.any():
        return False
    if abs(typical := np.median(values[measured])) > _HIGHEST:
        raise InputError(
            f"{name} holds values around {typical:g}, which are not heights; check its scale and nodata, "
            "or if they are a planet's radii, its CRS"
        )
    if not zero_is_settled and zero_looks_void(sample.data[measured], bool(decoder.declared)):
        share = np.mean(sample.data[measured] == 0)
        _warn(f"{name} is exactly 0 in about {share:.1%} of its cells: if those are voids, give --nodata 0")
    return True


def _holds_data(file: HeightFile) -> bool:
    _, rows, cols = file.bands.shape
    step = max(1, 4 * CHUNK_SIZE**2 // cols)
    slabs = file.bands.scan((slice(top, min(top + step, rows)), slice(0, cols)) for top in range(0, rows, step))
    return any(not np.isnan(file.decoder(slab)).all() for slab in slabs)


def _warn(message: str) -> None:
    warnings.warn(message, DtmgridWarning, stacklevel=4)
