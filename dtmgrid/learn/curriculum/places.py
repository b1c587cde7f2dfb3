"""Places taken apart into their terrain and what stands on it, so that each can be laid on another."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtmgrid.kernels.blocks import as_blocks, block_mean
from dtmgrid.kernels.filters.neighbours import bends, blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.learn.simulator import first_surface, landforms, make_world
from dtmgrid.learn.simulator.landforms import eroded_relief
from dtmgrid.learn.simulator.world import Random

_MEAN_CELLS = (2, 3, 4, 6, 9, 13, 20, 30)
_HIGHEST_CELLS = (1, 2, 3)
"""Metres. Coarse surface models are means; finer ones hold each cell's highest point."""
_RUGGED = 0.2  # Land with a mean slope above this looks natural at any magnification.


@dataclass(frozen=True)
class BareLand:
    terrain: Grid
    cell: float
    slope: float
    void: Mask
    """Where the terrain was not surveyed, and is filled."""

    @classmethod
    def of(cls, terrain: Grid, cell: float) -> "BareLand":
        slope = float(np.nanmean(magnitude(*gradient(terrain)))) / cell
        return cls(fill_laplace(terrain - np.nanmean(terrain), tolerance=0.1), cell, slope, np.isnan(terrain))

    @classmethod
    def eroded(cls, rng: Random) -> "BareLand":
        cell = rng.scale(8, 30)
        return cls.of(eroded_relief(rng, 300) * np.float32(cell * rng.uniform(0.25, 0.6)), cell)

    @classmethod
    def fractal(cls, rng: Random) -> "BareLand":
        """Smoother or rougher than rivers leave it, and without their valleys."""
        step = rng.scale(3, 40)
        return cls.of(landforms.relief(rng, 400, step, rng.uniform(0.2, 0.55)).terrain.astype(np.float32), step)

    def drawn(self, rng: Random, shape: tuple[int, int], cell: float) -> Grid:
        """A piece at any angle, mirrored as far as needed, and rescaled if it is too fine or too coarse."""
        most = max(1.5 * min(self.terrain.shape) / max(shape), 1)
        stride = float(np.clip(cell / self.cell * rng.scale(0.6, 1.7), rng.scale(0.2, 1), most))
        piece = ndimage.map_coordinates(
            self.terrain, _lattice(rng, self.terrain, shape, stride), order=1, mode="mirror"
        )
        if stride < 0.7 and rng.chance(0.8):
            piece = ndimage.uniform_filter(piece, int(1 / stride) | 1, mode="nearest")
        magnified = cell / (stride * self.cell)
        return piece * np.float32(magnified if self.slope > _RUGGED else min(magnified, 1.5))


@dataclass(frozen=True)
class Cover:
    """A place on one size of cell."""

    lift: Grid
    """The surface's height above the terrain; NaN in voids."""
    terrain: Grid
    cell: float
    is_mean: bool

    def piece(self, rng: Random, shape: tuple[int, int]) -> tuple[Grid, Grid]:
        """Of the terrain and the lift, up to this shape."""
        top, left = (rng.integers(max(have - want, 0) + 1) for have, want in zip(self.lift.shape, shape, strict=True))
        window = np.s_[top : top + shape[0], left : left + shape[1]]
        return self.terrain[window], self.lift[window]

    def drawn(self, rng: Random, shape: tuple[int, int]) -> Grid:
        """A piece of the lift, mirrored as far as needed. Its cells keep their values, and so their texture."""
        at = np.rint(_lattice(rng, self.lift, shape, 1, turned=rng.chance(0.5))).astype(np.intp)
        row, col = (
            np.pad(np.arange(n), (0, n), "symmetric")[i % (2 * n)] for i, n in zip(at, self.lift.shape, strict=True)
        )
        return self.lift[row, col]


@dataclass(frozen=True)
class Place:
    covers: tuple[Cover, ...]
    """From the finest cells to the coarsest."""
    relief: BareLand
    wooded: float
    """The share of cells that are tall and rough."""
    has_own_ground: bool = True
    """Not if the surface was made by adding heights in whole metres to a terrain."""

    @classmethod
    def of(cls, surface: Grid, terrain: Grid, cell: float) -> "Place":
        lift, relief = surface - terrain, BareLand.of(terrain, cell)
        covers = [Cover(lift, relief.terrain, cell, False)]
        for cells, is_mean in ((_HIGHEST_CELLS, False), (_MEAN_CELLS, True)):
            for factor in sorted({round(wide / cell) for wide in cells} - {0, 1}):
                joined = block_mean(lift, factor, factor) if is_mean else _highest(lift, factor)
                covers.append(Cover(joined, block_mean(relief.terrain, factor, factor), cell * factor, is_mean))
        wooded = float(np.mean((lift > 5) & (blur(np.minimum(bends(lift)[2], 0.2)) > 0.04)))
        return cls(tuple(covers), relief, wooded, bool(np.mean(np.abs(lift - np.round(lift)) < 0.02) < 0.95))

    @classmethod
    def simulated(cls, rng: Random) -> "Place":
        world = make_world(rng, 800, 1.5, "wooded hills" if rng.chance(0.4) else None)
        surface = first_surface(world, rng, 1, flawless=True)
        return cls.of(surface.height, surface.terrain, world.step)

    def cover_near(self, rng: Random, cell: float) -> Cover:
        misfit = np.abs(np.log([cover.cell / cell for cover in self.covers])) + rng.uniform(0, 0.2, len(self.covers))
        return self.covers[misfit.argmin()]


def _highest(values: Grid, factor: int) -> Grid:
    return np.fmax.reduce(as_blocks(values, factor, factor, np.nan), axis=2)


def _lattice(rng: Random, grid: Grid, shape: tuple[int, int], stride: float, *, turned: bool = True) -> Grid:
    """Rows and columns in `grid`, around a place that is well inside it if there is room."""
    angle = rng.uniform(0, 2 * np.pi) if turned else 0
    sin, cos = float(np.sin(angle)), float(np.cos(angle))
    down, right = ((np.arange(side, dtype=np.float32) - side // 2) * np.float32(stride) for side in shape)
    margins = [min(int(stride * want / 2), have // 3) for want, have in zip(shape, grid.shape, strict=True)]
    row, col = (int(rng.integers(margin, have - margin)) for margin, have in zip(margins, grid.shape, strict=True))
    return np.stack([(row + down[:, None] * cos) + right * sin, (col - down[:, None] * sin) + right * cos])
