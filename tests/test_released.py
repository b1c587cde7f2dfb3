"""Programs written for the released version keep working. `released.json` records it: add to it, and never edit it."""

import dataclasses
import inspect
import json
from pathlib import Path

import click
import pytest

import dtmgrid
from dtmgrid.cli import main

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def arguments_of(function):
    return [str(one.replace(annotation=one.empty)) for one in inspect.signature(function).parameters.values()]


def positional(function):
    parameters = inspect.signature(function).parameters.values()
    return [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]


def spellings(param):
    """How an option or argument is typed, with each of its choices."""
    if isinstance(param, click.Argument):
        return [f"argument of {param.nargs}"]
    values = (
        param.type.choices if isinstance(param.type, click.Choice) else ["" if param.is_flag or param.count else "V"]
    )
    repeats = ["", " ..."] if param.multiple else [""]
    return [f"{name} {value}".strip() + repeat for name in param.opts for value in values for repeat in repeats]


def test_the_exports_remain():
    assert all(hasattr(dtmgrid, name) and name in dtmgrid.__all__ for name in RELEASED["exports"])


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_arguments_keep_their_names_order_and_defaults(name):
    released, function = RELEASED["calls"][name], getattr(dtmgrid, name)
    assert positional(function)[: len(released["positional"])] == released["positional"]
    assert set(released["arguments"]) <= set(arguments_of(function))
    assert all("=" in added for added in set(arguments_of(function)) - set(released["arguments"]))


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_commands_keep_their_flags(name):
    now = [spelling for param in main.commands[name].params for spelling in spellings(param)]
    assert set(RELEASED["commands"][name]) <= set(now)
    assert sum(one.startswith("argument") for one in now) == sum(
        one.startswith("argument") for one in RELEASED["commands"][name]
    )


def test_results_keep_their_members(sample_data):
    result = dtmgrid.extract(sample_data / "dsm.tif", "mrf")
    assert RELEASED["variables"].items() <= {name: str(grid.dtype) for name, grid in result.items()}.items()
    scores = dtmgrid.evaluate(sample_data / "terrain.tif", sample_data / "terrain.tif")
    assert [field.name for field in dataclasses.fields(scores)][: len(RELEASED["scores"])] == RELEASED["scores"]
