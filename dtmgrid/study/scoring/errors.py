"""The error at each place, as a raster or beside each point's own columns."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from dtmgrid.errors import ParameterError
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.columns import assign_roles
from dtmgrid.io.points.text.reading import TextFile
from dtmgrid.io.rasters.geotiff.writing import write
from dtmgrid.io.vectors.reading import features_in
from dtmgrid.io.vectors.tables import check_table_name, read_table, write_table
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.study.scoring.samples import ScoredPlaces
from dtmgrid.study.scoring.scores import HeightErrors, Strata
from dtmgrid.study.scoring.surface import Surface
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Tiling


def records_of(source: Any) -> pd.DataFrame | None:
    """The own columns of points, with a row for each `ScoredPlaces.number`. Rasters and binary clouds have none."""
    if features_in(source):
        table = read_table(source)
        rows = np.repeat(np.arange(len(table)), shapely.get_num_coordinates(table["geometry"].to_numpy()))
        return table.drop(columns="geometry").iloc[rows].reset_index(drop=True)
    if isinstance(source, pd.DataFrame):
        return source.reset_index(drop=isinstance(source.index, pd.RangeIndex))
    with warnings.catch_warnings(action="ignore"):  # Scoring has given them.
        files = open_cloud(source).files if names_clouds(source) else ()
    texts = [file.records() for file in files if isinstance(file, TextFile)]
    return pd.concat(texts, ignore_index=True) if texts and len(texts) == len(files) else None


def error_listing(path: PathLike, rasters: list[Surface], records: Callable[[], Any]) -> "ErrorRaster | ErrorTable":
    """`rasters` are those of the result and the reference that are rasters."""
    if len(rasters) == 1:
        check_table_name(path)
        return ErrorTable(records(), rasters[0].crs)
    if file_name(path).suffix.lower() not in (".tif", ".tiff"):
        raise ParameterError(f"the errors of two rasters are a GeoTIFF: end the name of {path} with .tif")
    return ErrorRaster(rasters[1])


class ErrorRaster:
    """On the reference's grid, gathered in scratch space."""

    def __init__(self, reference: Surface) -> None:
        self._grid, self._stages = reference.grid, Stages()
        self._layer = Layer(self._stages.scratch, "errors", Tiling.regular(self._grid.shape, TILE))

    def __call__(self, samples: ScoredPlaces, errors: HeightErrors, _strata: Strata) -> None:
        window = samples.tile and self._grid.window_of(samples.tile)
        assert window
        values = np.full(window.shape, np.nan, np.float32)
        values[samples.y, samples.x] = errors.error
        self._layer.write((window.top // TILE, window.left // TILE), values)

    def save(self, path: PathLike) -> None:
        values = self._stages.grid("errors", self._layer.read, self._layer.tiling, np.float32)
        crs = self._grid.crs and self._grid.crs.to_2d()  # Differences have no vertical datum.
        write(on_grid(values, self._grid.transform, crs, units="m").rename("error"), path, overwrite=True)


class ErrorTable:
    """Gathered in memory. Points that weren't scored keep their row, with no error."""

    def __init__(self, records: pd.DataFrame | None, crs: Any) -> None:
        self._records, self._crs, self._parts = records, crs, list[pd.DataFrame]()

    def __call__(self, samples: ScoredPlaces, errors: HeightErrors, _strata: Strata) -> None:
        x, y = samples.positions_in(self._crs)
        columns = {"x": x, "y": y, "z": samples.z.round(4), "error": errors.error.astype(float).round(4)}
        self._parts.append(pd.DataFrame(columns, samples.number).drop(index=-1, errors="ignore"))

    def save(self, path: PathLike) -> None:
        table = places = pd.concat(self._parts)
        if (own := self._records) is not None:
            places = places.reindex(own.index)
            added = [axis for axis in "xyz" if axis not in assign_roles(list(map(str, own)))]
            table = own.assign(**places[[*added, "error"]])
        if file_name(path).suffix.lower() != ".csv":
            placed = np.isfinite(places["x"] + places["y"]).to_numpy()
            table = table.assign(geometry=np.where(placed, shapely.points(places[["x", "y"]].to_numpy()), None))
        table.attrs["crs"] = self._crs
        write_table(table, path, "Point")
