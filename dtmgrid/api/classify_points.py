"""From a terrain model back to the points: which of them are ground."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS

from dtmgrid.api.point_labels import Edits, Labels, point_rule
from dtmgrid.api.scope import IS_PART
from dtmgrid.clouds.buckets import Buckets
from dtmgrid.clouds.survey import selection_of
from dtmgrid.clouds.writing import Target, waveforms_beside, write_clouds
from dtmgrid.engines.base import Engine
from dtmgrid.errors import DtmgridWarning, InputError, OutputError, ParameterError
from dtmgrid.io.crs.horizontal import bounds_in
from dtmgrid.io.crs.units import METRES_PER_UNIT, height_unit, unit_of_length, vertical_unit
from dtmgrid.io.crs.vertical import with_height_unit
from dtmgrid.io.files.outputs import check_outputs, output_folder, together
from dtmgrid.io.grids.dimensions import in_yx
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.batch import CloudFile, Georeference
from dtmgrid.io.points.box import Box
from dtmgrid.io.points.cloud import same_crs
from dtmgrid.io.points.files import LAS_SUFFIXES, CloudSource, is_folder, list_files, open_files
from dtmgrid.io.points.las.headers import obstacle_to_merging
from dtmgrid.io.points.las.reading import LasFile
from dtmgrid.io.points.selection import Selection
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import writable_path
from dtmgrid.storage.names import PathLike

LABELLING = ("keep_classes", "height_above_ground")
"""The arguments that say what is written into the points."""
_ROUNDING = 8
"""A point on an area's border may lie this many steps of a float64 beyond it."""


def classify_points(
    cloud: CloudSource,
    result: xr.Dataset,
    output: PathLike | None = None,
    *,
    engine: Engine | None = None,
    keep_classes: bool = False,
    height_above_ground: bool = False,
    overwrite: bool = False,
) -> NDArray[np.bool_] | None:
    """Tell which points of a cloud are ground, by a terrain model.

    Only last returns that are neither withheld nor noise can be ground. For a result made with `use_classes`, ground
    is the producer's, and no class changes.

    Args:
        cloud: What `rasterize` takes, in the coordinates of `result`.
        result: What `extract` returned. If that was given an area, only the points in it are written.
        output: A .las or .laz file, or a folder that gets a file for each tile. The points are written in their order
            with their attributes. Ground gets class 2, other points of classes 0-2 get 1, and the rest keep theirs.
        engine: Needed only for a result from another process, made with an engine or a model of your own.
        keep_classes: Whether ground of a class above 2, such as water or road, keeps it.
        height_above_ground: Whether to add the dimension `HeightAboveGround`, in the cloud's unit of height.
        overwrite: Whether existing files may be replaced.

    Returns:
        Without `output`, whether each point is ground, in the order of the files. Otherwise None.

    Examples:
        >>> import dtmgrid
        >>> result = dtmgrid.extract("sample_data/cloud.laz", "mrf")
        >>> ground = dtmgrid.classify_points("sample_data/cloud.laz", result)
        >>> bool(0.2 < ground.mean() < 0.9)
        True
    """
    if not isinstance(result, xr.Dataset) or not {"dtm", "ndsm", "ground"} <= set(result):
        raise ParameterError("classify_points takes the whole Dataset that extract returns, with dtm, ndsm and ground")
    if result["ground"].dtype != bool or ("source" in result and result["source"].ndim):
        raise ParameterError("the result's labels were changed, as by where; give it as extract returned it")
    if output is None and (keep_classes or height_above_ground):
        raise ParameterError("keep_classes and height_above_ground change the points that are written; give an output")
    result = in_yx(result)
    area = GeoGrid.of(result.dtm) if output is not None and IS_PART in result.attrs else None
    return classify(cloud, result, output, area, None, engine, keep_classes, height_above_ground, overwrite)


