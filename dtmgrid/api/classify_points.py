"""From a terrain model back to the points: which of them are ground."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray
from pyproj import CRS
from scipy import ndimage

from dtmgrid.api.scope import IS_PART
from dtmgrid.clouds.buckets import Buckets, Kind, Wanted, batch_name
from dtmgrid.clouds.gridded import GriddedPoints, place
from dtmgrid.clouds.kernels.percentile import cell_index
from dtmgrid.clouds.survey import selection_of
from dtmgrid.engines.base import POINT_HALO, Engine, Estimate, PointLabeller, Points, Scene, Source
from dtmgrid.engines.classes import Classes
from dtmgrid.engines.points import label_by_distance
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import InputError, OutputError, ParameterError, warn
from dtmgrid.io.crs.horizontal import bounds_in
from dtmgrid.io.crs.units import METRES_PER_UNIT, height_unit, unit_of_length
from dtmgrid.io.crs.vertical import with_height_unit
from dtmgrid.io.files.outputs import check_outputs, output_folder, together
from dtmgrid.io.grids.georeference import in_yx
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.points.batch import Box, CloudFile, Georeference, Selection
from dtmgrid.io.points.cloud import LAS_SUFFIXES, CloudSource, list_files, open_files, same_crs
from dtmgrid.io.points.columns import Columns, TableFile
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import as_folder, writable_path
from dtmgrid.storage.names import PathLike
from dtmgrid.tiling import TILE, Index, Layer, Stages, Tiling, Window

LABELLING = ("keep_classes", "height_above_ground")
"""The arguments that say what is written into the points."""
_ROUNDING = 8
"""A point on an area's border may lie this many steps of a float64 beyond it."""

Rule = Callable[[Points, Scene, Estimate], np.ndarray]

POINT_RULE = "point_rule"
_own_rules: dict[str, Rule] = {}
"""Those of users' engines and models, which a result's attributes can name but not hold."""

_LAYERS = ("dtm", "ground", "probability", "offset_down", "offset_right")
_REACH = 32
"""Cells that the terrain is carried level beyond its footprint, which a slanting pulse's crown may overhang."""
_SIDE = 512  # Cells, of the windows in which the terrain is read. Wider takes fewer reads, and more memory.
_DEEPEST_GROUND = 0.5
"""Metres. Lower points are noise that the engine was never shown, so its rule isn't asked about them."""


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
    z_unit = _checked_unit(files, result, grid.crs)
    buckets = Buckets.of(files, decoded)
    labels = Labels(buckets, result, rule, METRES_PER_UNIT[z_unit])
    if output is None:
        return np.concatenate([labels.of(file, start, size) for file, start, size, _ in buckets.batches.tolist()])
    from dtmgrid.clouds.writing import Edits, Target, write_clouds  # With laspy, which would slow a raster's run.

    terrain = labels.terrain_under if height_above_ground else None
    edits = Edits(kept, None if result.attrs.get("ground_classes") else labels.of, keep_classes, terrain)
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
    from dtmgrid.clouds.writing import waveforms_beside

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
            warn(f"{output} is kept, since it holds points beyond this area")
            return False
    return True


def _lies_within(file: CloudFile, area: Box) -> bool:
    return (own := file.claimed_bounds()) is not None and own.overlap(area) == own


def _is_one_file(output: AnyPath) -> bool:
    return output.suffix.lower() in LAS_SUFFIXES and not output.is_dir()


def _check_merging(files: Sequence[CloudFile], output: AnyPath) -> None:
    from dtmgrid.clouds.writing import obstacle_to_merging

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
    from_tiles = len(inputs) > 1 or as_folder(cloud)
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


def _checked_unit(files: Sequence[CloudFile], result: xr.Dataset, crs: CRS | None) -> str:
    """That of the points' heights. Files in another CRS than the terrain's are refused."""
    stated = {} if _is_rasterized(result) else {file.path: file.georeference() for file in files}
    for path, own in stated.items():
        if crs and own.crs and not own.crs.is_engineering and not same_crs(own.crs, crs):
            raise InputError(f"{path} is in {own.crs.name} and the terrain in {crs.name}; reproject one to the other")
    units = filter(None, (own.stated_unit for own in stated.values()))
    return height_unit(crs, next(units, result.dtm.attrs.get("units")))


