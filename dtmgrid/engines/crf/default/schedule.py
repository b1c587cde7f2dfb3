"""How many rounds of EM each grid gets, and how a state passes from one grid to the next finer."""

import numpy as np

from dtmgrid.engines.base import Scene
from dtmgrid.engines.crf.default.state import State
from dtmgrid.kernels.filters.neighbours import blur
from dtmgrid.kernels.jit.compiled import Grid

_COARSE = 2.5  # Metres. Lower gives more grids a second round, which doubles their labelling time.
_GUIDE_PASSES = 2  # Of blur, which rounds the creases that bilinear interpolation leaves.


def overview_rounds(overview: Scene) -> int:
    """Those after the first. With fewer, the terrain stops halfway down from a wide roof or a plaza."""
    return 4 if overview.from_points else 2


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
