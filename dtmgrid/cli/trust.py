"""What `extract` says, unasked, about how far its terrain can be trusted."""

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.cli.messages import log, say
from dtmgrid.io.grids.frame import Frame
from dtmgrid.tiling.bound import DOUBTFUL
from dtmgrid.tiling.products import FILLED, GROUND, OBJECT

_MUCH = 0.25
"""The doubtful share of the terrain that earns a warning."""
_COARSE = 10.0
"""Metres. A wider cell is larger than a house or a crown."""


def label_counts(result: xr.Dataset) -> xr.DataArray:
    """Lazily, how many cells are ground, objects and filled voids."""
    mask = result["mask"].data
    counts = mask.map_blocks(_count, new_axis=2, chunks=(1, 1, 3), meta=np.empty((0, 0, 0), np.int64))
    return xr.DataArray(da.sum(counts, axis=(0, 1)))


def _count(mask: np.ndarray) -> np.ndarray:
    return np.array([[[np.count_nonzero(mask == label) for label in (GROUND, OBJECT, FILLED)]]], np.int64)


def report(result: xr.Dataset, counts: np.ndarray, doubtful: float, from_points: bool, has_bound: bool) -> None:
    seen, covered, void = counts / max(counts.sum(), 1)
    gaps = "between points" if from_points else "across voids"
    say(f"Terrain: {seen:.0%} seen, {1 - seen:.0%} inferred ({covered:.0%} under objects, {void:.0%} {gaps}).")
    frame = Frame.of(result["dtm"])
    if (cell := max(frame.cell_down, frame.cell_across)) >= _COARSE:
        say(
            f"At {cell:.0f} m, woods and built-up blocks are lowered where they stand out from the land around. "
            "Single houses and trees, which are blended into their cells, are not removed, and unbroken forest "
            "may keep much of its height."
        )
    if doubtful >= _MUCH:
        finer = "a finer DSM, " if cell >= _COARSE else ""
        other = "a denser or leaf-off survey" if from_points else "a lidar cloud"
        where = "" if has_bound else "; --uncertainty F.tif shows where"
        log.warning(
            f"about {doubtful:.0%} of the terrain is doubtful, and may be off by over {DOUBTFUL:g} m: "
            f"{finer}known heights (--ground-points) or {other} would help{where}"
        )
