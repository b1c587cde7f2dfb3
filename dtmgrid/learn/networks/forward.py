"""A network as training runs it: the same sums as `UNet`'s, keeping what the gradients need."""

import numpy as np

from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.network.layers import INPUT_STEP, Inputs
from dtmgrid.learn.networks.convolution import blank_image, convolve, fold, mix, unfold

Tape = list[tuple[Grid, ...]]
"""For each layer, the images that its weights multiplied."""


def forward(network: UNet, inputs: Inputs) -> tuple[Grid, Tape]:
    rows, layers, cols = inputs.shape
    image, skipped, tape = blank_image(rows, cols, layers), [], Tape()
    np.multiply(inputs.swapaxes(1, 2), INPUT_STEP, out=image[1:-1, 1:-1])
    for kind, weights in network.layers:
        if kind == "down":
            skipped.append(image)
            image = fold(image)
        if kind == "block":
            tape.append((image, convolve(image, weights[0], weights[1], rectify=True, bfloat16=True)))
            image = mix(tape[-1][1], weights[2], onto=image)
        else:
            tape.append((image,))
            image = mix(image, weights[0])
        if kind == "up":
            image = unfold(image, skipped.pop())
    return np.ascontiguousarray(image[1:-1, 1:-1].transpose(2, 0, 1)), tape