def classify(
    cloud: CloudSource,
    result: xr.Dataset,
    output: PathLike | None,
    area: GeoGrid | None = None,
    only: Collection[object] | None = None,
    engine: Engine | None = None,
    keep_classes: bool = False,
    height_above_ground: bool = False,
    overwrite: bool = False,
) -> NDArray[np.bool_] | None:
    """As `classify_points`, but it writes the points in `area`, or `only` these of the cloud's tiles."""
    rule, grid = point_rule(result.attrs, engine), GeoGrid.of(result.dtm)
    files, covered = open_files(cloud, grid.crs), selection_of(Box(*grid.bounds), grid.crs)
    kept = selection_of(_box_of(area, grid.crs), grid.crs) if area else replace(covered, area=None)
    decoded = kept
    if only is not None:
        wanted = [file for file in files if file.path in only]
        if all(_lies_within(file, Box(*grid.bounds)) for file in wanted):
            decoded = covered  # The points that were decoded for the result serve again.
        else:
            files = wanted
    groups = {} if output is None else _outputs(cloud, files, writable_path(output), kept, only, overwrite)
    _check_crs(files, result, grid.crs)
    z_unit = _height_unit(files, result, grid.crs)
    buckets = Buckets.of(files, decoded)
    labels = Labels(buckets, result, rule, METRES_PER_UNIT[z_unit])
    if output is None:
        return np.concatenate([labels.of(file, start, size) for file, start, size, _ in buckets.batches.tolist()])
    edits = Edits(labels, keep_classes, height_above_ground, kept)
    targets = [
        Target(path, group, _georeference_to_write(files[group[0]], result, grid.crs, z_unit))
        for path, group in groups.items()
    ]
    with output_folder(targets[0].path.parent), together(overwrite):
        write_clouds(files, buckets, targets, edits)
    return None


def check_classified(cloud: str | list[str], output: PathLike, overwrite: bool, is_part: bool) -> list[AnyPath]:
    """The files that `classify` would write, after checking that it may. An area's tiles are not yet known."""
    inputs, output = list_files(cloud), writable_path(output)
    if len(inputs) > 1 and _is_one_file(output):
        _check_merging(open_files(inputs), output)
    paths = _paths(cloud, inputs, output)
    if is_part and not _is_one_file(output):
        return []
    with output_folder(paths[0].parent) if paths != [output] else nullcontext():
        check_outputs(paths, inputs, overwrite)
    return paths


def _outputs(
    cloud: CloudSource,
    files: Sequence[CloudFile],
    output: AnyPath,
    kept: Selection,
    only: Collection[object] | None,
    overwrite: bool,
) -> dict[AnyPath, range]:
    """The files to write, once checked, each with the numbers of the files whose points it gets."""
    inputs = [] if isinstance(cloud, np.ndarray) else [file.path for file in files]
    paths = _paths(cloud, inputs, output)
    if paths == [output]:
        _check_merging(files, output)
        groups = [(output, range(len(files)))]
    else:
        groups = [(path, range(n, n + 1)) for n, path in enumerate(paths) if only is None or inputs[n] in only]
        if kept.area and len(files) > 1:
            groups = [(path, own) for path, own in groups if _belongs(files[own[0]], kept, path)]
        if not groups:
            raise OutputError(f"the tiles in {output} hold points beyond this area; name another folder")
    waveforms = {path.with_suffix(".wdp"): waveforms_beside(files[own[0]]) for path, own in groups}
    copies = [copy for copy, own in waveforms.items() if own]
    with output_folder(output) if paths != [output] else nullcontext():
        check_outputs([*(path for path, _ in groups), *copies], [*inputs, *waveforms.values()], overwrite)
    return dict(groups)


def _belongs(tile: CloudFile, kept: Selection, output: AnyPath) -> bool:
    """Whether an area's run writes a tile. Its edge or its corner must not replace what the tile's own run wrote."""
    assert kept.area is not None
    if not tile.pieces(kept):
        return False
    if (own := tile.claimed_bounds()) is not None and own.west < own.east and own.south < own.north:
        inner = replace(kept, area=kept.area.grown(*-2 * _ROUNDING * np.spacing(np.abs(kept.area.centre))))
        if kept.meets(*own) and not inner.meets(*own):
            return False
    with suppress(InputError):
        if output.is_file() and not _lies_within(open_files(output)[0], kept.area):
            warnings.warn(f"{output} is kept, since it holds points beyond this area", DtmgridWarning, stacklevel=2)
            return False
    return True


