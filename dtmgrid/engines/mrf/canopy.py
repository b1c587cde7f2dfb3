"""What the overview's texture says about the land, and the relief of wooded hills as their canopy shows it.

Terrain bends much more across four cells than across one, and crowns about as much at both scales. The survey takes the
canopy's landform off the heights. A wooded hill then looks like a wood on a plain, whose gaps the cuts find.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from dtmgrid.engines.base import OVERVIEW_FACTOR, Scene
from dtmgrid.engines.mrf.energy import steps
from dtmgrid.kernels.filters.morphology import dilate, erode
from dtmgrid.kernels.filters.neighbours import blur, magnitude
from dtmgrid.kernels.filters.pyramid import local_mean, smooth, zeroed
from dtmgrid.kernels.jit.compiled import Grid, Mask

_CROWN, _LEAST_CROWN = 14.0, 0.7
"""Metres, and overview cells, of blur. More hides single crowns, and rounds off ridges and gullies with them."""

_HILLSIDE, _LEAST_HILLSIDE = 30.0, 1.5
"""Metres, and overview cells, over which the slope is averaged that stands in for the edge of a wood."""

_EDGE = 1.5
"""A step off that slope is an edge if it is this many times the canopy's bend. Lower takes cliffs for edges too."""

_HILLY = 0.14
"""The slope at which the canopy is half believed, on cells of 1 m. On gentler land it tells more of the trees."""

_HILL, _LEAST_HILL = 50.0, 2.0
"""Metres, and overview cells, over which that is judged, so that a summit counts with its flanks."""

_NEGLIGIBLE = 0.02
"""Where no trust is higher, the landform isn't worth its time."""

_NOISE = 0.5
"""Metres of foliage that may be a sensor's noise, and lower nothing."""

_DEPTH_PER_FOLIAGE, _DEPTH_PER_SCATTER, _GROUND_SCATTER = 2.7, 6.0, 0.55
"""Ground lies below a closed canopy's dips by the lesser of these multiples: of its foliage, and of the metres by
which those dips scatter more than true ground does."""

_DEPTH_PER_BEND, _GAP = 1.5, 1.5
"""Stereo's lone gaps go deeper by this multiple of the canopy's bend, unless half of the overview cells within `_GAP`
are ground. More lowers woods on plains to the ground, and digs into narrow streets."""

_GAPS_CLOSE = (2.0, 5.0)
"""Metres. Between these sizes, cells grow too wide to see into a gap."""

_STAND, _LEAST_STAND = 16.0, 2.5
"""Metres, and overview cells, over which texture is averaged. Wider is steadier, but blurs the edge of a wood."""

_TERRAIN_RATIO = 0.22
"""Bare terrain's bend across one cell, as a share of that across four. Any more is put down to foliage."""

_CANOPY_FOLIAGE = 0.35
"""Metres of foliage at which canopy begins; at twice that it is closed. Lower takes rocks and noise for trees."""

_CANOPY_BEND = 0.275
"""The same for the bend per metre between blocks, which shows crowns that stereo has blurred."""

_FLAT, _TOWN = 0.12, 0.35
"""Blocks that bend by fewer metres are roofs or open ground, and with this share of them there is no canopy. A lower
share keeps tall buildings out of the landform, and loses the ridges that a road runs on."""

_CALM_REACH, _USUAL_NOISE = 10, 0.3
"""The calmest land within this many overview cells tells the noise, if it bends by more metres than a canopy does."""

_QUIET = 0.15
"""With this share of flat blocks, what bends is the walls of small houses. Less takes in matched woods."""

_SMOOTH_RATIO, _ROUGH_RATIO = 0.2, 0.28
"""A bend is all the terrain's own up to the first ratio, and none of it from the second. Higher keeps more woods."""

_EVEN, _WALL_SCATTER, _FINEST_FOR_GULLIES = (0.12, 0.14), 0.375, 6
"""The same ratios for gullies and crevasses; a block's scatter, per metre of its side, that only a wall gives; and the
metres of overview cell under which a matcher's blurred town bends as evenly."""


@dataclass(frozen=True)
class LandCover:
    canopy: Grid
    """From 0 in the open to 1 among trees."""
    bend: Grid
    """Metres: the typical second difference between blocks."""
    foliage: Grid
    """Metres: the typical second difference between cells, less the terrain's."""
    ruggedness: Grid
    """Metres: the bend on the spot, where it is the terrain's own."""
    gullies: Grid
    """Metres: the typical bend, where it is so even and so far from any wall that the hollows are no streets."""

    @classmethod
    def of(cls, overview: Scene) -> Self:
        assert overview.spread is not None and overview.texture is not None
        median = overview.height + overview.spread[1]
        bends = np.sqrt(_bend(median)), np.sqrt(overview.texture[2] + 0 * median)
        # Means of roots, so that one wall doesn't speak for its surroundings.
        stand = max(_STAND / overview.cell, _LEAST_STAND)
        between, within = (local_mean(roots, stand) ** 2 for roots in bends)
        foliage = np.maximum(within - _TERRAIN_RATIO * between, 0)
        canopy = np.maximum(foliage / _CANOPY_FOLIAGE, between / (_CANOPY_BEND * overview.cell)) - 1
        between_here, within_here = (local_mean(roots, 1) ** 2 for roots in bends)
        own = (_ROUGH_RATIO - within_here / (between_here + 1e-3)) / (_ROUGH_RATIO - _SMOOTH_RATIO)
        paved = smooth((overview.texture[2] + 0 * median < _FLAT).astype(np.float32), stand)
        canopy = canopy.clip(0, 1) * (1 - paved / _TOWN).clip(0)
        even = ((_EVEN[1] - within / (between + 1e-3)) / (_EVEN[1] - _EVEN[0])).clip(0, 1)
        walls = smooth(zeroed(dilate(overview.texture[1] + 0 * median, 3)), 2) / (_WALL_SCATTER * overview.cell)
        gullies = between * even * (6 * (1 - walls)).clip(0, 1) * (overview.cell > _FINEST_FOR_GULLIES)
        return cls(canopy, between, foliage, between_here * own.clip(0, 1), gullies)


