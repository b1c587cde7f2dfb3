"""What a comparison will do: its runs, and its scenes with their references and other tools' results."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, product
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr

from dtmgrid.api.evidence import several
from dtmgrid.engines.base import Engine, Source
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import InputError, ParameterError, warn
from dtmgrid.io.masks import Chosen
from dtmgrid.io.points.cloud import is_cloud, list_files
from dtmgrid.io.rasters.layers import name_of
from dtmgrid.io.vectors.reading import is_vector
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import as_folder, files_in, listable_path
from dtmgrid.storage.names import PathLike, file_name, is_on_disk

Item = PathLike | xr.DataArray

_PATH = str | os.PathLike
_MOST_RUNS = 1000
_ENDINGS = {
    "prior": "_prior",
    "canopy_height": "_canopy",
    "ground_points": "_points",
    "breaklines": "_breaklines",
    "ground_mask": "_ground",
    "object_mask": "_objects",
    "water_mask": "_water",
    "image": "_image",
    "by": "_classes",
}
"""In a folder, a scene's file has the scene's name, with this ending or without."""
_OPTIONS: dict[str, Any] = {"source": "auto", "screening": True, "use_classes": False}
"""What a run may set besides its engine's settings, with the defaults."""
_OPTIONS |= dict.fromkeys(("resolution", "percentile", "bounds", "like", "chunk_size"))
_OPTIONS |= dict.fromkeys((*_ENDINGS.keys() - {"by"}, "ground_points_crs", "ground_points_offset"))
_RASTERS = (".tif", ".tiff", ".gtiff", ".cog", ".vrt", ".asc", ".img")
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".tfw", ".xml", ".qix", ".sbn", ".sbx")


@dataclass(frozen=True)
class Run:
    name: str
    engine: Engine | None = None
    """None for another tool, whose results are given."""
    swept: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    """The arguments of `extract` that differ from its defaults."""

    @cached_property
    def inputs(self) -> object:
        """Equal for the runs whose engines are given the same data and options."""
        options = frozenset((name, _identity(value)) for name, value in self.options.items())
        return self.name if self.engine is None else options

    @property
    def settings(self) -> dict[str, Any]:
        settings = {} if self.engine is None else settings_of(self.engine)
        return {name: _plain(value) for name, value in (settings | dict(self.options)).items()}

    def is_like(self, other: "Run") -> bool:
        return self.engine == other.engine and self.inputs == other.inputs


class Plan(NamedTuple):
    runs: list[Run]
    baseline: str
    """The name of the run that the others are compared with."""


def plan_runs(
    engines: Sequence[str | Engine],
    presets: Sequence[str],
    sweep: Mapping[str, Iterable[Any]],
    others: Iterable[str],
    fixed: Mapping[str, Any] = {},
    baseline: str | None = None,
) -> Plan:
    """An engine that lacks a setting runs without it. Every engine is made now, so that bad values fail early.

    `fixed` holds the engines' settings and the options of `extract` that all runs share.
    """
    if not (bases := [make_engine(engine) for engine in engines]):
        raise ParameterError("there is nothing to compare; give at least one engine")
    varied = {"preset": list(presets)} if presets else {}
    for name, values in sweep.items():
        varied[name] = listed(values, _MOST_RUNS + 1)
        if not 0 < len(varied[name]) <= _MOST_RUNS:
            how_many = "too many" if varied[name] else "no"
            raise ParameterError(f"the sweep of {name} has {how_many} values; give 1 to {_MOST_RUNS:,}")
    for name in {*varied, *fixed}.difference(_OPTIONS, *map(settings_of, bases)):
        chosen = " or ".join(dict.fromkeys(base.name for base in bases))
        raise ParameterError(
            f"{name} is not a setting of the {chosen} engine, nor an option of extract; give another, or change engine"
        )
    swept = [{name: varied[name] for name in varied if name in settings_of(base) | _OPTIONS} for base in bases]
    if (count := sum(math.prod(map(len, own.values())) for own in swept)) > _MOST_RUNS:
        raise ParameterError(f"the sweeps multiply to {count:,} runs, and the most is {_MOST_RUNS:,}; sweep less")
    runs: list[Run] = []
    for base, own in zip(bases, swept, strict=True):
        for values in product(*own.values()):
            run = _run(base, fixed, dict(zip(own, values, strict=True)), bases)
            runs += [] if any(map(run.is_like, runs)) else [run]

    usual = {"preset": presets[0]} if presets and "default" not in presets and "preset" in settings_of(bases[0]) else {}
    unswept = _run(bases[0], fixed, usual, bases)
    first = next((number for number, run in enumerate(runs) if run.is_like(unswept)), len(runs))
    if first == len(runs) and baseline in (None, unswept.name):
        runs.append(unswept)
    runs += map(Run, others)
    names = distinct(run.name for run in runs)
    if baseline not in (None, *names):
        raise ParameterError(f"there is no run {baseline!r} to be the baseline; choose from: {', '.join(names)}")
    return Plan([replace(run, name=name) for run, name in zip(runs, names, strict=True)], baseline or names[first])


