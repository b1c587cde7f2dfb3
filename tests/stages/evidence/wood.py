"""A wood that hides a knoll, and an engine that knows that it can't see under it."""

from dataclasses import dataclass

import numpy as np
from affine import Affine
from pyproj import CRS

import dtmgrid
from dtmgrid.io.grids.georeference import on_grid

WEST, NORTH, SIDE = 500_000, 4_500_000, 320
WOOD, OPEN = np.s_[40:280, 40:280], np.s_[:, :30]


@dataclass(frozen=True)
class Threshold:
    """Ground is what lies below 60 m. It knows that it can't see under the rest."""

    name = "threshold"

    def halo(self, cell):
        return 0

    def run(self, scene):
        ground = scene.height < 60
        terrain = np.where(ground, scene.height, np.nan)
        return dtmgrid.Estimate(ground, terrain, uncertainty=np.where(ground, 0.1, 6))


def truth(down, right):
    """A plain at 50 m, with a knoll of 10 m that the wood hides."""
    return 50 + 10 * np.cos(np.minimum(np.hypot(down - 160, right - 160) / 120, 1) * np.pi / 2) ** 2


def grid(values, cell=1, unit="m", crs=32631):
    return on_grid(values.astype(np.float32), Affine(cell, 0, WEST, 0, -cell, NORTH), CRS(crs), units=unit)


TERRAIN = truth(*np.mgrid[:SIDE, :SIDE] + 0.5)
SURFACE = TERRAIN.copy()
SURFACE[WOOD] = 80


def rmse(result):
    return float(np.sqrt(np.mean((result.dtm - TERRAIN)[WOOD] ** 2)))
