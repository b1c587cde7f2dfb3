"""Scenes put together from places: one's woods and roofs on another's terrain, on cells of any size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.learn.curriculum.alterations import (
    limited,
    prominence_of,
    regrown,
    reprojected,
    uncleared,
    with_gullies,
    with_hills,
    with_hummocks,
)
from dtmgrid.learn.curriculum.places import BareLand, Cover, Place
from dtmgrid.learn.curriculum.views import MATCHED_CLOSED, MATCHED_ROOFS, MATCHED_WOODS, as_example, resensed, sensed
from dtmgrid.learn.curriculum.works import FOR_RASTERS, WIDE_ROOFS, Recipe, Works
from dtmgrid.learn.examples import Example
from dtmgrid.learn.simulator import earthworks, first_surface, make_world
from dtmgrid.learn.simulator.landscapes import OPEN_LANDSCAPES
from dtmgrid.learn.simulator.sensors import Sensed
from dtmgrid.learn.simulator.vegetation import closure, growth
from dtmgrid.learn.simulator.world import PARCELS, Random, World, pick


@dataclass(frozen=True)
class Collage:
    real: Sequence[Place]
    simulated: Sequence[Place]
    mountains: Sequence[BareLand]
    """Bare terrain, real and simulated."""
    radar: Sequence[BareLand] = ()
    """Real radar surfaces."""

    def as_surveyed(self, rng: Random) -> Example:
        """A real place on its own terrain, which may have been bent a little."""
        place = pick(rng, self.real, [np.sqrt(place.covers[0].lift.size) * place.has_own_ground for place in self.real])
        cover = place.cover_near(rng, float(rng.choice([0.5, 1, 1, 1, 1, 2, 2, 3, 5, 9])))
        terrain, lift = cover.piece(rng, shape_for(rng, cover.cell))
        if rng.chance(0.5):
            terrain = terrain + self.terrain(rng, lift.shape, cover.cell) * rng.scale(0.01, 0.3)
        return sensed(rng, terrain, regrown(rng, lift), cover.cell, is_mean=cover.is_mean)

    def redeveloped(self, rng: Random) -> Example:
        """A real or simulated place with new earthworks and buildings."""
        works, lift, cell = self._redeveloped(rng, FOR_RASTERS)
        return sensed(rng, works.terrain, works.lift(lift), cell, is_mean=False)

    def cut_roofs(self, rng: Random) -> Example:
        """The same, with the edge of the data through a wide roof, which then looks like a terrace or a plateau."""
        works, lift, cell = self._redeveloped(rng, WIDE_ROOFS)
        roofs = np.argwhere(works.cleared & (works.built > 0))
        at, axis = rng.choice(roofs) if len(roofs) else (0, 0), int(rng.integers(2))
        kept = [slice(None), slice(None)]
        kept[axis] = slice(at[axis], None) if 2 * at[axis] < lift.shape[axis] else slice(at[axis])
        terrain, lift = (np.ascontiguousarray(grid[*kept]) for grid in (works.terrain, works.lift(lift)))
        return sensed(rng, terrain, lift, cell, is_mean=False, matched=MATCHED_ROOFS)

    def embanked(self, rng: Random) -> Example:
        """An open place with several levees. They hold too few cells of other scenes to be learned there."""
        return self._with_works(rng, earthworks.levee, int(rng.integers(2, 6)))

    def bridged(self, rng: Random) -> Example:
        """The same with channels and their bridges."""
        return self._with_works(rng, partial(earthworks.crossing, half_widths=(2.5, 22)), int(rng.integers(1, 3)))

    def levelled(self, rng: Random) -> Example:
        """A place on exactly level ground, with no noise, as beside flattened water or in a model of a town."""
        cover = open_cover(rng, self.real if rng.chance(0.3) else self.simulated)
        lift = cover.piece(rng, (int(rng.scale(25, 300)), int(rng.scale(25, 300))))[1]
        ground = (lift < 1) | (rng.smooth(lift.shape, 30) > rng.uniform(-1.5, 1))
        terrain = np.zeros_like(lift)
        return as_example(Sensed(np.where(ground, terrain, lift), terrain, ground), terrain, cover.cell, "lidar")

    def transplanted(self, rng: Random) -> Example:
        """Mostly real woods, on steep land."""
        place = pick(rng, self.real, [0.02 + place.wooded**1.5 for place in self.real])
        cover = place.cover_near(rng, float(rng.choice([1, 1, 1, 1, 2, 3])))
        shape = shape_for(rng, cover.cell)
        terrain = self.terrain(rng, shape, cover.cell) * rng.uniform(0.1, 1.6 if place.wooded > 0.4 else 0.8)
        if rng.chance(0.3):
            terrain = with_hills(rng, terrain * rng.uniform(0.1, 1), cover.cell)
        elif rng.chance(0.5 * place.wooded):
            terrain = self._dissected(rng, shape, cover.cell)
        lift = regrown(rng, cover.drawn(rng, shape))
        if rng.chance(place.wooded):
            lift = lift * growth(terrain, cover.cell, rng, rng.uniform(0.6, 2))
        if place.wooded > 0.4:
            lift = limited(rng, lift)
        return sensed(rng, terrain, lift, cover.cell, is_mean=cover.is_mean, matched=MATCHED_WOODS)

    def closed_woods(self, rng: Random) -> Example:
        """Forest with few gaps, on hills, and mostly in stereo: all that tells it from rough ground is its texture."""
        places = self.real if rng.chance(0.7) else self.simulated
        place = pick(rng, places, [1e-4 + one.wooded**3 * (one.covers[0].cell < 2) for one in places])
        cover, shape = place.covers[0], shape_for(rng, place.covers[0].cell)
        if is_dissected := rng.chance(0.55):
            terrain = self._dissected(rng, shape, cover.cell)
        else:
            terrain = self.terrain(rng, shape, cover.cell, hilly=True) * rng.uniform(0.2, 1.4)
            if rng.chance(0.25):
                terrain = with_hills(rng, terrain * rng.uniform(0.1, 1), cover.cell)
        lift = regrown(rng, cover.drawn(rng, shape))
        # Simulated woods have their stands already. Steep woods are seldom felled in plots.
        if places is self.real and rng.chance(0.4 if is_dissected else 0.75):
            lift = lift * growth(terrain, cover.cell, rng, rng.uniform(0.8, 2))
        lift = limited(rng, lift)
        if rng.chance(0.5):
            lift = lift * uncleared(rng, terrain, cover.cell)
        return sensed(rng, terrain, lift, cover.cell, is_mean=False, matched=MATCHED_CLOSED)

    def surveyed_woods(self, rng: Random) -> Example:
        """Real forest on its own hills, made steeper or gentler. It grows taller in hollows than on ridges."""
        weights = [1e-6 + one.wooded * one.relief.slope * one.has_own_ground for one in self.real]
        cover = pick(rng, self.real, weights).covers[0]
        terrain, lift = cover.piece(rng, shape_for(rng, cover.cell))
        terrain = terrain * rng.scale(0.6, 1.8) + self.terrain(rng, lift.shape, cover.cell) * rng.scale(0.05, 0.5)
        lift = limited(rng, regrown(rng, lift))
        return sensed(rng, terrain, lift, cover.cell, is_mean=False, matched=MATCHED_CLOSED)

    def coarse(self, rng: Random) -> Example:
        """A patchwork of several places, since none is wide enough."""
        cell = rng.scale(3.5, 40)
        shape = shape_for(rng, cell)
        steep = rng.chance(0.6)
        terrain = self.terrain(rng, shape, cell) * (rng.uniform(0.2, 1.3) if steep else rng.scale(0.005, 0.3))
        wooded = rng.chance(0.7 if steep else 0.35)
        parcel, lift = rng.parcels(shape, rng.scale(15, 150)), np.zeros(shape, np.float32)
        for number in range(rng.integers(1, 4)):
            places = self.real if rng.chance(0.6) else self.simulated
            place = pick(rng, places, [0.003 + place.wooded**2 if wooded else 1 for place in places])
            patch = regrown(rng, np.nan_to_num(place.cover_near(rng, cell).drawn(rng, shape)))
            lift = np.where((rng.random(PARCELS) < 1 / (number + 1))[parcel], patch, lift)
        if wooded or rng.chance(0.3):
            vigour = growth(terrain, cell, rng, rng.uniform(0.2, 1.8)) * rng.uniform(0.6, 1.05)
            lift *= vigour + (blur(vigour) - vigour) * rng.uniform(0.2, 0.8)
        if wooded and rng.chance(0.6):  # Gaps between the trees, and tracks.
            gaps = np.exp(rng.smooth(shape, rng.scale(0.3, 1.5)) * rng.uniform(0.5, 1.2)) * rng.scale(0.02, 0.25)
            winding = rng.smooth(shape, max(rng.scale(60, 400) / cell, 4))
            tracks = (1 - np.abs(winding) / (np.hypot(*gradient(winding)) + 1e-6)).clip(0, 1)
            lift *= (1 - gaps - tracks * min(rng.uniform(-6, 14) / cell, 1) * rng.chance(0.7)).clip(0, 1)
        return sensed(rng, terrain, limited(rng, lift) if wooded else lift, cell, is_mean=True)

    def forested(self, rng: Random) -> Example:
        """Hills under forest from edge to edge, on cells so wide that each is a mean of crowns and gaps."""
        cell = rng.scale(5, 40)
        shape = shape_for(rng, cell)
        terrain = self.terrain(rng, shape, cell) * rng.uniform(0.2, 1.1)
        lift = growth(terrain, cell, rng, rng.uniform(0.8, 2.5)) * closure(shape, cell, rng) * rng.uniform(12, 38)
        return sensed(rng, terrain, lift, cell, is_mean=True)

    def bare(self, rng: Random) -> Example:
        """Nothing to remove, and roughness that belongs to the land or to the product that holds it."""
        cell = rng.scale(0.8, 6) if rng.chance(0.5) else rng.scale(6, 45) if rng.chance(0.93) else rng.scale(45, 100)
        shape = shape_for(rng, max(cell, 2))
        terrain = self.terrain(rng, shape, cell) * rng.uniform(0.15, 1.4)
        if rng.chance(0.6):
            length = rng.scale(0.6, 2.5)  # Land that is rough from one cell to the next is rare. Forest is not.
            rough = rng.smooth(shape, length) * np.exp(rng.uniform(0, 0.5) * rng.smooth(shape, 12))
            terrain += rough * cell * length * rng.scale(0.004, 0.11)
        if cell < 5 and rng.chance(0.3):
            terrain = with_hummocks(rng, terrain * rng.scale(0.05, 1), cell)
        if cell > 3 and rng.chance(0.3):
            terrain = reprojected(rng, terrain)
        if cell > 15 and rng.chance(0.3):
            terrain = np.round(terrain)
        return resensed(rng, Sensed(terrain, terrain, np.ones(shape, bool)), cell)

    def rugged(self, rng: Random) -> Example:
        """Bare gullies or hummocks, which are as wide and as tall as crowns and stands."""
        cell = rng.scale(1, 9)
        shape = shape_for(rng, max(cell, 2))
        terrain = self.terrain(rng, shape, cell) * rng.scale(0.05, 0.7)
        if cell > 4 or rng.chance(0.3):
            terrain = with_gullies(rng, terrain, cell)
        else:
            terrain = with_hummocks(rng, with_hummocks(rng, terrain, cell), cell)
        terrain += rng.smooth(shape, rng.scale(0.5, 1.5)) * cell * rng.scale(0.004, 0.06)
        return resensed(rng, Sensed(terrain, terrain, np.ones(shape, bool)), cell)

    def radar_surface(self, rng: Random) -> Example:
        """To be left as it is: its heights alone don't tell its woods from its hills."""
        relief = pick(rng, self.radar)
        height = Cover(relief.terrain, relief.terrain, relief.cell, True).piece(rng, shape_for(rng, relief.cell))[0]
        return as_example(Sensed(height, height, np.ones(height.shape, bool)), height, relief.cell, "lidar")

    def open_land(self, rng: Random) -> Example:
        """A few wide things in the open, of which whole worlds hold too few: halls, bridges, crops, dikes, cliffs."""
        cell = float(rng.choice([1, 1, 1, 1, 1.5, 2]))
        world = make_world(rng, int(rng.uniform(150, 400)), cell, str(rng.choice(OPEN_LANDSCAPES)))
        return resensed(rng, first_surface(world, rng, 1), cell)

    def _redeveloped(self, rng: Random, recipe: Recipe) -> tuple[Works, Grid, float]:
        """And the height of what stood there before, and the cell size."""
        places = self.real if rng.chance(0.5) else self.simulated
        covers = pick(rng, places, [1.05 - place.wooded for place in places]).covers
        cover = pick(rng, [cover for cover in covers if cover.cell > 0.7 and not cover.is_mean])
        terrain, lift = cover.piece(rng, (int(rng.uniform(150, 320)),) * 2)
        terrain = terrain * (rng.scale(0.05, 0.5) if rng.chance(0.5) else 1)
        if rng.chance(0.5):  # On a hillside, the ground differs from one side of a wide roof to the other.
            terrain = terrain + self._dissected(rng, lift.shape, cover.cell) * rng.uniform(0.05, 0.3)
        return Works.on(terrain, cover.cell, rng, recipe), lift, cover.cell

    def _with_works(self, rng: Random, make: Callable[[World, Random], None], count: int) -> Example:
        cover = open_cover(rng, self.real if rng.chance(0.5) else self.simulated)
        terrain, lift = cover.piece(rng, shape_for(rng, cover.cell))
        world = World.on(np.zeros((max(lift.shape),) * 2, np.float32), cover.cell)
        for _ in range(count):
            make(world, rng)
        inside, scale = np.s_[: len(lift), : lift.shape[1]], rng.uniform(0.6, 1)
        moved, decks = scale * world.terrain[inside], scale * (world.solid - world.terrain)[inside].clip(0)
        cleared = world.clear[inside] | (rng.chance(0.25) & ~np.isnan(lift))
        terrain, lift = terrain * rng.scale(0.05, 0.5) + moved, np.where(cleared, decks, lift)
        return sensed(rng, terrain, lift, cover.cell, is_mean=False)

    def terrain(self, rng: Random, shape: tuple[int, ...], cell: float, *, hilly: bool = False) -> Grid:
        """Real slopes have more detail than eroded ones, but few are wide enough for coarse cells."""
        if rng.chance(0.75 if cell > 3 or hilly else 0.5):
            relief = pick(rng, self.mountains)
        else:
            places = self.real if rng.chance(0.6) else self.simulated
            relief = pick(rng, places, [0.03 + place.relief.slope for place in places]).relief
        return relief.drawn(rng, (shape[0], shape[1]), cell)

    def _dissected(self, rng: Random, shape: tuple[int, ...], cell: float) -> Grid:
        """Steep ridges and valleys. At equal slope, real wooded hills have more relief than most pieces of mountain."""
        pieces = [self.terrain(rng, shape, cell, hilly=True) for _ in range(3)]
        pieces = [piece / np.float32(magnitude(*gradient(piece)).mean() / cell + 0.01) for piece in pieces]
        return max(pieces, key=lambda piece: prominence_of(piece, cell).std()) * np.float32(rng.uniform(0.2, 0.85))


def open_cover(rng: Random, places: Sequence[Place]) -> Cover:
    """Of a place with fine cells and few trees."""
    return pick(rng, places, [(1.01 - one.wooded) ** 3 * (one.covers[0].cell < 2) for one in places]).covers[0]


def shape_for(rng: Random, cell: float) -> tuple[int, int]:
    rows, cols = rng.uniform(*((360, 700) if cell < 0.7 else (180, 440) if cell < 1.6 else (120, 330)), 2)
    return int(rows), int(cols)
