"""The union of the masks of one kind, with a warning for each that marks nothing or everything."""

from functools import partial, reduce
from typing import Any

import dask.array as da

from dtmgrid.api.evidence import several
from dtmgrid.api.scope import Scope
from dtmgrid.errors import warn
from dtmgrid.io.masks import marks_on
from dtmgrid.io.rasters.layers import name_of
from dtmgrid.tiling.stages import Stages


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
