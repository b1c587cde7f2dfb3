"""Labels and heights for cells finer than those that the engine saw, so that open ground keeps its full detail."""

from typing import Any

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Scene
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude
from dtmgrid.kernels.jit.compiled import Grid, Mask

REACH = 5
"""How many cells `fine_ground` looks around each."""

_ABOVE = {"lidar": 0.25, "stereo": 0.75}
_BELOW = {"lidar": 0.5, "stereo": 1.5}
_RISE_SHARE = 0.25
"""How far ground may lie above and below the engine's terrain: metres, plus a share of its rise across a working cell.
More keeps kerbs and furrows, and lets in low plants above and pits below."""

_BARE_ROUGHNESS = 0.02
_ABOVE_WHERE_ROUGH = 0.04
"""Metres. Low plants are as low as the relief of bare ground, but rougher than the first. Among them, only cells within
the second of the terrain shape it. Higher values keep ploughed fields, and grass."""

_FADE = 0.1
"""The weight of having no detail, where a neighbourhood full of it has 1. Lower carries it further under objects."""


def fine_ground(scene: Scene, smooth: Grid, within: Mask, near: Mask, joined: tuple[int, int]) -> tuple[Grid, Mask]:
    """The terrain's height in the cells that show it, NaN in the others, and which cells are ground.

    `smooth` is the engine's terrain, and `within` and `near` tell where its ground was. Each of its cells joined
    so many of the scene's, down and across.
    """
    down, right = gradient(smooth)
    height = scene.height if scene.offset is None else scene.height - down * scene.offset[0] - right * scene.offset[1]
    above, slack = height - smooth, _RISE_SHARE * magnitude(down * joined[0], right * joined[1])
    limit = _ABOVE[scene.source] + slack
    ground = (above > -_BELOW[scene.source] - slack) & (
        (within & (above < limit)) | (near & (above < _ABOVE_WHERE_ROUGH))
    )
    if scene.source == "stereo":  # Its detail is mostly noise.
        return np.full_like(smooth, np.nan), ground
    bare = np.clip(2 - _roughness(above, ground) / _BARE_ROUGHNESS, 0, 1)
    shows = above < _ABOVE_WHERE_ROUGH + bare * (limit - _ABOVE_WHERE_ROUGH)
    if scene.known_ground is not None:
        shows |= scene.known_ground
    return np.where(ground & shows, height, np.float32(np.nan)), ground


def blended(heights: Grid, smooth: Grid, reach: tuple[int, int]) -> Grid:
    """Where `heights` is NaN, the detail nearby fades into the smooth terrain over `reach` cells."""
    known, size = ~np.isnan(heights), [2 * cells + 1 for cells in reach]
    if not known.any():
        return smooth
    # Rows and columns that are out of reach can be left out, and under bridges most are.
    rows, cols = (ndimage.maximum_filter1d(known.any(axis=1 - axis), size[axis]) for axis in range(2))
    near: Any = np.ix_(rows, cols) if rows.mean() * cols.mean() < 0.5 else ...
    out, known, heights, smooth = smooth.copy(), known[near], heights[near], smooth[near]
    detail = ndimage.uniform_filter(np.where(known, heights - smooth, np.float32(0)), size)
    out[near] = np.where(known, heights, smooth + detail / (ndimage.uniform_filter(known, size, np.float32) + _FADE))
    return out


def _roughness(heights: Grid, among: Mask) -> Grid:
    """The local mean of how far the cells stand from their neighbours."""
    heights, weight = np.where(among, heights, np.float32(0)), among.astype(np.float32)
    share = blur(weight)
    standing = weight * abs(heights - blur(heights) / (share + 1e-6))
    return blur(standing, 3) / (blur(share, 2) + 1e-6)
