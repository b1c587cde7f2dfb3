"""Reading GeoJSON, GeoPackage, shapefiles and GDAL's other vector formats, a batch of features at a time."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from pyproj import CRS

from dtmgrid.errors import InputError
from dtmgrid.io.geodesy.crs import Bounds
from dtmgrid.io.geodesy.units import parse_crs
from dtmgrid.io.outputs import PathLike

_SUFFIXES = (".geojson", ".json", ".geojsonl", ".geojsons", ".gpkg", ".shp", ".shz", ".fgb", ".kml", ".gml", ".gdb")
_EITHER_KIND = (".gpkg", ".zip", ".gdb")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_LAYER = "|layername="  # as QGIS spells it
_HEIGHT_FIELDS = ("z", "elevation", "elev", "height", "altitude", "alt", "ele", "h")
_BATCH = 100_000


def is_vector(path: object) -> bool:
    """Whether this names features rather than a raster or a cloud."""
    if not isinstance(path, str | os.PathLike):
        return False
    name, _, layer = os.fspath(path).partition(_LAYER)
    suffix = Path(name).suffix.lower()
    if layer or suffix not in _EITHER_KIND:
        return bool(layer) or suffix in _SUFFIXES
    try:
        return bool(_layers(name))
    except InputError:
        return False


def vector_files(path: PathLike) -> list[Path]:
    """Every file that the features are read from."""
    file = Path(os.fspath(path).partition(_LAYER)[0])
    return [file, *map(file.with_suffix, _SHAPEFILE_PARTS if file.suffix.lower() == ".shp" else ())]


@dataclass(frozen=True)
class VectorFile:
    """One layer. It holds no open file."""

    path: str
    layer: str
    crs: CRS | None
    bounds: Bounds | None
    """None if there are no features."""
    numeric_fields: tuple[str, ...]

    @classmethod
    def open(cls, path: PathLike) -> Self:
        """A file's only layer, or the one named as in "map.gpkg|layername=lakes"."""
        name, _, layer = os.fspath(path).partition(_LAYER)
        layers = _layers(name)
        if not layers:
            raise InputError(f"{name} holds no geometries; give a file of polygons, lines or points")
        if layer not in layers if layer else len(layers) > 1:
            raise InputError(f"{name} has the layers {', '.join(layers)}; name one, as in '{name}{_LAYER}{layers[0]}'")
        with _reading(name) as pyogrio:
            info = pyogrio.read_info(name, layer or layers[0], force_feature_count=True, force_total_bounds=True)
        bounds = info["total_bounds"] if info["features"] else None
        crs = parse_crs(info["crs"])
        if crs and (crs.name.lower().startswith("undefined") or _belies_degrees(info["driver"], crs, bounds)):
            crs = None
        elif crs and info["driver"].startswith("GeoJSON") and crs.to_epsg() == 4979:
            crs = crs.to_2d()  # GDAL's guess wherever there is a third coordinate
        fields = zip(info["fields"], info["dtypes"], strict=True)
        numeric = tuple(field for field, dtype in fields if dtype.startswith(("int", "float")))
        return cls(name, layer or layers[0], crs, bounds, numeric)

    @property
    def name(self) -> str:
        return Path(self.path).name

    def geometries(self, within: Bounds | None = None) -> Iterator[np.ndarray]:
        """Batches of flat shapely geometries: all, or those that meet a box in the file's CRS."""
        for shapes, _ in self._batches(bbox=within, columns=[], force_2d=True):
            yield shapes

    def points(self) -> Iterator[np.ndarray]:
        """Batches of rows of x, y, z in the file's CRS, with heights from the geometry or a field such as `z`."""
        import shapely

        named = {field.lower(): field for field in self.numeric_fields}
        columns = [named[name] for name in _HEIGHT_FIELDS if name in named][:1]
        for shapes, fields in self._batches(columns=columns):
            if (shapely.get_dimensions(shapes) > 0).any():
                raise InputError(f"{self.path} holds lines or polygons; give points")
            points, feature = shapely.get_coordinates(shapes, include_z=True, return_index=True)
            if fields and not np.nan_to_num(points[:, 2]).any():  # exports often give flat points a z of 0
                points[:, 2] = fields[0][feature]
            if len(points) and np.isnan(points[:, 2]).all():
                raise InputError(
                    f"the points of {self.path} have no heights; give them a z, or a numeric field named z or elevation"
                )
            yield points

    def _batches(self, **options: Any) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        import shapely

        done, count = 0, _BATCH
        while count == _BATCH:
            with _reading(self.path) as pyogrio:
                _, _, encoded, fields = pyogrio.raw.read(
                    self.path, self.layer, skip_features=done, max_features=_BATCH, **options
                )
                shapes = shapely.from_wkb(encoded, on_invalid="fix")
            done, count = done + len(shapes), len(shapes)
            present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
            yield shapes[present], [values[present] for values in fields]


@dataclass(frozen=True)
class VectorFrame:
    """The geometries of a GeoDataFrame or a GeoSeries, read as a file's are."""

    shapes: np.ndarray
    crs: CRS | None
    bounds: Bounds | None
    name: str = "the geometries"

    @classmethod
    def of(cls, frame: Any) -> Self:
        shapes = np.array([shape for shape in frame.geometry if shape is not None and not shape.is_empty], object)
        return cls(shapes, parse_crs(frame.crs), tuple(frame.total_bounds) if len(shapes) else None)

    def geometries(self, within: Bounds | None = None) -> Iterator[np.ndarray]:
        import shapely

        shapes = self.shapes[shapely.STRtree(self.shapes).query(shapely.box(*within))] if within else self.shapes
        yield shapely.force_2d(shapes)


Features = VectorFile | VectorFrame


def features_in(source: Any) -> Features | None:
    """Those of a vector file, a GeoDataFrame or a GeoSeries; None for anything else."""
    if is_vector(source):
        return VectorFile.open(source)
    return VectorFrame.of(source) if hasattr(source, "total_bounds") and hasattr(source, "crs") else None


def _layers(path: str) -> list[str]:
    with _reading(path) as pyogrio:
        return [name for name, kind in pyogrio.list_layers(path) if kind]


def _belies_degrees(driver: str, crs: CRS, bounds: Bounds | None) -> bool:
    """GeoJSON that names no CRS is in degrees by its standard, but many programs write a map's coordinates there."""
    if not (driver.startswith("GeoJSON") and crs.is_geographic and bounds):
        return False
    return max(map(abs, bounds)) > 360


@contextmanager
def _reading(path: str) -> Iterator[Any]:
    import pyogrio.errors
    import pyogrio.raw
    import shapely.errors

    errors = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, shapely.errors.ShapelyError, UnicodeError)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield pyogrio
    except errors as error:
        if not (path.startswith("/vsi") or "://" in path or Path(path).exists()):
            raise InputError(f"{path} does not exist; check the path") from None
        cause = " ".join(str(error).split()).partition("; It might help")[0].rstrip(".")
        raise InputError(
            f"{path} is not a vector file that GDAL can read, or is damaged ({cause}); check it"
        ) from error
