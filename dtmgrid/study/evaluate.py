"""Scoring any tool's result against a reference."""

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io.crs.horizontal import assumed_shared
from dtmgrid.io.crs.units import height_unit
from dtmgrid.io.files.outputs import check_outputs, together
from dtmgrid.io.grids.dimensions import in_yx
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.inputs import files_read, names_clouds
from dtmgrid.io.points.cloud import open_cloud
from dtmgrid.io.points.columns import assign_roles
from dtmgrid.io.points.text.reading import TextFile
from dtmgrid.io.rasters.dsm import as_dsm, open_dsm
from dtmgrid.io.rasters.geotiff.writing import write
from dtmgrid.io.vectors.reading import features_in, is_vector
from dtmgrid.io.vectors.tables import check_table_name, read_table, write_table
from dtmgrid.stages.evidence.reading.sources import open_points
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.study.matching import Candidate, Reference, Terrain, add_verdict, splitter
from dtmgrid.study.scores import HeightErrors, Scores, Strata, Tally
from dtmgrid.study.terrains import TOLERANCE, LabelledCloud, Marks, ScoredPlaces, Surface
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Tiling

Data = PathLike | list[PathLike] | xr.DataArray

_SUSPICIOUS_BIAS = 5.0
"""Metres. A larger bias, with little scatter about it, is seldom a filter's doing."""


def evaluate(
    result: Data | xr.Dataset,
    reference: Data | np.ndarray | pd.DataFrame,
    *,
    dsm: PathLike | xr.DataArray | None = None,
    uncertainty: PathLike | xr.DataArray | None = None,
    tolerance: float = TOLERANCE,
    crs: Any = None,
    z_unit: str | None = None,
    reference_crs: Any = None,
    reference_z_unit: str | None = None,
    reference_offset: float | None = None,
    by: PathLike | xr.DataArray | pd.DataFrame | None = None,
    max_rmse: float | None = None,
    reference_rmse: float | None = None,
    errors: PathLike | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
) -> Scores:
    """Score a terrain model or a classified cloud. The two sides may differ in grid, CRS and unit of height.

    Args:
        result: A DTM, as a path or a DataArray; a cloud whose ground is class 2; or the Dataset that `extract` returns.
        reference: A DTM; a cloud with LAS classes or ISPRS labels; or whatever `extract` takes as `ground_points`.
        dsm: The surface under which a DTM was found. With it the RMSE is split into open ground and what lies under
            objects, and two DTMs get label errors too.
        uncertainty: A DTM's error bound, to count the errors within it. The Dataset from `extract` brings its own.
        tolerance: Where a DTM has to label points, ground is within this many metres of it, plus 1.25 times its slope.
        crs: Replaces what the files of `result`, `dsm` and `uncertainty` state, as in `open_dsm`.
        z_unit: Likewise, for their unit of height.
        reference_crs: Like `crs`, for `reference`.
        reference_z_unit: Like `z_unit`, for `reference`.
        reference_offset: Metres to add to a reference of points without labels, in place of converting their datum.
        by: What to split the errors by: "slope", a column of the points, a raster of classes, or polygons, whose
            field may be named as in "cover.gpkg@type".
        max_rmse: The limit in metres that decides `passed`, and the report's verdict.
        reference_rmse: The check points' own error in metres, which the report adds to the ASPRS figures.
        errors: A file for the error at each place: a GeoTIFF of two rasters, and else `.csv`, `.gpkg` or `.geojson`.
        report: An HTML file for the accuracy report.
        overwrite: Whether existing files may be replaced.

    Returns:
        A dataclass of `type_i`, `type_ii`, `total_error` and `within_bound` in percent; `kappa`; `rmse`, `rmse_open`,
        `rmse_covered`, `mae`, `bias`, `median`, `std`, `lowest`, `highest`, `nmad`, `p90`, `p95` and `mean_distance`
        in metres; `slope_rmse` in degrees; `passed`; and the counts `labels_scored`, `labels_unscored`,
        `heights_scored` and `heights_unscored`. What these inputs can't give is None. `by` holds each class's scores.

    Example:
        >>> import dtmgrid
        >>> result = dtmgrid.extract("sample_data/dsm.tif", "mrf")
        >>> dtmgrid.evaluate(result, "sample_data/terrain.tif").rmse < 1
        True
    """
    for name, value in ("tolerance", tolerance), ("limit", max_rmse or 0), ("reference's RMSE", reference_rmse or 0):
        if not (isinstance(value, Real) and 0 <= value < math.inf):
            raise ParameterError(f"the {name} is {value!r}: give metres from 0 up, such as {TOLERANCE}")
    if report is not None and file_name(report).suffix.lower() not in (".html", ".htm"):
        raise ParameterError(f"{report} would be a web page: end its name with .html")
    if errors or report:
        given = [one for one in (result, reference, dsm, uncertainty) if isinstance(one, str | os.PathLike | list)]
        read = files_read(os.fspath(path) for one in given for path in (one if isinstance(one, list) else [one]))
        check_outputs([errors, report], [*read, by if isinstance(by, str | os.PathLike) else None], overwrite)
    candidate = _open_candidate(result, dsm, tolerance, crs, z_unit)
    truth = open_reference(reference, candidate.terrain, reference_crs, reference_z_unit, reference_offset)
    if dsm is not None and any(isinstance(side, LabelledCloud) for side in (candidate.terrain, truth)):
        raise ParameterError("a DSM applies only when both sides are rasters, or to check points; leave it out")
    if uncertainty is not None:
        if not isinstance(candidate.terrain, Surface):
            raise ParameterError("an uncertainty applies only to a DTM, not to a cloud; leave it out")
        candidate = replace(candidate, bound=open_surface(uncertainty, crs, z_unit))
    records = cache(partial(records_of, reference if isinstance(candidate.terrain, Surface) else result))
    tally, split = Tally(), splitter(by, records, truth, candidate.terrain)
    outputs: dict[PathLike, Any] = {}
    if any(wanted is not None for wanted in (errors, report, max_rmse)):
        rasters = [side for side in (candidate.terrain, truth) if isinstance(side, Surface)]
        if not rasters:
            raise ParameterError("two clouds have no errors of height to list or to limit; give a DTM as one side")
        if errors is not None:
            outputs[errors] = error_listing(errors, rasters, records)
        if report is not None:
            from dtmgrid.study.report.accuracy import AccuracyReport  # matplotlib loads only for those who need it

            outputs[report] = AccuracyReport(candidate.terrain, truth, records(), tally, max_rmse, reference_rmse)
    candidate.add_height_errors(tally, truth, split, list(outputs.values()))
    for verdict in candidate.verdicts(truth):
        add_verdict(tally, verdict, split)
    check_alignment(tally, candidate.terrain, truth)
    scores = tally.scores()
    if candidate.bound is not None and scores.heights_scored and scores.within_bound is None:
        raise InputError(f"{candidate.bound.name} covers none of the scored heights; give the result's own uncertainty")
    if scores.rmse is None and (outputs or max_rmse is not None):
        raise InputError(f"{candidate.terrain.name} and {truth.name} have no ground in common; check both")
    with together(overwrite):
        for path, output in outputs.items():
            output.save(path)
    return scores if scores.rmse is None or max_rmse is None else replace(scores, passed=scores.rmse <= max_rmse)


