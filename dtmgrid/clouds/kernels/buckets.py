"""Sorting points into buckets, and finding those of a region again."""

import numpy as np

from dtmgrid.kernels.jit.compiled import kernel

POINT = np.dtype([("x", "f8"), ("y", "f8"), ("z", "f4"), ("tag", "u4")])
"""A tag's low bits are the point's traits: its kinds, and above them its class. The rest is its place in its batch."""
SCALED_POINT = np.dtype([("x", "i4"), ("y", "i4"), ("z", "f4"), ("tag", "u4")])
"""For positions that are integers times a scale, plus an offset. Writing the points takes much of a run's time."""
UNSCALED = (1.0, 1.0, 0.0, 0.0)

KIND_BITS, TRAIT_BITS = 3, 11
_POINT_BYTES = POINT.itemsize
SIDE = 16
"""Buckets along each side of a batch's extent."""


@kernel
def sort_into_buckets(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    traits: np.ndarray,
    extent: np.ndarray,
    scaling: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `points` with those whose traits aren't 0. Returns where each bucket ends, and its bounds.

    Points beyond `extent` fall in its outer buckets.
    """
    across, up = SIDE / max(extent[2] - extent[0], 1e-9), SIDE / max(extent[3] - extent[1], 1e-9)
    bucket, ends = np.empty(len(x), np.uint8), np.zeros(SIDE * SIDE, np.int64)
    for i in range(len(x)):
        if traits[i]:
            row = int(min(max((y[i] - extent[1]) * up, 0.0), SIDE - 1.0))
            bucket[i] = row * SIDE + int(min(max((x[i] - extent[0]) * across, 0.0), SIDE - 1.0))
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
