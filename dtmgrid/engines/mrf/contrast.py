"""The contrast-sensitive term that Hardin proposes (section 4.2): a step means more where the colour changes too.

The image only narrows or widens δ0 in the cliques. So a painted line or a field's edge on level ground costs nothing,
and an image that doesn't match the heights can do little harm.
"""

import numpy as np

from dtmgrid.engines.mrf.energy import gaussian, steps
from dtmgrid.kernels.filters.morphology import dilate
from dtmgrid.kernels.jit.compiled import Grid

_EDGE = 0.06
"""The change between neighbours, on the image's scale of 0 to 1, that is half an edge. Lower heeds texture."""

_AT_EDGE, _WHERE_UNIFORM = 0.3, 1.1
"""Times δ0. Further apart, they reveal lower roofs, and let an unrelated image do more harm."""


def width_factor(image: Grid | None) -> float | Grid:
    """What to multiply δ0 by for the cliques down and right; 1 where there is no image."""
    if image is None:
        return 1.0
    change = np.sqrt(sum(np.square(steps(band)) for band in image) / np.float32(len(image)))
    nearby = np.stack([dilate(layer, 1) for layer in change])  # The image's edge may be a cell off the wall.
    factor = _AT_EDGE + (_WHERE_UNIFORM - _AT_EDGE) * gaussian(nearby / _EDGE)
    return np.where(np.isnan(nearby), np.float32(1), factor)
