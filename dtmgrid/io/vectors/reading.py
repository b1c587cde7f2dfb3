"""Reading GeoJSON, GeoPackage, shapefiles and GDAL's other vector formats, a batch of features at a time."""

import os
import struct
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import compress, count
from pathlib import Path, PurePosixPath
from typing import Any, Self

import numpy as np
from pyproj import CRS

from dtmgrid.errors import InputError, warn
from dtmgrid.io.crs.horizontal import Bounds
from dtmgrid.io.crs.units import parse_crs
from dtmgrid.storage.locating import listable_path, remote
from dtmgrid.storage.names import PathLike, file_name, is_on_disk

_POLYGON, _COLLECTION = 3, 7
_AS = {15: _COLLECTION, 16: _COLLECTION, 17: _POLYGON}  # A polyhedral surface, a TIN and a triangle.
_HAS_Z, _HAS_M = 0x80000000, 0x40000000


def as_polygons(encoded: bytes) -> bytes:
    """The same well-known binary, with the codes of polygons and of collections of them."""
    buffer = bytearray(encoded)
    _recode(buffer, 0)
    return bytes(buffer)


def _recode(buffer: bytearray, at: int) -> int:
    """Returns where the geometry that begins `at` ends."""
    whole = "<I" if buffer[at] else ">I"
    (code,) = struct.unpack_from(whole, buffer, at + 1)
    extra, kind = divmod(code & 0xFFFF, 1000)
    vertex = 8 * (2 + (extra + 1) // 2 + bool(code & _HAS_Z) + bool(code & _HAS_M))
    struct.pack_into(whole, buffer, at + 1, code - kind + (kind := _AS.get(kind, kind)))
    if kind == 1:
        return at + 5 + vertex
    (parts,), at = struct.unpack_from(whole, buffer, at + 5), at + 9
    if kind == 2:
        return at + parts * vertex
    for _ in range(parts):
        at = at + 4 + struct.unpack_from(whole, buffer, at)[0] * vertex if kind == _POLYGON else _recode(buffer, at)
    return at


MAX_VERTICES = 20_000_000
"""Of one feature."""

_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".gpkg", ".shp", ".shz", ".fgb", ".kml", ".gml", ".gdb")
_EITHER_KIND = (".gpkg", ".zip", ".gdb")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_LAYER = "|layername="  # as QGIS spells it
_CAN_SKIP = ("GPKG", "ESRI Shapefile", "FlatGeobuf", "OpenFileGDB")
_BATCH = 100_000

Batches = Iterator[tuple[np.ndarray, list[np.ndarray]]]
"""Of shapely geometries, with any heights, and the values of some fields."""


def is_vector(path: object) -> bool:
    """Whether this names features rather than a raster or a cloud."""
    if not isinstance(path, str | os.PathLike):
        return False
    name, _, layer = os.fspath(path).partition(_LAYER)
    suffix = file_name(name).suffix.lower()
    if layer or suffix not in _EITHER_KIND:
        return bool(layer) or suffix in _SUFFIXES
    try:
        return bool(_layers(name))
    except InputError:
        return False


def vector_files(path: PathLike) -> Sequence[PathLike]:
    """Every file that the features are read from."""
    if (file := listable_path(name := os.fspath(path).partition(_LAYER)[0])) is None:
        return [name]
    return [file, *map(file.with_suffix, _SHAPEFILE_PARTS if file.suffix.lower() == ".shp" else ())]


@dataclass(frozen=True)
class VectorFile:
    """One layer. It holds no open file."""

    path: str
    layer: str
    crs: CRS | None
    bounds: Bounds | None
    """None if there are no features."""
    fields: tuple[str, ...]
    numeric_fields: tuple[str, ...]
    can_skip: bool
    """Whether the format finds a feature without parsing all before it. If not, it is read in one go."""

    @classmethod
    def open(cls, path: PathLike) -> Self:
        """A file's only layer, or the one named as in "map.gpkg|layername=lakes"."""
        name, _, layer = os.fspath(path).partition(_LAYER)
        layers = _layers(name)
        if not layers:
            raise InputError(f"{name} holds no geometries; give a file of polygons, lines or points")
        if layer not in layers if layer else len(layers) > 1:
            raise InputError(f"{name} has the layers {', '.join(layers)}; name one, as in '{name}{_LAYER}{layers[0]}'")
        with _reading(name) as (pyogrio, address):
            info = pyogrio.read_info(address, layer or layers[0], force_feature_count=True, force_total_bounds=True)
        bounds = info["total_bounds"] if info["features"] else None
        crs = parse_crs(info["crs"])
        if crs and (crs.name.lower().startswith("undefined") or _belies_degrees(info["driver"], crs, bounds)):
            crs = None
        elif crs and info["driver"].startswith("GeoJSON") and crs.to_epsg() == 4979:
            crs = crs.to_2d()  # GDAL's guess wherever there is a third coordinate
        fields = zip(info["fields"], info["dtypes"], strict=True)
        numeric = tuple(field for field, dtype in fields if dtype.startswith(("int", "float")))
        return cls(name, layer or layers[0], crs, bounds, tuple(info["fields"]), numeric, info["driver"] in _CAN_SKIP)

    @property
    def name(self) -> str:
        return file_name(self.path).name

    def with_fields(self, names: Sequence[str] | None = None, within: Bounds | None = None) -> Batches:
        """Those that meet a box in the file's CRS, or all. The fields are by default the numeric ones."""
        names, most = self.numeric_fields if names is None else names, _BATCH if self.can_skip else None
        read = [name for name in self.fields if name in names]
        for done in count(0, _BATCH):
            with _reading(self.path) as (pyogrio, address):
                about, _, encoded, columns = pyogrio.raw.read(
                    address, self.layer, columns=read, bbox=within, skip_features=done, max_features=most
                )
            fields = dict(zip(about["fields"], columns, strict=True))  # Their order depends on pyogrio's version.
            for start in range(0, len(encoded), _BATCH):
                shapes, present = _decoded(encoded[start : start + _BATCH], self.name)
                yield shapes[present], [fields[name][start : start + _BATCH][present] for name in names]
            if len(encoded) != most:
                return

    def measured(self) -> Self:
        """With the bounds of its features, since those that a file states may be out of date."""
        with _reading(self.path) as (pyogrio, address):
            boxes = pyogrio.read_bounds(address, self.layer)[1]
        boxes = boxes[:, ~np.isnan(boxes).any(axis=0)]
        return replace(self, bounds=(*boxes[:2].min(axis=1), *boxes[2:].max(axis=1)) if boxes.size else None)


