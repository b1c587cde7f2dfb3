"""The default preset on the working grid: Hardin's iteration, started from the survey's terrain.

The schedule is fixed and every step is local, so a chunk gets the labels that it would in one piece.
"""

from dataclasses import replace

import numpy as np

from dtmgrid.engines.base import Estimate, Scene, changed_share
from dtmgrid.engines.bridges import under_bridges
from dtmgrid.engines.mrf.banks import lidar_banks, stereo_banks
from dtmgrid.engines.mrf.contrast import width_factor
from dtmgrid.engines.mrf.energy import Cliques, cut, data_cost, steps, unexplained
from dtmgrid.engines.mrf.survey import Guide
from dtmgrid.engines.mrf.tolerances import tolerances_for
from dtmgrid.kernels.filters.morphology import closing, dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import blur, gradient
from dtmgrid.kernels.filters.pyramid import fill_nearby, local_mean, voided, zeroed
from dtmgrid.kernels.jit.compiled import Grid, Mask

_SURVEY_WEIGHT = 0.02
"""Of the survey's terrain in a local mean, where unbroken ground weighs 1. Higher pulls lone ground toward it."""

_FOOT_HEIGHT, _FOOT_PER_SLOPE = 0.03, 0.4
"""Metres above the ground nearby, on level land and per metre of rise, from which a cell is the foot of a wall."""

_PIT_RADIUS = 3
"""Cells. The terrain may pass over a hollow up to about twice as wide, and must come down into a wider one."""

_WIDE_CELLS = (12.0, 20.0)  # Metres, between which the lowering comes to be evened out.
_TALLEST_WOOD = 28.0  # Metres, as a mean over a wide cell.
_STAND, _BUMPS = 8.0, 1.0
"""Cells over which what was removed is averaged, and the metres of bumps at which that mean counts by half."""

_NOISE = {"lidar": 0.3, "stereo": 1.0}
"""Metres by which the surface may stray from a terrain that is right. Less lets noise into it."""


def terrain_under(scene: Scene, guide: Guide, ground: Mask, banks: Mask, blurs: int) -> tuple[Mask, Grid]:
    """The ground that the terrain passes through, and that terrain. Heights must be those at the cells' centres."""
    noise = _NOISE[scene.source]
    known_ground = np.zeros_like(ground) if scene.known_ground is None else scene.known_ground
    seen = (_smoothed if scene.source == "stereo" else _firm)(scene, guide, ground, blurs)
    if scene.source == "stereo" and banks.any():  # The usual smoothing would halve a levee.
        seen = np.where(_near(banks, 2), _smoothed(scene, guide, ground, 1), seen)
    terrain = _filled(seen, guide)
    if scene.source == "lidar" and (channels := under_bridges(scene, ground, terrain)) is not None:
        decks = ~np.isnan(channels) & ~known_ground
        terrain = _filled(np.where(decks, channels, seen), guide)
    terrain = np.fmin(terrain, closing(scene.height, _PIT_RADIUS) + noise)
    if not scene.from_points and scene.cell > _WIDE_CELLS[0]:
        terrain = np.where(known_ground | np.isnan(scene.height), terrain, _evenly_lowered(scene, terrain))
    ground = ground & ((abs(scene.height - terrain) < 2 * noise) | known_ground)
    # What a mask hides may be wider than the survey's tiles, so it is left to the fill of the whole input.
    return ground, terrain if scene.known_object is None else voided(terrain, ~scene.known_object)


def ground_mean(relative: Grid, ground: Mask, blurs: int) -> Grid:
    """Of heights without NaN. They are relative to the survey's terrain, so that the mean doesn't lag on a slope."""
    weight = ground.astype(np.float32)
    return blur(relative * weight, blurs) / (blur(weight, blurs) + _SURVEY_WEIGHT)


def _evenly_lowered(scene: Scene, terrain: Grid) -> Grid:
    """On wide cells a crest stands out as a wood does. The bumpier the land, the more is lowered by the mean nearby."""
    removed = (scene.height - terrain).clip(0, _TALLEST_WOOD)
    surface = blur(scene.height)
    bumps = local_mean(abs(surface - blur(surface, 2)), _STAND / 2) / _BUMPS
    even = removed + (local_mean(removed, _STAND) - removed) * (1 - 1 / (1 + bumps * bumps))
    return terrain + np.float32(np.interp(scene.cell, _WIDE_CELLS, (0, 1))) * (scene.height - even - terrain)


def _filled(seen: Grid, guide: Guide) -> Grid:
    return guide.base + fill_nearby(seen - guide.base, guide.terrain - guide.base)


def _firm(scene: Scene, guide: Guide, ground: Mask, blurs: int) -> Grid:
    """Lidar's ground, less the cells that rise toward an object beside them and would lift the terrain under it."""
    relative = scene.height - guide.terrain
    beside = _near(~ground & ~np.isnan(relative), 1)
    above = relative - ground_mean(zeroed(relative), ground, blurs)
    feet = beside & (above > _FOOT_HEIGHT + _FOOT_PER_SLOPE * guide.slope)
    return voided(scene.height, ground & ~(feet if scene.known_ground is None else feet & ~scene.known_ground))


def _smoothed(scene: Scene, guide: Guide, ground: Mask, blurs: int) -> Grid:
    """Stereo's ground is noisy. Its mean also reaches a little way under objects, so that small holes don't show."""
    return voided(guide.terrain + ground_mean(zeroed(scene.height - guide.terrain), ground, blurs), _near(ground, 2))


def _near(cells: Mask, reach: int) -> Mask:
    return dilate(cells.astype(np.float32), reach) > 0


HALO = 48
"""Cells: enough for a bridge's deck and for the fill. Wider is slower, and narrower leaves seams."""

_INERTIA = (0.0, 0.0, 0.3)
"""For each cut, what a cell pays for changing its label, as a share of α. It damps the flicker of borderline cells."""

_GROWTH = 0.4
"""δ0 grows as this power of the cell size, since terrain varies more between cells that are further apart."""

_BARE = 0.6
"""The bareness from which the rims of steps are kept. Lower keeps undergrowth too."""


def label(scene: Scene, delta0: float, alpha: float) -> Estimate:
    assert scene.guide is not None
    limits, guide = tolerances_for(scene).cells, Guide(*scene.guide)
    height = scene.at_centres(*gradient(guide.terrain))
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

    banks = (lidar_banks if scene.source == "lidar" else stereo_banks)(scene, height, ground) & sound
    banks &= True if scene.known_object is None else ~scene.known_object
    ground, terrain = terrain_under(replace(scene, height=height), guide, ground | banks, banks, blurs)
    return Estimate(ground, terrain, changes=tuple(changes))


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
