"""The runs of a comparison: engines, multiplied by presets and sweeps, with the options of `extract` for each scene."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, product
from numbers import Real
from os import PathLike
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
import xarray as xr

from dtmgrid.api.evidence import several
from dtmgrid.engines.base import Engine, Source
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import InputError, ParameterError
from dtmgrid.io.masks.chosen import Chosen
from dtmgrid.io.rasters.layers import name_of
from dtmgrid.storage.locating import as_folder, files_in
from dtmgrid.storage.names import file_name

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
    return value if isinstance(value, str | Real | PathLike) else (id(value),)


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
    if isinstance(value, PathLike | xr.DataArray) or (isinstance(value, str) and "/" in value):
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
