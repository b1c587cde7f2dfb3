"""The shapes of the networks, and their weights before training."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dtmgrid.engines.crf.default.inputs import INPUTS
from dtmgrid.engines.crf.model import Networks
from dtmgrid.engines.crf.network import NetworkLayer, UNet
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.jit.matmul import LANES


def new_networks(seed: int) -> Networks:
    """A raster's is the narrowest: it runs on the most cells, and a wider one gained it only 1%."""
    rng, inputs = np.random.default_rng(seed), INPUTS[Networks.version]
    return Networks(
        new_network(rng, inputs["overview"], widths=(32, 48, 64, 64, 96), down=(1, 1, 1, 1, 2), up=(1, 1, 1, 1)),
        new_network(rng, inputs["raster"], widths=(16, 16, 32, 48), down=(0, 1, 1, 2), up=(1, 1, 1)),
        new_network(rng, inputs["cloud"], widths=(32, 32, 48, 64), down=(1, 1, 1, 2), up=(1, 1, 1)),
        new_network(rng, inputs["last"], widths=(32, 32), down=(0, 1), up=(1,)),
    )


def light_last_step(seed: int) -> UNet:
    """Twice as fast as the one that the other networks learn beside."""
    return new_network(np.random.default_rng(seed), INPUTS[Networks.version]["last"], (16, 32), down=(0, 1), up=(1,))


def upgraded(stored: Networks, seed: int) -> Networks:
    """A start for training, from format 3 or later. New inputs have no weight, so each network answers as it did."""
    fresh = new_networks(seed)

    def widened(name: str) -> UNet:
        network, inputs = getattr(stored, name), getattr(fresh, name).inputs
        first, *rest = network.weights()
        return cast(UNet, network.with_weights([np.pad(first, [(0, inputs - len(first)), (0, 0)]), *rest]))

    return Networks(widened("overview"), widened("raster"), widened("cloud"), stored.last or fresh.last)


def new_network(
    rng: np.random.Generator, inputs: int, widths: Sequence[int], down: Sequence[int], up: Sequence[int]
) -> UNet:
    """For each level, from the finest: its channels in `widths`, and its counts of blocks in `down` and `up`."""

    def matrix(rows: int, cols: int, gain: float) -> Grid:
        return (rng.standard_normal((rows, cols)) * gain / np.sqrt(rows)).astype(np.float32)

    def stage(level: int, blocks: Sequence[int]) -> list[NetworkLayer]:
        width = widths[level]
        return [
            NetworkLayer(
                "block", (matrix(9 * width, width, 1.4), np.zeros(width, np.float32), matrix(width, width, 0.3))
            )
            for _ in range(blocks[level])
        ]

    layers = [NetworkLayer("mix", (matrix(inputs, widths[0], 1),)), *stage(0, down)]
    for level in range(1, len(widths)):
        layers += [NetworkLayer("down", (matrix(4 * widths[level - 1], widths[level], 1),)), *stage(level, down)]
    for level in reversed(range(len(widths) - 1)):
        layers += [NetworkLayer("up", (matrix(widths[level + 1], 4 * widths[level], 0.3),)), *stage(level, up)]
    return UNet((*layers, NetworkLayer("mix", (matrix(widths[0], LANES, 0.05),))))
