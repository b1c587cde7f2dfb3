"""The 13 features of Lu et al. (2009) on a Delaunay triangulation of the points, as the paper has them."""

import numba
import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay

from dtmgrid.engines.base import Points
from dtmgrid.engines.crf.classifier import FeatureTable
from dtmgrid.engines.crf.paper.features import SCALES


def triangulated_features(points: Points, cell: float) -> FeatureTable:
    """The paper's own choices where ours differ: the global mean height, and sums over a segment's border."""
    z, count = points.height.astype(float), len(points.height)
    places = np.column_stack([points.row, points.col]) * cell
    places = places + np.random.default_rng(0).normal(0, 0.01, places.shape)  # Qhull leaves out repeated places.
    starts, there = Delaunay(places).vertex_neighbor_vertices
    here = np.repeat(np.arange(count), np.diff(starts))
    rise = z[here] - z[there]
    slope = rise / np.hypot(*(places[here] - places[there]).T)

    def mean(values: np.ndarray, group: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, count) / np.maximum(np.bincount(group, minlength=count), 1)

    def extreme(kind: np.ufunc, values: np.ndarray, group: np.ndarray) -> np.ndarray:
        kind.at(out := np.full(count, np.nan), group, values)
        return out

    table, angle = FeatureTable(count), np.arctan(slope)
    angles = [mean(angle, here), extreme(np.fmin, angle, here), extreme(np.fmax, angle, here)]
    table.put_layers("AT", "avg min max", np.nan_to_num(angles), np.pi / 2)
    table.put("VZD", z - z.mean())
    table.put("OUTL", mean(rise, here) / (np.sqrt(mean((rise - mean(rise, here)[here]) ** 2, here)) + 0.1))

    order = np.argsort(abs(slope))
    segment = _segments(here[order], there[order], abs(slope[order]), count, SCALES.segment)
    crossing = segment[here] != segment[there]
    relative = extreme(np.fmax, rise[crossing], here[crossing])
    border = ~np.isnan(relative)
    table.put("SZV", mean((z - mean(z, segment)[segment]) ** 2, segment)[segment])
    table.put("RH", np.bincount(segment[border], relative[border], count)[segment], 10_000)
    for name, side in (("high", relative < 0), ("low", relative > 0)):
        table.put(f"RH_{name}", mean(relative[side], segment[side])[segment])
        table.put(f"NRH_{name}", mean(side[border], segment[border])[segment], 1)
    table.put("SNV", np.bincount(segment)[segment], 16_000)

    cells = tuple((places - places.min(axis=0)).astype(int).T // 2)
    np.minimum.at(lowest := np.full(np.max(cells, axis=1) + 1, np.inf), cells, z)
    radius = int(SCALES.disc / 2)
    disc = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius
    table.put("DZD", z - ndimage.minimum_filter(lowest, footprint=disc, mode="nearest")[cells])
    return table


@numba.njit
def _segments(one: np.ndarray, other: np.ndarray, weights: np.ndarray, count: int, scale: float) -> np.ndarray:
    """Felzenszwalb and Huttenlocher's, from edges in order of weight. scikit-image has it for grids alone."""
    parent, size, limit = np.arange(count), np.ones(count), np.full(count, float(scale))

    def root(vertex: int) -> int:
        while parent[vertex] != vertex:
            parent[vertex] = parent[parent[vertex]]
            vertex = parent[vertex]
        return vertex

    for edge, weight in enumerate(weights):
        a, b = root(one[edge]), root(other[edge])
        if a != b and weight <= min(limit[a], limit[b]):
            parent[b] = a
            size[a] += size[b]
            limit[a] = weight + scale / size[a]
    return np.array([root(vertex) for vertex in range(count)])
