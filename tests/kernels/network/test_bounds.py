"""The network's kernels check no bounds, so every buffer is put between guard values."""

import math
import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dtmgrid.kernels.jit.simd import FEATURES
from dtmgrid.kernels.network import layers
from dtmgrid.learn.networks.design import new_network

GUARD = 4096


def directly(network, inputs):
    image, skipped = inputs.swapaxes(1, 2) * layers.INPUT_STEP, []
    for kind, (matrix, *more) in network.layers:
        rows, cols, _ = image.shape
        if kind == "block":
            padded = np.pad(image, [(1, 1), (1, 1), (0, 0)])
            around = np.dstack([padded[i : i + rows, j : j + cols] for i, j in np.ndindex(3, 3)])
            image = image + np.maximum(around @ matrix + more[0], 0) @ more[1]
        elif kind == "down":
            skipped.append(image)
            even = np.pad(image, [(0, rows % 2), (0, cols % 2), (0, 0)])
            image = np.dstack([even[i::2, j::2] for i, j in np.ndindex(2, 2)]) @ matrix
        elif kind == "up":
            doubled = (image @ matrix).reshape(rows, cols, 2, -1).swapaxes(1, 2).reshape(2 * rows, 2 * cols, -1)
            image = skipped[-1] + doubled[: len(skipped[-1]), : skipped.pop().shape[1]]
        else:
            image = image @ matrix
    return image.transpose(2, 0, 1)


@pytest.mark.parametrize("shape", [(9, 9), (10, 63), (17, 65), (67, 11), (33, 130)])
@pytest.mark.parametrize("count", [7, 33, 48], ids=["fewer bytes than their image", "about as many", "more"])
def test_odd_shapes_write_no_guard_value_and_use_none(monkeypatch, shape, count):
    buffers = []

    def guarded(shape):
        buffers.append(np.full(math.prod(shape) + 2 * GUARD, np.nan, np.float32))
        buffers[-1][GUARD:-GUARD] = 0
        return buffers[-1][GUARD:-GUARD].reshape(shape)

    rng = np.random.default_rng(0)
    network = new_network(rng, count, widths=(16, 32, 48), down=(1, 1, 1), up=(1, 1))
    inputs = rng.integers(-2000, 2000, (shape[0], count, shape[1]), np.int16)
    monkeypatch.setattr(layers, "aligned", guarded)
    output = network.output(lambda out: np.copyto(out, inputs), *shape)
    assert_allclose(output, directly(network, inputs), atol=0.01)
    assert len(buffers) > 10 and all(np.isnan([buffer[:GUARD], buffer[-GUARD:]]).all() for buffer in buffers)


@pytest.mark.skipif(
    platform.machine() != "x86_64" or "+avx512f" not in FEATURES, reason="the test above runs this path"
)
def test_the_path_for_narrower_vector_registers(pytestconfig):
    settings = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "pytest", __file__, "-k", "odd_shapes"]
    done = subprocess.run(command, cwd=pytestconfig.rootpath, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