def _georeference_to_write(file: CloudFile, result: xr.Dataset, crs: CRS | None, z_unit: str) -> Georeference | None:
    """None where the file's own records are right, and say no less than is known."""
    own = file.georeference()
    if crs is None or (own.crs and not own.crs.is_engineering and not _is_rasterized(result)):
        crs = own.crs
    across = unit_of_length(crs.axis_info[0].unit_conversion_factor) if crs and not crs.is_geographic else None
    assumed = across or "m"
    same = crs is None or (own.crs and same_crs(own.crs, crs) and len(own.crs.axis_info) >= len(crs.axis_info))
    if not isinstance(file, TableFile) and same and (own.stated_unit or assumed) == z_unit:
        return None
    needs_saying = own.stated_unit == z_unit != "m" or z_unit != assumed
    return Georeference(crs and with_height_unit(crs, z_unit), z_unit if needs_saying else None)


def name_point_rule(engine: Engine) -> str:
    """For a result's attributes, from which `point_rule` finds the rule again."""
    if not isinstance(engine, PointLabeller):
        return "distance"
    if type(engine).__module__.startswith("dtmgrid.") and not settings_of(engine).get("model"):
        return "engine"
    _own_rules[name := tokenize(engine)] = engine.label_points
    return name


def point_rule(attrs: Mapping[str, Any], engine: Engine | None) -> Rule:
    """That of the engine, if one is given, or else of the result with these attributes."""
    name = attrs.get(POINT_RULE)
    if engine is None and name == "engine":
        engine = Classes() if attrs["engine"] == Classes.name else make_engine(attrs["engine"])
        engine = make_engine(engine, **{setting: attrs.get(setting) for setting in settings_of(engine)})
    if engine is not None or name == "distance":
        return engine.label_points if isinstance(engine, PointLabeller) else label_by_distance
    if name not in _own_rules:
        raise ParameterError("the result doesn't tell how its engine labels points; give that engine as `engine`")
    return _own_rules[name]


