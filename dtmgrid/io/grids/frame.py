"""Between a DSM as it was saved and the north-up, metric view that engines work in."""

import math
from dataclasses import dataclass
from typing import Self, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.errors import InputError
from dtmgrid.io.crs.units import METRES_PER_UNIT, ground_scale, height_unit
from dtmgrid.io.grids.georeference import crs_of, locate, transform_of
from dtmgrid.tiling.tiles import Tiling

Array = TypeVar("Array", np.ndarray, da.Array)

# Cell sizes are rounded, so that a change of unit can't tip a later rounding to whole cells.
_DIGITS = 5
_FINEST, _COARSEST = 0.001, 100_000


@dataclass(frozen=True)
class Frame:
    """A grid's size on the ground, and the quarter turns and flips that bring it nearest to north up."""

    cell_down: float
    """Ground metres from one row of the north-up view to the next."""
    cell_across: float
    """Ground metres from one column of the north-up view to the next."""
    z_scale: float
    """Metres per height unit."""
    transposed: bool = False
    flip_rows: bool = False
    flip_cols: bool = False

    @classmethod
    def of(cls, dsm: xr.DataArray) -> Self:
        transform, crs = transform_of(dsm), crs_of(dsm)
        rows, cols = dsm.shape[-2:]
        per_x, per_y = ground_scale(crs, *locate(transform, cols / 2, rows / 2))
        # The steps to the next column and the next row, as metres east and north.
        across, down = (transform.a * per_x, transform.d * per_y), (transform.b * per_x, transform.e * per_y)
        transposed = abs(across[1] * down[0]) > abs(across[0] * down[1])
        if transposed:
            across, down = down, across
        if not all(_FINEST <= _length(step) <= _COARSEST for step in (across, down)):
            raise InputError(
                f"cells of {_length(across):g} × {_length(down):g} m on the ground are outside the limits of "
                f"{_FINEST:g} to {_COARSEST:g} m; check the CRS, and give the right one with --crs"
            )
        return cls(
            cell_down=_length(down),
            cell_across=_length(across),
            z_scale=METRES_PER_UNIT[height_unit(crs, dsm.attrs.get("units"))],
            transposed=transposed,
            # A file without georeferencing is an image, whose first row is its top.
            flip_rows=down[1] > 0 and not transform.is_identity,
            flip_cols=across[0] < 0,
        )

    @property
    def cell(self) -> tuple[float, float]:
        return self.cell_down, self.cell_across

    @property
    def side(self) -> float:
        """Of a square as large as a cell."""
        return math.sqrt(self.cell_down * self.cell_across)

    def north_up(self, array: Array) -> Array:
        """Turn the last two axes from the file's order to north up."""
        return self._flip(self._transpose(array))

    def north_up_tiling(self, tiling: Tiling) -> Tiling:
        """The same tiles, in the north-up view."""
        down, across = tiling.chunks[:: -1 if self.transposed else 1]
        return Tiling.of_chunks(down[:: -1 if self.flip_rows else 1], across[:: -1 if self.flip_cols else 1])

    def restore(self, array: Array) -> Array:
        """Undo `north_up`."""
        return self._transpose(self._flip(array))

    def _transpose(self, array: Array) -> Array:
        return array.swapaxes(-2, -1) if self.transposed else array

    def _flip(self, array: Array) -> Array:
        if not (self.flip_rows or self.flip_cols):
            return array
        return array[..., :: -1 if self.flip_rows else 1, :: -1 if self.flip_cols else 1]


def _length(step: tuple[float, float]) -> float:
    return float(f"{math.hypot(*step):.{_DIGITS}g}")
