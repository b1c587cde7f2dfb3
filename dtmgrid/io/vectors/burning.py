"""Polygons, lines and points as a lazy mask on a grid. They are read once, and sorted by tile into scratch space."""

import threading
from collections.abc import Iterator
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any

import dask.array as da
import numpy as np
import shapely
from affine import Affine
from pyproj import CRS
from rasterio.features import rasterize

from dtmgrid.errors import InputError, warn
from dtmgrid.graphs import array_of_tasks
from dtmgrid.io.crs.horizontal import Bounds, assumed_shared, bounds_in, full_turn, same_plane, warn_of_unknown_shift
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.masks import MARKED, ON_LINE
from dtmgrid.io.points.batch import Box
from dtmgrid.io.rasters.layers import apart
from dtmgrid.io.vectors.reading import Features
from dtmgrid.kernels.jit.compiled import Bytes
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling import TILE, Index, Tiling, Window

MAX_CROSSINGS = 50_000

_RIM = 2
"""Shapes are cut this many cells beyond a grid or a tile, so that the cut itself marks nothing."""
_STRAIGHT = 32
"""An edge in another CRS is taken to stay straight for this many cells."""
_ONE_AT_A_TIME = threading.Lock()
"""rasterio hides a warning of its own by swapping the process's filters, which two threads would leave muddled."""


def burnt(features: Features, grid: GeoGrid, whole: GeoGrid | None) -> da.Array:
    """Bytes: `MARKED` in cells whose centres lie in a polygon or that hold a point, and `ON_LINE` along lines."""
    if features.bounds is None:
        warn(f"{features.name} holds no features, so it marks nothing")
    elif not reaches(features, whole or grid):
        raise apart(features.name)
    scratch, tiling = Scratch(), Tiling.regular(grid.shape, TILE)
    files: dict[Index, list[str]] = {index: [] for index in tiling.indices()}
    for batch, shapes in enumerate(_in_cells(features, grid)):
        tree = shapely.STRtree(shapes)
        for index, names in files.items():
            top, left, bottom, right = tiling.window(index).grown(_RIM)
            within = _cut(shapes[tree.query(shapely.box(left, top, right, bottom))], (left, top, right, bottom))
            if len(within):
                names.append(f"shapes.{batch}.{index[0]}.{index[1]}")
                scratch.save(names[-1], np.frombuffer(shapely.geometrycollections(within).wkb, np.uint8))
    name = f"burn-{scratch.token}"
    graph = {(name, *index): (partial(_burn, scratch, names, tiling.window(index)),) for index, names in files.items()}
    return array_of_tasks(name, graph, tiling.chunks, np.uint8)


def reaches(features: Features, grid: GeoGrid) -> bool:
    """Whether the box around all the features meets the grid."""
    boxes = [Box(*box) for box in _boxes(features, grid)]

    def meets(bounds: Bounds | None) -> bool:
        return bounds is not None and any(box.meets(*bounds) for box in boxes)

    return meets(features.bounds) or meets(features.measured().bounds)


