"""Bending a window of terrain through lines of known height, with a sharp break at each.

The change is a membrane that is pinned at the lines and fades away from them: within metres on ground that was seen,
and over tens of metres where the bound is wide.
"""

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Estimate, Points
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.solvers.multigrid import Network, bordered, solve
from dtmgrid.stages.evidence.ground import Ground, sampled

_FADE = (1.0, 15.0)  # Metres over which a change falls by a factor of e: the least and the most.
_FADE_PER_DOUBT = 5.0  # Metres of that, for each metre of bound or of change.
_LONGEST_FADE, _FADES_IN_HALO = 32, 5  # Cells; and how many of those a window reaches beyond its tile.
_NEAR = 6.0  # Metres from a line within which doubtful relief gives way to a smooth slope.
_DOUBTFUL = 1.5  # Metres of bound or of change from which it wholly does.
_PINNED = 1e3  # The weight of a line's cell, where an edge has 1.
_LINE_BOUND = 0.3  # Metres.
_TOLERANCE = 0.002


def halo(cell: tuple[float, float]) -> int:
    """Cells. It is even, so that a vertex between two cells is rounded alike in every window."""
    return 2 * int(_FADES_IN_HALO * np.clip(_FADE[1] / min(cell), 2, _LONGEST_FADE) / 2)


def followed(ground: Ground, vertices: Points, bounds: Grid) -> Estimate:
    """`vertices` are under a cell apart along each line, and `bounds` are on their heights."""
    cell, shape, cells = ground.lattice.cell, ground.terrain.shape, vertices.cells(ground.terrain.shape)
    on_line = np.zeros(shape, bool)
    on_line.flat[cells] = True
    distance, nearest = ndimage.distance_transform_edt(~on_line, cell, return_indices=True)
    near = np.exp(-((distance / _NEAR) ** 4)).astype(np.float32)

    missed = abs(_in_cells(vertices.height - sampled(ground.terrain, vertices), cells, shape))
    missed = ndimage.maximum_filter(np.nan_to_num(missed), ground.lattice.box(_NEAR))
    doubt = ndimage.uniform_filter(np.maximum(ground.slack(), missed), ground.lattice.box(_NEAR / 2))
    # The engine's own rounded break would otherwise show beside the sharp one.
    base = ground.terrain + near * np.minimum(doubt / _DOUBTFUL, 1) ** 2 * _smoothing(ground.terrain, cell)

    residuals = _in_cells(vertices.height - sampled(base, vertices), cells, shape)
    fade = np.clip(_FADE_PER_DOUBT * doubt, _FADE[0], min(_FADE[1], _LONGEST_FADE * min(cell)))
    change = _membrane(residuals, np.maximum(fade, max(cell) / 2), cell)

    terrain = base + change
    terrain = near * terrain + (1 - near) * ground.under_surface(terrain - ground.terrain)
    line_bound = np.maximum(_in_cells(bounds, cells, shape), _LINE_BOUND)[*nearest]
    narrowed = line_bound + (ground.bound - line_bound) * (1 - np.exp(-distance / _FADE[1]))
    return ground.moved_to(terrain, np.minimum(ground.bound, narrowed))


def _in_cells(values: Grid, cells: np.ndarray, shape: tuple[int, ...]) -> Grid:
    """The mean in each cell; NaN in those without any."""
    known = ~np.isnan(values)
    total, count = (np.bincount(cells[known], weights, np.prod(shape)) for weights in (values[known], None))
    with np.errstate(invalid="ignore"):
        return (total / count).reshape(shape).astype(np.float32)


def _smoothing(terrain: Grid, cell: tuple[float, float]) -> Grid:
    """What a blur would add to the terrain. It fades out at the data's edge, where a blur would bend a slope."""
    sigma, inside = _NEAR / np.array(cell), ~np.isnan(terrain)
    relative = np.nan_to_num(terrain - np.nanmean(terrain))
    rows, cols = ((size, size) for size in np.ceil(4 * sigma).astype(int))
    padded = np.pad(relative, (rows, cols), mode="reflect", reflect_type="odd")
    blurred = ndimage.gaussian_filter(padded, sigma)[rows[0] : -rows[0], cols[0] : -cols[0]]
    if inside.all():
        return np.asarray(blurred - relative)
    share = ndimage.gaussian_filter(inside.astype(np.float32), sigma)
    return np.asarray((blurred / np.maximum(share, 0.01) - relative) * np.clip(20 * share - 19, 0, 1))


def _membrane(residuals: Grid, fade: Grid, cell: tuple[float, float]) -> Grid:
    east, south = np.full((2, *residuals.shape), 1, np.float32) * np.array(
        [[[cell[0] / cell[1]]], [[cell[1] / cell[0]]]]
    )
    east[:, -1] = south[-1] = 0
    leak = cell[0] * cell[1] / fade**2 + _PINNED * ~np.isnan(residuals)
    network = Network(*map(bordered, (east, south, leak)))
    return solve(network, bordered(_PINNED * np.nan_to_num(residuals)), _TOLERANCE)[
        1 : len(fade) + 1, 1 : fade.shape[1] + 1
    ]
