"""What an image may take off the overview's ground."""

import numpy as np

from dtmgrid.engines.mrf.contrast import outlined

Y, X = np.indices((60, 60))
BLOCK = (abs(Y - 30) < 12) & (abs(X - 30) < 12)


def test_edges_outline_a_roof_only_if_its_middle_is_plain():
    roof, anywhere = np.float32(0.3 + 0.4 * BLOCK), np.ones_like(BLOCK)
    plots = np.where(BLOCK & ((Y // 6 + X // 6) % 2 > 0), np.float32(1), roof)
    assert (outlined(BLOCK, roof[None], anywhere) == BLOCK).all()
    assert not outlined(BLOCK, plots[None], anywhere).any()
