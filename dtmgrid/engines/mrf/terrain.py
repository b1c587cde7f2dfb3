"""From the working grid's labels to its terrain: through the ground, and along the survey's relief between."""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.bridges import under_bridges
from dtmgrid.engines.mrf.survey import Guide
from dtmgrid.kernels.filters.morphology import closing, dilate
from dtmgrid.kernels.filters.neighbours import blur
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


def terrain_under(scene: Scene, guide: Guide, ground: Mask, blurs: int) -> tuple[Mask, Grid]:
    """The ground that the terrain passes through, and that terrain. Heights must be those at the cells' centres."""
    noise = _NOISE[scene.source]
    known_ground = np.zeros_like(ground) if scene.known_ground is None else scene.known_ground
    seen = _smoothed(scene, guide, ground, blurs) if scene.source == "stereo" else _firm(scene, guide, ground, blurs)
    terrain = _filled(seen, guide)
    if (channels := under_bridges(scene, ground, terrain)) is not None:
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
