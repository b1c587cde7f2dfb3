"""What a comparison will do: its runs, and its scenes with their references."""

import math
import os
import warnings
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
from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io.masks.chosen import Chosen
from dtmgrid.io.points.files import is_cloud, list_files
from dtmgrid.io.rasters.layers import name_of
from dtmgrid.io.vectors.reading import is_vector
from dtmgrid.storage.addresses import AnyPath
from dtmgrid.storage.locating import as_folder, files_in, listable_path
from dtmgrid.storage.names import PathLike, file_name, is_on_disk

MOST_RUNS = 1000
FILE_ENDINGS = {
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
READING = ("resolution", "percentile", "bounds", "like")
"""Those that decide how a scene is gridded or cut."""
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys((*READING, *list(FILE_ENDINGS)[:-1], "ground_points_crs", "ground_points_offset", "chunk_size")),
    "source": "auto",
    "screening": True,
    "use_classes": False,
}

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
        return (
            self.name
            if self.engine is None
            else frozenset((name, _identity(value)) for name, value in self.options.items())
        )

    @property
    def settings(self) -> dict[str, Any]:
        settings = {} if self.engine is None else settings_of(self.engine)
        return {name: _plain(value) for name, value in (settings | dict(self.options)).items()}


class Plan(NamedTuple):
    runs: list[Run]
    baseline: str
    """The name of the run that the others are compared with."""


def plan_runs(
    engines: Sequence[str | Engine],
    presets: Sequence[str],
    sweep: Mapping[str, Iterable[Any]],
    others: Iterable[str],
    fixed: Mapping[str, Any] | None = None,
    baseline: str | None = None,
) -> Plan:
    """An engine that lacks a setting runs without it. Every engine is made now, so that bad values fail early.

    `fixed` holds the engines' settings and the options of `extract` that all runs share.
    """
    bases, fixed = [make_engine(engine) for engine in engines], dict(fixed or {})
    varied = {name: _values(name, values) for name, values in sweep.items()}
    if presets:
        varied = {"preset": list(presets)} | varied
    if not bases:
        raise ParameterError("there is nothing to compare; give at least one engine")
    for name in (varied.keys() | fixed.keys()) - {name for base in bases for name in settings_of(base)} - set(DEFAULTS):
        chosen = " or ".join(dict.fromkeys(base.name for base in bases))
        raise ParameterError(
            f"{name} is not a setting of the {chosen} engine, nor an option of extract; give another, or change engine"
        )
    swept = [[name for name in varied if name in settings_of(base) or name in DEFAULTS] for base in bases]
    if (count := sum(math.prod(len(varied[name]) for name in own) for own in swept)) > MOST_RUNS:
        raise ParameterError(f"the sweeps multiply to {count:,} runs, and the most is {MOST_RUNS:,}; give fewer values")
    planned: list[Run] = []
    for base, own in zip(bases, swept, strict=True):
        for values in product(*(varied[name] for name in own)):
            run = _run(base, fixed, dict(zip(own, values, strict=True)), bases)
            planned += [] if any(_are_alike(run, other) for other in planned) else [run]

    usual = {"preset": presets[0]} if presets and "default" not in presets and "preset" in settings_of(bases[0]) else {}
    unswept = _run(bases[0], fixed, usual, bases)
    first = next((number for number, run in enumerate(planned) if _are_alike(run, unswept)), len(planned))
    tools = [Run(name) for name in others]
    if first == len(planned) and (baseline is None or baseline == unswept.name):
        planned.append(unswept)
    names = distinct(run.name for run in planned + tools)
    if baseline is not None and baseline not in names:
        raise ParameterError(f"there is no run {baseline!r} to be the baseline; choose from: {', '.join(names)}")
    runs = [replace(run, name=name) for run, name in zip(planned + tools, names, strict=True)]
    return Plan(runs, baseline or names[first])


def _run(base: Engine, fixed: Mapping[str, Any], swept: Mapping[str, Any], bases: Sequence[Engine]) -> Run:
    given = {**fixed, **swept}
    engine = make_engine(base, **{name: value for name, value in given.items() if name in settings_of(base)})
    options = {
        name: checked(name, value) for name, value in given.items() if name in DEFAULTS.keys() - settings_of(base)
    }
    words = [f"{name}={_short(options[name])}" for name in swept if name in options]
    options = {name: value for name, value in options.items() if _identity(value) != _identity(DEFAULTS[name])}
    return Run(" ".join([_name(engine, swept, bases), *words]), engine, swept, options)


