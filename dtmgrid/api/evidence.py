"""What the user already knows about the terrain, and the stage that weighs it against the bound."""

import math
from dataclasses import dataclass, fields
from functools import partial, reduce
from numbers import Real
from typing import Any

import dask.array as da
import xarray as xr

from dtmgrid.api.scope import Scope
from dtmgrid.errors import ParameterError, warn
from dtmgrid.io.grids.grid import Frame, GeoGrid
from dtmgrid.io.masks import marks_on
from dtmgrid.io.rasters.layers import name_of
from dtmgrid.stages.products import EFFECTS
from dtmgrid.tiling import Layer, Readable, Result, Stages

EFFECT_OF = "effect_of_"
"""Starts the name of the variable in which a result tells what a kind of evidence did."""


@dataclass(frozen=True)
class Evidence:
    """The arguments of `extract` that have these names."""

    prior: Any
    canopy_height: Any
    ground_points: Any
    breaklines: Any
    ground_points_crs: Any
    ground_points_offset: float | None

    def __post_init__(self) -> None:
        for what, value in (("a CRS", self.ground_points_crs), ("an offset", self.ground_points_offset)):
            if self.ground_points is None and value is not None:
                raise ParameterError(f"{what} was given for ground points, but no points; give --ground-points too")
        offset = self.ground_points_offset
        if not (offset is None or (isinstance(offset, Real) and math.isfinite(offset))):
            raise ParameterError(f"the offset of the ground points is a number of metres, not {offset!r}")

    def tags(self) -> dict[str, Any]:
        given = {field.name: value for field in fields(self)[:4] if (value := getattr(self, field.name)) is not None}
        tags: dict[str, Any] = {name: name_of(value, "given in memory") for name, value in given.items()}
        return tags if self.ground_points_offset is None else tags | {"ground_points_offset": self.ground_points_offset}

    def weigh(
        self, stages: Stages, scope: Scope, result: Result, bound: Readable, surface: Layer
    ) -> tuple[Result, Readable, dict[str, xr.DataArray]]:
        """Add a step for each kind, from the coarsest. Returns the new result and bound, and each step's effects."""
        if not self.tags():
            return result, bound, {}
        # Imported here, since they would slow the start of every run.
        from dtmgrid.stages.evidence.ground import COARSE
        from dtmgrid.stages.evidence.maps import CANOPY, COARSE_CANOPY, PRIOR
        from dtmgrid.stages.evidence.reading.maps import canopy_on, prior_on
        from dtmgrid.stages.evidence.reading.points import GroundPoints
        from dtmgrid.stages.evidence.reading.sources import open_points
        from dtmgrid.stages.evidence.tasks import LineStep, MapStep, PointStep, Step, StoredGround

        frame, grid, whole, is_part = Frame.of(scope.dsm), GeoGrid.north_up(scope.dsm), scope.whole, scope.has_area
        cell, steps = (frame.cell_down, frame.cell_across), list[Step]()
        first = StoredGround.first(stages, result, bound, surface, cell)

        def latest() -> StoredGround:
            return steps[-1].after if steps else first

        if self.canopy_height is not None:
            mapped = canopy_on(self.canopy_height, grid, whole, cell)
            kind = CANOPY if max(cell) < COARSE else COARSE_CANOPY
            steps.append(MapStep.add(stages, "canopy_height", latest(), kind, mapped, is_part))
        if self.prior is not None:
            mapped = prior_on(self.prior, grid, whole, cell)
            steps.append(MapStep.add(stages, "prior", latest(), PRIOR, mapped, is_part))
        if self.ground_points is not None:
            source = open_points(self.ground_points, self.ground_points_crs)
            points = GroundPoints(source, grid, whole, frame.z_scale, self.ground_points_offset)
            steps.append(PointStep.add(stages, latest(), points, is_part))
        if self.breaklines is not None:
            from dtmgrid.stages.evidence.reading.lines import Breaklines  # with shapely

            lines = Breaklines(several(self.breaklines), grid, whole, frame.z_scale)
            steps.append(LineStep.add(stages, latest(), lines))
        effects = {
            f"{EFFECT_OF}{step.name}": xr.DataArray(
                stages.small(f"{step.name}-effects", step.effects, (len(EFFECTS),), "f8"), {"effect": list(EFFECTS)}
            )
            for step in steps
        }
        return latest().result, latest().bound, effects


def several(given: Any) -> list[Any]:
    """One source, a list of them, or None, as a list."""
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def union_of(masks: Any, role: str, scope: Scope, stages: Stages) -> da.Array | None:
    """Lazy `marks_on`, in the input's orientation. `role` names the kind, as in "the water mask"."""
    marked = []
    for mask in several(masks):
        marked.append(marks_on(mask, scope.dsm, scope.whole))
        if not scope.has_area:  # A part of the input may well be all dry, or all wood.
            check = partial(_check, name_of(mask, role), marked[-1].size)
            stages.check("check-mask", check, da.count_nonzero(marked[-1]))
    return reduce(da.maximum, marked) if marked else None


def _check(name: str, cells: int, marked: int) -> None:
    if not marked:
        warn(f"{name} marks nothing on the input; check its area, and its values or those after an @")
    elif marked == cells:
        warn(f"{name} marks every cell of the input; to pick a raster's values, add them as in F.tif@10,95")
