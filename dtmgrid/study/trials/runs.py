"""The columns of a comparison: engines, multiplied by presets and by the values of a sweep."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

from dtmgrid.engines.base import Engine
from dtmgrid.engines.registry import make_engine, settings_of
from dtmgrid.errors import ParameterError


@dataclass(frozen=True)
class Run:
    name: str
    engine: Engine | None = None
    """None for another tool, whose DTMs are given."""
    swept: Mapping[str, Any] = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        settings = {} if self.engine is None else settings_of(self.engine)
        return {name: Path(value).name if isinstance(value, PathLike) else value for name, value in settings.items()}


def plan_runs(
    engines: Sequence[str | Engine], presets: Sequence[str], sweep: Mapping[str, Iterable[Any]], others: Iterable[str]
) -> list[Run]:
    """An engine that lacks a swept setting runs without it. Every engine is made now, so that bad values fail early."""
    bases = [make_engine(engine) for engine in engines]
    varied = {name: _values(name, values) for name, values in sweep.items()}
    if presets:
        varied = {"preset": list(presets)} | varied
    if not bases:
        raise ParameterError("there is nothing to compare; give at least one engine")
    for name in varied.keys() - {name for base in bases for name in settings_of(base)}:
        chosen = " or ".join(dict.fromkeys(base.name for base in bases))
        raise ParameterError(f"{name} is not a setting of the {chosen} engine; sweep another, or change the engine")
    planned: list[tuple[Engine, dict[str, Any]]] = []
    for base in bases:
        own = [name for name in varied if name in settings_of(base)]
        for values in product(*(varied[name] for name in own)):
            swept = dict(zip(own, values, strict=True))
            engine = make_engine(base, **swept)
            if all(engine != other for other, _ in planned):
                planned.append((engine, swept))
    names = distinct([*(_name(engine, swept, bases) for engine, swept in planned), *others])
    runs = [Run(name, engine, swept) for name, (engine, swept) in zip(names, planned, strict=False)]
    return runs + [Run(name) for name in names[len(runs) :]]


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
    values = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not values:
        raise ParameterError(f"the sweep of {name} has no values; give at least one")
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
    if isinstance(value, float):
        return f"{value:g}"
    return Path(value).name if isinstance(value, str | PathLike) else str(value)