def _run(base: Engine, fixed: Mapping[str, Any], swept: Mapping[str, Any], bases: Sequence[Engine]) -> Run:
    """Its name is the engine's, with what was swept or tells it from other engines of that name."""
    given, own = {**fixed, **swept}, settings_of(base)
    engine = make_engine(base, **{name: value for name, value in given.items() if name in own})
    options = {name: _checked(name, value) for name, value in given.items() if name in _OPTIONS and name not in own}
    words, namesakes = [engine.name], [settings_of(other) for other in bases if other.name == engine.name]
    for name, value in settings_of(engine).items():
        if name == "preset":
            words += [] if value == "default" else [str(value)]
        elif value is not None and (name in swept or any(one.get(name) != own.get(name) for one in namesakes)):
            words.append(f"{name}={_short(value)}")
    words += [f"{name}={_short(options[name])}" for name in swept if name in options]
    options = {name: value for name, value in options.items() if _identity(value) != _identity(_OPTIONS[name])}
    return Run(" ".join(words), engine, swept, options)


def _checked(name: str, value: Any) -> Any:
    """The value as `extract` takes it. The command reads every swept number as a float."""
    if name == "source" and value not in ("auto", *get_args(Source)):
        raise ParameterError(f"there is no source {value!r}; choose auto, lidar or stereo")
    if isinstance(_OPTIONS[name], bool):
        if value not in (True, False):
            raise ParameterError(f"{name} is on or off, not {value!r}")
        return bool(value)
    return int(value) if name in ("chunk_size", "ground_points_crs") and isinstance(value, float) else value


def _identity(value: Any) -> object:
    """Arrays are told apart by identity."""
    return value if isinstance(value, _PATH | Real) else (id(value),)


def _short(value: Any) -> str:
    """As a run's name holds it."""
    if value is None or isinstance(value, bool):
        return {None: "none", True: "on", False: "off"}[value]
    if isinstance(value, float):
        return f"{value:g}"
    return file_name(value).name if isinstance(value, str) else str(_plain(value))


def _plain(value: Any) -> Any:
    """As a cell of the table holds it."""
    if isinstance(value, list | tuple):
        return ", ".join(map(_short, value))
    is_data = isinstance(value, os.PathLike | xr.DataArray | np.ndarray | pd.DataFrame)
    return name_of(value, "an array") if is_data or (isinstance(value, str) and "/" in value) else value


def listed(given: Any, most: int | None = None) -> list[Any]:
    """One value, or the first of several."""
    is_one = isinstance(given, _PATH | xr.DataArray | pd.DataFrame) or not isinstance(given, Iterable)
    return [given] if is_one else list(islice(given, most))


def distinct(names: Iterable[str], pattern: str = "{} ({})") -> list[str]:
    """Number the repeats. Case doesn't count, as on some file systems."""
    taken: Counter[str] = Counter()
    result = []
    for name in names:
        candidate = name
        while taken[candidate.lower()]:
            taken[name.lower()] += 1
            candidate = pattern.format(name, taken[name.lower()])
        taken[candidate.lower()] += 1
        result.append(candidate)
    return result


class Case(NamedTuple):
    """A scene, and what belongs to it."""

    name: str
    stem: str
    """By which its files are found in folders."""
    data: Item
    reference: Item | None
    trusts_own_labels: bool
    """Whether a classified cloud is also a reference for itself, as it is unless the user names one."""
    others: Mapping[str, Item | None]
    """By the name of the run. None where a tool's folder has no DTM for this scene."""


def find_cases(inputs: Sequence[Item], reference: Item | None, others: Mapping[str, Item]) -> list[Case]:
    given = [*others.values(), *([] if isinstance(reference, np.ndarray | pd.DataFrame | None) else [reference])]
    for item in (*inputs, *given):
        if not isinstance(item, _PATH | xr.DataArray):
            raise ParameterError(f"scenes, references and DTMs are paths or DataArrays, not {type(item).__name__}")
        if isinstance(item, _PATH) and is_on_disk(item) and not Path(os.fspath(item).partition("|")[0]).exists():
            raise InputError(f"{item} does not exist; check the path")
    named = {path.resolve() for item in given if isinstance(item, _PATH) and (path := listable_path(item))}
    found = [scene for item in inputs for scene in _scenes_in(item, named)]
    # A file named twice counts once, and a shell's * names the references too.
    unique = {scene.resolve() if isinstance(scene, AnyPath) else id(scene): scene for scene in found}
    references = {path.resolve() for path in map(_beside, found) if path}
    if not (scenes := [scene for key, scene in unique.items() if key not in references]):
        raise ParameterError("there is nothing to compare on; give a DSM, a point cloud or a folder of them")
    cases = []
    for name, scene in zip(_names(scenes), scenes, strict=True):
        truth = _beside(scene) if reference is None else _counterpart(scene, reference, "_ref")
        results = {tool: _counterpart(scene, place, "_dtm") for tool, place in others.items()}
        cases.append(Case(name, _stem(scene), scene, truth, reference is None, results))
    if reference is not None and (lacking := [case.name for case in cases if case.reference is None]):
        message = f"{reference} has no reference for {', '.join(lacking)}; name each NAME or NAME_ref, after its scene"
        if len(lacking) == len(cases):
            raise InputError(message)
        warn(message)
    return cases


