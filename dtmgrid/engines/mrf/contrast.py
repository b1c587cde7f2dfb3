"""The contrast-sensitive term that Hardin proposes (section 4.2): a step means more where the colour changes too.

The image only narrows or widens δ0 in the cliques. So a painted line or a field's edge on level ground costs nothing,
and an image that doesn't match the heights can do little harm.
"""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.mrf.energy import gaussian, steps
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.filters.pyramid import local_mean
from dtmgrid.kernels.jit.compiled import Grid, Mask

_EDGE = 0.06
"""The change between neighbours, on the image's scale of 0 to 1, that is half an edge. Lower heeds texture."""

_ABOVE_TEXTURE, _TEXTURE_BLUR = 2.0, 6.0
"""An edge must also be this many times the usual change within so many cells, or a speckled image is all edges."""

_CLEAR_EDGE, _ENCLOSED, _PLAIN, _RIM = 0.8, 0.8, 0.6, 2
"""A roof has a factor under the first along the second share of its outline, and not on the third share of its middle,
which begins so many overview cells in."""

_AT_EDGE, _WHERE_UNIFORM = 0.3, 1.1
"""Times δ0. Further apart, they reveal lower roofs, and let an unrelated image do more harm."""


def outlined(cells: Mask, image: Grid, likely: Mask) -> Mask:
    """The groups of these cells that are mostly `likely`, and that the image shows as it does a roof.

    Edges enclose it. In a busy image they enclose anything, so its middle must be free of them.
    """
    (number, count), is_edge = ndimage.label(cells), np.min(width_factor(image), axis=0) < _CLEAR_EDGE
    outline, middle = (
        cells & ~ndimage.binary_erosion(cells, border_value=1),
        ndimage.binary_erosion(cells, iterations=_RIM),
    )
    enclosed, length, plain, core, plausible, area = (
        np.bincount(number[part], minlength=count + 1)
        for part in (outline & is_edge, outline, middle & ~is_edge, middle, cells & likely, cells)
    )
    is_roof = (enclosed > _ENCLOSED * length) & (plain > _PLAIN * np.maximum(core, length / 2))
    return np.asarray((is_roof & (plausible > area / 2))[number])


def width_factor(image: Grid | None) -> float | Grid:
    """What to multiply δ0 by for the cliques down and right; 1 where there is no image."""
    if image is None:
        return 1.0
    change = np.sqrt(sum(np.square(steps(band)) for band in image) / np.float32(len(image)))
    nearby = np.stack([dilate(layer, 1) for layer in change])  # The image's edge may be a cell off the wall.
    texture = np.stack([local_mean(np.sqrt(layer), _TEXTURE_BLUR) for layer in change]) ** 2
    factor = _AT_EDGE + (_WHERE_UNIFORM - _AT_EDGE) * gaussian(nearby / np.hypot(_EDGE, _ABOVE_TEXTURE * texture))
    return np.where(np.isnan(nearby), np.float32(1), factor)
