"""From a surface model to the terrain beneath it."""

import logging
import math
import os
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.api.cloud_layers import checked_classes, colours_on, offsets_of, with_classified_ground, with_top_surface
from dtmgrid.api.dataset import as_dataset, doubt_variables, lazy_grids
from dtmgrid.api.evidence import EFFECT_OF, Evidence, several
from dtmgrid.api.masks import union_of
from dtmgrid.api.point_labels import POINT_RULE, name_point_rule
from dtmgrid.api.scope import Scope
from dtmgrid.engines.base import Engine, Preset, Source, ignores_source
from dtmgrid.engines.classes import Classes
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import ParameterError
from dtmgrid.io.grids.frame import Frame
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.masks.chosen import MARKED, ON_LINE
from dtmgrid.io.points.files import CloudSource
from dtmgrid.io.rasters.dsm import checked_chunk_size
from dtmgrid.io.rasters.layers import image_on, name_of
from dtmgrid.stages.bound.doubt import doubt
from dtmgrid.stages.bound.reading import Bound
from dtmgrid.stages.bound.voids import VoidBound
from dtmgrid.stages.detection import settle_source
from dtmgrid.stages.fill.tasks import fill
from dtmgrid.stages.footprint import find_outside
from dtmgrid.stages.labelling import CHUNK_SIZE, ITERATIONS, label, pooled_changes
from dtmgrid.stages.masks import EFFECTS, effect_of_masks, with_open_stretches
from dtmgrid.stages.products import Products
from dtmgrid.stages.screening.tasks import BoundWithRejected, screen
from dtmgrid.stages.upsample import onto_native
from dtmgrid.stages.water.tasks import Water
from dtmgrid.stages.working import WorkingGrid, onto_working
from dtmgrid.storage.names import PathLike, file_name
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scenes import Readable, Result, StoredScene
from dtmgrid.tiling.stages import Stages

log = logging.getLogger("dtmgrid")

Raster = xr.DataArray | PathLike


