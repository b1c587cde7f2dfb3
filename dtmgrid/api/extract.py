"""From a surface model to the terrain beneath it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal, get_args

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.api.classify_points import POINT_RULE, name_point_rule
from dtmgrid.api.evidence import EFFECT_OF, Evidence, several, union_of
from dtmgrid.api.scope import Scope
from dtmgrid.clouds.buckets import Buckets
from dtmgrid.clouds.surfaces import Surfaces, mean_colours
from dtmgrid.clouds.survey import selection_of
from dtmgrid.engines.base import Engine, Preset, Source, ignores_source
from dtmgrid.engines.classes import Classes
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import InputError, ParameterError, log
from dtmgrid.io.grids.georeference import on_grid
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.masks import MARKED, ON_LINE
from dtmgrid.io.points.batch import GROUND_CLASSES, Box
from dtmgrid.io.points.cloud import CloudSource, describe, open_files
from dtmgrid.io.rasters.dsm import checked_chunk_size
from dtmgrid.io.rasters.layers import image_on, name_of
from dtmgrid.stages.bound.reading import Bound
from dtmgrid.stages.bound.voids import VoidBound
from dtmgrid.stages.detection import settle_source
from dtmgrid.stages.fill import fill
from dtmgrid.stages.footprint import find_outside
from dtmgrid.stages.labelling import CHUNK_SIZE, ITERATIONS, label, pooled_changes
from dtmgrid.stages.masks import effect_of_masks, with_open_stretches
from dtmgrid.stages.products import EFFECTS, Products, as_dataset
from dtmgrid.stages.screening.tasks import BoundWithRejected, screen, with_sea
from dtmgrid.stages.upsample import onto_native
from dtmgrid.stages.water.tasks import Water
from dtmgrid.stages.working import WorkingGrid, onto_working
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.tiling import TILE, Layer, Readable, Result, Stages, StoredScene, Tiling

Raster = xr.DataArray | PathLike


def extract(
    dsm: Raster | list[PathLike],
    engine: str | Engine = "crf",
    *,
    preset: Preset | None = None,
    source: Source | Literal["auto"] = "auto",
    image: Raster | list[PathLike] | None = None,
    ground_mask: Raster | list[Raster] | None = None,
    object_mask: Raster | list[Raster] | None = None,
    water_mask: Raster | list[Raster] | None = None,
    prior: Raster | list[PathLike] | None = None,
    canopy_height: Raster | None = None,
    breaklines: PathLike | list[PathLike] | None = None,
    ground_points: CloudSource | None = None,
    ground_points_crs: Any = None,
    ground_points_offset: float | None = None,
    use_classes: bool = False,
    ground_classes: Sequence[int] | None = None,
    screening: bool = True,
    align: bool = False,
    bounds: Sequence[float] | None = None,
    like: Raster | None = None,
    resolution: float | None = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """Find the bare earth under a surface. The engine runs once, when the first output is computed.

    Args:
        dsm: Heights as a DataArray, or the paths of rasters or of point clouds, or of a folder of either.
        engine: "crf", "mrf", or an engine with its settings, such as `MRF(radius=35)`.
        preset: "default", or "paper" for the method as published.
        source: "lidar", "stereo", or "auto" to detect it once for the whole input.
        image: An orthoimage on any grid, or a cloud with colours, whose edges guide the MRF.
        ground_mask: Non-zero where the surface is known to be ground: a raster on any grid, vectors, or a list of
            them. "F.tif@10,95" picks a raster's classes, and "F.tif@0..0.5" a range of its values.
        object_mask: Non-zero where it is known not to be. It wins where the two overlap.
        water_mask: Non-zero on water, whose heights are discarded. Lakes come out level, and rivers fall.
        prior: An older or coarser terrain model, on any grid. It corrects the terrain where the bound is wide.
        canopy_height: A map of the trees' height, on any grid.
        breaklines: Vector lines or polygons that the terrain follows, with or without heights.
        ground_points: Known heights, which the terrain is corrected to fit: a cloud (its class 2, if it has
            classes), a text table, vector points, or an array with rows of x, y, z. They are read at once.
        ground_points_crs: Their CRS, where they state none or a wrong one. Without any, they share the input's.
        ground_points_offset: Metres to add to their heights, in place of any conversion or estimate of their datum.
        use_classes: Whether to take a cloud's own ground, in place of an engine's.
        ground_classes: The LAS classes that `use_classes` takes: by default ground (2, 8), water (9) and its bed (40).
        screening: Whether to turn clouds, blunders and noise on water into voids first. Lidar clouds are left alone.
        align: Whether to bring overlapping rasters to one level before they are fused.
        bounds: West, south, east and north of the result, in the input's CRS. Only they and a margin are read.
        like: A raster whose grid the result takes, in place of `bounds` and `resolution`.
        resolution: The side of the result's cells, in metres on the ground.
        chunk_size: The side of the chunks that the engine labels, in working cells, which are the input's
            or, if those are finer, about a metre wide. By default 512.

    Returns:
        A lazy Dataset in the input's unit of height, on its grid or the one asked for, with the settings in `attrs`:

        - `dtm`: the terrain; NaN outside the data's footprint.
        - `ndsm`: the surface's height above the terrain; NaN in voids.
        - `dsm`, of a cloud: its top surface, without birds and noise. That is the surface of `ndsm`.
        - `gridded`, of a cloud: the low points that stand for its cells, which the labels are about.
        - `uncertainty`: a bound that 90% of the terrain's errors stay within. It is worked out only if it is used.
        - `ground`: True where the surface is ground.
        - `mask`: 0 outside the footprint, 1 ground, 2 object, 3 filled void.
        - `rejected`: True where screening rejected the surface. Those cells are voids in `mask` and `ndsm`.
        - `probability`: that a cell is not ground; NaN in voids.
        - `source`: "lidar" or "stereo".
        - `doubtful`: the share of the terrain whose bound exceeds 2 m; of a large grid, from a sample.
        - `unreliable`: the share whose bound exceeds 6 m, how much of that lies in voids, and the x and y of the worst.
        - `effect_of_prior` and so on, for any evidence: the share of the terrain that it `moved` by over 0.1 m, the
            `rms` and the `largest` of those moves in metres, and how many ground points were `used` and `left_out`.
        - `changes`: the share of labels that each iteration changed; NaN after the last.

    Examples:
        >>> import dtmgrid
        >>> result = dtmgrid.extract("sample_data/dsm.tif")
        >>> dtmgrid.write(result.dtm, "dtm.tif")
        >>> bool(result.ndsm.max() > 10)
        True
    """
    arguments = locals()  # `Extraction` takes those that it has fields for.
    extraction = Extraction(**{field.name: arguments[field.name] for field in fields(Extraction)})
    scope = Scope.of(dsm, extraction.method, image, bounds, like, resolution, **({"align": True} if align else {}))
    return scope.deliver(extraction.run(scope))


@dataclass
class Extraction:
    """The arguments of `extract` that say how to find the terrain, and not where. They are checked at once."""

    engine: str | Engine = "crf"
    preset: Preset | None = None
    source: Source | Literal["auto"] = "auto"
    image: Any = None
    ground_mask: Any = None
    object_mask: Any = None
    water_mask: Any = None
    prior: Any = None
    canopy_height: Any = None
    breaklines: Any = None
    ground_points: Any = None
    ground_points_crs: Any = None
    ground_points_offset: float | None = None
    use_classes: bool = False
    ground_classes: Sequence[int] | None = None
    screening: bool = True
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        self.method = Classes() if self.use_classes else make_engine(self.engine, preset=self.preset)
        self._classes = _checked_classes(self.ground_classes, self.use_classes)
        self._chunk_size = CHUNK_SIZE if self.chunk_size is None else checked_chunk_size(self.chunk_size)
        if self.source not in ("auto", *get_args(Source)):
            raise ParameterError(f"there is no source {self.source!r}; choose auto, lidar or stereo")
        self._evidence = Evidence(**{field.name: getattr(self, field.name) for field in fields(Evidence)})
        self._masks = {name: getattr(self, name) for name in ("ground_mask", "object_mask", "water_mask")}
        self._screens = self.screening and not self.use_classes

    def run(self, scope: Scope) -> xr.Dataset:
        """The lazy result on the grid of `scope.dsm`, margin included."""
        stages, engine, frame = Stages(), self.method, Frame.of(scope.dsm)
        grid = WorkingGrid.for_cells(*frame.cell)
        if not grid.is_native:
            log.info("Labelling on a working grid of %g m", grid.cell)

        read, water, disagreement = self._read(stages, scope, frame)
        outside = find_outside(stages, water.cover if water else read.height, read.cell, read.from_points)
        settle_source(stages, read, None if self.source == "auto" else self.source)
        source = stages.small("source", partial(stages.scratch.load, "reported-source"), (), "U6")
        nothing = Layer(stages.scratch, "nothing-rejected", outside.tiling, False)
        native, rejected = screen(stages, read, frame.cell) if self._screens else (read, nothing)
        working, working_outside = onto_working(stages, grid, native, outside, any_source=ignores_source(engine))
        estimate = label(stages, engine, working, self._chunk_size)
        filled = Result(fill(stages, estimate.terrain, working_outside), estimate.ground, estimate.probability)
        result = onto_native(stages, engine, grid, filled, estimate.guide, native, outside)
        voids = VoidBound.of(stages, working.height, filled.terrain)
        bound: Readable = Bound(grid, working, filled, estimate.uncertainty, outside, disagreement, voids)
        bound = BoundWithRejected(bound, result.terrain, read.height, rejected)
        result, bound, effects = self._evidence.weigh(stages, scope, result, bound, native.height)
        effects |= self._effect_of_masks(stages, working)
        result, bound = with_sea(native.height, result, bound)
        if water:
            result, bound, outside = water.level(stages, result, bound, outside)

        products = Products(result, bound, native.height, outside, rejected, frame)
        summaries = {
            "source": ((), source),
            **products.doubt(stages, grid, scope.dsm, scope.target),
            "changes": ("iteration", stages.small("changes", partial(pooled_changes, estimate), (ITERATIONS,), "f4")),
        }
        grids = products.grids(stages, scope.dsm.shape)
        grids |= _top_surface(grids, scope.dsm)
        dataset = as_dataset(grids, summaries | effects, scope.dsm, self.tags() | {"working_cell": grid.cell})
        return dataset.assign_attrs({POINT_RULE: name_point_rule(engine)})

    def tags(self) -> dict[str, Any]:
        """The settings as numbers and text, which any file format can hold."""
        return {
            "engine": self.method.name,
            **{name: _as_tag(value) for name, value in settings_of(self.method).items() if value is not None},
            "source": self.source,
            "screening": str(self._screens),
            **{name: name_of(mask, "given in memory") for name, mask in self._masks.items() if several(mask)},
            **({"ground_classes": ",".join(map(str, self._classes))} if self.use_classes else {}),
            **self._evidence.tags(),
        }

    def _read(self, stages: Stages, scope: Scope, frame: Frame) -> tuple[StoredScene, Water | None, Layer | None]:
        """Store the scene, north up and in metres. Also returns its water, and how far fused DSMs disagree."""

        def store(name: str, array: da.Array) -> Layer:
            return stages.store(name, frame.north_up(array))

        dsm, z_scale = scope.dsm, np.float32(frame.z_scale)
        on_ground, on_objects, on_water = (
            union_of(mask, f"the {name.replace('_', ' ')}", scope, stages) for name, mask in self._masks.items()
        )
        arrays = {"height": dsm.data if z_scale == 1 else dsm.data * z_scale}
        if from_points := "measured" in dsm.coords:
            arrays["height"] = da.where(dsm["measured"].data, arrays["height"], np.float32(np.nan))
        if "offset_down" in dsm.coords and "offset_right" in dsm.coords:
            arrays["offset"] = _offsets_of(dsm)
        if (image := self.image) is not None:
            arrays["image"] = (
                colours_on(image, dsm) if names_clouds(image) else image_on(image, dsm, scope.whole)
            ).data
        if on_ground is not None:
            arrays["known_ground"] = on_ground == MARKED
        if on_objects is not None:
            arrays["known_object"] = on_objects > 0
        if self.use_classes:
            arrays |= _classified_ground(arrays, dsm, self._classes)

        layers = {name: store(name, array) for name, array in arrays.items()}
        scene, water = StoredScene(layers, frame.side, from_points, ignores_source(self.method)), None
        disagreement = store("disagreement", dsm.disagreement.data * z_scale) if "disagreement" in dsm.coords else None
        lines = None if on_ground is None else store("ground-lines", on_ground == ON_LINE)
        if on_water is not None:
            water, scene = Water.discard(stages, scene, store("water", on_water > 0), frame.cell)
        return with_open_stretches(stages, scene, lines) if lines else scene, water, disagreement

    def _effect_of_masks(self, stages: Stages, working: StoredScene) -> dict[str, xr.DataArray]:
        if self.use_classes or not (several(self.ground_mask) or several(self.object_mask)):
            return {}
        moves = stages.small("masks-effects", partial(effect_of_masks, self.method, working), (len(EFFECTS),), "f8")
        return {f"{EFFECT_OF}masks": xr.DataArray(moves, {"effect": list(EFFECTS)})}


def _as_tag(value: object) -> object:
    if isinstance(value, os.PathLike) or (isinstance(value, str) and "://" in value):
        return file_name(value).name
    return value if isinstance(value, Real) and not isinstance(value, bool) else str(value)


def _checked_classes(classes: Iterable[int] | None, use_classes: bool) -> tuple[int, ...]:
    if classes is None:
        return GROUND_CLASSES
    if not use_classes:
        raise ParameterError("--ground-classes applies only with --use-classes; give both, or neither")
    numbers = list(classes) if isinstance(classes, Iterable) else [classes]
    if not numbers or not all(isinstance(number, Integral) and 0 <= number <= 255 for number in numbers):
        raise ParameterError(f"the ground classes are numbers from 0 to 255, such as 2,8,9,40, not {classes!r}")
    return tuple(sorted(set(map(int, numbers))))


def colours_on(cloud: CloudSource, like: xr.DataArray) -> xr.DataArray:
    """The mean red, green and blue of the points in each cell of a grid in the cloud's CRS: 0 to 1, NaN in voids."""
    grid = GeoGrid.of(like)
    files = open_files(cloud, grid.crs)
    if plain := [file for file in files if not file.coloured]:
        raise InputError(f"{plain[0].path} has no colours: give an orthoimage as the image instead")
    buckets = Buckets.of(files, selection_of(Box(*grid.bounds), grid.crs, colours=True))
    if not len(buckets.index):
        raise InputError(f"{describe(files)} doesn't overlap the surface: give the cloud that it was made of")
    if not buckets.brightest:
        raise InputError(f"the points of {describe(files)} are all black: give an orthoimage as the image instead")
    return on_grid(mean_colours(buckets, grid.transform, _tiling_of(like.data)), grid.transform, grid.crs)


