"""What an engine is given, what it returns, and the protocol between."""

from dataclasses import dataclass, fields
from typing import Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dtmgrid.kernels.jit.compiled import Grid, Mask

Source = Literal["lidar", "stereo"]
Preset = Literal["default", "paper"]

LABEL_MEANINGS = "ground object filled_void"
"""Of the values 1, 2 and 3 in a result's `mask`."""

OVERVIEW_FACTOR = 4
"""Working cells along the side of one overview cell."""

ALIGNMENT = 16
"""Windows start at multiples of this many cells, so that an engine's pyramids agree between them."""


@dataclass(frozen=True)
class Scene:
    """One window of the surface, north up, on square cells. The last two axes of every array are rows and columns."""

    height: Grid
    """Metres, NaN where nothing was measured."""
    cell: float
    """The side of a cell, in metres."""
    source: Source = "lidar"
    from_points: bool = False
    """Whether heights are low points of a cloud, which may lie under a canopy, rather than a raster's cells."""
    offset: Grid | None = None
    """Where each height was measured, in cells from the cell's centre: two layers, down and right."""
    known_ground: Mask | None = None
    known_object: Mask | None = None
    image: Grid | None = None
    """Bands of an orthoimage, scaled to about 0-1 over the whole input; NaN where it has no pixel."""
    spread: Grid | None = None
    """In an overview, layers that tell how the heights in each block lie above the one that stands for it."""
    guide: Grid | None = None
    """The layers that the engine's `survey` made of the overview, interpolated to this grid."""
    texture: Grid | None = None
    """In an overview: the share of each block that was measured, and its scatter and bend about a plane, in metres."""
    subcell: Grid | None = None
    """For an engine that ignores the source, where finer cells were joined: how far their mean and their highest lie
    above `height`, and the share of them that was measured."""

    def arrays(self) -> dict[str, np.ndarray]:
        """The gridded fields that are present, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def at_centres(self, down: Grid, right: Grid) -> Grid:
        """The heights, moved along these rises per cell from where they were measured to their cells' centres."""
        return self.height if self.offset is None else self.height - down * self.offset[0] - right * self.offset[1]


@dataclass(frozen=True)
class Estimate:
    """An engine's answer for one window."""

    ground: Mask
    """False for objects, blunders and voids."""
    terrain: Grid
    """Metres at cell centres. NaN leaves a cell to the Laplace fill, which sees the whole input."""
    probability: Grid | None = None
    """That the cell is not ground."""
    changes: tuple[float, ...] = ()
    """The share of labels that each iteration changed."""
    uncertainty: Grid | None = None
    """Metres that 90% of the terrain's errors stay within. None, or NaN in a cell, leaves it to the shared rule."""
    guide: tuple[Grid, ...] = ()
    """Layers without NaN for `Refiner.refine`."""


@dataclass(frozen=True)
class Points:
    """Points in a window's frame: the centre of its first cell is row 0, column 0."""

    row: Grid
    col: Grid
    height: Grid

    def cells(self, shape: tuple[int, ...]) -> NDArray[np.intp]:
        """The flat index of each point's nearest cell."""
        row, col = (
            np.rint(at).clip(0, n - 1).astype(np.intp) for at, n in zip((self.row, self.col), shape, strict=True)
        )
        return row * shape[1] + col


@runtime_checkable
class Engine(Protocol):
    """A frozen dataclass whose fields are its settings."""

    @property
    def name(self) -> str: ...

    def halo(self, cell: float) -> int:
        """How many cells beyond a chunk the engine must see to label it as it would in one piece."""

    def run(self, scene: Scene) -> Estimate: ...


@runtime_checkable
class Surveyor(Protocol):
    """An engine that looks further than its halo, by working on an overview first."""

    def survey(self, overview: Scene) -> Grid:
        """Layers without NaN, on the overview's grid, that `run` then finds in `Scene.guide`."""


class Refiner(Protocol):
    """An engine that `ignores_source`, which carries its own result to cells finer than the working grid's."""

    def refine(self, scene: Scene) -> Estimate:
        """`Scene.guide` holds the coarser grid's terrain, and then the layers of its `Estimate.guide`."""


@runtime_checkable
class PointLabeller(Protocol):
    """An engine with its own rule from surface to point labels."""

    def label_points(self, points: Points, scene: Scene, estimate: Estimate) -> NDArray[np.bool_]:
        """Which points are ground, given the finished terrain. May look `POINT_HALO` cells from each point."""


def ignores_source(engine: object) -> bool:
    """Whether the engine is shown the same grids whatever the source: each block's low height, with `subcell`."""
    return bool(getattr(engine, "ignores_source", False))


POINT_HALO = 8  # Working cells around its points that `label_points` is shown.


def changed_share(before: Mask, after: Mask, measured: Mask) -> float:
    """One of an estimate's `changes`."""
    return int(np.count_nonzero((before != after) & measured)) / max(int(np.count_nonzero(measured)), 1)
