"""What the networks are shown. Stored models rely on the order and meaning of these layers.

The numbers here are part of that meaning, and are not tuned: radii are cells, walls are metres, and the factors only
bring each layer near 1. The networks learn what to make of them.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from dtmgrid.engines.crf.default.state import Level, View, compress_into, expanded
from dtmgrid.engines.crf.network import UNet
from dtmgrid.kernels.filters.diffusion import spread, walls
from dtmgrid.kernels.filters.morphology import closing, erode, opening
from dtmgrid.kernels.filters.neighbours import blur, forward_steps, magnitude
from dtmgrid.kernels.filters.pyramid import smooth, zeroed
from dtmgrid.kernels.filters.sweeps import climb, rises
from dtmgrid.kernels.jit.compiled import Grid
from dtmgrid.kernels.network.layers import Inputs

INPUTS = {
    2: {"overview": 40, "raster": 32, "cloud": 32},
    3: {"overview": 48, "raster": 40, "cloud": 40},
    4: {"overview": 51, "raster": 43, "cloud": 43, "last": 20},
}
"""By model format, each network's count of input layers. Each format's begin with those of the one before."""

_CELLS = (0.5, 100)
"""Metres. Cells beyond the range that the networks learned on are shown as its nearest end."""

Layers = Iterator[tuple[np.ndarray | float, float]]
"""Each layer, and what it is multiplied by."""


def network_output(view: View, network: UNet) -> Grid:
    """Padded, like the inputs."""
    return network.output(partial(_write_inputs, view), *_padded_shape(view, network))


def network_inputs(view: View, network: UNet) -> Inputs:
    rows, cols = _padded_shape(view, network)
    _write_inputs(view, inputs := np.empty((rows, network.inputs, cols), np.int16))
    return inputs


def sees_masks(network: UNet, level: Level) -> bool:
    return network.inputs > INPUTS[3]["raster" if level == "working" else "overview"]


def _shape(view: View) -> tuple[int, int]:
    rows, cols = view.residual.shape
    return ((rows + 1) // 2, (cols + 1) // 2) if view.level == "last" else (rows, cols)


def _padded_shape(view: View, network: UNet) -> tuple[int, int]:
    rows, cols = _shape(view)
    return max(rows, network.smallest_side), max(cols, network.smallest_side)


def _write_inputs(view: View, inputs: Inputs) -> None:
    """As many layers as the network takes, scaled and compressed. A small grid is padded with zeros."""
    count, (rows, cols), per_unit = inputs.shape[1], _shape(view), 1 / float(view.unit)
    inputs[rows:] = inputs[:, :, cols:] = 0
    if view.level == "last":
        described = _of_blocks(view, per_unit)
    else:
        parts = (_of_overview, _of_overview_noise) if view.is_overview else (_of_working_grid, _of_working_noise)
        surface = view.state.terrain + view.residual
        described = (layer for part in (_common, *parts, _of_masks) for layer in part(view, surface, per_unit))
    for number, (layer, scale) in enumerate(islice(described, count)):
        # A read-only array would need a kernel of its own.
        whole = np.require(layer if np.ndim(layer) else np.full((1, cols), layer), np.float32, ["C", "W"])
        compress_into(inputs, whole, np.float32(scale), number)
        inputs[len(whole) : rows, number] = inputs[0, number]


def _common(view: View, surface: Grid, per_unit: float) -> Layers:
    state, residual = view.state, view.residual
    yield math.log(float(np.clip(view.working_cell, *_CELLS))) ** 2 * np.sign(view.working_cell - 1), 0.5
    yield view.scene.from_points, 1
    yield state.log_odds, 0.3
    yield state.log_bound, 1
    yield expanded(state.cover), per_unit
    yield residual, per_unit
    yield from ((slope, 4 / view.scene.cell) for slope in view.slope)
    yield state.terrain - blur(state.terrain, 2), 4 * per_unit
    yield closing(residual, 1) - residual, per_unit
    yield residual - erode(residual, 2), per_unit
    yield surface - opening(surface, 3), per_unit


def _of_overview(view: View, surface: Grid, per_unit: float) -> Layers:
    """Openings and walks see further than the network does, so that a hall is seen whole."""
    scene, terrain = view.scene, view.state.terrain
    assert scene.spread is not None and scene.texture is not None
    share, scatter, bend = np.where(view.measured, scene.texture, np.float32(0))
    above = np.where(view.measured, scene.spread, np.float32(0))
    yield share, 2
    yield scatter, 4 * per_unit
    yield bend, 4 * per_unit
    yield from ((layer, per_unit) for layer in above)
    yield from ((step, per_unit) for step in forward_steps(surface))
    middle = surface + above[1]
    yield middle - blur(middle), 2 * per_unit
    yield from ((surface - opening(surface, radius), per_unit) for radius in (1, 8, 20, 48))
    yield terrain - blur(terrain, 16), per_unit
    yield terrain - opening(terrain, 16), per_unit
    despeckled, wall = np.maximum(surface, closing(surface, 1) - 3 / per_unit), 0.2 + 0.22 * scene.cell
    yield from ((layer, per_unit) for layer in rises(despeckled, wall=wall, fade=0.975))
    start = np.minimum(despeckled - erode(despeckled, 24), np.float32(6))
    yield climb(surface, start, wall=wall, toll=0.06), 1
    yield from _of_regions(view, surface, per_unit, fade=0.96)
    yield from ((layer, per_unit) for layer in rises(despeckled, slope=0.3 * scene.cell)[:3])
    yield surface - erode(despeckled, 8), per_unit


def _of_working_grid(view: View, surface: Grid, per_unit: float) -> Layers:
    residual, offset = view.residual, view.scene.offset
    yield view.measured, 2
    yield from ((step, per_unit) for step in forward_steps(residual))
    down, right = forward_steps(surface)
    down[1:], right[:, 1:] = down[1:] - down[:-1], right[:, 1:] - right[:, :-1]
    down[[0, -1]] = right[:, [0, -1]] = 0
    yield down, per_unit
    yield right, per_unit
    yield blur(np.minimum(np.abs(down), np.abs(right))), 4 * per_unit
    yield from ((surface - opening(surface, radius), per_unit) for radius in (1, 8))
    yield residual - erode(residual, 6), per_unit
    yield blur(residual, 2), per_unit
    yield from ((0 if offset is None else np.where(view.measured, offset[axis], 0), 1) for axis in range(2))
    yield from _of_regions(view, surface, per_unit, fade=0.88)
    yield from ((layer, per_unit) for layer in rises(surface, wall=0.25 + 0.25 * view.scene.cell, fade=0.88))


def _of_overview_noise(view: View, surface: Grid, per_unit: float) -> Layers:
    """In stereo a block's lowest height is often a blunder, so its median is described too."""
    assert view.scene.spread is not None
    yield blur(view.residual, 8), per_unit
    yield from _of_subcell(view, per_unit)
    middle = surface + np.where(view.measured, view.scene.spread[1], np.float32(0))
    yield from ((middle - opening(middle, radius), per_unit) for radius in (3, 12))
    yield closing(surface, 3) - surface, per_unit
    yield blur(np.pad(view.measured, 2).astype(np.float32), 8)[2:-2, 2:-2], 2


