"""Which kind of source the whole input is, from a sample that doesn't depend on its chunks."""

from functools import partial

import numpy as np

from dtmgrid.engines.base import Source
from dtmgrid.engines.levels import working_factor
from dtmgrid.engines.source.detector import DRONE_CELL, detect_source, is_precise
from dtmgrid.kernels.blocks import as_blocks
from dtmgrid.storage.scratch import Scratch
from dtmgrid.tiling import TILE, Index, Layer, Stages, StoredScene, Tiling

_WINDOWS, _SIDE = 12, 256  # More, or more cells along each, is steadier and slower.
_MOST_SCALE = 4  # Windows of fine cells are up to this many times as wide, and fewer.


def settle_source(stages: Stages, scene: StoredScene, given: Source | None) -> None:
    """Add the stages after which `stored_source` has an answer."""
    if given and not scene.trusts_detection and (given == "lidar" or scene.cell > DRONE_CELL):
        stages.once("source", partial(_save, stages.scratch, given, given, given))
        return
    tiling = Tiling.regular(scene.height.tiling.whole.shape, TILE)
    side = _SIDE * min(2 ** int(np.log2(working_factor(scene.cell))), _MOST_SCALE)
    counts = Layer(stages.scratch, "measured-cells", tiling.coarser(side, side), 0.0)
    stages.each("count", partial(_count, scene.height, tiling, side, counts), tiling)
    stages.once("source", partial(_detect, scene, side, counts, given))


def _count(height: Layer, tiling: Tiling, side: int, counts: Layer, index: Index) -> None:
    if not height.is_blank(window := tiling.window(index)):
        measured = ~np.isnan(height.read(window))
        counts.write(index, np.count_nonzero(as_blocks(measured, side, side, False), axis=2))


def _detect(scene: StoredScene, side: int, counts: Layer, given: Source | None) -> None:
    filled = counts.read(counts.tiling.whole)
    candidates = np.argwhere(filled >= filled.max() / 4)
    # Seeded, since evenly spaced picks can all fall in one column.
    chosen = np.random.default_rng(0).permutation(candidates)[: _WINDOWS * _SIDE // side].tolist()
    windows = Tiling.regular(scene.height.tiling.whole.shape, side)
    sample = [scene.read(windows.window(index), "lidar") for index in sorted(chosen)]
    detected = detect_source(sample)
    source = given or detected
    as_lidar = source == "stereo" and not scene.trusts_detection and is_precise(sample)
    _save(counts.scratch, detected, source, "lidar" if as_lidar else source)


def _save(scratch: Scratch, detected: Source, reported: Source, shown: Source) -> None:
    """Engines that heed the source are shown a drone's survey as lidar, whose detail they keep."""
    for name, source in (("detected-source", detected), ("reported-source", reported), ("source", shown)):
        scratch.save(name, np.array(source))