def inputs_of(runs: Sequence[Run], cases: Sequence[Case], by: Any) -> list[PathLike]:
    """The paths that a comparison reads."""
    options = [by, *(run.options.get(name) for run in runs for name in (*_ENDINGS, "like"))]
    items = [item for case in cases for item in (case.data, case.reference, *case.others.values())]
    items += [Chosen.of(one).source for value in options for one in several(value) if isinstance(one, _PATH)]
    return [item for item in items if isinstance(item, _PATH)]


def for_scene(name: str, value: Any, stem: str) -> Any:
    """An option's folder that has files named after the scene gives one of them. Any other may hold tiles."""
    if name in _ENDINGS and isinstance(value, list | tuple):
        return [for_scene(name, one, stem) for one in value]
    if not (name in _ENDINGS and isinstance(value, _PATH) and (folder := as_folder(source := Chosen.of(value).source))):
        return value
    files = [path for path in files_in(folder) if path.suffix.lower() not in _SIDECARS]
    if found := [path for wanted in (stem + _ENDINGS[name], stem) for path in files if path.stem == wanted]:
        return f"{found[0]}{os.fspath(value).removeprefix(os.fspath(source))}"
    if any(path.stem.endswith(_ENDINGS[name]) for path in files):
        raise InputError(f"{source} has no {stem}{_ENDINGS[name]}; add it, or leave the scene out")
    return value


def _scenes_in(item: Item, named: set[AnyPath]) -> list[Item]:
    """A folder's rasters are no scenes if they are `named` as the reference or a result. A cloud can be both."""
    if isinstance(item, xr.DataArray):
        return [item]
    if not (folder := as_folder(item)):
        return [listable_path(item) or item]
    rasters = (path for path in files_in(folder) if _is_raster(path) and path.name[0] != ".")
    files = {path for path in rasters if path.resolve() not in named}
    files.update(list_files(folder) if is_cloud(folder) else [])
    if not (scenes := list[Item](sorted(path for path in files if not path.stem.endswith("_ref")))):
        raise InputError(f"{item} holds no rasters or point clouds; name the folder that the scenes are in")
    return scenes


def _beside(scene: Item) -> AnyPath | None:
    return _find(scene.parent, [f"{scene.stem}_ref"], scene) if isinstance(scene, AnyPath) else None


def _counterpart(scene: Item, place: Item, ending: str) -> Item | None:
    """A file serves every scene; a folder has one for each, under the scene's name."""
    return _find(folder, [_stem(scene) + ending, _stem(scene)], scene) if (folder := as_folder(place)) else place


def _find(folder: AnyPath, stems: list[str], scene: Item) -> AnyPath | None:
    """By the order of the stems, and rasters first. The scene itself doesn't count."""
    itself = scene.resolve() if isinstance(scene, AnyPath) else None
    files = [path for path in files_in(folder) if path.stem in stems and path.resolve() != itself]
    files = [path for path in files if _is_raster(path) or is_cloud(path) or is_vector(path)]
    return min(files, key=lambda path: (stems.index(path.stem), not _is_raster(path), path), default=None)


def _is_raster(path: AnyPath) -> bool:
    return path.suffix.lower() in _RASTERS


def _stem(scene: Item) -> str:
    if isinstance(scene, xr.DataArray):
        return file_name(scene.encoding.get("source", str(scene.name or "scene"))).stem
    return file_name(scene).stem


def _names(scenes: list[Item]) -> list[str]:
    """The stem, with the folder and suffix where two scenes share it."""
    stems = Counter(map(_stem, scenes))
    names = [
        f"{scene.resolve().parent.name}/{scene.name}" if isinstance(scene, AnyPath) and stems[scene.stem] > 1 else stem
        for scene, stem in zip(scenes, map(_stem, scenes), strict=True)
    ]
    # A name that isn't valid UTF-8 could be written to neither the table nor the report.
    return distinct(os.fsencode(name).decode(errors="replace") for name in names)
