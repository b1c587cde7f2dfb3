"""The pyramid: which grids get rounds of EM and how many, and how a state passes from one grid to the next finer."""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.levels import middle_factor, working_factor
from dtmgrid.kernels.blocks import enlarge, spline
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid

WIDE_ROUNDS = 2  # More keep roofs that the edge of the data cuts.
WIDE_BIAS = 2  # Log-odds. Finer rounds restore ground more readily than they remove a roof.
_WIDE_UNDER = 5.5  # Metres of overview cell. Wider ones see far enough already.
_JOINED_UNDER = 1.35  # Metres of working cell.
_COARSE = 2.5  # Metres. Lower gives more grids a second round, which doubles their labelling time.
_GUIDE_PASSES = 2  # Of blur, which rounds the creases that bilinear interpolation leaves.


def starts_wide(overview: Scene) -> bool:
    """Whether the first rounds run on cells twice as wide, which see a whole block of roofs or a wooded hill."""
    return not overview.from_points and overview.cell < _WIDE_UNDER


def overview_rounds(overview: Scene) -> int:
    """Those after the first, or after the wide ones. Fewer stop halfway down from a roof, or halfway up a levee."""
    return 4 if overview.from_points else 2


def ends_in_last_step(scene: Scene) -> bool:
    """Whether the scene is a raster's own fine cells. Its round then runs on cells twice as wide."""
    return not scene.from_points and scene.subcell is None and scene.cell < _JOINED_UNDER


def is_fine(scene: Scene) -> bool:
    """Whether a raster's cells are so fine that a round runs between them and the working grid's."""
    return not scene.from_points and middle_factor(working_factor(scene.cell)) > 1


def working_rounds(cell: float) -> int:
    """Coarse grids have few cells for their cost to read, and gain most from another round."""
    return 2 if cell > _COARSE else 1


def working_halo(rounds: int) -> int:
    """Cells. Each round carries a chunk's edge further in. Fewer is faster, and leaves seams."""
    return 16 + 16 * rounds


def from_guide(guide: Grid) -> State:
    """The working grid's first state, from the overview's last, interpolated."""
    state = State(*guide[: len(State._fields)])
    return state._replace(terrain=blur(np.ascontiguousarray(state.terrain), _GUIDE_PASSES))


def finer(state: State, factor: int, shape: tuple[int, ...], *, keep_means: bool = False) -> State:
    terrain = spline(state.terrain, factor, factor, shape, keep_means=keep_means)
    return State(terrain, *enlarge(np.stack(state[1:]), factor, factor, shape))
