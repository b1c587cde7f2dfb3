"""A cloud's points, decoded once by dask tasks and kept in a scratch folder where any region can be read quickly.

Each batch is cut into buckets by its own extent, so nothing depends on a header's bounds or on the cell size.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntFlag
from functools import cache, cached_property, partial
from typing import Any, Self, TypeVar
from weakref import WeakSet

import numpy as np

from dtmgrid.clouds.kernels.density import position_hash
from dtmgrid.errors import InputError, warn
from dtmgrid.graphs import active_scheduler
from dtmgrid.io.points.batch import Batch, Box, CloudFile, Piece, Selection
from dtmgrid.io.points.cloud import describe
from dtmgrid.io.points.columns import Columns
from dtmgrid.kernels.jit.compiled import kernel
from dtmgrid.storage.scratch import Scratch

SAMPLE_POINTS = 1024
FEWEST_LAST = 0.05
"""Every pulse has a last return. A file with fewer than this share of them has senseless return numbers."""

SAMPLE = np.dtype([("hash", "u8"), ("x", "f8"), ("y", "f8"), ("z", "f8")])

POINT = np.dtype([("x", "f8"), ("y", "f8"), ("z", "f4"), ("tag", "u4")])
"""A tag's low bits are the point's traits: its kinds, and above them its class. The rest is its place in its batch."""
SCALED_POINT = np.dtype([("x", "i4"), ("y", "i4"), ("z", "f4"), ("tag", "u4")])
"""For positions that are integers times a scale, plus an offset. Writing the points takes much of a run's time."""
UNSCALED = (1.0, 1.0, 0.0, 0.0)

KIND_BITS, TRAIT_BITS = 3, 11
_POINT_BYTES = POINT.itemsize
SIDE = 16
"""Buckets along each side of a batch's extent."""

_BATCH = np.dtype([("file", "i4"), ("start", "i8"), ("size", "i4"), ("has_returns", "?")])
_BUCKET = np.dtype([("batch", "i4"), ("span", "i4", 2), *((side, "f8") for side in Box._fields)])
_COLUMNS = {"x": np.float64, "y": np.float64, "z": np.float32, "position": np.int32}
_EVERYWHERE = Box(-np.inf, -np.inf, np.inf, np.inf)

_in_use: "WeakSet[Buckets]" = WeakSet()

Outcome = TypeVar("Outcome")


class Kind(IntFlag):
    """Of the points that are neither withheld nor noise. No others are kept."""

    ALL = 1
    LAST = 2
    FIRST = 4


Wanted = Kind | tuple[int, ...]
"""A kind of points, or those of some LAS classes."""


@cache
def wanted_traits(wanted: Wanted) -> np.ndarray:
    """Whether a point is wanted, for each value of its traits."""
    traits = np.arange(2**TRAIT_BITS)
    if isinstance(wanted, Kind):
        return traits & wanted.value > 0
    return np.isin(traits >> KIND_BITS, wanted) & (traits > 0)


@dataclass(frozen=True)
class Decoded:
    """One batch."""

    start: int
    size: int
    """Its place among the file's points, kept or not."""
    scaling: tuple[float, ...]
    withheld: int
    counts: np.ndarray
    """Of the points with each value of the traits."""
    ends: np.ndarray
    bounds: np.ndarray
    """Of the buckets that hold points: where each ends, and its west, south, east and north."""
    sample: np.ndarray
    extent: np.ndarray
    """The least and the greatest x, y and z, as in the file, of the points that have them."""
    brightest: int


def batch_name(file: int, start: int) -> str:
    return f"{file}.{start}"


def decode(file: CloudFile, number: int, piece: Piece, selection: Selection, scratch: Scratch) -> list[Decoded]:
    """Leave each batch's points, sorted by bucket, in the scratch folder. `number` is the file's."""
    reports, start = [], piece.start
    for batch in file.batches(piece, selection.colours):
        name, x = batch_name(number, start), selection.unwrapped(batch.x)
        traits, scaling = _traits(batch), None if selection.meridian else batch.scaling
        if file.is_octree and selection.area:  # Or its thin sample of the surroundings would set the cell size.
            traits *= selection.area.holds(x, batch.y)
        counts = np.bincount(traits, minlength=2**TRAIT_BITS)
        points, scaling = np.empty(counts[1:].sum(), SCALED_POINT if scaling else POINT), scaling or UNSCALED
        bulk, extent = _bulk(x, batch.y, traits), _extent(batch)
        ends, bounds = sort_into_buckets(x, batch.y, batch.z, traits, bulk, np.array(scaling), points)
        scratch.save(name, points)
        brightest = 0
        if batch.colour is not None:
            scratch.save(f"{name}.colour", batch.colour)
            brightest = int(batch.colour[traits > 0].max(initial=0))
        sampled = Kind.LAST if counts[wanted_traits(Kind.LAST)].sum() >= FEWEST_LAST * len(points) else Kind.ALL
        sample, used = _draw(x, batch, traits & sampled.value > 0), np.diff(ends, prepend=0) > 0
        place, withheld = (start, len(batch)), int(np.count_nonzero(batch.withheld))
        reports.append(Decoded(*place, scaling, withheld, counts, ends[used], bounds[used], sample, extent, brightest))
        start += len(batch)
    return reports


