"""From a grid of blocks to a window of the cells that they cover."""

from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.tiling.tiles import Window


def interpolate(values: Grid, blocks: Window, down: int, across: int, window: Window) -> Grid:
    """Bilinearly. `values` holds `blocks`; with a ring of blocks around the window, the result has no seams."""
    needed = window.coarser(down, across).grown(1).overlap(blocks)
    cells = needed.finer(down, across)
    return enlarge(values[..., *needed.within(blocks)], down, across, cells.shape)[..., *window.within(cells)]