def extract(
    dsm: Raster | list[PathLike] | Scope,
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

    Example:
        >>> import dtmgrid
        >>> result = dtmgrid.extract("sample_data/dsm.tif")
        >>> dtmgrid.write(result.dtm, "dtm.tif")
        >>> bool(result.ndsm.max() > 10)
        True
    """
    engine = Classes() if use_classes else make_engine(engine, preset=preset)
    classes = checked_classes(ground_classes, use_classes)
    chunk_size = CHUNK_SIZE if chunk_size is None else checked_chunk_size(chunk_size)
    if source not in ("auto", *get_args(Source)):
        raise ParameterError(f"there is no source {source!r}; choose auto, lidar or stereo")
    evidence = Evidence(prior, canopy_height, ground_points, breaklines, ground_points_crs, ground_points_offset)
    # The command line and the blocks of a survey bring a scope of their own, and get the result with its margin.
    keeps_margin, reading = isinstance(dsm, Scope), {"align": True} if align else {}
    scope = dsm if isinstance(dsm, Scope) else Scope.of(dsm, engine, bounds, like, resolution, image, **reading)
    dsm = scope.dsm
    frame, stages = Frame.of(dsm), Stages()
    grid = WorkingGrid.for_cells(frame.cell_down, frame.cell_across)
    if not grid.is_native:
        log.info("Labelling on a working grid of %g m", grid.cell)

    masks = {"ground_mask": ground_mask, "object_mask": object_mask, "water_mask": water_mask}
    on_ground, on_objects, on_water = (
        union_of(mask, f"the {name.replace('_', ' ')}", scope, stages) for name, mask in masks.items()
    )
    is_ground = None if on_ground is None else on_ground == MARKED
    arrays = _arrays(
        scope, frame, image, known_ground=is_ground, known_object=None if on_objects is None else on_objects > 0
    )
    arrays = with_classified_ground(arrays, dsm, classes) if use_classes else arrays
    native = _store(stages, frame, arrays, "measured" in dsm.coords, engine)
    disagreement = None
    if "disagreement" in dsm.coords:
        disagreement = stages.store(
            "disagreement", frame.north_up(dsm["disagreement"].data * np.float32(frame.z_scale))
        )
    water = None
    lines = None if on_ground is None else stages.store("ground-lines", frame.north_up(on_ground == ON_LINE))
    if on_water is not None:
        wet = stages.store("water", frame.north_up(on_water > 0))
        water, native = Water.discard(stages, native, wet, (frame.cell_down, frame.cell_across))
    native = with_open_stretches(stages, native, lines) if lines else native
    outside = find_outside(stages, water.cover if water else native.height, native.cell, native.from_points)
    settle_source(stages, native, None if source == "auto" else source)
    found = stages.small("source", partial(stages.scratch.load, "reported-source"), (), "U6")
    rejected = Layer(stages.scratch, "nothing-rejected", outside.tiling, False)
    unscreened = native.height
    if screening and not use_classes:
        native, rejected = screen(stages, native, (frame.cell_down, frame.cell_across))
    working, working_outside = onto_working(stages, grid, native, outside, any_source=ignores_source(engine))
    estimate = label(stages, engine, working, chunk_size)
    filled = Result(fill(stages, estimate.terrain, working_outside), estimate.ground, estimate.probability)
    carried = onto_native(stages, engine, grid, filled, estimate.guide, native, outside)
    voids = VoidBound.of(stages, working.height, filled.terrain)
    bound: Readable = Bound(grid, working, filled, estimate.uncertainty, outside, disagreement, voids)
    bound = BoundWithRejected(bound, carried.terrain, unscreened, rejected)
    carried, bound, effects = evidence.weigh(stages, scope, carried, bound, native.height)
    if (on_ground is not None or on_objects is not None) and not use_classes:
        moves = stages.small("masks-effects", partial(effect_of_masks, engine, working), (len(EFFECTS),), "f8")
        effects[f"{EFFECT_OF}masks"] = xr.DataArray(moves, {"effect": list(EFFECTS)})
    if water:
        carried, bound, outside = water.level(stages, carried, bound, outside)
    products = Products(carried, bound, native.height, outside, rejected, frame.z_scale)

    settings = settings_as_tags(engine) | {
        "source": source,
        "screening": str(screening and not use_classes),
        "working_cell": grid.cell,
        **{name: name_of(mask, "given in memory") for name, mask in masks.items() if several(mask)},
        **({"ground_classes": ",".join(map(str, classes))} if use_classes else {}),
        **evidence.tags(),
    }
    north_up = GeoGrid.north_up(dsm, frame)
    measure_doubt = partial(doubt, bound, native.height, outside, grid, scope.area_of(north_up))
    others = {
        "source": ((), found),
        **doubt_variables(stages, measure_doubt, north_up.transform),
        "changes": ("iteration", stages.small("changes", partial(pooled_changes, estimate), (ITERATIONS,), "f4")),
        **effects,
    }
    grids = with_top_surface(lazy_grids(stages, products.readers(), frame, dsm.shape), dsm)
    result = as_dataset(grids, others, dsm, settings)
    result.attrs[POINT_RULE] = name_point_rule(engine)
    return result if keeps_margin else scope.deliver(result)


def _arrays(scope: Scope, frame: Frame, image: Any, **masks: da.Array | None) -> dict[str, Any]:
    """The lazy fields of a `Scene`, still in the input's orientation."""
    dsm = scope.dsm
    arrays = {"height": dsm.data if frame.z_scale == 1 else dsm.data * np.float32(frame.z_scale)}
    if "measured" in dsm.coords:
        arrays["height"] = da.where(dsm["measured"].data, arrays["height"], np.float32(np.nan))
    if "offset_down" in dsm.coords and "offset_right" in dsm.coords:
        arrays["offset"] = offsets_of(dsm)
    if image is not None:
        arrays["image"] = (colours_on(image, dsm) if names_clouds(image) else image_on(image, dsm, scope.whole)).data
    return arrays | {name: mask for name, mask in masks.items() if mask is not None}


def _store(stages: Stages, frame: Frame, arrays: dict[str, Any], from_points: bool, engine: Engine) -> StoredScene:
    layers = {name: stages.store(name, frame.north_up(array)) for name, array in arrays.items()}
    return StoredScene(layers, math.sqrt(frame.cell_down * frame.cell_across), from_points, ignores_source(engine))


def settings_as_tags(engine: Engine) -> dict[str, Any]:
    """As numbers and text, which any file format can hold."""
    settings: dict[str, Any] = {"engine": engine.name}
    for name, value in settings_of(engine).items():
        if isinstance(value, os.PathLike) or (isinstance(value, str) and "://" in value):
            settings[name] = file_name(value).name
        elif value is not None:
            settings[name] = value if isinstance(value, Real) and not isinstance(value, bool) else str(value)
    return settings