class Labels:
    """Which points are ground. The rule runs at once on every tile, north up, and leaves its answers in scratch."""

    def __init__(self, buckets: Buckets, result: xr.Dataset, rule: Rule, z_scale: float) -> None:
        """`z_scale` turns the points' heights into metres."""
        stages, frame, classes = Stages(), Frame.of(result.dtm), result.attrs.get("ground_classes")
        self._scratch, self._frame, self._rule, self._z_scale = stages.scratch, frame, rule, z_scale
        self._candidates: Wanted = tuple(map(int, classes.split(","))) if classes else Kind.LAST
        self._source: Source = "stereo" if "source" in result and result["source"].to_numpy() == "stereo" else "lidar"
        surface = result["gridded"] if "gridded" in result else result["dtm"] + result["ndsm"]
        arrays = {name: result[name].data for name in _LAYERS if name in result} | {"height": surface.data}
        self._layers = {name: stages.store(name, frame.north_up(array)) for name, array in arrays.items()}
        grid = GeoGrid.north_up(result.dtm, frame)
        self._tiling = Tiling.regular(grid.shape, TILE)
        self._points = GriddedPoints(buckets, grid.transform, grid.whole)
        stages.each("label-points", self._label_tile, self._tiling)
        stages.run()

    def of(self, file: int, start: int, size: int) -> np.ndarray:
        """For the batch that starts at this point of this file."""
        ground = np.zeros(size, bool)
        for name in self._scratch.names_in(f"ground-{batch_name(file, start)}"):
            ground[self._scratch.view(name)] = True
        return ground

    def terrain_under(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """In the cloud's unit. It is bilinear, and NaN far from the terrain."""
        at, heights = np.stack(place(self._points.transform, x, y)) - 0.5, np.full(len(x), np.nan)
        near = np.flatnonzero(((at > -_REACH) & (np.add(self._tiling.whole.shape, _REACH) > at.T).T).all(axis=0))
        down, across = (at[:, near] + _REACH).astype(np.int64) // _SIDE
        order = np.argsort(square := down << 32 | across, kind="stable")
        for members in np.split(near[order], np.flatnonzero(np.diff(square[order])) + 1) if len(near) else ():
            heights[members] = _interpolated(self._layers["dtm"], at[:, members])
        return heights * (self._frame.z_scale / self._z_scale)

    def _label_tile(self, index: Index) -> None:
        """Save the positions of its ground points in their batches."""
        for part, found in self._points.portions(self._tiling.window(index), self._candidates, "batch", "position"):
            ground = self._label(part, found)
            batches, positions = found["batch"][ground], found["position"][ground]
            numbers, starts = np.unique(batches, return_index=True)  # They are read in order.
            for batch, own in zip(numbers, np.split(positions, starts[1:]), strict=False):
                name = batch_name(*self._points.buckets.batches[batch].tolist()[:2])
                self._scratch.save(f"ground-{name}/{part.top}.{part.left}", own)

    def _label(self, part: Window, found: Columns) -> np.ndarray:
        window = part.grown(POINT_HALO).overlap(self._tiling.whole)
        grids = {name: layer.read(window) for name, layer in self._layers.items()}
        # Ground lies within the part, over the terrain's footprint, and not far under all that was gridded around it.
        lowest = ndimage.minimum_filter(np.nan_to_num(np.fmin(grids["height"], grids["dtm"]), nan=np.inf), 3)
        floor = np.where(np.isnan(grids["dtm"]), np.inf, lowest * self._frame.z_scale - _DEEPEST_GROUND)
        cells = cell_index(found["row"], found["col"], *part.shape)
        ground = found["z"] * self._z_scale >= np.append(floor[part.within(window)], np.inf)[cells]
        if ground.any():
            row = (found["row"][ground] + (part.top - window.top - 0.5)).astype(np.float32)
            col = (found["col"][ground] + (part.left - window.left - 0.5)).astype(np.float32)
            points = Points(row, col, found["z"][ground] * np.float32(self._z_scale))
            ground[ground] = self._rule(points, *self._in_metres(grids))
        return ground

    def _in_metres(self, grids: dict[str, np.ndarray]) -> tuple[Scene, Estimate]:
        z_scale, from_points = np.float32(self._frame.z_scale), "offset_down" in grids
        offset = np.stack([grids["offset_down"], grids["offset_right"]]) if from_points else None
        scene = Scene(grids["height"] * z_scale, self._frame.side, self._source, from_points=from_points, offset=offset)
        # The terrain goes on beyond its footprint, so that points at its edge can be interpolated.
        return scene, Estimate(grids["ground"], _extended(grids["dtm"]) * z_scale, grids.get("probability"))


def _interpolated(terrain: Layer, at: np.ndarray) -> np.ndarray:
    """At rows and columns from the first centre, which lie near each other."""
    window = Window(*np.floor(at.min(axis=1)).astype(int).tolist(), *(at.max(axis=1).astype(int) + 2).tolist())
    heights = ndimage.map_coordinates(terrain.read(window), (at.T - window[:2]).T, np.float64, order=1)
    if (beyond := np.isnan(heights)).any():
        carried = _extended(terrain.read(window := window.grown(_REACH)), _REACH)
        heights[beyond] = ndimage.map_coordinates(carried, (at[:, beyond].T - window[:2]).T, order=1)
    return heights


def _extended(terrain: np.ndarray, reach: float = np.inf) -> np.ndarray:
    """With the nearest height in the voids that lie within `reach` cells of one."""
    if not (void := np.isnan(terrain)).any():
        return terrain
    distance, nearest = ndimage.distance_transform_edt(void, return_indices=True)
    return np.where(distance <= reach, terrain[tuple(nearest)], np.nan)
