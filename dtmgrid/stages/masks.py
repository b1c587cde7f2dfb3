"""What masks mean beyond their cells: where a line of ground shows it, and how far masks move the terrain."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from scipy import ndimage

from dtmgrid.engines.base import Engine
from dtmgrid.engines.levels import run_whole
from dtmgrid.kernels.jit.compiled import Grid, Mask
from dtmgrid.kernels.solvers.laplace import fill_laplace
from dtmgrid.stages.labelling import constrained
from dtmgrid.stages.products import MOVED
from dtmgrid.tiling import TILE, Index, Layer, Stages, StoredScene, Tiling

_GRADE, _TOLERANCE = 0.2, 0.5
"""A stretch that climbs more steeply than this slope, and by more metres, is covered. It is left to the engine."""
_MARGIN, _REACH = 5, 150  # Metres of line: left to the engine beside such a stretch, and searched for a lower one.
_MOST_HALO = TILE // 2

_SIDE, _WINDOWS = 384, 2  # Working cells. The engine runs twice more on each window.


def with_open_stretches(stages: Stages, scene: StoredScene, lines: Layer) -> StoredScene:
    """Add the stage that adds to the known ground the stretches of `lines` that no crown or roof covers."""
    tiling = Tiling.regular(scene.height.tiling.whole.shape, TILE)
    known = Layer(stages.scratch, "open-lines", tiling, False)
    stages.each("lines", partial(_add_tile, scene, lines, known), tiling)
    return replace(scene, layers=scene.layers | {"known_ground": known})


def open_stretches(height: Grid, line: Mask, cell: float) -> Mask:
    """The cells of a line that lie on its lower envelope, and have no cell near them that doesn't."""
    from scipy import sparse  # Slow to import.

    line = line & ~np.isnan(height)
    number, count = np.full(np.add(line.shape, 2), -1), int(line.sum())
    number[1:-1, 1:-1][line] = np.arange(count)
    rows, cols = np.nonzero(line)
    graph = sparse.coo_array((count + 1, count + 1))
    for down, right in ((0, 1), (1, -1), (1, 0), (1, 1)):
        other = number[rows + 1 + down, cols + 1 + right]
        ends = np.flatnonzero(other >= 0), other[other >= 0]
        graph += sparse.coo_array((np.full(len(ends[0]), _GRADE * cell * np.hypot(down, right)), ends), graph.shape)
    # From one more node, an edge to each cell costs its height, so the cheapest path to a cell ends on the envelope.
    above = height[line] - height[line].min(initial=0) + 1
    graph = graph + graph.T + sparse.coo_array((above, (np.full(count, count), np.arange(count))), graph.shape)
    covered = np.zeros_like(line)
    graph = sparse.csr_matrix((graph.data, graph.indices, graph.indptr), graph.shape)  # With SciPy 1.14's int32.
    covered[line] = above > sparse.csgraph.dijkstra(graph, indices=count)[:count] + _TOLERANCE
    return np.asarray(line & ~ndimage.maximum_filter(covered, 2 * round(_MARGIN / cell) + 1))


def effect_of_masks(engine: Engine, scene: StoredScene) -> np.ndarray:
    """The `EFFECTS`, without counts.

    On a large grid, from a seeded sample of the windows that have a mask.
    """
    tiling = Tiling.regular(scene.height.tiling.whole.shape, _SIDE)
    masks = [scene.layers[name] for name in ("known_ground", "known_object") if name in scene.layers]
    windows = [window for window in map(tiling.window, tiling.indices()) if not scene.height.is_blank(window)]
    shuffled = enumerate((windows[number] for number in np.random.default_rng(0).permutation(len(windows))), 1)
    marked = ((tried, one) for tried, one in shuffled if any(mask.read(one).any() for mask in masks))
    sample, moves = list(islice(marked, _WINDOWS)), [np.zeros(0, np.float32)]
    for _, window in sample:
        if not np.isnan((masked := scene.read(window)).height).all():
            plain, estimate = (
                run_whole(engine, one) for one in (replace(masked, known_ground=None, known_object=None), masked)
            )
            terrain = constrained(masked, estimate.terrain, estimate.ground, estimate.terrain)[0]
            before, after = (fill_laplace(one, tolerance=0.02) for one in (plain.terrain, terrain))
            moves.append(np.abs(after - before)[~np.isnan(masked.height)])
    every = np.concatenate(moves)
    if not len(moved := every[every > MOVED]):
        return np.array([0, 0, 0, np.nan, np.nan])
    with_masks = len(sample) / (sample[-1][0] if len(sample) == _WINDOWS else len(windows))
    return np.array([with_masks * len(moved) / len(every), np.sqrt(np.mean(moved**2)), moved.max(), np.nan, np.nan])


def _add_tile(scene: StoredScene, lines: Layer, known: Layer, index: Index) -> None:
    core, window = known.tiling.window(index), known.tiling.window(index, min(round(_REACH / scene.cell), _MOST_HALO))
    ground = scene.layers["known_ground"].read(core)
    if not lines.is_blank(core):
        ground |= open_stretches(scene.height.read(window), lines.read(window), scene.cell)[core.within(window)]
    known.write(index, ground)
