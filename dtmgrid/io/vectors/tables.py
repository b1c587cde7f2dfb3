"""Features as a DataFrame, with shapely geometries in the column `geometry` and their CRS in `attrs["crs"]`."""

import csv
import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import shapely

from dtmgrid.errors import ParameterError
from dtmgrid.io.files.outputs import staged
from dtmgrid.storage.names import PathLike, file_name

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".csv": None}
_FORMULA = re.compile(r"(?![-+][\d.,]+([eE][-+]?\d+)?$) *[-=+@\t\r]")


def check_table_name(path: PathLike) -> None:
    if file_name(path).suffix.lower() not in _DRIVERS:
        raise ParameterError(f"{path} would hold features: end its name with {' or '.join(_DRIVERS)}")


def write_table(table: pd.DataFrame, path: PathLike, kind: str = "Unknown") -> None:
    """`kind` is the type of geometry. CSV has polygons as WKT, and guards text from passing for a formula."""
    import pyogrio.raw

    name, fields = file_name(path), table.drop(columns="geometry", errors="ignore")
    with staged(path) as (temporary,):
        if driver := _DRIVERS[name.suffix.lower()]:
            crs, encoded = table.attrs["crs"], io.BytesIO()
            # A GeoPackage would take a field named fid or geom for its own.
            own = {"FID": "feature_id", "GEOMETRY_NAME": "geometry"} if driver == "GPKG" else {}
            with warnings.catch_warnings(action="ignore"):  # of a missing CRS
                pyogrio.raw.write(
                    encoded,
                    shapely.to_wkb(table["geometry"].to_numpy()),
                    [column.to_numpy() for _, column in fields.items()],
                    list(map(str, fields)),
                    layer=name.stem,
                    driver=driver,
                    geometry_type=kind,
                    crs=crs and crs.to_wkt(),
                    layer_options=own,
                )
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
