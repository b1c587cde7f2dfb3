"""Features as a DataFrame, with shapely geometries in the column `geometry` and their CRS in `attrs["crs"]`."""

import csv
import io
import os
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import shapely

from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.crs.horizontal import assumed_shared, same_plane, warn_of_unknown_shift
from dtmgrid.io.files.outputs import staged
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.vectors.burning import repaired, simple_parts
from dtmgrid.io.vectors.reading import VectorFile, features_in
from dtmgrid.storage.names import PathLike, file_name

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".csv": None}
_FORMULA = re.compile(r"(?![-+][\d.,]+([eE][-+]?\d+)?$) *[-=+@\t\r]")


def read_table(source: Any) -> pd.DataFrame:
    """Of a vector file or a GeoDataFrame. Such a table is returned as it is."""
    features = VectorFile.open(source) if isinstance(source, str | os.PathLike) else features_in(source)
    if features is None:
        if isinstance(source, pd.DataFrame) and "geometry" in source:
            return source
        raise InputError(f"a {type(source).__name__} holds no features; give a vector file or a GeoDataFrame")
    names = [name for name in features.fields if name != "geometry"]
    parts = [
        pd.DataFrame({**dict(zip(names, values, strict=True)), "geometry": shapes})
        for shapes, values in features.with_fields(names)
    ]
    table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*names, "geometry"])
    table.attrs["crs"] = features.crs
    return table


def polygons_on(table: pd.DataFrame, grid: GeoGrid, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The table's valid polygons, with the grid's columns and rows for x and y, and the row that each is from."""
    crs = table.attrs.get("crs", grid.crs)
    if (crs is None) != (grid.crs is None):
        warn(assumed_shared(name, "the terrain", crs))
    warn_of_unknown_shift(name, crs, grid.crs)
    shapes, rows = simple_parts(shapely.force_2d(table["geometry"].to_numpy()))
    rings = shapely.is_closed(shapes) & (shapely.get_num_points(shapes) > 3)  # as CAD draws an area
    shapes[rings] = [shapely.Polygon(line.coords) for line in shapes[rings]]
    if not same_plane(crs, grid.crs):  # A straight edge bends in another CRS.
        shapes = shapely.segmentize(shapes, np.maximum(shapely.length(shapes) / 64, 1e-9))
    shapes = shapely.transform(shapes, lambda points: grid.cells_of(points[:, 0], points[:, 1], crs)[::-1].T)
    kept = np.isfinite(shapely.length(shapes)) & (shapely.get_dimensions(shapes) == 2)
    shapes, rows = shapes[kept], rows[kept]
    for at in np.flatnonzero(~shapely.is_valid(shapes)):
        shapes[at] = shapely.geometrycollections(repaired(shapes[at : at + 1], name))
    shapes, parts = simple_parts(shapes)
    return shapes, rows[parts]


def check_table_name(path: PathLike) -> None:
    if file_name(path).suffix.lower() not in _DRIVERS:
        raise ParameterError(f"{path} would hold features: end its name with {' or '.join(_DRIVERS)}")


def write_table(table: pd.DataFrame, path: PathLike, kind: str = "Unknown") -> None:
    """`kind` is the type of geometry. CSV has polygons as WKT, and guards text from passing for a formula."""
    import pyogrio.raw

    name, fields = file_name(path), table.drop(columns="geometry", errors="ignore")
    with staged(path) as (temporary,):
        if driver := _DRIVERS[name.suffix.lower()]:
            crs, encoded, shapes = table.attrs["crs"], io.BytesIO(), shapely.to_wkb(table["geometry"].to_numpy())
            # A GeoPackage would take a field named fid or geom for its own.
            own = {"FID": "feature_id", "GEOMETRY_NAME": "geometry"} if driver == "GPKG" else {}
            layer = {"layer": name.stem, "geometry_type": kind, "crs": crs and crs.to_wkt(), "layer_options": own}
            columns = [column.to_numpy() for _, column in fields.items()]
            with warnings.catch_warnings(action="ignore"):  # of a missing CRS
                pyogrio.raw.write(encoded, shapes, columns, list(map(str, fields)), driver=driver, **layer)
            temporary.write_bytes(encoded.getbuffer())
            return
        rows = table.rename(columns={"geometry": "WKT"}) if kind == "Polygon" else fields
        with temporary.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
            writer.writerow(map(_cell, rows))
            writer.writerows(map(_cell, row) for row in rows.astype(object).itertuples(index=False))


def _cell(value: Any) -> Any:
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating):
        return round(float(value), 9)
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
