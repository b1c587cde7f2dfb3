import numpy as np

from dtmgrid import Scene
from dtmgrid.engines.levels import halved, to_overview


def test_a_halved_overview_has_each_wide_block_s_lowest_cell_and_its_top():
    height = np.random.default_rng(0).uniform(0, 30, (40, 52)).astype(np.float32)
    height[:8, :8] = np.nan
    wider = halved(to_overview(Scene(height, 1.0)))
    assert wider.cell == 8 and wider.height.shape == (5, 7) and np.isnan(wider.height[0, 0])
    for row, col in list(np.ndindex(5, 7))[1:]:
        block = height[8 * row : 8 * row + 8, 8 * col : 8 * col + 8]
        place = np.rint((wider.offset[:, row, col] + 0.5) * 8 - 0.5).astype(int)
        assert wider.height[row, col] == block.min() == block[*place]
        assert abs(wider.height[row, col] + wider.spread[2, row, col] - block.max()) < 1e-4