def _of_working_noise(view: View, surface: Grid, per_unit: float) -> Layers:
    residual = view.residual
    yield from _of_subcell(view, per_unit)
    yield blur(np.minimum(np.abs(residual - blur(residual)), np.float32(0.5 / per_unit)), 4), 8 * per_unit
    yield closing(residual, 3) - residual, per_unit
    yield smooth(residual.clip(-1.5 / per_unit, 1.5 / per_unit), 3), 2 * per_unit
    yield blur(view.measured.astype(np.float32), 2), 2
    level = forward_steps(view.scene.height) == 0  # Heights that were rounded.
    yield blur(np.add(level[0], level[1], dtype=np.float32), 2), 1


def _of_masks(view: View, surface: Grid, per_unit: float) -> Layers:
    """And what tells the levels that the cell size doesn't."""
    yield from ((0 if mask is None else mask, 2) for mask in (view.scene.known_ground, view.scene.known_object))
    yield view.level == "wide" if view.is_overview else max(math.log(_CELLS[0] / view.scene.cell), 0), 2


def _of_blocks(view: View, per_unit: float) -> Layers:
    """For the last step: three layers for each cell of a block of 2 × 2, and eight for the block."""
    state, residual = view.state, view.residual
    odd = [(0, side % 2) for side in residual.shape]
    smoothed = blur(residual)
    for layer, scale in ((residual, 4 * per_unit), (residual - smoothed, 8 * per_unit), (view.measured, 1)):
        even = np.pad(layer, odd, "edge") if np.any(odd) else layer
        yield from ((even[corner // 2 :: 2, corner % 2 :: 2], scale) for corner in range(4))
    terrain, smoothed, roughness = (
        np.ascontiguousarray(layer[::2, ::2]) for layer in (state.terrain, smoothed, np.abs(residual - smoothed))
    )
    yield math.log(view.scene.cell), 1
    yield view.scene.from_points, 1
    yield state.log_odds[::2, ::2], 0.3
    yield state.log_bound[::2, ::2], 1
    yield magnitude(*(slope[::2, ::2] for slope in view.slope)), 4 / view.scene.cell
    yield terrain - blur(terrain), 8 * per_unit
    yield erode(smoothed, 2), 4 * per_unit
    yield erode(blur(roughness), 2), 16 * per_unit


def _of_subcell(view: View, per_unit: float) -> Layers:
    if view.scene.subcell is None:
        yield from [(0, 1)] * 3
        return
    mean, top, share = map(zeroed, view.scene.subcell)
    if not view.is_overview and (offset := view.scene.offset) is not None:  # Less what the slope explains.
        mean += zeroed(view.slope[0] * offset[0] + view.slope[1] * offset[1])
    yield from ((mean, 2 * per_unit), (top, per_unit), (share, 2))


def _of_regions(view: View, surface: Grid, per_unit: float, fade: float) -> Layers:
    """Means over the smooth surface around each cell, as far as its walls: whether they drop, and how it was judged."""
    gates, (drops, climbs, depth) = walls(surface, view.residual, 0.2 + 0.15 * view.scene.cell)
    drops, climbs, depth, log_odds = spread(np.stack([drops, climbs, depth, view.state.log_odds]), gates, fade)
    border = drops + climbs + np.float32(1e-4)
    yield border, 2
    yield (drops - climbs) / border, 2
    yield depth / border, per_unit
    yield log_odds, 0.3
