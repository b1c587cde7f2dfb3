import numpy as np
import pytest
from scipy import ndimage

from dtmgrid.kernels.filters.neighbours import box_mean


@pytest.mark.parametrize(("shape", "reach"), [((23, 31), (3, 3)), ((9, 5), (1, 2)), ((2, 1), (4, 3))])
def test_a_box_mean_is_scipys_uniform_filter(shape, reach):
    values = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    expected = ndimage.uniform_filter(values, [2 * cells + 1 for cells in reach])
    np.testing.assert_allclose(box_mean(values, reach), expected, atol=1e-6)
