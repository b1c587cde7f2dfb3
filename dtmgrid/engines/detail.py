"""Labels and heights for cells finer than those that the engine saw, so that open ground keeps its full detail."""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.morphology import dilate, erode, opening
from dtmgrid.kernels.filters.neighbours import blur, box_mean, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask

REACH = 5
"""How many cells `fine_ground` and `blended` look around each, on top of three of the engine's cells."""

_ABOVE, _BELOW = (0.75, 0.25), (1.5, 0.5)  # In a noisy surface, and in a precise one.
_RISE_SHARE = 0.25
"""How far ground may lie above and below the engine's terrain: metres, plus a share of its rise across a working cell.
More keeps kerbs and furrows, and lets in low plants above and pits below."""

_BARE_ROUGHNESS = 0.02
_ABOVE_WHERE_ROUGH = 0.04
"""Metres. Low plants are as low as the relief of bare ground, but rougher than the first. Among them, only cells within
the second of the terrain shape it. Higher values keep ploughed fields, and grass."""

_SHARP, _RIM = 3, 0.05
"""From this many cells to one of the engine's, rims that stand so many metres above its terrain are looked for."""

_MOST_BEYOND = 0.3  # Cells. At the data's edge, a centre may lie this much above or below all the heights beside it.

_FADE = 0.1
"""The weight of having no detail, where a neighbourhood full of it has 1. Lower carries it further under objects."""


def near_centres(scene: Scene, down: Grid, right: Grid) -> Grid:
    """`Scene.at_centres`, but never far beyond the heights around, since beside a cliff the slope is not the cell's."""
    if scene.offset is None:
        return scene.height
    margin = np.float32(_MOST_BEYOND * scene.cell)
    return scene.at_centres(down, right).clip(erode(scene.height, 1) - margin, dilate(scene.height, 1) + margin)


def fine_ground(
    scene: Scene, smooth: Grid, within: Mask, near: Mask, joined: tuple[int, int], precision: float
) -> tuple[Grid, Mask]:
    """The terrain's height in the cells that show it, NaN in the others, and which cells are ground.

    `smooth` is the engine's terrain, and `within` and `near` tell where its ground was. Each of its cells joined
    `joined` of the scene's, down and across. `precision` is 1 to keep the detail, and 0 where it is noise.
    """
    down, right = gradient(smooth)
    height = near_centres(scene, down, right)
    above, slack = height - smooth, _RISE_SHARE * magnitude(down * joined[0], right * joined[1])
    limit, depth = (noisy + precision * (precise - noisy) + slack for noisy, precise in (_ABOVE, _BELOW))
    ground = (above > -depth) & ((within & (above < limit)) | (near & (above < _ABOVE_WHERE_ROUGH)))
    if not precision:
        return np.full_like(smooth, np.nan), ground
    if min(joined) >= _SHARP:
        # The engine's terrain rounds off the rim of a ditch or a wall, and an opening doesn't.
        rim = np.minimum(opening(height, max(joined)), dilate(smooth, 2 * max(joined)))
        above = np.where(near & (rim > smooth + _RIM), np.minimum(above, np.maximum(height - rim, 0)), above)
        ground |= near & (above > -depth) & (above < _ABOVE_WHERE_ROUGH + _RIM)
    bare = np.clip(2 - _roughness(above, ground) / _BARE_ROUGHNESS, 0, 1)
    shows = above < _ABOVE_WHERE_ROUGH + bare * (limit - _ABOVE_WHERE_ROUGH)
    if scene.known_ground is not None:
        shows |= scene.known_ground
    return np.where(ground & shows, height, np.float32(np.nan)), ground


def blended(heights: Grid, smooth: Grid, reach: tuple[int, int]) -> Grid:
    """Where `heights` is NaN, the detail nearby fades into the smooth terrain over `reach` cells."""
    known = ~np.isnan(heights)
    if not known.any():
        return smooth
    detail = box_mean(np.where(known, heights - smooth, np.float32(0)), reach)
    faded = smooth + detail / (box_mean(known, reach) + _FADE)
    around = np.where(known, heights, smooth)  # The detail of a cliff's rim must not spill over the land behind it.
    return np.where(known, heights, faded.clip(erode(around, max(reach)), dilate(around, max(reach))))


def _roughness(heights: Grid, among: Mask) -> Grid:
    """The local mean of how far the cells stand from their neighbours."""
    heights, weight = np.where(among, heights, np.float32(0)), among.astype(np.float32)
    share = blur(weight)
    standing = weight * abs(heights - blur(heights) / (share + 1e-6))
    return blur(standing, 3) / (blur(share, 2) + 1e-6)
