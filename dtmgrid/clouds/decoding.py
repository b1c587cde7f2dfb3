"""The task that decodes a piece of a cloud into buckets, and the kernel that finds a region's points in them again.

Each batch is cut by its own extent, so nothing depends on a header's bounds or on the cell size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntFlag
from functools import cache

import numpy as np

from dtmgrid.clouds.kernels.density import position_hash
from dtmgrid.io.points.batch import Batch, CloudFile, Piece, Selection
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