def _are_alike(one: Run, other: Run) -> bool:
    return one.engine == other.engine and one.inputs == other.inputs


def _identity(value: Any) -> object:
    """Arrays are told apart by identity."""
    return value if isinstance(value, str | Real | os.PathLike) else (id(value),)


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


def _values(name: str, values: Any) -> list[Any]:
    values = (
        list(islice(values, MOST_RUNS + 1))
        if isinstance(values, Iterable) and not isinstance(values, str)
        else [values]
    )
    if not 0 < len(values) <= MOST_RUNS:
        raise ParameterError(
            f"the sweep of {name} has {'too many' if values else 'no'} values; give 1 to {MOST_RUNS:,}"
        )
    return values


def _name(engine: Engine, swept: Mapping[str, Any], bases: Sequence[Engine]) -> str:
    """The engine's, with the settings that were swept or that tell it from its namesakes."""
    namesakes = [settings_of(base) for base in bases if base.name == engine.name]
    words = [engine.name]
    for name, value in settings_of(engine).items():
        differs = any(other.get(name) != namesakes[0].get(name) for other in namesakes)
        if name == "preset":
            words += [] if value == "default" else [str(value)]
        elif (name in swept or differs) and value is not None:
            words.append(f"{name}={_short(value)}")
    return " ".join(words)


