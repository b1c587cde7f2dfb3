"""How many rounds of EM each grid gets, and where the overview's begin."""

import numpy as np

from dtmgrid.engines.base import OVERVIEW_FACTOR, Scene
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.flips import BOTH
from dtmgrid.engines.crf.default.scaling import height_unit
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.network import UNet
from dtmgrid.engines.levels import halved
from dtmgrid.kernels.blocks import enlarge
from dtmgrid.kernels.filters.neighbours import blur, gradient, magnitude

_COARSE = 2.5  # Metres. Lower gives more grids a second round, which doubles their labelling time.

_OVERVIEW_ROUNDS = {False: 3, True: 5}
"""For rasters and for clouds. With fewer, the terrain stops halfway down from a wide roof or a plaza."""

_STEEP = np.float32(0.3)
"""The slope at which the wide round counts for half. Higher takes more off closed forest, and off hilltops."""
_SLOPE_SMOOTHING = 16  # Passes. Fewer lets a hilltop pass for level land.


def rounds_for(scene: Scene) -> int:
    """Those that follow `first_state`."""
    if scene.spread is None:
        return working_rounds(scene.cell)
    return _OVERVIEW_ROUNDS[scene.from_points] - _starts_wider(scene)


def working_rounds(cell: float) -> int:
    """Coarse grids have few cells for their cost to read, and gain most from another round."""
    return 2 if cell > _COARSE else 1


def first_state(network: UNet, overview: Scene) -> State:
    """Where it can be, the first round is run on cells twice as wide: in a quarter of the time, it sees further."""
    first = State.first(overview)
    if not _starts_wider(overview):
        return first
    wider = BOTH.scene(halved(overview))
    found = BOTH.state(Round.run(network, wider, State.first(wider)).state)
    slope = blur(magnitude(*gradient(found.terrain)), _SLOPE_SMOOTHING) / np.float32(wider.cell)
    trust, *layers = enlarge(np.stack([1 / (1 + (slope / _STEEP) ** 2), *found]), 2, 2, overview.height.shape)
    found = State(*layers)
    blend = State(*(old + trust * (new - old) for old, new in zip(first, found, strict=True)))
    return blend._replace(log_bound=found.log_bound + np.log(height_unit(2)))


def _starts_wider(overview: Scene) -> bool:
    """Not in stereo, whose noise misleads it, nor if those cells would be coarse, where rough land passes for woods."""
    return overview.source == "lidar" and 2 * overview.cell / OVERVIEW_FACTOR <= _COARSE