def open_terrain(data: Data, crs: Any = None, z_unit: str | None = None) -> Terrain:
    if names_clouds(data):
        return LabelledCloud(open_cloud(data, crs=crs, z_unit=z_unit))
    return open_surface(data, crs, z_unit)


def open_reference(
    data: Any, result: Terrain, crs: Any = None, z_unit: str | None = None, offset: float | None = None
) -> Reference:
    """Points without labels are placed on the grid of `result`."""
    if _has_labels_or_cells(data, crs):
        if offset is not None:
            raise ParameterError("an offset applies only to a reference of points without labels; leave it out")
        return open_terrain(data, crs, z_unit)
    source = open_points(data, crs)
    if not isinstance(result, Surface):
        raise InputError(f"{source.name} has no ground points (class 2, or label 0), so it can score only a DTM")
    source = replace(source, z_unit=height_unit(None, z_unit)) if z_unit else source
    return Marks(source, result.grid, result.z_scale, offset)


def _has_labels_or_cells(data: Any, crs: Any) -> bool:
    if isinstance(data, np.ndarray | pd.DataFrame) or is_vector(data):
        return False
    if not names_clouds(data):
        return True
    with warnings.catch_warnings(action="ignore"):  # The second reading gives them.
        cloud = open_cloud(data, crs=crs)
        if isinstance(cloud.files[0], TextFile) and cloud.files[0].is_from_satellite:
            return False
        if LabelledCloud(cloud).has_ground():
            return True
    if not isinstance(cloud.files[0], TextFile):
        _warn(f"{cloud.name} has no ground points (class 2): taking all its points as ground; if not, classify it")
    return False


def open_surface(data: Data, crs: Any = None, z_unit: str | None = None) -> Surface:
    heights = open_heights(data, crs=crs, z_unit=z_unit)
    return Surface(heights, file_name(heights.encoding.get("source", str(heights.name or "the array"))).name)


def open_heights(data: Data, **reading: Any) -> xr.DataArray:
    """A raster. The reading options are for files: a DataArray carries its own CRS and unit."""
    return open_dsm(data, **reading) if isinstance(data, str | os.PathLike | list | tuple) else as_dsm(data)


def check_alignment(tally: Tally, result: Terrain, reference: Reference) -> None:
    """Refuse a pair with nothing in common, and warn of what may have been misread."""
    pair = f"{result.name} and {reference.name}"
    if not (tally.labels.scored or tally.heights.scored):
        common = "points" if isinstance(result, LabelledCloud) and isinstance(reference, LabelledCloud) else "area"
        raise InputError(f"{pair} have no {common} in common; check the CRS and the unit of height of both")
    if (result.crs is None) != (reference.crs is None):
        _warn(assumed_shared(result.name, reference.name, result.crs))
    bias, _, mean_square = tally.heights.sums[:3] / max(tally.heights.scored, 1)
    if abs(bias) > max(_SUSPICIOUS_BIAS, 0.8 * mean_square**0.5):
        _warn(f"{pair} differ by {bias:+.1f} m on average: check their units of height and vertical datums")


def _open_candidate(
    result: Data | xr.Dataset, dsm: PathLike | xr.DataArray | None, tolerance: float, crs: Any, z_unit: str | None
) -> Candidate:
    if isinstance(result, xr.Dataset):
        if not {"dtm", "ndsm", "ground"} <= set(result) or dsm is not None:
            raise ParameterError("give the whole Dataset that extract returns, with no dsm; or else its dtm alone")
        return Candidate.of_extraction(in_yx(result), tolerance)
    terrain = open_terrain(result, crs, z_unit)
    if isinstance(terrain, LabelledCloud) and not terrain.has_ground():
        _warn(f"{terrain.name} has no ground points (class 2): is it classified?")
    return Candidate(terrain, None if dsm is None else open_surface(dsm, crs, z_unit), tolerance=tolerance)


def _warn(message: str) -> None:
    warnings.warn(message, DtmgridWarning, stacklevel=4)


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
