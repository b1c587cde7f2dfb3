"""The default preset's constants that differ between lidar clouds, lidar DSMs and stereo."""

from dataclasses import dataclass

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.jit.compiled import Grid


@dataclass(frozen=True)
class Scale:
    """What stands for δ0 in one term of the energy. A larger one keeps rougher ground, and taller objects with it."""

    share: float
    """Of δ0, on level land."""
    per_slope: float
    """Metres more for each metre that the terrain rises across a cell."""
    per_relief: float = 0.0
    """The same for the land at large, which protects summits and valley floors."""

    def at(self, delta0: float | Grid, slope: Grid, relief: Grid | None = None) -> Grid:
        scale = np.float32(self.share) * delta0 + np.float32(self.per_slope) * slope
        return scale if relief is None else scale + np.float32(self.per_relief) * relief


@dataclass(frozen=True)
class SeedTolerances:
    lowering: float
    """The share of the way to its block's tenth percentile that a height moves. More finds gaps, and pits."""
    pit_depth: float
    pit_cells: float
    """A pit has fewer cells than this within `pit_depth` metres of its height. More also loses true gaps in woods."""
    drop: float
    wide_drop: float
    """Metres that a small object, and a wide one, drops under a widening opening. Lower takes banks for objects."""
    drop_per_relief: float
    """Metres more for each metre that the land rises across a cell. Higher keeps crags, and houses on hillsides."""


@dataclass(frozen=True)
class RegionTolerances:
    data: Scale
    keep: float
    gain: float
    lose: float
    """The data term's weights, where the paper has 1: for ground near the terrain, for other cells near it, and for
    cells above it. The lower they are, the larger the regions that the cliques decide whole."""
    clique: Scale
    wall: float
    """The share of the paper's charge for standing above a neighbour. Lower keeps cliff tops, and wide roofs."""
    ramp: float
    """An even slope up to this, such as a dike's flank, is no wall. Stereo's smeared walls look the same."""
    scarce: float
    """The share of cells below which ground must lie low as well. Higher removes low roofs, and wooded knolls."""
    level_share: float
    """The share of a level surface that must be ground for the rest to follow. Lower wins yards, and car decks."""
    cuts: int
    """Each more wins back ground further up a slope, and takes as long again."""
    fidelity: float
    """The weight of the ground's heights, where a neighbour's is 1. Lower smooths noise, and banks with it."""


@dataclass(frozen=True)
class CellTolerances:
    first: Scale
    later: Scale
    """The data term's: against the survey's terrain, and against the mean of the ground nearby."""
    clique: Scale
    wall: float
    """As for regions."""
    pit_depth: float
    """Times δ0 below the survey's terrain. Deeper keeps ditches, and low blunders."""
    blurs: int
    """Binomial blurs in the mean of the ground, on cells of 1 m. More remove wider shrubs, and round off banks."""


@dataclass(frozen=True)
class Tolerances:
    seed: SeedTolerances
    regions: RegionTolerances
    cells: CellTolerances


# fmt: off
_CLOUD = Tolerances(
    SeedTolerances(lowering=0, pit_depth=1.5, pit_cells=17, drop=0.5, wide_drop=2.0, drop_per_relief=3.3),
    RegionTolerances(data=Scale(0.4, 0.22, 0.5), keep=0.33, gain=0.12, lose=0.007, clique=Scale(1.2, 0.15, 1.0),
                     wall=0.8, ramp=0.6, scarce=0.35, level_share=0.5, cuts=3, fidelity=12),
    CellTolerances(first=Scale(1.3, 1.0), later=Scale(0.15, 1.1), clique=Scale(0.47, 0.7),
                   wall=0.7, pit_depth=1.4, blurs=4),
)
_DSM = Tolerances(
    SeedTolerances(lowering=0, pit_depth=1.5, pit_cells=6, drop=0.25, wide_drop=1.2, drop_per_relief=2.2),
    RegionTolerances(data=Scale(0.26, 0.22, 0.7), keep=0.33, gain=0.18, lose=0.005, clique=Scale(0.65, 0.15, 2.2),
                     wall=0.8, ramp=0.6, scarce=0.65, level_share=0.5, cuts=3, fidelity=12),
    CellTolerances(first=Scale(0.35, 1.0), later=Scale(0.17, 0.6), clique=Scale(0.3, 0.5),
                   wall=0.7, pit_depth=1.4, blurs=4),
)
_STEREO = Tolerances(
    SeedTolerances(lowering=0.5, pit_depth=1.0, pit_cells=6, drop=0.3, wide_drop=1.15, drop_per_relief=1.3),
    RegionTolerances(data=Scale(0.21, 0.15, 0.3), keep=0.24, gain=0.13, lose=0.006, clique=Scale(1.2, 0.1, 1.5),
                     wall=0.85, ramp=0, scarce=0.15, level_share=0.3, cuts=4, fidelity=0.9),
    CellTolerances(first=Scale(0.28, 3.2), later=Scale(0.33, 2.2), clique=Scale(0.2, 0.5),
                   wall=0.7, pit_depth=0.9, blurs=10),
)
# fmt: on


def tolerances_for(scene: Scene) -> Tolerances:
    return _STEREO if scene.source == "stereo" else _CLOUD if scene.from_points else _DSM