def simple_parts(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polygons, lines and points in collections, and the index of the shape that each came from."""
    owner = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owner = owner[index]
    present = ~shapely.is_empty(shapes)
    return shapes[present], owner[present]


def _boxes(features: Features, grid: GeoGrid) -> list[Bounds]:
    """The grid's area in the features' CRS. In degrees, also a turn further either way, where features may lie."""
    if features.bounds is None:
        return []
    west, south, east, north = bounds_in(grid.part(grid.whole.grown(_RIM)).bounds, grid.crs, features.crs)
    turn = full_turn(features.crs or grid.crs) or 0
    turned = [(west + shift, south, east + shift, north) for shift in (-turn, turn) if turn]
    return [(west, south, east, north), *(box for box in turned if Box(*box).meets(*features.bounds))]


def _in_cells(features: Features, grid: GeoGrid) -> Iterator[np.ndarray]:
    """Batches of the shapes that lie on the grid, with columns and rows for x and y."""
    if (features.crs is None) != (grid.crs is None):
        warn(assumed_shared(features.name, "the DSM", features.crs))
    warn_of_unknown_shift(features.name, features.crs, grid.crs)
    foreign = None if same_plane(features.crs, grid.crs) else features.crs
    for box in _boxes(features, grid):
        for shapes, _ in features.with_fields((), box):
            shapes = _cut(repaired(shapely.force_2d(shapes), features.name), box)
            if foreign:
                shapes = shapely.segmentize(shapes, _STRAIGHT * (box[3] - box[1]) / max(*grid.shape, 4 * _STRAIGHT))
            yield shapely.transform(shapes, partial(_to_cells, features.name, foreign, grid))


def _to_cells(name: str, foreign: CRS | None, grid: GeoGrid, points: np.ndarray) -> np.ndarray:
    cells = grid.cells_of(points[:, 0], points[:, 1], foreign)
    if not np.isfinite(cells).all():
        raise InputError(f"{name} has positions that can't be brought to the DSM's CRS; check the CRS of both")
    return cells[::-1].T


def repaired(shapes: np.ndarray, name: str) -> np.ndarray:
    """Valid polygons, lines and points, out of collections and of rings that cross themselves."""
    shapes, _ = simple_parts(shapes)
    broken = ~shapely.is_valid(shapes)
    if any(map(_is_tangled, shapes[broken])):
        raise InputError(
            f"{name} has a polygon that crosses itself over {MAX_CROSSINGS:,} times; check the order of its vertices"
        )
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return simple_parts(shapes)[0]


def _is_tangled(polygon: shapely.Geometry) -> bool:
    """A repair costs time and memory for each crossing. A long outline is tested in runs of several edges."""
    points, ring = shapely.get_coordinates(shapely.get_rings(polygon), return_index=True)
    if len(points) ** 2 < 2 * MAX_CROSSINGS:
        return False
    edges = len(points) // MAX_CROSSINGS + 1
    runs = np.arange(0, len(points) - edges, edges)[:, None] + np.arange(edges + 1)
    lines = shapely.linestrings(points[runs[ring[runs[:, 0]] == ring[runs[:, -1]]]])
    tree = shapely.STRtree(lines)
    found = (tree.query(lines[start : start + 8], "crosses").shape[1] for start in range(0, len(lines), 8))
    return any(count > 2 * MAX_CROSSINGS for count in accumulate(found))


def _cut(shapes: np.ndarray, box: Bounds) -> np.ndarray:
    return simple_parts(shapely.clip_by_rect(shapes, *box))[0]


def _burn(scratch: Scratch, names: list[str], window: Window) -> Bytes:
    window = window.grown(1)  # rasterio would warn of the first tile's identity transform
    mask, corner = np.zeros(window.shape, np.uint8), Affine.translation(window.left, window.top)
    batches = [shapely.get_parts(shapely.from_wkb(scratch.load(name).tobytes())) for name in names]
    for (dimensions, value), shapes in product(((1, ON_LINE), (0, MARKED), (2, MARKED)), batches):
        if len(kind := shapes[shapely.get_dimensions(shapes) == dimensions]):
            listed = _as_geojson(kind)
            with _ONE_AT_A_TIME:
                rasterize(listed, out=mask, transform=corner, all_touched=dimensions < 2, default_value=value)
    return mask[1:-1, 1:-1]


def _as_geojson(shapes: np.ndarray) -> list[dict[str, Any]]:
    """Of simple shapes of one type. rasterio would convert them one by one, which takes far longer than burning."""
    _, points, levels = shapely.to_ragged_array(shapes)
    parts: list[Any] = list(zip(*points.T.tolist(), strict=True))
    for offsets in levels:
        parts = [parts[start:stop] for start, stop in pairwise(offsets.tolist())]
    kind = shapes[0].geom_type
    return [{"type": kind, "coordinates": part} for part in parts]
