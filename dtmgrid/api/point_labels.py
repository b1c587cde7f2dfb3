"""Labelling a cloud's points tile by tile, and putting the labels into their records."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from dask.base import tokenize
from scipy import ndimage

from dtmgrid.clouds.buckets import Buckets
from dtmgrid.clouds.decoding import Kind, Wanted, batch_name
from dtmgrid.clouds.gridded import GriddedPoints, place
from dtmgrid.clouds.kernels.percentile import cell_index
from dtmgrid.engines.base import POINT_HALO, Engine, Estimate, PointLabeller, Points, Scene, Source
from dtmgrid.engines.classes import Classes
from dtmgrid.engines.points import label_by_distance
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import ParameterError
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.points.batch import GROUND, UNCLASSIFIED
from dtmgrid.io.points.columns import Columns
from dtmgrid.io.points.las.headers import HEIGHT_ABOVE_GROUND
from dtmgrid.io.points.las.reading import coordinates
from dtmgrid.io.points.las.records import Records
from dtmgrid.io.points.selection import Selection
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window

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
        self.are_the_producers = bool(classes)
        self._scratch, self._frame, self._rule, self._z_scale = stages.scratch, frame, rule, z_scale
        self._candidates: Wanted = tuple(map(int, classes.split(","))) if classes else Kind.LAST
        self._source: Source = "stereo" if "source" in result and result["source"].to_numpy() == "stereo" else "lidar"
        surface = result["gridded"] if "gridded" in result else result["dtm"] + result["ndsm"]
        arrays = {name: result[name].data for name in _LAYERS if name in result} | {"height": surface.data}
        self._layers = {name: stages.store(name, frame.north_up(array)) for name, array in arrays.items()}
        grid = GeoGrid.north_up(result.dtm, frame)
        self._tiling = Tiling.regular(grid.shape, TILE)
        self._points = GriddedPoints(buckets, grid.transform, grid.whole)
        self.terrain = Terrain(self._layers["dtm"], grid.transform, frame.z_scale / z_scale)
        stages.each("label-points", self._label_tile, self._tiling)
        stages.run()

    def of(self, file: int, start: int, size: int) -> np.ndarray:
        """For the batch that starts at this point of this file."""
        ground = np.zeros(size, bool)
        for name in self._scratch.names_in(f"ground-{batch_name(file, start)}"):
            ground[self._scratch.view(name)] = True
        return ground

    def _label_tile(self, index: Index) -> None:
        """Save the positions of its ground points in their batches."""
        for part, found in self._points.portions(self._tiling.window(index), self._candidates, "batch", "position"):
            ground = self._label(part, found)
            batches, positions = found["batch"][ground], found["position"][ground]
            for batch in np.unique(batches):
                name = batch_name(*self._points.buckets.batches[batch].tolist()[:2])
                self._scratch.save(f"ground-{name}/{part.top}.{part.left}", positions[batches == batch])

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
        scene = Scene(
            height=grids["height"] * z_scale,
            cell=self._frame.side,
            source=self._source,
            from_points=from_points,
            offset=np.stack([grids["offset_down"], grids["offset_right"]]) if from_points else None,
        )
        return scene, Estimate(grids["ground"], _extended(grids["dtm"]) * z_scale, grids.get("probability"))


def _extended(terrain: np.ndarray) -> np.ndarray:
    """With the nearest height beyond the footprint, so that points at its edge can be interpolated."""
    outside = np.isnan(terrain)
    if not outside.any():
        return terrain
    return terrain[tuple(ndimage.distance_transform_edt(outside, return_distances=False, return_indices=True))]


@dataclass(frozen=True)
class Terrain:
    layer: Layer
    transform: Affine
    scale: float
    """The cloud's units of height in one of the terrain's."""

    def under(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Bilinear, and NaN far from the terrain."""
        at, heights = np.stack(place(self.transform, x, y)) - 0.5, np.full(len(x), np.nan)
        near = np.flatnonzero(((at > -_REACH) & (np.add(self.layer.tiling.whole.shape, _REACH) > at.T).T).all(axis=0))
        down, across = (at[:, near] + _REACH).astype(np.int64) // _SIDE
        order = np.argsort(square := down << 32 | across, kind="stable")
        for members in np.split(near[order], np.flatnonzero(np.diff(square[order])) + 1) if len(near) else ():
            heights[members] = self._in_one_window(at[:, members])
        return heights * self.scale

    def _in_one_window(self, at: np.ndarray) -> np.ndarray:
        window = Window(*np.floor(at.min(axis=1)).astype(int).tolist(), *(at.max(axis=1).astype(int) + 2).tolist())
        heights = ndimage.map_coordinates(self.layer.read(window), (at.T - window[:2]).T, np.float64, order=1)
        if (beyond := np.isnan(heights)).any():
            window = window.grown(_REACH)
            terrain = self.layer.read(window)
            distance, nearest = ndimage.distance_transform_edt(np.isnan(terrain), return_indices=True)
            carried = np.where(distance <= _REACH, terrain[tuple(nearest)], np.nan)
            heights[beyond] = ndimage.map_coordinates(carried, (at[:, beyond].T - window[:2]).T, order=1)
        return heights


@dataclass(frozen=True)
class Edits:
    """What `write_clouds` changes in the points' records."""

    labels: Labels
    keep_classes: bool
    adds_heights: bool
    selection: Selection
    """With an area, the points outside it are dropped."""

    @property
    def crops(self) -> bool:
        return self.selection.area is not None

    def edit(self, points: Records, file: int, start: int) -> np.ndarray:
        if not self.labels.are_the_producers:
            classes, ground = np.asarray(points.classification), self.labels.of(file, start, len(points))
            plain = classes <= GROUND
            ground = ground & plain if self.keep_classes else ground
            points.classification = np.where(ground, GROUND, np.where(plain, UNCLASSIFIED, classes)).astype(np.uint8)
        if not (self.adds_heights or self.crops):
            return points.array
        x, y, z = coordinates(points)
        x = self.selection.unwrapped(x)
        if self.adds_heights:
            points.array[HEIGHT_ABOVE_GROUND] = z - self.labels.terrain.under(x, y)
        return points.array if self.selection.area is None else points.array[self.selection.area.holds(x, y)]