def unrest(overview: Scene) -> tuple[Grid, Grid]:
    """Why even the calmest land around bends much. Walls leave flat blocks between them, and noise leaves none.

    Returns the metres of stereo's noise beyond a good matcher's, and from 0 to 1 how crowded with houses the land is.
    """
    assert overview.texture is not None
    bend = overview.texture[2] + 0 * overview.height
    calmest = smooth(erode(local_mean(bend, 1), _CALM_REACH), _CALM_REACH)
    usual = np.float32(_USUAL_NOISE * max(overview.cell / 4, 1))
    quiet = (3 * smooth((bend < _FLAT).astype(np.float32), _CALM_REACH) / _QUIET - 2).clip(0, 1)
    noise = (calmest - usual).clip(0) * (1 - quiet) * (overview.source == "stereo")
    return noise, (2 * calmest / usual - 1).clip(0, 1) * quiet * (not overview.from_points)


def _bend(height: Grid) -> Grid:
    """The mean size of the second differences down and across; NaN at the border and beside voids."""
    padded = np.pad(height, 1, constant_values=np.nan)
    return (abs(np.diff(padded[:, 1:-1], 2, axis=0)) + abs(np.diff(padded[1:-1], 2, axis=1))) / 2


def trust(overview: Scene, cover: LandCover, relief: Grid) -> Grid:
    """How far to believe the canopy, from 0 to 1. `relief` is the rise per cell of the land at large."""
    hilly = _HILLY * overview.cell * (OVERVIEW_FACTOR / overview.cell) ** 0.5
    steep = np.square(smooth(np.square(relief / hilly), max(_HILL / overview.cell, _LEAST_HILL)))
    return cover.canopy * steep / (1 + steep)


def landform(overview: Scene, cover: LandCover, trusted: Grid) -> Grid:
    """A surface with the canopy's slopes where it is trusted, and none elsewhere. Its level means nothing."""
    assert overview.spread is not None
    if trusted.max() < _NEGLIGIBLE:
        return np.zeros_like(trusted)
    top = overview.height + overview.spread[2]
    if overview.known_object is not None:
        top[overview.known_object] = np.nan
    rise, reach = steps(top), max(_HILLSIDE / overview.cell, _LEAST_HILLSIDE)
    departure = zeroed(rise - np.stack([local_mean(layer, reach) for layer in rise]))
    inside = 1 / (1 + np.square(np.square(blur(magnitude(*departure)) / (_EDGE * cover.bend + 0.1))))
    hillside = np.stack([local_mean(layer, reach, inside) for layer in rise])
    rise = hillside + inside * zeroed(rise - hillside)
    down, right = (trusted * smooth(layer, max(_CROWN / overview.cell, _LEAST_CROWN)) for layer in rise)
    return _integrated(down, right)


def unseen_depth(overview: Scene, cover: LandCover, ground: Mask, scatter: Grid) -> Grid:
    """Metres from what passes for `ground` down to the true one, where the sensor can't see to the bottom of a gap.

    Wide cells hold some trees even at their lowest, which makes them `scatter` about a plane through their neighbours.
    Stereo blurs a lone gap into a dip.
    """
    depth = np.zeros_like(scatter)
    closed = 0.0 if overview.from_points else float(np.interp(overview.cell / OVERVIEW_FACTOR, _GAPS_CLOSE, (0, 1)))
    if closed:
        by_scatter = _DEPTH_PER_SCATTER * (local_mean(scatter, _GAP) - _GROUND_SCATTER)
        depth += closed * np.minimum(_DEPTH_PER_FOLIAGE * (cover.foliage - _NOISE), by_scatter).clip(0)
    if overview.source == "stereo":
        lone = (1 - 2 * smooth(ground.astype(np.float32), _GAP)).clip(0)
        blurred = (1 - cover.foliage / _NOISE).clip(0)  # Sharp foliage means that the source was misjudged.
        depth = np.maximum(depth, _DEPTH_PER_BEND * lone * blurred * cover.canopy * cover.bend)
    return depth if overview.known_ground is None else depth * ~overview.known_ground


def _integrated(down: Grid, right: Grid) -> Grid:
    """The surface whose steps come nearest to these: Poisson's equation, which cosines diagonalise."""
    down[-1] = right[:, -1] = 0
    divergence = np.diff(down, axis=0, prepend=np.float32(0)) + np.diff(right, axis=1, prepend=np.float32(0))
    rows, cols = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in down.shape)
    eigenvalues = np.add.outer(rows, cols).astype(np.float32)
    eigenvalues[0, 0] = np.inf
    return np.asarray(fft.idctn(fft.dctn(divergence) / eigenvalues))