@dataclass(frozen=True)
class VectorFrame:
    """The geometries of a GeoDataFrame or a GeoSeries, read as a file's are."""

    shapes: np.ndarray
    crs: CRS | None
    bounds: Bounds | None
    columns: dict[str, np.ndarray]
    numeric_fields: tuple[str, ...]
    name: str = "the geometries"

    @classmethod
    def of(cls, frame: Any) -> Self:
        present = np.array([shape is not None and not shape.is_empty for shape in frame.geometry], bool)
        shapes = np.array(list(compress(frame.geometry, present)), object)
        table = frame.drop(columns=frame.geometry.name) if hasattr(frame, "columns") else {}
        numeric = tuple(str(name) for name, values in table.items() if values.dtype.kind in "iuf")
        columns = {
            str(name): (values.to_numpy(float, na_value=np.nan) if str(name) in numeric else values.to_numpy())[present]
            for name, values in table.items()
        }
        return cls(shapes, parse_crs(frame.crs), tuple(frame.total_bounds) if len(shapes) else None, columns, numeric)

    @property
    def fields(self) -> tuple[str, ...]:
        return tuple(self.columns)

    def with_fields(self, names: Sequence[str] | None = None, within: Bounds | None = None) -> Batches:
        import shapely

        rows = shapely.STRtree(self.shapes).query(shapely.box(*within)) if within else slice(None)
        yield self.shapes[rows], [self.columns[one][rows] for one in (self.numeric_fields if names is None else names)]

    def measured(self) -> Self:
        return self


Features = VectorFile | VectorFrame


def features_in(source: Any) -> Features | None:
    """Those of a vector file, a GeoDataFrame or a GeoSeries; None for anything else."""
    if is_vector(source):
        return VectorFile.open(source)
    return VectorFrame.of(source) if hasattr(source, "total_bounds") and hasattr(source, "crs") else None


def _layers(path: str) -> list[str]:
    with _reading(path) as (pyogrio, address):
        return [name for name, kind in pyogrio.list_layers(address) if kind]


def _decoded(encoded: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The geometries, and which of them are there."""
    import shapely

    shapes = shapely.from_wkb(encoded, on_invalid="fix")
    if shapely.get_num_coordinates(shapes).max(initial=0) > MAX_VERTICES:
        raise InputError(f"{name} has a feature of over {MAX_VERTICES:,} vertices; simplify or split it")
    for at in np.flatnonzero(shapely.is_missing(shapes) & encoded.astype(bool)):
        with suppress(struct.error, IndexError):
            shapes[at] = shapely.from_wkb(as_polygons(encoded[at]), on_invalid="fix")
    if unread := np.count_nonzero(shapely.is_missing(shapes) & encoded.astype(bool)):
        warn(f"left out {unread:,} feature(s) of {name} that aren't points, lines or polygons; convert them")
    return shapes, ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))


def _address(path: str) -> str:
    """pyogrio reads a plain path as a URI, and GDAL looks into no folder of a zip, and writes beside a GML."""
    if address := remote(path):
        path = str(address.on_disk(_SHAPEFILE_PARTS if address.suffix.lower() == ".shp" else ()))
    if not (is_on_disk(path) and (file := Path(path)).is_file()):
        return path
    if file.suffix.lower() == ".zip" and zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            members = [PurePosixPath(name) for name in archive.namelist() if not name.startswith("__MACOSX")]
        parts = (part for member in members for part in (member, *member.parents) if part.suffix.lower() in _SUFFIXES)
        found = {part.parent if part.suffix.lower() == ".shp" else part for part in parts}
        inner = min(found, key=lambda part: (part.suffix == ".json", part), default=PurePosixPath())
        return "/".join([f"/vsizip/{{{file.absolute()}}}", *inner.parts])
    if file.suffix.lower() == ".gml" or not set(path).isdisjoint("!;#?"):
        return f"/vsisubfile/0,{file.absolute()}"
    return path


def _belies_degrees(driver: str, crs: CRS, bounds: Bounds | None) -> bool:
    """GeoJSON that names no CRS is in degrees by its standard, but many programs write a map's coordinates there."""
    if not (driver.startswith("GeoJSON") and crs.is_geographic and bounds):
        return False
    return max(map(abs, bounds)) > 360


@contextmanager
def _reading(path: str) -> Iterator[tuple[Any, str]]:
    """pyogrio, and the name by which it finds the file."""
    import pyogrio.errors
    import pyogrio.raw
    import shapely.errors

    errors = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError, UnicodeError)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield pyogrio, _address(path)
    except errors as error:
        if is_on_disk(path) and not Path(path).exists():
            raise InputError(f"{path} does not exist; check the path") from None
        cause = " ".join(str(error).split()).partition("; It might help")[0].rstrip(".")
        raise InputError(f"{path} is not a vector file that GDAL can read, or is damaged ({cause}); check it") from None
