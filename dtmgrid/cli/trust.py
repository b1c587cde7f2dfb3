"""What `extract` says, unasked, about how far its terrain can be trusted."""

from collections.abc import Collection

import dask.array as da
import numpy as np
import xarray as xr

from dtmgrid.api.evidence import EFFECT_OF
from dtmgrid.cli.messages import log, say
from dtmgrid.cli.options import flag
from dtmgrid.io.grids.grid import Frame
from dtmgrid.stages.bound.doubt import UNRELIABLE
from dtmgrid.stages.products import FILLED, GROUND, OBJECT

_MUCH = 0.2
"""The unreliable share of the terrain that earns a warning."""
_COARSE = 10.0
"""Metres. A wider cell is larger than a house or a crown."""
EVIDENCE = {
    f"{EFFECT_OF}masks": "The masks",
    f"{EFFECT_OF}canopy_height": "The canopy map",
    f"{EFFECT_OF}prior": "The prior",
    f"{EFFECT_OF}ground_points": "The ground points",
    f"{EFFECT_OF}breaklines": "The breaklines",
}


def label_counts(result: xr.Dataset) -> xr.DataArray:
    """Lazily, how many cells are ground, objects and filled voids, and how many of the last were rejected."""
    grids, meta = (result["mask"].data, result["rejected"].data), np.empty((0, 0, 0), np.int64)
    return xr.DataArray(da.map_blocks(_count, *grids, new_axis=2, chunks=(1, 1, 4), meta=meta).sum(axis=(0, 1)))


def _count(mask: np.ndarray, rejected: np.ndarray) -> np.ndarray:
    kinds = mask == GROUND, mask == OBJECT, mask == FILLED, rejected
    return np.array([[list(map(np.count_nonzero, kinds))]], np.int64)


def report(
    result: xr.Dataset, counts: np.ndarray, unreliable: np.ndarray, from_points: bool, given: Collection[str]
) -> None:
    """`given` names the options that the user gave."""
    seen, covered, void, rejected = counts / max(counts[:3].sum(), 1)
    if offsets := result["dtm"].attrs.get("offsets"):
        say(f"Aligned by adding: {offsets}.")
    if rejected:
        share = f"{rejected:.1%}" if rejected >= 0.001 else "under 0.1%"
        say(f"Screening rejected {share} of the cells as clouds, blunders or noise on water, and filled them.")
    gaps = "between points" if from_points else "across voids"
    frame = Frame.of(result["dtm"])
    if (cell := max(frame.cell_down, frame.cell_across)) < _COARSE:
        say(f"Terrain: {seen:.0%} seen, {1 - seen:.0%} inferred ({covered:.0%} under objects, {void:.0%} {gaps}).")
    else:
        say(f"Terrain: {seen:.0%} is the surface unchanged, {covered:.0%} was lowered, and {void:.0%} filled {gaps}.")
        say(
            f"At {cell:.0f} m, no cell shows bare ground for certain. Single houses and trees are blended into their "
            "cells and are not removed, and forest may keep much or all of its height."
        )
    if unreliable[0] >= _MUCH:
        log.warning(_unreliable(*unreliable, is_coarse=cell >= _COARSE, given=given))


def report_evidence(kind: str, moved: float, rms: float, largest: float, used: float, left_out: float) -> None:
    counts = "" if np.isnan(used) else f" ({used:,.0f} used, {left_out:,.0f} left out)"
    share = f"{moved:.0%}" if moved >= 0.01 else "under 1%"
    effect = f"{share} of the terrain, by {rms:.1f} m RMS and up to {largest:.1f} m" if moved else "nothing"
    say(f"{EVIDENCE[kind]}{counts} moved {effect}.")


def _unreliable(share: float, in_voids: float, x: float, y: float, *, is_coarse: bool, given: Collection[str]) -> str:
    cause = "voids" if in_voids > 0.5 else "cover"
    covers = "the cells blend ground with what stands on it" if is_coarse else "trees or buildings hide the ground"
    digits = 5 if max(abs(x), abs(y)) <= 360 else 0
    helpful = ["ground_points", "prior"] + ["canopy_height"] * (cause == "cover")
    cures = [flag(name) for name in helpful if name not in given]
    advice = [f"{' or '.join(cures)} would help"] * bool(cures)
    advice += ["--uncertainty F.tif maps it"] * ("uncertainty" not in given)
    return (
        f"about {share:.0%} of the terrain is doubtful, and may be off by over {UNRELIABLE:g} m, most of all near "
        f"{x:.{digits}f}, {y:.{digits}f}, since {'nothing was measured there' if cause == 'voids' else covers}"
        + "".join(f"; {part}" for part in advice)
    )
