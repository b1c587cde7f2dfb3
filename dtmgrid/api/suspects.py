"""The places where a terrain is most likely to be wrong."""

import heapq
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import rasterio.features
import shapely
import xarray as xr
from affine import Affine
from scipy import ndimage

from dtmgrid.errors import ParameterError
from dtmgrid.io.files.outputs import check_outputs, together
from dtmgrid.io.grids.georeference import in_yx, locate
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.vectors.tables import check_table_name, write_table
from dtmgrid.kernels.blocks import block_mean
from dtmgrid.kernels.filters.regression import local_plane
from dtmgrid.stages.products import FILLED
from dtmgrid.storage.names import PathLike
from dtmgrid.tiling import TILE, Layer, Stages, Tiling, Window

MOST = 10_000

_BLOCK = 2.0
"""Metres. Finer cells are averaged to blocks of about this side, in which the next three are counted."""
_RELIEF_SCALE, _NEIGHBOURHOOD, _SMALLEST = 8, 250, 25
_EVEN_RELIEF = 0.5
"""Metres. The risk is the bound times the sum of this and the relief, since a bound misses confident errors."""
_STANDS_OUT, _LEAST_RISK = 2.1, 0.05
"""A suspect's risk is this many times the mean of its neighbourhood, and at least this many square metres."""


def suspects(result: xr.Dataset, output: PathLike | None = None, *, overwrite: bool = False) -> pd.DataFrame:
    """Outline the places of a terrain that most need checking. The result is read chunk by chunk.

    Args:
        result: What `extract` returned.
        output: A `.gpkg`, `.geojson` or `.csv` file to write them to as well.
        overwrite: Whether an existing file may be replaced.

    Returns:
        Up to 10,000 rows, worst first: `rank`; `kind`, which is "object kept", "ground cut" or "unseen"; the widest
        `bound`, in the result's unit; `area`, in m²; the `risk` that they are ranked by; an empty `action` and
        `height`, for `edit`; and a shapely polygon as `geometry`. `attrs["crs"]` is the result's CRS.

    Examples:
        >>> import dtmgrid
        >>> found = dtmgrid.suspects(dtmgrid.extract("sample_data/stereo_dsm.tif", "mrf"))
        >>> int(found["rank"].iloc[0])
        1
    """
    if not (isinstance(result, xr.Dataset) and {"dtm", "ndsm", "uncertainty", "mask"} <= set(result)):
        raise ParameterError("suspects needs dtm, ndsm, uncertainty and mask; give the Dataset that extract returns")
    if output is not None:
        check_table_name(output)
        check_outputs([output], overwrite=overwrite)
    result = in_yx(result)
    grid, z_scale = GeoGrid.of(result["dtm"]), Frame.of(result["dtm"]).z_scale
    down, across = (max(1, round(_BLOCK / side)) for side in grid.cell)
    blocks = _stored_blocks(result, down, across, z_scale)
    found = (one for index in blocks.tiling.indices() for one in _in_tile(blocks, blocks.tiling.window(index)))
    worst = heapq.nlargest(MOST, found, key=itemgetter(0))
    table = pd.DataFrame(worst, columns=["risk", "kind", "bound", "geometry"]).astype({"risk": float, "bound": float})
    outlines = shapely.transform(table["geometry"].to_numpy(), lambda corners: corners * (across, down))
    outlines = shapely.intersection(outlines, shapely.box(0, 0, *grid.shape[::-1]))
    table = pd.DataFrame({"rank": np.arange(1, len(table) + 1, dtype=np.int32), "kind": table["kind"]}).assign(
        bound=(table["bound"] / z_scale).round(2),
        area=(shapely.area(outlines) * np.prod(grid.cell)).round(),
        risk=(table["risk"] * down * across * np.prod(grid.cell)).round(),
        action=np.full(len(table), None),
        height=np.nan,
        geometry=shapely.transform(outlines, partial(locate, grid.transform), interleaved=False),
    )
    table.attrs["crs"] = grid.crs
    if output is not None:
        with together(overwrite):
            write_table(table, output, "Polygon")
    return table


def _stored_blocks(result: xr.Dataset, down: int, across: int, z_scale: float) -> Layer:
    """Means of the terrain, the bound and the height above the terrain, and the share of voids."""
    heights = [da.asarray(result[name].data) * np.float32(z_scale) for name in ("dtm", "uncertainty", "ndsm")]
    layers = [*heights, da.asarray(result["mask"].data) == FILLED]
    whole = Tiling.regular(layers[0].shape, down * (TILE // down or 1), across * (TILE // across or 1))
    chunks, stages = whole.coarser(down, across).chunks, Stages()
    means = [
        layer.astype(np.float32).rechunk(whole.chunks).map_blocks(block_mean, down, across, chunks=chunks, dtype="f4")
        for layer in layers
    ]
    blocks = stages.store("blocks", da.stack(means))
    stages.run()
    return blocks


def _in_tile(blocks: Layer, tile: Window) -> Iterator[tuple[float, str, float, Any]]:
    """The total risk, kind, widest bound and outline, in blocks, of each suspect whose worst block is in the tile."""
    window = tile.grown(_NEIGHBOURHOOD).overlap(blocks.tiling.whole)
    terrain, bound, above, void = blocks.read(window)
    known = ~np.isnan(terrain + bound)
    relief = np.nan_to_num(terrain - local_plane(terrain, (_RELIEF_SCALE, _RELIEF_SCALE)))
    bound = np.where(known, bound, 0)
    risk = ndimage.gaussian_filter(bound * (_EVEN_RELIEF + abs(relief)), 1.5) * known
    total, count = (ndimage.uniform_filter(one, 2 * _NEIGHBOURHOOD + 1, "f4", "constant") for one in (risk, known))
    marked = (risk * count > _STANDS_OUT * total) & (risk > _LEAST_RISK)
    # The outline must lie on sound ground, for an edit to interpolate from.
    labels, _ = ndimage.label(ndimage.binary_fill_holes(ndimage.binary_dilation(marked, iterations=2)))
    boxes = ndimage.find_objects(labels)
    # Padded, so that simplifying an outline can't pull it off the grid's border.
    padded, corner = np.pad(labels, 2, "edge"), Affine.translation(window.left - 2, window.top - 2)
    for outline, label in rasterio.features.shapes(padded, padded > 0, transform=corner):
        box = boxes[int(label) - 1]
        weight = risk[box] * (labels[box] == label)
        row, col = np.add(np.unravel_index(weight.argmax(), weight.shape), (box[0].start, box[1].start))
        is_ours = tile.top <= row + window.top < tile.bottom and tile.left <= col + window.left < tile.right
        if is_ours and np.count_nonzero(weight) >= _SMALLEST:
            kind = _kind(*(np.average(np.nan_to_num(one[box]), weights=weight) for one in (relief, above, void)))
            polygon = shapely.Polygon(outline["coordinates"][0]).simplify(0.75)
            yield float(weight.sum()), kind, float(bound[box][weight > 0].max()), polygon


def _kind(relief: float, above: float, void: float) -> str:
    """From a place's means, in metres: a terrain that stands out may hold an object, and a low cover may be ground."""
    if void < 0.5 and relief > 0.1:
        return "object kept"
    return "ground cut" if void < 0.5 and above < 8 else "unseen"