def pooled(samples: Sequence[np.ndarray]) -> np.ndarray:
    """The points whose hashes are the lowest: a random draw, and the same one in whatever order points come."""
    points = np.concatenate(samples)
    return points[_lowest(points["hash"])]


def _traits(batch: Batch) -> np.ndarray:
    traits = batch.classes * np.uint16(2**KIND_BITS) | np.uint16(Kind.ALL)
    for kind, members in ((Kind.LAST, batch.last), (Kind.FIRST, batch.first)):
        traits |= members * np.uint8(kind)
    return traits * batch.valid


def _bulk(x: np.ndarray, y: np.ndarray, traits: np.ndarray) -> np.ndarray:
    """The west, south, east and north of all but the outermost points, which may be strays."""
    stride = int(np.count_nonzero(traits)) // 1000 + 1
    some = np.flatnonzero(traits[::stride]) * stride
    if not len(some):
        return np.zeros(4)
    outer = len(some) // 100
    return np.sort(np.column_stack([x[some], y[some]]), axis=0)[[outer, -1 - outer]].ravel()


def _draw(x: np.ndarray, batch: Batch, among: np.ndarray) -> np.ndarray:
    hashes = position_hash(x, batch.y)
    likely = min(2**64 * 2 * SAMPLE_POINTS // max(int(np.count_nonzero(among)), 1), 2**64 - 1)
    for limit in (likely, 2**64 - 1):  # the second is for clouds of many duplicates
        low = np.flatnonzero(among & (hashes <= np.uint64(limit)))
        if len(low := low[_lowest(hashes[low])]) == SAMPLE_POINTS:
            break
    return np.asarray(np.rec.fromarrays([hashes[low], x[low], batch.y[low], batch.z[low]], SAMPLE))


def _lowest(hashes: np.ndarray) -> np.ndarray:
    """Where the lowest lie, each once. `np.unique` sorts stably, which takes several times as long."""
    order = np.argsort(hashes)
    firsts = np.flatnonzero(np.diff(hashes[order], prepend=~hashes[order[:1]]))
    return np.minimum.reduceat(order, firsts)[:SAMPLE_POINTS]


def _extent(batch: Batch) -> np.ndarray:
    axes = [values[~batch.withheld] if batch.withheld.any() else values for values in (batch.x, batch.y, batch.z)]
    return np.array([[values.min(initial=np.inf) for values in axes], [values.max(initial=-np.inf) for values in axes]])


@kernel
def sort_into_buckets(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    traits: np.ndarray,
    bulk: np.ndarray,
    scaling: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `points` with those whose traits aren't 0. Returns where each bucket ends, and its bounds.

    Points beyond the box `bulk` fall in its outer buckets.
    """
    across, up = SIDE / max(bulk[2] - bulk[0], 1e-9), SIDE / max(bulk[3] - bulk[1], 1e-9)
    bucket, ends = np.empty(len(x), np.uint8), np.zeros(SIDE * SIDE, np.int64)
    for i in range(len(x)):
        if traits[i]:
            row = int(min(max((y[i] - bulk[1]) * up, 0.0), SIDE - 1.0))
            bucket[i] = row * SIDE + int(min(max((x[i] - bulk[0]) * across, 0.0), SIDE - 1.0))
            ends[bucket[i]] += 1
    bounds, total = np.empty((SIDE * SIDE, 4)), 0
    for b in range(len(ends)):
        ends[b], total = total, total + ends[b]
        bounds[b, 0], bounds[b, 1], bounds[b, 2], bounds[b, 3] = np.inf, np.inf, -np.inf, -np.inf
    is_scaled = points.itemsize < _POINT_BYTES
    for i in range(len(x)):
        if traits[i]:
            b = bucket[i]
            point = points[ends[b]]
            point.x = np.rint((x[i] - scaling[2]) / scaling[0]) if is_scaled else x[i]
            point.y = np.rint((y[i] - scaling[3]) / scaling[1]) if is_scaled else y[i]
            point.z, point.tag = z[i], (i << TRAIT_BITS) | traits[i]
            ends[b] += 1
            bounds[b, 0], bounds[b, 1] = min(bounds[b, 0], x[i]), min(bounds[b, 1], y[i])
            bounds[b, 2], bounds[b, 3] = max(bounds[b, 2], x[i]), max(bounds[b, 3], y[i])
    return ends, bounds


@kernel
def gather(
    points: np.ndarray,
    scaling: np.ndarray,
    spans: np.ndarray,
    box: np.ndarray,
    is_wanted: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    position: np.ndarray,
) -> int:
    """Copy the points with wanted traits that lie in the box, from these spans of `points`. Returns their count."""
    west, south, east, north, count = box[0], box[1], box[2], box[3], 0
    x_scale, y_scale, x_offset, y_offset = scaling[0], scaling[1], scaling[2], scaling[3]
    for span in range(len(spans)):
        for i in range(spans[span, 0], spans[span, 1]):
            point = points[i]
            own_x, own_y = point.x * x_scale + x_offset, point.y * y_scale + y_offset
            # Writing every point is quicker than an unpredictable branch.
            x[count], y[count], z[count], position[count] = own_x, own_y, point.z, point.tag >> TRAIT_BITS
            inside = (own_x >= west) & (own_x <= east) & (own_y >= south) & (own_y <= north)
            count += inside & is_wanted[point.tag & (2**TRAIT_BITS - 1)]
    return count


class Buckets:
    """The points that are neither withheld nor noise, with an index of where each bucket of them lies.

    Whatever grows with the cloud is kept in the scratch folder, so that the tasks that carry this stay small.
    """

    @classmethod
    def of(cls, files: Sequence[CloudFile], selection: Selection) -> "Buckets":
        """Decode the files, unless a lazy result that is still in use has done so."""
        identities = [file.identity() for file in files]
        for buckets in [] if None in identities else list(_in_use):
            if buckets._identities == identities and buckets._serves(selection):
                return buckets
        buckets = cls(files, selection)
        buckets._identities = identities
        _in_use.add(buckets)
        return buckets

    def __init__(self, files: Sequence[CloudFile], selection: Selection) -> None:
        self.scratch, self.selection = Scratch(), selection
        self._files, self._identities = files, list[Any]()  # held, so that a downloaded file stays
        self.pieces: list[tuple[int, Piece]] = [
            (number, piece) for number, file in enumerate(files) for piece in file.pieces(selection)
        ]
        """What was decoded, with the number of its file."""
        jobs = [partial(decode, files[n].part(piece), n, piece, selection, self.scratch) for n, piece in self.pieces]
        by_file: list[list[Decoded]] = [[] for _ in files]
        for (number, _), reports in zip(self.pieces, run_all("decode-points", jobs), strict=True):
            by_file[number] += reports
        self._counts = np.zeros(2**TRAIT_BITS, np.int64)
        batches = [row for number, reports in enumerate(by_file) for row in self._tally(number, reports)]
        decoded = [report for reports in by_file for report in reports]
        if not self.count(Kind.ALL) and selection.area is None:
            cause = "only withheld points and noise" if any(report.size for report in decoded) else "no points"
            raise InputError(f"{describe(files)} holds {cause}: give a cloud with measured points")
        self.brightest = max((report.brightest for report in decoded), default=0)
        self.scratch.save("batches", np.array(batches, _BATCH))
        self.scratch.save("scalings", np.array([report.scaling for report in decoded]))
        self.scratch.save("extents", np.array([report.extent for report in decoded]))
        self.scratch.save("index", np.concatenate([np.empty(0, _BUCKET), *map(_index, range(len(decoded)), decoded)]))
        if decoded:
            self.scratch.save("sample", pooled([report.sample for report in decoded]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("scratch", "selection", "_counts", "brightest")}

    def __dask_tokenize__(self) -> str:
        return self.scratch.token

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def batches(self) -> np.ndarray:
        """Each one's `file`, its `start` among that file's points, and its `size`, counting the points not kept."""
        return self.scratch.load("batches")

    @cached_property
    def index(self) -> np.ndarray:
        return self.scratch.load("index")

    @cached_property
    def _scalings(self) -> np.ndarray:
        return self.scratch.load("scalings")

    @cached_property
    def sample(self) -> np.ndarray:
        """The x, y and z of last returns drawn at random."""
        return self.scratch.load("sample")

    @property
    def bounds(self) -> Box:
        west, south, east, north = (self.index[side] for side in Box._fields)
        return Box(float(west.min()), float(south.min()), float(east.max()), float(north.max()))

    def count(self, wanted: Wanted) -> int:
        return int(self._counts[wanted_traits(wanted)].sum())

    def extent_of(self, file: int) -> np.ndarray:
        """The least and the greatest x, y and z in a file, noise included."""
        extents = self.scratch.load("extents").reshape(-1, 2, 3)[self.batches["file"] == file]
        return np.array([extents[:, 0].min(axis=0, initial=np.inf), extents[:, 1].max(axis=0, initial=-np.inf)])

    def touching(self, box: Box, among: np.ndarray | None = None) -> np.ndarray:
        """Rows of the index."""
        rows = self.index if among is None else among
        return rows[box.meets(*(rows[side] for side in Box._fields))]

    def read(self, box: Box, kind: Wanted, *names: str, among: np.ndarray | None = None) -> Columns:
        """x, y and z of the points in the box, and any of `batch`, `position` (in the batch) and `colour`."""
        rows = self.touching(box, among)
        room = int(np.diff(rows["span"]).sum())
        columns: Columns = {name: np.empty(room, dtype) for name, dtype in _COLUMNS.items()}
        extras: dict[str, list[np.ndarray]] = {name: [] for name in names if name not in columns}
        done = 0
        for members in _by_batch(rows):
            batch = int(members["batch"][0])
            file, start, _, has_returns = self.batches[batch].tolist()
            name = batch_name(file, start)
            wanted = wanted_traits(Kind.ALL if not has_returns and kind in (Kind.LAST, Kind.FIRST) else kind)
            points, spans = np.asarray(self.scratch.view(name)), np.ascontiguousarray(members["span"])
            free = (values[done:] for values in columns.values())
            count = gather(points, self._scalings[batch], spans, np.array(box, np.float64), wanted, *free)
            if "batch" in extras:
                extras["batch"].append(np.full(count, batch, np.int32))
            if "colour" in extras:
                extras["colour"].append(self.scratch.view(f"{name}.colour")[columns["position"][done : done + count]])
            done += count
        found = {name: values[:done] for name, values in columns.items() if name != "position" or name in names}
        return found | {name: np.concatenate(parts or [np.empty(0)]) for name, parts in extras.items()}

    def contents(self, rows: np.ndarray) -> Iterator[Columns]:
        """All the points of these rows of the index, one batch's at a time."""
        return (self.read(_EVERYWHERE, Kind.ALL, among=members) for members in _by_batch(rows))

    def _tally(self, number: int, reports: list[Decoded]) -> list[tuple]:
        """Count a file's points, and return its rows of `batches`."""
        file = self._files[number]
        file.warn_of_withheld(sum(report.withheld for report in reports))
        counts, traits = sum((report.counts for report in reports), 0 * self._counts), np.arange(2**TRAIT_BITS)
        if not (has_returns := counts[wanted_traits(Kind.LAST)].sum() >= FEWEST_LAST * counts[1:].sum()):
            warn(f"{file.path} has next to no last returns: ignoring its return numbers")
            traits[1:] |= Kind.LAST | Kind.FIRST
        np.add.at(self._counts, traits, counts)
        return [(number, report.start, report.size, has_returns) for report in reports]

    def _serves(self, wanted: Selection) -> bool:
        own = self.selection
        covers = own.area is None or (wanted.area is not None and wanted.area.overlap(own.area) == wanted.area)
        if not covers or wanted.colours > own.colours or not self.count(Kind.ALL):
            return False
        if wanted.meridian is None:
            return own.meridian is None
        ends = np.array(self.bounds[::2])
        return np.array_equal(wanted.unwrapped(ends), ends)


def points_in(box: Box, rows: np.ndarray) -> float:
    """About how many of the points of these rows of the index the box holds."""
    points = np.diff(rows["span"])[:, 0].astype(np.float64)
    for low, high in (("west", "east"), ("south", "north")):
        shared = np.minimum(rows[high], getattr(box, high)) - np.maximum(rows[low], getattr(box, low))
        span = rows[high] - rows[low]
        points *= np.divide(shared, span, out=np.ones_like(span), where=span > 0)
    return float(points.sum())


def _index(batch: int, report: Decoded) -> np.ndarray:
    rows = np.empty(len(report.ends), _BUCKET)
    rows["batch"], rows["span"][:, 0], rows["span"][:, 1] = batch, np.append(0, report.ends)[:-1], report.ends
    for side, values in zip(Box._fields, report.bounds.T, strict=True):
        rows[side] = values
    return rows


def _by_batch(rows: np.ndarray) -> list[np.ndarray]:
    return np.split(rows, np.flatnonzero(np.diff(rows["batch"])) + 1) if len(rows) else []


def run_all(name: str, jobs: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
    """Each job is a task. It must return little, and bear being run twice."""
    label = f"{name}-{uuid.uuid4().hex}"
    graph = {(label, number): (job,) for number, job in enumerate(jobs)}
    return list(active_scheduler()(graph, list(graph))) if graph else []
