"""The 13 features of Lu et al.'s table I, on a grid whose eight neighbours stand in for the triangulation's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.classifier import FeatureTable
from dtmgrid.kernels.filters.neighbours import grow_into_voids
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.solvers.laplace import fill_laplace

MEAN_RADIUS = 50.0
"""Metres. The paper's global mean height can't carry from one site or chunk to another."""
_AROUND = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]


class Scales(NamedTuple):
    """The two sizes that the paper doesn't give. A model's feature names tell which it was trained with."""

    segment: float
    """Felzenszwalb and Huttenlocher's k, in units of slope. Less splits roofs and hillsides into pieces."""
    disc: float
    """A radius in metres. Wider sees past larger roofs, and down slopes."""
    suffix: str


SCALES = Scales(30, 20, "/2")
FIRST_SCALES = Scales(3, 10, "")
"""Those of models that earlier releases trained."""


def scales_of(features: Sequence[str]) -> Scales:
    return FIRST_SCALES if "DZD" in features else SCALES


def paper_features(scene: Scene, scales: Scales = SCALES) -> FeatureTable:
    height = fill_laplace(grow_into_voids(scene.height), tolerance=0.01)
    table = FeatureTable(height.size)
    _vertex(height, scene.cell, table)
    _segment(height, scene.cell, table, scales)
    table.put(f"DZD{scales.suffix}", height - _lowest_in_disc(height, max(round(scales.disc / scene.cell), 1)))
    return table


def _neighbours(values: np.ndarray) -> np.ndarray:
    rows, cols = values.shape
    padded = np.pad(values, 1, mode="edge")
    return np.stack([padded[1 + down : 1 + down + rows, 1 + right : 1 + right + cols] for down, right in _AROUND])


def _vertex(height: Grid, cell: float, table: FeatureTable) -> None:
    rises = height - _neighbours(height)
    angles = np.arctan(rises / (np.hypot(*np.array(_AROUND, np.float32).T) * cell)[:, None, None])
    table.put_layers("AT", "avg min max", [angles.mean(axis=0), angles.min(axis=0), angles.max(axis=0)], np.pi / 2)
    table.put("VZD", height - ndimage.uniform_filter(height, 2 * round(MEAN_RADIUS / cell) + 1, mode="nearest"))
    # The paper doesn't define its outlier confidence. This is the cell's z-score among its neighbours.
    table.put("OUTL", rises.mean(axis=0) / (rises.std(axis=0) + 0.1))


def _segment(height: Grid, cell: float, table: FeatureTable, scales: Scales) -> None:
    from skimage.segmentation import felzenszwalb

    # Differences of height / cell are slopes. scikit-image divides the scale by 255.
    segment = felzenszwalb(height.astype(float) / cell, 255 * scales.segment, sigma=0, min_size=1, channel_axis=None)

    def mean(values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
        counted = np.broadcast_to(where, segment.shape)
        sums, counts = (np.bincount(segment[counted], w, segment.max() + 1) for w in (values[counted], None))
        return (sums / np.maximum(counts, 1))[segment]

    outside = _neighbours(segment) != segment
    border = outside.any(axis=0)
    relative = height - np.where(outside, _neighbours(height), np.float32(np.inf)).min(axis=0)  # Equation 13.
    table.put(f"SZV{scales.suffix}", mean((height - mean(height)) ** 2))
    table.put(f"RH{scales.suffix}", mean(relative, border))
    for name, side in (("high", relative < 0), ("low", relative > 0)):
        table.put(f"RH_{name}{scales.suffix}", mean(relative, border & side))
        table.put(f"NRH_{name}{scales.suffix}", mean(side, border), 1)
    table.put(f"SNV{scales.suffix}", np.bincount(segment.ravel())[segment] * cell**2, 16_000)


def _lowest_in_disc(height: Grid, radius: int) -> Grid:
    """A disc is a stack of rows. Each is a running minimum, widened from the row further out."""
    rows, lowest, reach = np.pad(height, radius, mode="edge"), height.copy(), 0
    for down in range(radius, -1, -1):
        while (reach + 1) ** 2 + down**2 <= radius**2:
            rows, reach = np.minimum(np.minimum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1]), reach + 1
        for top in {radius - down, radius + down}:
            np.minimum(lowest, rows[top:, radius - reach :][: len(height), : height.shape[1]], out=lowest)
    return lowest
