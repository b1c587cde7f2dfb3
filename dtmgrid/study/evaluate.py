"""Scoring any tool's result against a reference, and listing the error at each place."""

import math
import os
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from dtmgrid.api.evidence import several
from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.files.outputs import check_outputs, together
from dtmgrid.io.grids.georeference import in_yx, on_grid
from dtmgrid.io.inputs import files_read
from dtmgrid.io.points.columns import assign_roles
from dtmgrid.io.rasters.geotiff.writing import write
from dtmgrid.io.vectors.tables import check_table_name, write_table
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.study import terrains
from dtmgrid.study.matching import Candidate, check_alignment, splitter
from dtmgrid.study.scores import HeightErrors, Scores, Strata, Tally
from dtmgrid.study.terrains import TOLERANCE, Data, LabelledCloud, Places, Surface
from dtmgrid.tiling import TILE, Layer, Stages, Tiling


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

    Examples:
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
        given = (path for one in (result, reference, dsm, uncertainty) for path in several(one))
        read = files_read(os.fspath(path) for path in given if isinstance(path, str | os.PathLike))
        check_outputs([errors, report], [*read, by if isinstance(by, str | os.PathLike) else None], overwrite)
    candidate = _open_candidate(result, dsm, uncertainty, tolerance, crs=crs, z_unit=z_unit)
    terrain = candidate.terrain
    truth = terrains.open_reference(reference, terrain, reference_crs, reference_z_unit, reference_offset)
    if dsm is not None and LabelledCloud in (type(terrain), type(truth)):
        raise ParameterError("a DSM applies only when both sides are rasters, or to check points; leave it out")
    rasters = [side for side in (terrain, truth) if isinstance(side, Surface)]
    needs_heights = any(wanted is not None for wanted in (errors, report, max_rmse))
    if needs_heights and not rasters:
        raise ParameterError("two clouds have no errors of height to list or to limit; give a DTM as one side")

    records = cache(partial(terrains.records_of, reference if isinstance(terrain, Surface) else result))
    tally, split, outputs = Tally(), splitter(by, records, truth, terrain), list[Any]()
    if errors is not None:
        outputs.append(_ErrorRaster(errors, rasters[1]) if rasters[1:] else _ErrorTable(errors, rasters[0], records()))
    if report is not None:
        from dtmgrid.study.report.accuracy import AccuracyReport  # matplotlib loads only for those who need it

        outputs.append(AccuracyReport(report, terrain, truth, records(), tally, max_rmse, reference_rmse))
    candidate.add_heights(tally, truth, split, *(output.add for output in outputs))
    candidate.add_labels(tally, truth, split)
    check_alignment(tally, terrain, truth)
    scores = tally.scores()
    if candidate.bound is not None and scores.heights_scored and scores.within_bound is None:
        raise InputError(f"{candidate.bound.name} covers none of the scored heights; give the result's own uncertainty")
    if needs_heights and scores.rmse is None:
        raise InputError(f"{terrain.name} and {truth.name} have no ground in common; check both")
    with together(overwrite):
        for output in outputs:
            output.save()
    return scores if scores.rmse is None or max_rmse is None else replace(scores, passed=scores.rmse <= max_rmse)


def _open_candidate(result: Any, dsm: Any, uncertainty: Any, tolerance: float, **reading: Any) -> Candidate:
    dsm, bound = (None if one is None else Surface(terrains.open_heights(one, **reading)) for one in (dsm, uncertainty))
    if isinstance(result, xr.Dataset):
        if not {"dtm", "ndsm", "ground"} <= set(result) or dsm:
            raise ParameterError("give the whole Dataset that extract returns, with no dsm; or else its dtm alone")
        candidate = Candidate.of_extraction(in_yx(result), tolerance)
        return replace(candidate, bound=bound or candidate.bound)
    if isinstance(terrain := terrains.open_terrain(result, **reading), Surface):
        return Candidate(terrain, dsm, bound, tolerance)
    if bound:
        raise ParameterError("an uncertainty applies only to a DTM, not to a cloud; leave it out")
    if not terrain.has_ground():
        warn(f"{terrain.name} has no ground points (class 2): is it classified?")
    return Candidate(terrain, terrain, tolerance=tolerance)


class _ErrorRaster:
    """On the reference's grid, gathered in scratch space."""

    def __init__(self, path: PathLike, reference: Surface) -> None:
        if file_name(path).suffix.lower() not in (".tif", ".tiff"):
            raise ParameterError(f"the errors of two rasters are a GeoTIFF: end the name of {path} with .tif")
        self._path, self._grid, self._stages = path, reference.grid, Stages()
        self._layer = Layer(self._stages.scratch, "errors", Tiling.regular(self._grid.shape, TILE))

    def add(self, places: Places, errors: HeightErrors, _strata: Strata) -> None:
        window = places.tile and self._grid.window_of(places.tile)
        assert window
        values = np.full(window.shape, np.nan, np.float32)
        values[places.y, places.x] = errors.error
        self._layer.write((window.top // TILE, window.left // TILE), values)

    def save(self) -> None:
        values = self._stages.grid("errors", self._layer.read, self._layer.tiling, np.float32)
        crs = self._grid.crs and self._grid.crs.to_2d()  # Differences have no vertical datum.
        write(on_grid(values, self._grid.transform, crs, units="m").rename("error"), self._path, overwrite=True)


class _ErrorTable:
    """In the raster's CRS, gathered in memory. Points that weren't scored keep their row, with no error."""

    def __init__(self, path: PathLike, raster: Surface, records: pd.DataFrame | None) -> None:
        check_table_name(path)
        self._path, self._records, self._crs, self._parts = path, records, raster.crs, list[pd.DataFrame]()

    def add(self, places: Places, errors: HeightErrors, _strata: Strata) -> None:
        x, y = places.positions_in(self._crs)
        columns = {"x": x, "y": y, "z": places.z.round(4), "error": errors.error.astype(float).round(4)}
        self._parts.append(pd.DataFrame(columns, places.number).drop(index=-1, errors="ignore"))

    def save(self) -> None:
        table = places = pd.concat(self._parts)
        if (own := self._records) is not None:
            places = places.reindex(own.index)
            added = [axis for axis in "xyz" if axis not in assign_roles(list(map(str, own)))]
            table = own.assign(**places[[*added, "error"]])
        if file_name(self._path).suffix.lower() != ".csv":
            placed = np.isfinite(places["x"] + places["y"]).to_numpy()
            table = table.assign(geometry=np.where(placed, shapely.points(places[["x", "y"]].to_numpy()), None))
        table.attrs["crs"] = self._crs
        write_table(table, self._path, "Point")
