"""Engines by name."""

from dataclasses import fields, is_dataclass, replace
from importlib import import_module
from typing import Any

from dtmgrid.engines.base import Engine
from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.errors import ParameterError


def make_engine(engine: str | Engine, **settings: Any) -> Engine:
    """The named engine, or a copy of the given one, with these settings. Those that are None are left as they are."""
    if isinstance(engine, str) and engine.lower() in ENGINES:
        listing = ENGINES[engine.lower()]
        engine = getattr(import_module(listing.module), listing.class_name)()
    if isinstance(engine, type):
        raise ParameterError(f"the engine {engine.__name__} is a class; pass an instance, {engine.__name__}()")
    if not isinstance(engine, Engine):
        raise ParameterError(f"{engine!r} is no engine; choose {' or '.join(ENGINES)}, or give it a name, halo and run")
    given = {name: value for name, value in settings.items() if value is not None}
    for name in sorted(given.keys() - settings_of(engine).keys()):
        raise ParameterError(f"{name} doesn't apply to the {engine.name} engine; leave it out, or choose another")
    return replace(engine, **given) if given and is_dataclass(engine) else engine


def settings_of(engine: Engine) -> dict[str, Any]:
    """An engine's settings are the fields of its dataclass."""
    if not is_dataclass(engine):
        return {}
    return {field.name: getattr(engine, field.name) for field in fields(engine) if field.init}