def _offsets_of(dsm: xr.DataArray) -> da.Array:
    """Down and right. dask would fuse `da.stack` in some graphs and not in others, which a cluster warns of."""
    down, right = (da.asarray(dsm[name].data) for name in ("offset_down", "offset_right"))
    return da.blockwise(_stacked, "ayx", down, "yx", right, "yx", new_axes={"a": 2}, dtype=down.dtype)


def _classified_ground(
    arrays: Mapping[str, da.Array], dsm: xr.DataArray, classes: tuple[int, ...]
) -> dict[str, da.Array]:
    """The fields of a scene in which the producer's ground stands for its cells, and all other cells are objects."""
    if (surfaces := _surfaces_behind(dsm)) is None:
        raise ParameterError("use_classes needs a point cloud, or the grid that rasterize made of one, unchanged")
    percentile, transform = dsm.attrs.get("percentile", 5), GeoGrid.of(dsm).transform
    layers = surfaces.percentile(classes, percentile, transform, _tiling_of(arrays["height"]))
    classified = ~da.isnan(layers[0])
    ground = classified | arrays.get("known_ground", False)
    return {
        "height": da.where(classified, layers[0] * np.float32(surfaces.survey.z_scale), arrays["height"]),
        "offset": da.where(classified, layers[1:], arrays.get("offset", np.float32(0))),
        "known_ground": ground,
        "known_object": ~ground | arrays.get("known_object", False),
    }


def _top_surface(grids: Mapping[str, da.Array], dsm: xr.DataArray) -> dict[str, da.Array]:
    """What a cloud adds to a result's grids. Its `ndsm` is measured to its top, not to what the engine saw."""
    if (surfaces := _surfaces_behind(dsm)) is None:
        return {}
    terrain = grids["dtm"]
    top = surfaces.top(GeoGrid.of(dsm), _tiling_of(terrain))
    top = da.where(da.isnan(terrain) | grids["rejected"], np.float32(np.nan), top)
    return {"dsm": top, "ndsm": top - terrain, "gridded": terrain + grids["ndsm"]}


def _stacked(*layers: np.ndarray) -> np.ndarray:
    return np.stack(layers)


def _surfaces_behind(dsm: xr.DataArray) -> Surfaces | None:
    """xarray drops the encoding when values change, and rioxarray the offsets when the grid does."""
    return dsm.encoding.get("cloud") if "offset_down" in dsm.coords else None


def _tiling_of(array: da.Array | np.ndarray) -> Tiling:
    if isinstance(array, da.Array):
        return Tiling.of_chunks(*array.chunks[-2:])
    return Tiling.regular(array.shape[-2:], TILE)
