"""The shapes of the three networks, and their weights before training."""

from collections.abc import Sequence

import numpy as np

from dtmgrid.engines.crf.default.inputs import OVERVIEW_INPUTS, WORKING_INPUTS
from dtmgrid.engines.crf.model import Networks
from dtmgrid.engines.crf.network import Layer, UNet
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.jit.matmul import LANES


def new_networks(seed: int) -> Networks:
    """A raster's is the narrowest: it runs on the most cells, and a wider one gained it only 1%."""
    rng = np.random.default_rng(seed)
    return Networks(
        new_network(rng, OVERVIEW_INPUTS, widths=(32, 48, 80, 96, 128), down=(1, 1, 1, 1, 2), up=(1, 1, 1, 1)),
        new_network(rng, WORKING_INPUTS, widths=(16, 16, 32, 48), down=(0, 1, 1, 2), up=(1, 1, 1)),
        new_network(rng, WORKING_INPUTS, widths=(32, 32, 48, 64), down=(1, 1, 1, 2), up=(1, 1, 1)),
    )


def new_network(
    rng: np.random.Generator, inputs: int, widths: Sequence[int], down: Sequence[int], up: Sequence[int]
) -> UNet:
    """With so many channels on each grid, from the finest, and so many blocks on the way down and again up."""

    def matrix(rows: int, cols: int, gain: float) -> Grid:
        return (rng.standard_normal((rows, cols)) * gain / np.sqrt(rows)).astype(np.float32)

    def stage(level: int, blocks: Sequence[int]) -> list[Layer]:
        width = widths[level]
        return [
            Layer("block", (matrix(9 * width, width, 1.4), np.zeros(width, np.float32), matrix(width, width, 0.3)))
            for _ in range(blocks[level])
        ]

    layers = [Layer("mix", (matrix(inputs, widths[0], 1),)), *stage(0, down)]
    for level in range(1, len(widths)):
        layers += [Layer("down", (matrix(4 * widths[level - 1], widths[level], 1),)), *stage(level, down)]
    for level in reversed(range(len(widths) - 1)):
        layers += [Layer("up", (matrix(widths[level + 1], 4 * widths[level], 0.3),)), *stage(level, up)]
    return UNet((*layers, Layer("mix", (matrix(widths[0], LANES, 0.05),))))
