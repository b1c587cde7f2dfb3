"""The default preset on the working grid: Hardin's iteration, started from the survey's terrain.

The schedule is fixed and every step is local, so a chunk gets the labels that it would in one piece.
"""

from dataclasses import replace

import numpy as np

from dtmgrid.engines.base import Estimate, Scene
from dtmgrid.engines.mrf.canopy import missed_relief
from dtmgrid.engines.mrf.contrast import width_factor
from dtmgrid.engines.mrf.energy import Cliques, changed_share, cut, data_cost, steps, unexplained
from dtmgrid.engines.mrf.survey import Guide
from dtmgrid.engines.mrf.terrain import ground_mean, terrain_under
from dtmgrid.engines.mrf.tolerances import tolerances_for
from dtmgrid.kernels.filters.morphology import dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import bends, forward_steps, gradient
from dtmgrid.kernels.filters.pyramid import voided, zeroed
from dtmgrid.kernels.jit.compiled import Grid, Mask

HALO = 48
"""Cells: enough for a bridge's deck and for the fill. Wider is slower, and narrower leaves seams."""

_INERTIA = (0.0, 0.0, 0.3)
"""For each cut, what a cell pays for changing its label, as a share of α. It damps the flicker of borderline cells."""

_GROWTH = 0.4
"""δ0 grows as this power of the cell size, since terrain varies more between cells that are further apart."""

_BARE = 0.6
"""The bareness from which the rims of steps are kept. Lower keeps undergrowth too."""

_STEEPEST = 0.95  # Earth stands no steeper.
_ALONG = 0.12  # Metres that a bank bends at most in its straightest direction. More takes in clipped hedges.
_PER_ACROSS = 0.2  # And this share of its bend across, since a bank seldom runs exactly in one of four directions.
_LEVEL, _RIM = 0.15, 12  # The slope of a rim, and its width in cells. More climbs onto shrubs, and out onto decks.
_CLEAR = 3  # Cells that must lie between a bank and anything rough or sheer. Fewer climbs onto roofs and decks.
_FLANK = 6  # Cells from a bank's foot to its crest.
_COARSEST = 1.6  # Metres. On wider cells a shed is as smooth.


def label(scene: Scene, delta0: float, alpha: float) -> Estimate:
    assert scene.guide is not None
    limits, guide = tolerances_for(scene).cells, Guide(*scene.guide)
    height = _at_centres(scene, guide.terrain)
    if (missed := missed_relief(scene, guide.terrain, guide.trust)) is not None:
        guide = guide._replace(terrain=guide.terrain + missed, base=guide.base + missed)
    relative, measured = height - guide.terrain, ~np.isnan(height)
    delta0 *= max(scene.cell, 1) ** _GROWTH
    blurs = max(1, round(limits.blurs / max(scene.cell, 1)))
    rise = unexplained(steps(guide.terrain + _joined(relative, measured)), steps(guide.terrain))
    cliques = Cliques.of(rise, limits.clique.at(delta0 * width_factor(scene.image), guide.slope), alpha, limits.wall)
    # The energy takes anything low for ground, so pits have to be ruled out beside it.
    sound = height > erode(guide.terrain, 2) - guide.slope - delta0 * limits.pit_depth
    if scene.known_ground is not None:
        sound |= scene.known_ground
    # A mean rounds off the rim of a step, and an opening doesn't. But it would keep undergrowth, and stereo's noise.
    bare_height = voided(height, guide.bareness > _BARE) if scene.source == "lidar" else None

    above, scale = _above_survey(height, guide.terrain, bare_height), limits.first.at(delta0, guide.slope)
    ground, changes = sound & (above < scale), []
    known, later_scale = zeroed(relative), limits.later.at(delta0, guide.slope)
    for iteration, inertia in enumerate(_INERTIA):
        if iteration:
            above = _above_ground(height, relative - ground_mean(known, ground, blurs), ground, bare_height)
        data = data_cost(_joined(above, measured), later_scale if iteration else scale, alpha)
        if inertia:
            data += np.float32(inertia * alpha) * (measured.view(np.int8) - 2 * ground.view(np.int8))
        previous, ground = ground, cut(scene, data, cliques) & sound
        changes.append(changed_share(previous, ground, measured))

    if scene.source == "lidar":  # Stereo makes hedges as smooth.
        ground = with_banks(scene, height, ground) & sound
        ground &= True if scene.known_object is None else ~scene.known_object
    ground, terrain = terrain_under(replace(scene, height=height), guide, ground, blurs)
    return Estimate(ground, terrain, changes=tuple(changes))


def _at_centres(scene: Scene, terrain: Grid) -> Grid:
    """A low point on a slope lies downhill of its cell's centre: move it there."""
    if scene.offset is None:
        return scene.height
    down, right = gradient(terrain)
    return scene.height - down * scene.offset[0] - right * scene.offset[1]


def _joined(values: Grid, measured: Mask) -> Grid:
    """Voids beside measured cells borrow the lowest value there, so that a sparse cloud's cells stay neighbours."""
    return values if measured.all() else np.where(measured, values, erode(values, 1))


def _above_survey(height: Grid, terrain: Grid, bare_height: Grid | None) -> Grid:
    """On bare land, the opening is believed up to the height that the survey's terrain reaches nearby."""
    if bare_height is None:
        return height - terrain
    return np.fmin(height - terrain, bare_height - np.fmin(opening(height, 4), dilate(terrain, 6)))


def _above_ground(height: Grid, above_mean: Grid, ground: Mask, bare_height: Grid | None) -> Grid:
    """Height above the mean of the ground nearby or, on bare land, above its opening if that is less."""
    if bare_height is None:
        return above_mean
    return np.fmin(above_mean, voided(bare_height, ground) - opening(voided(height, ground), 2))


def with_banks(scene: Scene, height: Grid, ground: Mask) -> Mask:
    """The ground, grown over the level land and up the smooth slopes that join it. `height` is at cells' centres."""
    if (cell := scene.cell) > _COARSEST:
        return ground
    # Beside a cliff the survey's slope is not the land's, so moving heights along it roughens them.
    level = np.abs(forward_steps(scene.height)) < _LEVEL * cell
    for _ in range(_RIM):
        ground = _grown(ground, level)
    raised = ~ground & ~np.isnan(height)
    down, right = np.abs(forward_steps(height)) > _STEEPEST * cell
    sheer = down | right
    sheer[1:] |= down[:-1]
    sheer[:, 1:] |= right[:, :-1]
    _, across, along = bends(height)
    rough = raised & (sheer | ~(along < _ALONG + _PER_ACROSS * np.maximum(across, 0)))
    bank = raised & ~(dilate(rough.astype(np.float32), _CLEAR) > 0)
    for _ in range(_FLANK if bank.any() else 0):
        ground = ground | (_grown(ground, np.ones_like(level)) & bank)
    return ground


def _grown(ground: Mask, passable: Mask) -> Mask:
    """By one cell, across the steps down and to the right that are passable."""
    (down, right), grown = passable, ground.copy()
    grown[1:] |= ground[:-1] & down[:-1]
    grown[:-1] |= ground[1:] & down[:-1]
    grown[:, 1:] |= ground[:, :-1] & right[:, :-1]
    grown[:, :-1] |= ground[:, 1:] & right[:, :-1]
    return grown