def _short(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if value is None or isinstance(value, float):
        return "none" if value is None else f"{value:g}"
    return file_name(value).name if isinstance(value, str) else str(_plain(value))


def _plain(value: Any) -> Any:
    """As a cell of the table holds it."""
    if isinstance(value, list | tuple):
        return ", ".join(map(_short, value))
    if isinstance(value, os.PathLike | xr.DataArray) or (isinstance(value, str) and "/" in value):
        return name_of(value, "an array")
    return "an array" if isinstance(value, np.ndarray | pd.DataFrame) else value


def checked(name: str, value: Any) -> Any:
    """The value as `extract` takes it."""
    if name == "source" and value not in ("auto", *get_args(Source)):
        raise ParameterError(f"there is no source {value!r}; choose auto, lidar or stereo")
    if isinstance(DEFAULTS[name], bool):
        if value not in (True, False):
            raise ParameterError(f"{name} is on or off, not {value!r}")
        return bool(value)
    return int(value) if name in ("chunk_size", "ground_points_crs") and isinstance(value, float) else value


def paths_in(options: Mapping[str, Any]) -> list[str]:
    values = (value for name in (*FILE_ENDINGS, "like") for value in several(options.get(name)))
    return [os.fspath(value) for value in values if isinstance(value, str | os.PathLike)]


def for_scene(name: str, value: Any, stem: str) -> Any:
    """A folder that has files named after the scene gives one of them. Any other serves as it is, as tiles may."""
    if isinstance(value, list | tuple) and name in FILE_ENDINGS:
        return [for_scene(name, one, stem) for one in value]
    if name not in FILE_ENDINGS or not isinstance(value, str | os.PathLike):
        return value
    chosen = Chosen.of(value)
    if not (folder := as_folder(chosen.source)):
        return value
    files = [path for path in files_in(folder) if path.suffix.lower() not in _SIDECARS]
    for wanted in (stem + FILE_ENDINGS[name], stem):
        if found := [path for path in files if path.stem == wanted]:
            return f"{found[0]}{os.fspath(value).removeprefix(os.fspath(chosen.source))}"
    if any(path.stem.endswith(FILE_ENDINGS[name]) for path in files):
        raise InputError(f"{chosen.source} has no {stem}{FILE_ENDINGS[name]}; add it, or leave the scene out")
    return value


Item = PathLike | xr.DataArray

_RASTER_SUFFIXES = (".tif", ".tiff", ".gtiff", ".cog", ".vrt", ".asc", ".img")
_REFERENCE = "_ref"


@dataclass(frozen=True)
class Case:
    name: str
    data: Item
    reference: Item | None
    trusts_own_labels: bool
    """Whether a classified cloud is also a reference for itself, as it is unless the user names one."""
    others: Mapping[str, Item | None]
    """By the name of the run. None where a tool's folder has no DTM for this scene."""

    @property
    def stem(self) -> str:
        """By which its files are found in folders."""
        return _stem(self.data)

    @property
    def paths(self) -> list[PathLike]:
        items = [self.data, self.reference, *self.others.values()]
        return [item for item in items if isinstance(item, str | os.PathLike)]


def find_cases(inputs: Sequence[Item], reference: Item | None, others: Mapping[str, Item]) -> list[Case]:
    in_memory = reference is None or isinstance(reference, np.ndarray | pd.DataFrame)
    for item in (*inputs, *others.values(), *([] if in_memory else [reference])):
        _require(item)
    paths = (listable_path(item) for item in (reference, *others.values()) if isinstance(item, str | os.PathLike))
    named = {path.resolve() for path in paths if path}
    scenes = _without_references([scene for item in inputs for scene in _scenes_in(item, named)])
    if not scenes:
        raise ParameterError("there is nothing to compare on; give a DSM, a point cloud or a folder of them")
    cases = [
        Case(
            name,
            scene,
            _beside(scene) if reference is None else _counterpart(scene, reference, _REFERENCE),
            reference is None,
            {tool: _counterpart(scene, place, "_dtm") for tool, place in others.items()},
        )
        for name, scene in zip(_names(scenes), scenes, strict=True)
    ]
    if reference is not None and (lacking := [case.name for case in cases if case.reference is None]):
        message = f"{reference} has no reference for {', '.join(lacking)}; name each NAME or NAME_ref, after its scene"
        if len(lacking) == len(cases):
            raise InputError(message)
        warnings.warn(message, DtmgridWarning, stacklevel=3)
    return cases


def _require(item: object) -> None:
    if not isinstance(item, str | os.PathLike | xr.DataArray):
        raise ParameterError(f"scenes, references and DTMs are paths or DataArrays, not {type(item).__name__}")
    if not isinstance(item, xr.DataArray) and is_on_disk(item) and not Path(os.fspath(item).partition("|")[0]).exists():
        raise InputError(f"{item} does not exist; check the path")


def _scenes_in(item: Item, named: set[AnyPath]) -> list[Item]:
    """A folder's rasters are no scenes if they are `named` as the reference or a result. A cloud can be both."""
    if isinstance(item, xr.DataArray):
        return [item]
    if not (folder := as_folder(item)):
        return [listable_path(item) or item]
    files = [path for path in _files_in(folder) if path.resolve() not in named or is_cloud(path)]
    scenes: list[Item] = [path for path in files if not path.stem.endswith(_REFERENCE)]
    if not scenes:
        raise InputError(f"{item} holds no rasters or point clouds; name the folder that the scenes are in")
    return scenes


def _without_references(scenes: list[Item]) -> list[Item]:
    """A shell's * names the references too. A file named twice counts once."""
    references = {found.resolve() for found in map(_beside, scenes) if found}
    unique = {scene.resolve() if isinstance(scene, AnyPath) else id(scene): scene for scene in scenes}
    return [scene for key, scene in unique.items() if key not in references]


def _files_in(folder: AnyPath) -> list[AnyPath]:
    clouds = list_files(folder) if is_cloud(folder) else []
    rasters = [path for path in files_in(folder) if path.suffix.lower() in _RASTER_SUFFIXES and path.name[0] != "."]
    return sorted({*clouds, *rasters})


def _beside(scene: Item) -> AnyPath | None:
    return _find(scene.parent, [scene.stem + _REFERENCE]) if isinstance(scene, AnyPath) else None


def _counterpart(scene: Item, place: Item, ending: str) -> Item | None:
    """A file serves every scene; a folder has one for each, under the scene's name."""
    folder = as_folder(place)
    return _find(folder, [_stem(scene) + ending, _stem(scene)], but=scene) if folder else place


def _find(folder: AnyPath, stems: list[str], but: Item | None = None) -> AnyPath | None:
    """By the order of the stems, and rasters before clouds."""
    files = [path for path in files_in(folder) if path.stem in stems]
    files = [path for path in files if not (isinstance(but, AnyPath) and path.resolve() == but.resolve())]
    files = [path for path in files if path.suffix.lower() in _RASTER_SUFFIXES or is_cloud(path) or is_vector(path)]
    return min(
        files,
        key=lambda path: (stems.index(path.stem), path.suffix.lower() not in _RASTER_SUFFIXES, path),
        default=None,
    )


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
