"""A cloud once it is decoded: its points, where they lie and how densely."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from affine import Affine
from pyproj import CRS

from dtmgrid.clouds.buckets import Buckets, Kind, Wanted
from dtmgrid.clouds.gridded import cells_over
from dtmgrid.clouds.kernels.density import cell_for_density, point_density
from dtmgrid.errors import InputError, warn
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import full_turn
from dtmgrid.io.crs.vertical import with_height_unit
from dtmgrid.io.grids.grid import GeoGrid
from dtmgrid.io.points.batch import Box, Meridian, Selection
from dtmgrid.io.points.cloud import Cloud
from dtmgrid.io.rasters.area import GridRequest, cell_steps
from dtmgrid.io.rasters.heights import feet_or_metres
from dtmgrid.kernels.jit.compiled import Grid

_SLACK = 20.0
"""Metres that are read beyond an area, since its outer cells overhang it."""
_HIGHEST = 150_000.0
"""Metres. Nothing stands so high, and float32 would round such heights by more than a centimetre."""
_NEAR_THE_SEAM = 1 / 36

Scale = tuple[float, float]
"""Ground metres per unit of x and of y."""

_MOST_STRAYS = 1000
_STRAY_DISTANCE = 1000.0
"""Strays lie further from the bulk of the cloud than it is wide, and further than this many metres."""

_MOST_STRAY_SHARE = 0.25  # With more, they are a second site and not strays.
_MEASURED_WHOLE = 400_000  # Points. A larger cloud's density is probed, which is quicker and rougher.
_PROBES, _PROBE_POINTS, _NEIGHBOUR = 32, 10_000, 8  # More of each is steadier, and slower.
_TOP_CELLS = 100  # Along a side of the squares that tell feet from metres.
_FEWEST_LINES, _OFF_NODE = 4, 0.1  # Rows and columns that make a lattice, and the steps by which a point may miss one.
_LEAST_DISTINCT = 0.8  # The share of a raster's points that have a node to themselves. Tiles may share their edges.
_MOST_OBLONG = 4.0  # The ratio of a cell's sides. Beyond it, the points are profiles.


@dataclass(frozen=True)
class Survey:
    name: str
    crs: CRS | None
    z_unit: str
    buckets: Buckets
    bounds: Box
    scale: Scale
    density: float
    """Last returns a square metre; NaN for a single position."""
    steps: tuple[float, float] | None
    """In x and y, if the points are the cells of a raster."""

    @classmethod
    def of(cls, cloud: Cloud, request: GridRequest, colours: bool = False) -> Self:
        """Decode as much of the cloud as the request needs."""
        area = request.area_in(cloud.crs)
        if area is None:
            buckets = _in_one_piece(cloud, Selection(colours=colours))
        else:
            wider = replace(request, margin=request.margin + _SLACK + (request.resolution or 0)).area_in(cloud.crs)
            assert wider is not None
            buckets = Buckets.of(cloud.files, selection_of(Box(*wider), cloud.crs, colours))
            if not len(buckets.touching(Box(*area))):
                raise request.elsewhere(_claimed_bounds(cloud) or buckets.bounds)
        _check_heights(cloud, buckets)
        scale = units.ground_scale(cloud.crs, *(float(np.median(buckets.sample[axis])) for axis in "xy"))
        bounds = _bounds_without_strays(buckets, scale, cloud.name)
        density = _density_of(buckets, bounds, scale)
        if cloud.crs is None:
            units.assume_metres(cloud.name, bounds, density**-0.5)
        steps = _lattice_steps(buckets, bounds, scale)
        unit = feet_or_metres(cloud.z_unit, *_tops(buckets, scale, density)) if cloud.is_unit_open else cloud.z_unit
        crs = cloud.crs and with_height_unit(cloud.crs, unit)
        return cls(cloud.name, crs, unit, buckets, bounds, scale, density, steps)

    @property
    def z_scale(self) -> float:
        return units.METRES_PER_UNIT[self.z_unit]

    def grid(self, cell: float | None = None) -> GeoGrid:
        """The raster whose cells the points are, or else the smallest grid on multiples of a cell, in metres."""
        if self.steps and (cell is None or self.is_raster_of((cell, cell))):
            (across, down), (west, south, east, north) = self.steps, self.bounds
            shape = round((north - south) / down) + 1, round((east - west) / across) + 1
            return GeoGrid(Affine(across, 0, west - across / 2, 0, -down, north + down / 2), shape, self.crs)
        across, down = cell_steps(cell or cell_for_density(self.density), self.scale, self.crs)
        cells = cells_over(self.bounds, Affine.scale(across, -down))
        return GeoGrid(Affine(across, 0, cells.left * across, 0, -down, -cells.top * down), cells.shape, self.crs)

    def is_raster_of(self, cell: tuple[float, float]) -> bool:
        """Whether the points are a raster whose cells have these sides, in metres."""
        return bool(self.steps and np.allclose(np.sort(np.multiply(self.steps, self.scale)), np.sort(cell), rtol=0.01))

    def require(self, wanted: Wanted) -> None:
        if self.buckets.count(wanted):
            return
        if isinstance(wanted, Kind):
            raise InputError(f"{self.name} holds no {str(wanted.name).lower()} returns: give --returns all")
        raise InputError(
            f"{self.name} holds no points classified as ground ({', '.join(map(str, wanted))}): "
            "leave out --use-classes, or give other --ground-classes"
        )


def selection_of(area: Box, crs: CRS | None, colours: bool = False) -> Selection:
    """The points of an area, with their longitudes counted as its own are."""
    turn = full_turn(crs)
    return Selection(area, Meridian(area.centre[0], turn) if turn else None, colours)


def _in_one_piece(cloud: Cloud, selection: Selection) -> Buckets:
    """A cloud that seems to span the globe lies across the place where longitudes start again."""
    buckets, turn = Buckets.of(cloud.files, selection), full_turn(cloud.crs)
    if turn is None or buckets.bounds.east - buckets.bounds.west <= turn / 2:
        return buckets
    longitude = float(np.quantile(buckets.sample["x"], 0.5, method="lower"))
    if abs(longitude) > turn:  # no longitude at all, which is refused later
        return buckets
    # Across 180° the grid runs on east of it. Across 0°, it starts below 0° rather than below 360°.
    longitude += turn * (abs(longitude / turn + 0.5) < _NEAR_THE_SEAM) - turn * (1 - longitude / turn < _NEAR_THE_SEAM)
    return Buckets.of(cloud.files, replace(selection, meridian=Meridian(longitude, turn)))


def _claimed_bounds(cloud: Cloud) -> Box | None:
    boxes = [box for file in cloud.files if (box := file.claimed_bounds()) is not None]
    if len(boxes) < len(cloud.files):
        return None
    return Box(*np.min(boxes, axis=0)[:2], *np.max(boxes, axis=0)[2:])


def _check_heights(cloud: Cloud, buckets: Buckets) -> None:
    typical = float(np.median(buckets.sample["z"]))
    metres = typical * units.METRES_PER_UNIT[cloud.z_unit]
    if abs(metres) <= _HIGHEST:
        return
    body = cloud.crs.ellipsoid if cloud.crs else None
    if body and 0.9 * body.semi_minor_metre < metres < 1.1 * body.semi_major_metre:
        cure = f"they are distances from the body's centre, so subtract its radius, {body.semi_major_metre:,.0f} m"
    else:
        cure = "if they are radii, subtract the body's; if x, y and z are geocentric, project the cloud to a map"
    raise InputError(f"{cloud.name} has z values around {typical:,.0f}, which are not heights: {cure}")


def _bounds_without_strays(buckets: Buckets, scale: Scale, name: str) -> Box:
    """The bounds of the points, but for a few far from all the rest, which are reported."""
    near, index = _surroundings(buckets, scale), buckets.index
    within = near.holds(index["west"], index["south"]) & near.holds(index["east"], index["north"])
    if within.all():
        return buckets.bounds
    corners = [np.column_stack([index[x], index[y]])[within] for x, y in (("west", "south"), ("east", "north"))]
    strays, example = 0, (0.0, 0.0)
    for piece in buckets.contents(index[~within]):
        points, kept = np.column_stack([piece["x"], piece["y"]]), near.holds(piece["x"], piece["y"])
        if kept.any():
            corners.append(np.stack([points[kept].min(axis=0), points[kept].max(axis=0)]))
        if not kept.all():
            strays, example = strays + int((~kept).sum()), points[~kept][0]
        if strays > min(_MOST_STRAYS, _MOST_STRAY_SHARE * buckets.count(Kind.ALL)):
            return buckets.bounds
    if strays:
        where = f"({example[0]:.9g}, {example[1]:.9g})"
        warn(f"{name}: left out {strays} stray point(s) far from all the others, such as the one at {where}")
    extremes = np.concatenate(corners)
    return Box(*extremes.min(axis=0).tolist(), *extremes.max(axis=0).tolist())


def _density_of(buckets: Buckets, bounds: Box, scale: Scale) -> float:
    """Last returns per square metre that they occupy. A large cloud is measured in windows around random points."""
    if buckets.count(Kind.LAST) <= _MEASURED_WHOLE:
        return _density_in(buckets, bounds, scale)
    sample = buckets.sample[bounds.holds(buckets.sample["x"], buckets.sample["y"])]
    densities = np.array([_density_in(buckets, _probe(buckets, at, scale), scale) for at in sample[:_PROBES]])
    densities = densities[~np.isnan(densities)]
    # Random points fall where the cloud is dense. The harmonic mean weighs by area again.
    return float(1 / np.mean(1 / densities)) if len(densities) else np.nan


def _tops(buckets: Buckets, scale: Scale, density: float) -> tuple[list[Grid], float]:
    """The highest points in squares around random places, and the side of their cells in metres."""
    cell, windows = float(np.fmax(1, np.sqrt(2 / density))), []
    for at in buckets.sample[:_PROBES]:
        box = Box(at["x"], at["y"], at["x"], at["y"]).grown(*_TOP_CELLS / 2 * cell / np.array(scale))
        points, top = buckets.read(box, Kind.ALL), np.full((_TOP_CELLS + 1,) * 2, np.nan, np.float32)
        cells = (((points[axis] - box[i]) * scale[i] / cell).astype(np.intp) for i, axis in enumerate("xy"))
        np.fmax.at(top, tuple(cells), points["z"])
        windows.append(top)
    return windows, cell


def _lattice_steps(buckets: Buckets, bounds: Box, scale: Scale) -> tuple[float, float] | None:
    """The steps in x and y, if the points are the cells of a raster: one on most nodes of a lattice, none between."""
    sample = buckets.sample[bounds.holds(buckets.sample["x"], buckets.sample["y"])]
    near, steps, nodes = buckets.read(_probe(buckets, sample[0], scale).overlap(bounds), Kind.LAST), [], []
    for axis, ends in (("x", bounds[::2]), ("y", bounds[1::2])):
        lines = np.unique(near[axis])
        gaps = np.diff(lines)
        if len(lines) < _FEWEST_LINES:
            return None
        step = np.median(gaps[gaps > 1e-6 * gaps.sum()])
        for known in (lines, np.unique([*lines, *sample[axis], *ends])):  # Printed positions are rounded.
            places = np.cumsum(np.rint(np.diff(known, prepend=known[0]) / step))
            step = np.ptp(known) / places[-1]
        if np.abs((known - known[0]) / step - places).max() > _OFF_NODE:
            return None
        steps.append(float(f"{step:.10g}"))
        nodes.append(np.rint((near[axis] - ends[0]) / step))
    taken = np.unique(nodes[0] + 1j * nodes[1])
    is_full = min(np.isin(taken + way, taken).mean() for way in (1, 1j)) > 0.5
    # A dense cloud fills the lattice of its file's precision too, but with many points on a node.
    is_raster = is_full and len(taken) > _LEAST_DISTINCT * len(nodes[0])
    sides = np.multiply(steps, scale)
    return (steps[0], steps[1]) if is_raster and sides.max() <= _MOST_OBLONG * sides.min() else None


def _surroundings(buckets: Buckets, scale: Scale) -> Box:
    x, y = np.sort(buckets.sample["x"]), np.sort(buckets.sample["y"])
    outer = min(len(x) // 100 + 1, (len(x) - 1) // 2)
    bulk = Box(x[outer], y[outer], x[-1 - outer], y[-1 - outer])
    reach = max((bulk.east - bulk.west) * scale[0], (bulk.north - bulk.south) * scale[1], _STRAY_DISTANCE)
    return bulk.grown(reach / scale[0], reach / scale[1])


def _probe(buckets: Buckets, at: np.void, scale: Scale) -> Box:
    """A square of about `_PROBE_POINTS` points, judging by the sample's points around it."""
    sample = buckets.sample
    distances = np.maximum(np.abs(sample["x"] - at["x"]) * scale[0], np.abs(sample["y"] - at["y"]) * scale[1])
    points_within = _NEIGHBOUR * buckets.count(Kind.LAST) / len(sample)
    reach = np.sort(distances)[: _NEIGHBOUR + 1][-1] * np.sqrt(_PROBE_POINTS / points_within)
    return Box(at["x"], at["y"], at["x"], at["y"]).grown(reach / scale[0], reach / scale[1])


def _density_in(buckets: Buckets, box: Box, scale: Scale) -> float:
    points = buckets.read(box, Kind.LAST)
    return point_density(points["x"] * scale[0], points["y"] * scale[1])
