"""What the CRF engine has learned."""

from dataclasses import dataclass, field
from typing import Any, Literal

from dtmgrid.engines.base import Preset, Scene
from dtmgrid.engines.crf.classifier import Classifier
from dtmgrid.engines.crf.network import UNet

Kind = Literal["cloud", "dsm", "stereo"]


def kind_of(scene: Scene) -> Kind:
    return "stereo" if scene.source == "stereo" else "cloud" if scene.from_points else "dsm"


@dataclass(frozen=True)
class Networks:
    """The default preset's E-steps."""

    overview: UNet
    raster: UNet
    cloud: UNet
    """The working grid has one for each kind of input."""
    last: UNet | None = None
    """The last step's, from format 4 on."""
    bound_scale: float = 1.0
    bound_powers: tuple[float, ...] = (0.32, 0.5, 0.32)
    """The calibration, by which the bound holds its share of errors in places that training didn't see: a factor, and
    the powers of `bound_terms`. These are the powers of every model of format 3."""
    version: int = 4
    """The format that says what their inputs and outputs mean."""

    @property
    def is_pyramid(self) -> bool:
        """Otherwise they were trained for the overview and the working grid alone, and keep to those."""
        return self.last is not None

    def for_working(self, scene: Scene) -> UNet:
        return self.cloud if scene.from_points else self.raster


@dataclass(frozen=True, eq=False)
class Model:
    """`dtmgrid.train` makes one."""

    preset: Preset
    networks: Networks | None = None
    """The paper preset has none, and nor has format 1."""
    points: tuple[Classifier, ...] = ()
    """The rule from surface to point labels, if it saw clouds."""
    rounds: tuple[Classifier, ...] = ()
    """The label field. In format 1, the default preset's is followed by a learned E-step for each round."""
    overview: tuple[Classifier, ...] = ()
    """In format 1, the same on the overview."""
    doubt: tuple[Classifier, ...] = ()
    """In format 1, for the overview and the working grid, the last round again with objects weighted by their harm."""
    notes: dict[str, Any] = field(default_factory=dict)
