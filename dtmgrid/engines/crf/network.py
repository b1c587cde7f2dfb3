"""A small U-Net. It normalises nothing, so that no cell's answer depends on its window's statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from dtmgrid.errors import DtmgridError
from dtmgrid.kernels.jit.compiled import IS_INTERPRETED, Grid
from dtmgrid.kernels.jit.matmul import LANES
from dtmgrid.kernels.network.layers import Inputs, add_block, add_doubled, block_factors, halve, input_conv, output_conv

LayerKind = Literal["mix", "block", "down", "up"]
WEIGHTS_PER_LAYER = {"mix": 1, "block": 3, "down": 1, "up": 1}

_MOST_HALVINGS = 6


class NetworkLayer(NamedTuple):
    """`mix`, first and last, is a 1 × 1 convolution. A `block` adds to its input a 3 × 3 one, rectified and then mixed.

    `down` halves the grid, and `up` doubles it and adds what went into the matching `down`.
    """

    kind: LayerKind
    weights: tuple[Grid, ...]


@dataclass(frozen=True, eq=False)
class UNet:
    layers: tuple[NetworkLayer, ...]

    @property
    def inputs(self) -> int:
        return len(self.layers[0].weights[0])

    @property
    def smallest_side(self) -> int:
        """Smaller grids are padded to this, which leaves three cells each way on the coarsest."""
        return 2 ** (1 + sum(layer.kind == "down" for layer in self.layers)) + 1

    def outputs(self, inputs: int) -> int:
        """The count of output channels. Raises ValueError unless each layer fits the one before."""
        if [layer.kind == "mix" for layer in self.layers] != [True, *[False] * (len(self.layers) - 2), True]:
            raise ValueError("only the first and last layers mix")
        width, skipped = inputs, list[int]()
        for kind, weights in self.layers:
            after = weights[-1].shape[-1]
            if kind == "block":
                expected = [(9 * width, width), (width,), (width, width)]
            elif kind == "up":
                after = skipped.pop()
                expected = [(width, 4 * after)]
            else:
                expected = [(4 * width if kind == "down" else width, after)]
                skipped += [width] * (kind == "down")
            if (
                [array.shape for array in weights] != expected
                or not after
                or after % LANES
                or len(skipped) > _MOST_HALVINGS
            ):
                raise ValueError(f"a {kind} layer doesn't fit {width} channels")
            width = after
        if skipped:
            raise ValueError("the network ends on a coarser grid")
        return width

    def output(self, write_inputs: Callable[[Inputs], None], rows: int, cols: int) -> Grid:
        """With the axes channels, rows and columns."""
        if IS_INTERPRETED:
            raise DtmgridError("the CRF's networks exist only compiled; unset NUMBA_DISABLE_JIT, or use --engine mrf")
        first, *between, last = self._prepared
        images = [input_conv(write_inputs, rows, cols, *first.weights)]
        for kind, weights in between:
            if kind == "block":
                add_block(images[-1], weights)
            elif kind == "down":
                images.append(halve(images[-1], *weights))
            else:
                add_doubled(images.pop(), weights[0], onto=images[-1])
        return output_conv(images[0], *last.weights)

    @cached_property
    def _prepared(self) -> list[NetworkLayer]:
        return [NetworkLayer(kind, block_factors(*its) if kind == "block" else its) for kind, its in self.layers]

    def weights(self) -> list[Grid]:
        return [array for layer in self.layers for array in layer.weights]

    def with_weights(self, arrays: list[Grid]) -> "UNet":
        rest = iter(arrays)
        return UNet(
            tuple(NetworkLayer(kind, tuple(np.array(next(rest), np.float32) for _ in old)) for kind, old in self.layers)
        )
