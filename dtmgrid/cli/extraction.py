"""The work of `dtmgrid extract`, and what it says about how far its terrain can be trusted."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

import dtmgrid
from dtmgrid.api import preview
from dtmgrid.api.classify_points import LABELLING, check_classified, classify
from dtmgrid.api.evidence import EFFECT_OF, several
from dtmgrid.api.extract import Extraction
from dtmgrid.api.scope import READING, Scope
from dtmgrid.cli import files
from dtmgrid.cli.options import GEOTIFFS, OTHER_OUTPUTS, Given, flag, take
from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.errors import log, say
from dtmgrid.io.files.outputs import check_outputs, together
from dtmgrid.io.grids.grid import Frame
from dtmgrid.io.inputs import files_read, refuse_another_input
from dtmgrid.io.points.cloud import list_files
from dtmgrid.io.rasters.geotiff.writing import write_all
from dtmgrid.stages.bound.doubt import UNRELIABLE
from dtmgrid.stages.products import FILLED, GROUND, OBJECT, as_writable

_MUCH = 0.2
"""The unreliable share of the terrain that earns a warning."""
_COARSE = 10.0
"""Metres. A wider cell is larger than a house or a crown."""
_EVIDENCE = {
    f"{EFFECT_OF}masks": "The masks",
    f"{EFFECT_OF}canopy_height": "The canopy map",
    f"{EFFECT_OF}prior": "The prior",
    f"{EFFECT_OF}ground_points": "The ground points",
    f"{EFFECT_OF}breaklines": "The breaklines",
}


def check_files(paths: str | list[str], others: list[Any], given: Given, writing: dict[str, Any]) -> None:
    """`others` are the values of the options that name inputs."""
    read: list[Any] = files_read(path for one in (paths, *others) for path in several(one))
    read += [given.get(one.name) for engine in ENGINES.values() for one in engine.settings if one.is_file]
    outputs, overwrite = [given.get(name) for name in GEOTIFFS], writing["overwrite"]
    refuse_another_input(given["dtm"], several(paths), overwrite, of_terrain=True)
    files.check_geotiffs(outputs, writing["cog"], writing["options"])
    files.require_suffix([given.get("preview")], "a picture", ".png")
    files.require_suffix([given.get("suspects")], "polygons", ".gpkg", ".geojson", ".csv")
    outputs += [given.get("preview"), given.get("suspects")]
    if "classified" in given:
        clouds = check_classified(paths, given["classified"], overwrite, "bounds" in given or "like" in given)
        outputs += [path for path in clouds if path.parent.is_dir()]  # A new folder holds nothing to clash with.
    check_outputs(outputs, read, overwrite)


def write_tiles(paths: str | list[str], given: Given, writing: dict[str, Any]) -> None:
    folders = take(given, GEOTIFFS + OTHER_OUTPUTS)
    counts = Counter(dtmgrid.extract_tiles(paths, folders, **writing, **given).values())
    say(f"Wrote {counts['written']:,} tile(s) to {folders['dtm']}, and kept {counts['kept']:,}.")


def write_one(paths: Any, given: Given, writing: dict[str, Any], clouds: bool) -> None:
    names, outputs = set(given), take(given, (*GEOTIFFS, *OTHER_OUTPUTS, "preview"))
    where, labelling = take(given, (*READING, "align", "bounds", "like", "resolution")), take(given, LABELLING)
    extraction = Extraction(**given)
    if clouds and len(tiles := list_files(paths)) > 1:
        paths = tiles  # Listed once, so that a tile that is removed meanwhile is an error.
    scope = Scope.of(paths, extraction.method, extraction.image, **where)
    surface, with_margin = files.describe(scope.dsm), extraction.run(scope)
    result = scope.deliver(with_margin)
    method = f"{extraction.method.name.upper()} engine, {extraction.preset or 'default'} preset"
    say(f"{'Ground as classified' if extraction.use_classes else method}, on {surface}.")
    if result.dtm.shape != scope.dsm.shape:
        say(f"The output has {files.describe_cells(result.dtm)}.")

    kinds = [name for name in _EVIDENCE if name in result]
    summaries = [_label_counts(result), *(result[name] for name in ("source", "unreliable", *kinds))]
    with together(overwrite := writing["overwrite"]):
        counts, found, unreliable, *effects = (one.to_numpy() for one in _write(result, summaries, outputs, writing))
        if "classified" in outputs:
            area = scope.target if scope.has_area else None
            classify(paths, with_margin, outputs["classified"], area=area, overwrite=overwrite, **labelling)

    for kind, effect in zip(kinds, effects, strict=True):
        _report_evidence(kind, *effect)
    _report_trust(result, counts, unreliable, clouds, names)
    how = "detected" if extraction.source == "auto" else "given"
    say(f"Source {how} as {found}. Wrote {', '.join(map(str, outputs.values()))}.")


def _write(result: xr.Dataset, summaries: list[Any], outputs: Given, writing: dict[str, Any]) -> list[Any]:
    """Write all outputs but the points. Returns the `summaries`, which are computed in the rasters' pass."""
    picture, tag = outputs.get("preview"), {"source": result["source"].variable}
    rasters = {outputs[name]: as_writable(result[name].assign_coords(tag)) for name in GEOTIFFS if name in outputs}
    thumbnails = preview.thumbnails(result) if picture else []
    computed = write_all(rasters, **writing, also=summaries + thumbnails, needs_data=True)
    if picture or "suspects" in outputs:
        found = dtmgrid.suspects(result, outputs.get("suspects"), overwrite=writing["overwrite"])
        if picture:
            preview.save_preview(result, computed[len(summaries) :], picture, found)
    return computed[: len(summaries)]


def _label_counts(result: xr.Dataset) -> xr.DataArray:
    """Lazily, how many cells are ground, objects and filled voids, and how many of the last were rejected."""
    grids, meta = (result["mask"].data, result["rejected"].data), np.empty((0, 0, 0), np.int64)
    return xr.DataArray(da.map_blocks(_count, *grids, new_axis=2, chunks=(1, 1, 4), meta=meta).sum(axis=(0, 1)))


def _count(mask: np.ndarray, rejected: np.ndarray) -> np.ndarray:
    kinds = mask == GROUND, mask == OBJECT, mask == FILLED, rejected
    return np.array([[list(map(np.count_nonzero, kinds))]], np.int64)


def _report_trust(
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


def _report_evidence(kind: str, moved: float, rms: float, largest: float, used: float, left_out: float) -> None:
    counts = "" if np.isnan(used) else f" ({used:,.0f} used, {left_out:,.0f} left out)"
    share = f"{moved:.0%}" if moved >= 0.01 else "under 1%"
    effect = f"{share} of the terrain, by {rms:.1f} m RMS and up to {largest:.1f} m" if moved else "nothing"
    say(f"{_EVIDENCE[kind]}{counts} moved {effect}.")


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
