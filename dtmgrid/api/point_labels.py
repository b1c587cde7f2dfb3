"""Labelling a cloud's points tile by tile, and handing the labels back in the order of the points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import ndimage

from dtmgrid.engines.base import POINT_HALO, Estimate, PointLabeller, Points, Scene, Source
from dtmgrid.engines.points import label_by_distance
from dtmgrid.io.clouds.buckets import Buckets
from dtmgrid.io.clouds.gridded import GriddedPoints
from dtmgrid.io.clouds.table import Columns
from dtmgrid.io.rasters.frame import Frame
from dtmgrid.io.rasters.georeference import transform_of
from dtmgrid.kernels.percentile import cell_index
from dtmgrid.tiling.layer import Layer
from dtmgrid.tiling.scratch import Scratch
from dtmgrid.tiling.stages import Stages
from dtmgrid.tiling.tiles import TILE, Index, Tiling, Window

Rule = Callable[[Points, Scene, Estimate], np.ndarray]

_LAYERS = ("dtm", "ndsm", "ground", "probability", "offset_down", "offset_right")


def ground_by_batch(buckets: Buckets, result: xr.Dataset, z_scale: float) -> Iterator[np.ndarray]:
    """Whether each point is ground, a batch of the cloud at a time. `z_scale` turns its heights into metres."""
    engine, stages = result.encoding.get("engine"), Stages()
    labeller = _Labeller(
        rule=engine.label_points if isinstance(engine, PointLabeller) else label_by_distance,
        source="stereo" if "source" in result and result["source"].to_numpy() == "stereo" else "lidar",
        layers={name: stages.store(name, result[name].data) for name in _LAYERS if name in result},
        frame=Frame.of(result.dtm),
        tiling=Tiling.regular(result.dtm.shape, TILE),
        points=GriddedPoints(buckets, transform_of(result.dtm)),
        z_scale=z_scale,
        scratch=stages.scratch,
    )
    stages.each("label-points", labeller.label_tile, labeller.tiling)
    stages.small("labelled", partial(np.zeros, 1), (1,), float).compute()
    return (_gather(stages.scratch, batch, size) for batch, size in enumerate(buckets.batch_sizes))


@dataclass(frozen=True)
class _Labeller:
    rule: Rule
    source: Source
    layers: dict[str, Layer]
    frame: Frame
    tiling: Tiling
    points: GriddedPoints
    z_scale: float
    scratch: Scratch

    def label_tile(self, index: Index) -> None:
        """Leave the positions of the tile's ground points in a folder for each batch that they came from."""
        for part, found in self.points.portions(self.tiling.window(index), "z", "batch", "position"):
            ground = self._label(part, found)
            batches, positions = found["batch"][ground], found["position"][ground]
            for batch in np.unique(batches):
                (self.scratch.path / f"batch-{batch}").mkdir(exist_ok=True)
                self.scratch.save(f"batch-{batch}/{part.top}.{part.left}", positions[batches == batch])

    def _label(self, part: Window, found: Columns) -> np.ndarray:
        window = part.grown(POINT_HALO).overlap(self.tiling.whole)
        grids = {name: layer.read(window) for name, layer in self.layers.items()}
        # Only points within the part, and over the terrain's footprint, can be ground.
        covered = np.append(~np.isnan(grids["dtm"][part.within(window)]), False)
        ground = covered[cell_index(found["row"], found["col"], *part.shape)]
        if ground.any():
            row = found["row"][ground] + (part.top - window.top - 0.5)
            col = found["col"][ground] + (part.left - window.left - 0.5)
            ground[ground] = self.rule(self._north_up(row, col, found["z"][ground], window), *self._in_metres(grids))
        return ground

    def _north_up(self, row: np.ndarray, col: np.ndarray, z: np.ndarray, window: Window) -> Points:
        rows, cols = window.shape
        if self.frame.transposed:
            row, col, rows, cols = col, row, cols, rows
        row = rows - 1 - row if self.frame.flip_rows else row
        col = cols - 1 - col if self.frame.flip_cols else col
        return Points(row.astype(np.float32), col.astype(np.float32), z * np.float32(self.z_scale))

    def _in_metres(self, grids: dict[str, np.ndarray]) -> tuple[Scene, Estimate]:
        grids = {name: np.ascontiguousarray(self.frame.north_up(grid)) for name, grid in grids.items()}
        z_scale, from_points = np.float32(self.frame.z_scale), "offset_down" in grids
        scene = Scene(
            height=(grids["dtm"] + grids["ndsm"]) * z_scale,
            cell=math.sqrt(self.frame.cell_down * self.frame.cell_across),
            source=self.source,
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


def _gather(scratch: Scratch, batch: int, size: int) -> np.ndarray:
    ground = np.zeros(size, bool)
    for path in scratch.path.glob(f"batch-{batch}/*"):
        ground[np.load(path)] = True
    return ground
