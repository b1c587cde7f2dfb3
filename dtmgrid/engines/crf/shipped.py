"""The default preset when no model is given.

The format 3 networks take any source, and are far the more accurate on stereo. On lidar, those of format 2 still are.
"""

from dataclasses import dataclass

from dtmgrid.engines.base import Estimate, Scene, Source
from dtmgrid.engines.coarse import TOO_COARSE, as_it_is
from dtmgrid.engines.crf.default import schedule
from dtmgrid.engines.crf.default.em import Round
from dtmgrid.engines.crf.default.method import Default
from dtmgrid.engines.crf.default.state import State
from dtmgrid.engines.crf.format2.method import Format2
from dtmgrid.engines.crf.model import Model
from dtmgrid.engines.crf.model_file import shipped_lidar_model, shipped_model
from dtmgrid.kernels.jit.compiled import Grid

POINT_THRESHOLD = {"lidar": 1.0, "stereo": 0.0}
"""The log-odds under which a point is ground. Higher loses fewer points on banks, and keeps more low plants."""


def model_for(source: Source) -> Model:
    return shipped_model() if source == "stereo" else shipped_lidar_model()


@dataclass(frozen=True)
class Shipped:
    bias: float
    rounds: int | None

    def halo(self, cell: float) -> int:
        return schedule.working_halo(schedule.working_rounds(cell))

    def survey(self, overview: Scene) -> Grid:
        return self._method_for(overview).survey(overview)

    def run(self, scene: Scene) -> Estimate:
        return as_it_is(scene) if scene.cell >= TOO_COARSE else self._method_for(scene).run(scene)

    def _method_for(self, scene: Scene) -> Default | Format2:
        networks = model_for(scene.source).networks
        assert networks is not None
        if networks.version == 2:
            return Format2(networks, self.bias, self.rounds, _first_round)
        return Default(networks, self.bias, self.rounds)


def _first_round(overview: Scene) -> State:
    """The format 3 network has learned cliffs and plateaus, which format 2's own start takes for walls and roofs."""
    networks = shipped_model().networks
    assert networks is not None
    return Round.run(networks.overview, "overview", 0, overview, State.first(overview)).state
