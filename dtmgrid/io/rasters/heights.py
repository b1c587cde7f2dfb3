"""A raster file of heights: its header, and what a sample of its values shows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from pyproj import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from dtmgrid.errors import InputError, warn
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import Bounds, height_datum
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.rasters.gdal import open_raster
from dtmgrid.io.rasters.voids import HALO, HIGHEST, HeightDecoder
from dtmgrid.io.rasters.windows import CHUNK_SIZE, Bands, Reads, spread
from dtmgrid.kernels.filters.morphology import dilate, erode, opening
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.tiling import Window

_OBJECT_RADIUS, _LOWEST_OBJECT = 15.0, 2.5  # Metres, and height units.
_WALL_SHARE = 0.04  # Of the cells. Bare land has fewer sheer steps beside level ground.
_LOWEST_IN_FEET = 25.0  # A suburb's taller roofs and trees reach this many feet. Few towns' reach as many metres.
_STRIP = 32  # Cells across a strip of the sample.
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
    decoder: HeightDecoder
    unit: str | None
    """Of the decoded heights, if the file or the user states one."""
    registration: str

    @classmethod
    def open(
        cls,
        path: PathLike,
        crs: CRS | None,
        nodata: float | None,
        z_unit: str | None,
        *,
        any_size: bool = False,
        is_terrain: bool = True,
    ) -> Self:
        """The arguments replace what the file states, as in `open_dsm`. Only terrain is told from pictures."""
        with open_raster(path, any_size=any_size) as file:
            if is_terrain:
                _refuse_picture(file)
            name, tags = file_name(file.name).name, file.tags()
            grid = GeoGrid.of_file(file, crs)
            if crs and not height_datum(crs) and file.crs and file.crs.to_wkt().startswith("COMP"):
                warn("--crs names no vertical datum, so the input's is dropped; to keep it, add it: EPSG:32631+5773")
            decoder = HeightDecoder.of(name, file.scales[0], file.offsets[0], file.nodata, nodata)
            decoder, unit = in_our_units(decoder, z_unit or units.vertical_unit(crs) or _unit_of(file), grid.crs)
            registration = tags.get("AREA_OR_POINT", "Area")
            return cls(name, Bands.of(file, limit=1), grid, decoder, unit, registration)

    def task(self, reads: Reads, rows: slice, cols: slice) -> tuple:
        """The dask task that gives the (1, y, x) heights of a window."""
        if not self.decoder.needs_trimming:
            return reads.task(self.bands, self.decoder, rows, cols)
        window = Window(rows.start, cols.start, rows.stop, cols.stop)
        around = window.grown(HALO).overlap(self.grid.whole)
        read = reads.task(self.bands, self.decoder, *around.within(self.grid.whole))
        return partial(_trimmed, self.decoder, window.within(around)), read


def _trimmed(decoder: HeightDecoder, core: tuple[slice, slice], heights: Grid) -> Grid:
    return decoder.trimmed(heights[0])[None, *core]


def in_our_units(decoder: HeightDecoder, stated: object, crs: CRS | None) -> tuple[HeightDecoder, str | None]:
    """A decoder whose heights are in one of our units, and that unit, if any is `stated`."""
    name, scale, offset = decoder.name, decoder.scale, decoder.offset
    if scale == 0 or not math.isfinite(scale + offset):
        raise InputError(f"{name} has a scale of {scale:g} and an offset of {offset:g}; repair its metadata")
    metres = units.stated_length(name, stated)
    unit = units.unit_of_length(metres) if metres else None
    if metres and not unit:
        warn(f"{name} has heights in {stated}: converting them to metres")
        decoder, unit = replace(decoder, scale=scale * metres, offset=offset * metres), "m"
    return replace(decoder, radius=units.planet_radius(crs)), unit


def sampled(
    files: Sequence[HeightFile], name: str, area: Bounds | None, metres_per_unit: float, *, finds_codes: bool
) -> tuple[list[HeightFile], list[Grid]]:
    """Check the values of one raster or many tiles, and find how they mark voids. Also returns the sampled heights.

    Tiles that store heights alike are sampled together, so that thousands take no longer than a few.
    With an area, only that is looked at.
    """
    groups: dict[HeightDecoder, list[tuple[HeightFile, Window]]] = {}
    for file in files:
        window = file.grid.window_over(area).grown(_AROUND).overlap(file.grid.whole) if area else file.grid.whole
        if min(window.shape) > 0:
            groups.setdefault(replace(file.decoder, name=name), []).append((file, window))
    decoders = {}
    heights: list[Grid] = []
    for shared, group in groups.items():
        chosen = group[:: math.ceil(len(group) / _SAMPLED_FILES)]
        sample = [values for file, window in chosen for values in _sample(file, window, len(chosen))]
        decoder = group[0][0].decoder if len(group) == 1 else shared
        decoders[shared] = decoder.informed_by(
            sample, metres_per_unit, max(chosen[0][0].grid.cell), finds_codes=finds_codes
        )
        heights += map(decoders[shared], sample)
    files = [replace(file, decoder=decoders.get(replace(file.decoder, name=name), file.decoder)) for file in files]
    values = np.concatenate([window[~np.isnan(window)][::16] for window in heights] or [np.empty(0, np.float32)])
    if len(values) and abs(typical := np.median(values)) > HIGHEST:
        raise InputError(
            f"{name} holds values around {typical:g}, which are not heights; check its scale and nodata, "
            "or if they are a planet's radii, its CRS"
        )
    if not (len(values) or area or any(map(_holds_data, files))):
        raise InputError(f"{name} holds no heights: every cell is nodata; check the file and its nodata value")
    return files, heights


def feet_or_metres(feet: str, sample: list[Grid], cell: float) -> str:
    """The unit of heights that state none, where positions are in these feet."""
    unit, other = ("m", feet) if _looks_metric(sample, cell) else (feet, "m")
    reason = "since its houses and trees would be too low in feet" if unit == "m" else "as for positions"
    warn(f"no height unit is stated: assuming {units.UNIT_NAMES[unit]}, {reason}; if not, give --z-unit {other}")
    return unit


def _looks_metric(sample: list[Grid], cell: float) -> bool:
    """Whether houses and trees stand on these windows that are too low for their heights to be feet."""
    stride = max(1, round(1 / cell))
    tops, walls, cells = [], 0, 0
    for window in (window[::stride, ::stride] for window in sample):
        above = window - opening(window, max(1, round(_OBJECT_RADIUS / cell / stride)))
        relief = dilate(window, 1) - erode(window, 1)
        tops.append(above[(above > _LOWEST_OBJECT) & (relief - opening(relief, 3) > _LOWEST_OBJECT)])
        walls += int(np.sum(relief - erode(relief, 2) > np.maximum(0.9 * relief, _LOWEST_OBJECT)))
        cells += int(np.sum(~np.isnan(window)))
    return walls > _WALL_SHARE * cells and bool(
        np.quantile(np.concatenate([*tops, np.zeros(1)]), 0.9) < _LOWEST_IN_FEET
    )


def sample_windows(window: Window) -> list[tuple[slice, slice]]:
    """All of a small window, or parts spread over a large one. They reach its end, where truncation shows."""
    return list(itertools.product(spread(window.bottom, window.top), spread(window.right, window.left)))


def joining_strips(window: Window) -> list[tuple[slice, slice]]:
    """Strips that join the `sample_windows`, and so cross the edge of anything that fills only some of those."""
    rows, cols = spread(window.bottom, window.top), spread(window.right, window.left)
    along = [
        (slice(span.start, min(span.start + _STRIP, span.stop)), slice(window.left, window.right)) for span in rows
    ]
    middle = cols[len(cols) // 2]
    down = slice(window.top, window.bottom), slice(middle.start, min(middle.start + _STRIP, middle.stop))
    return [*along, down] if len(rows) * len(cols) > 1 else []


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
        warn(f"{file_name(file.name).name} has 8-bit values, as a picture or hillshade has: treating them as heights")
    if count > 1:
        warn(f"{file_name(file.name).name} has {count} bands: taking heights from the first")


def _sample(file: HeightFile, window: Window, among: int) -> list[np.ndarray]:
    sample = [values[0] for values in file.bands.scan(sample_windows(window)[:: -min(among, 5)][::-1])]
    if any(values.min() == values.max() and not np.isnan(file.decoder(values[:1, :1])) for values in sample):
        sample += [file.bands.read(*strip)[0] for strip in joining_strips(window)]
    return sample


def _holds_data(file: HeightFile) -> bool:
    _, rows, cols = file.bands.shape
    step = max(1, 4 * CHUNK_SIZE**2 // cols)
    slabs = file.bands.scan((slice(top, min(top + step, rows)), slice(0, cols)) for top in range(0, rows, step))
    return any(not np.isnan(file.decoder(slab)).all() for slab in slabs)
