"""The part of an input that an extraction reads, and the grid on which its result is handed back."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from dtmgrid.api.rasterize import rasterize_on
from dtmgrid.engines.base import ALIGNMENT, OVERVIEW_FACTOR, Engine
from dtmgrid.engines.levels import WORKING_CELL
from dtmgrid.errors import ParameterError
from dtmgrid.io.crs.horizontal import same_plane
from dtmgrid.io.grids.georeference import Layout, in_yx
from dtmgrid.io.grids.grid import GeoGrid, whole_cells
from dtmgrid.io.inputs import names_clouds
from dtmgrid.io.rasters.area import GridRequest
from dtmgrid.io.rasters.dsm import as_dsm, open_for
from dtmgrid.io.rasters.warping import cropped, onto
from dtmgrid.stages.labelling import reach
from dtmgrid.stages.working import WorkingGrid
from dtmgrid.tiling import Shape, Window

READING = ("crs", "z_unit", "nodata", "percentile")
"""The arguments of `open_dsm` and `rasterize` that say how any one file is read."""
IS_PART = "is_part"
"""The attribute of a result that covers only an area of its input."""
_CLOUD_REACH = 20_000
"""A cloud that is read by area may go on beyond it. A mask within this many metres is taken to be meant for it."""


@dataclass(frozen=True)
class Margin:
    """What is read around an area, so that it comes out as it does in the whole. Pairs are down, then across."""

    cells: Shape
    joined: Shape
    """The input's cells in a working cell."""

    @classmethod
    def of(cls, grid: GeoGrid, engine: Engine) -> Self:
        working = WorkingGrid.for_cells(*grid.cell)
        down, across = (whole_cells(reach(engine, working.cell) * working.cell / side) for side in grid.cell)
        return cls((down, across), working.joined)

    @property
    def alignment(self) -> Shape:
        """The engine's pyramids begin at multiples of this."""
        return ALIGNMENT * OVERVIEW_FACTOR * self.joined[0], ALIGNMENT * OVERVIEW_FACTOR * self.joined[1]

    def aligned(self, window: Window) -> Window:
        return window.aligned(*self.alignment)

    def around(self, window: Window) -> Window:
        (top, left, bottom, right), (down, across) = window, self.cells
        return self.aligned(Window(top - down, left - across, bottom + down, right + across))


@dataclass(frozen=True)
class Scope:
    dsm: xr.DataArray
    """The area, with the margin that the engine needs."""
    whole: GeoGrid
    """All of the input, which masks and images must overlap."""
    target: GeoGrid
    has_area: bool = True
    model: object = None
    """The array whose dimensions the result takes, if any."""
    like: Any = None

    @classmethod
    def of(
        cls,
        given: Any,
        engine: Engine,
        image: Any,
        bounds: Any = None,
        like: Any = None,
        resolution: float | None = None,
        **reading: Any,
    ) -> Self:
        """`reading` holds arguments of `open_dsm` or `rasterize`."""
        request = GridRequest.of(bounds, like, resolution)
        are_paths = isinstance(given, str | os.PathLike | list | tuple)
        if reading.get("align") and (not are_paths or names_clouds(given)):
            raise ParameterError("align needs the paths of overlapping rasters; give those, or leave it out")
        dsm = _open(given, engine, request, image, **reading) if are_paths else as_dsm(given)
        whole = GeoGrid.of(dsm)
        if "measured" in dsm.coords and not request.has_area and _has_cells_of(whole, resolution):
            request = GridRequest()
        target = request.for_output(whole)
        if request.has_area:
            inner = whole.window_over(request.area_in(whole.crs) or whole.bounds).overlap(whole.whole)
            dsm = cropped(dsm, Margin.of(whole.part(inner), engine).around(inner))
            if "measured" in dsm.coords:
                whole = whole.part(whole.whole.grown(round(_CLOUD_REACH / max(whole.cell))))
        model = like if hasattr(like, "dims") else given if same_plane(whole.crs, target.crs) else None
        return cls(dsm, whole, target, request.has_area, model, like)

    def deliver(self, result: xr.Dataset) -> xr.Dataset:
        """From the grid of `dsm` to the one that was asked for."""
        moved = result if self.target is self.whole and not self.has_area else onto(result, self.target)
        if self.has_area:
            moved = moved.assign_attrs({IS_PART: "True"})
        if hasattr(self.like, "indexes"):  # to the bit, since xarray aligns by equality
            axes = {axis: values for axis, values in in_yx(self.like).indexes.items() if axis in ("y", "x")}
            moved = moved.assign_coords({axis: moved[axis].variable.copy(data=axes[axis]) for axis in axes})
        return Layout.of(self.model).array(moved)


def _open(source: Any, engine: Engine, request: GridRequest, image: Any, **reading: Any) -> xr.DataArray:
    """The surface in files. Of a cloud, only the area and the engine's margin are gridded."""
    if not names_clouds(source):
        return open_for(request, source, **reading)
    cell = max(WORKING_CELL, request.resolution or 0, *(request.like.cell if request.like else ()))
    request = replace(request, margin=reach(engine, cell) * cell)
    return rasterize_on(source, request, colours=names_clouds(image), **reading)


def _has_cells_of(grid: GeoGrid, resolution: float | None) -> bool:
    """In degrees, a cloud's cells are rounded."""
    return resolution is None or all(math.isclose(side, resolution, rel_tol=0.01) for side in grid.cell)