def _lies_within(file: CloudFile, area: Box) -> bool:
    return (own := file.claimed_bounds()) is not None and own.overlap(area) == own


def _is_one_file(output: AnyPath) -> bool:
    return output.suffix.lower() in LAS_SUFFIXES and not output.is_dir()


def _check_merging(files: Sequence[CloudFile], output: AnyPath) -> None:
    if obstacle := obstacle_to_merging(files):
        raise OutputError(f"{output} can't hold {obstacle}; name a folder, for a file for each")


def _paths(cloud: CloudSource, inputs: Sequence[AnyPath], output: AnyPath) -> list[AnyPath]:
    if _is_one_file(output):
        if output.name.lower().endswith(".copc.laz"):
            raise ParameterError(
                f"{output} is named as COPC, which dtmgrid doesn't write; name a plain .laz, "
                "and convert it with 'pdal translate' or 'untwine'"
            )
        return [output]
    from_tiles = len(inputs) > 1 or is_folder(cloud)
    if not inputs or output.is_file() or (output.suffix and not from_tiles and not output.is_dir()):
        raise ParameterError(f"classified points go to a .las or .laz file, or a folder of tiles, not to {output}")
    return [output / classified_name(path) for path in inputs]


def classified_name(path: AnyPath | PurePath) -> str:
    """A tile keeps its name, but for an ending that would no longer be true."""
    stem = path.stem[:-5] if path.stem.lower().endswith(".copc") else path.stem
    return stem + (path.suffix if path.suffix.lower() in LAS_SUFFIXES else ".laz")


def _is_rasterized(result: xr.Dataset) -> bool:
    """Then the result's CRS and unit are the cloud's own, or the user's correction of them."""
    return "offset_down" in result.coords


def _box_of(grid: GeoGrid, crs: CRS | None) -> Box:
    area = Box(*bounds_in(grid.bounds, grid.crs, crs))
    return area.grown(*np.spacing(np.abs(area.centre)) * _ROUNDING)


def _height_unit(files: Sequence[CloudFile], result: xr.Dataset, crs: CRS | None) -> str:
    unit = result.dtm.attrs.get("units")
    if not _is_rasterized(result):
        unit = next(filter(None, (_stated_unit(file.georeference()) for file in files)), unit)
    return height_unit(crs, unit)


def _stated_unit(reference: Georeference) -> str | None:
    return reference.z_unit or vertical_unit(reference.crs)


def _check_crs(files: Sequence[CloudFile], result: xr.Dataset, crs: CRS | None) -> None:
    for file in files if crs and not _is_rasterized(result) else ():
        if crs and (own := file.georeference().crs) and not own.is_engineering and not same_crs(own, crs):
            raise InputError(f"{file.path} is in {own.name} and the terrain in {crs.name}; reproject one to the other")


def _georeference_to_write(file: CloudFile, result: xr.Dataset, crs: CRS | None, z_unit: str) -> Georeference | None:
    """None where the file's own records are right, and say no less than is known."""
    own = file.georeference()
    if crs is None or (own.crs and not own.crs.is_engineering and not _is_rasterized(result)):
        crs = own.crs
    across = unit_of_length(crs.axis_info[0].unit_conversion_factor) if crs and not crs.is_geographic else None
    assumed = across or "m"
    same = crs is None or (own.crs and same_crs(own.crs, crs) and len(own.crs.axis_info) >= len(crs.axis_info))
    if isinstance(file, LasFile) and same and (_stated_unit(own) or assumed) == z_unit:
        return None
    needs_saying = _stated_unit(own) == z_unit != "m" or z_unit != assumed
    return Georeference(crs and with_height_unit(crs, z_unit), z_unit if needs_saying else None)
