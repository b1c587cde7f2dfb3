"""Options that several commands share, and how a command lists and reads its options."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from dtmgrid.cli.messages import speaking
from dtmgrid.errors import log

_REPEATS = "dtmgrid.repeats"
Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
Given = dict[str, Any]
"""The options that the user set, so that the library's defaults stand for the rest."""

GEOTIFFS, OTHER_OUTPUTS = ("dtm", "ndsm", "uncertainty", "dsm", "mask", "probability"), ("classified", "suspects")


class _Located(click.Path):
    """A `Path`, or an address that stands in for one."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from dtmgrid.storage.locating import locate  # Its imports would slow --help.

        return locate(value) or Path(value)


PATH = _Located(readable=False)
"""Not checked here: a missing file is a failure, where click would call it misuse."""
INPUT = click.Path(readable=False)
"""Kept as text, since GDAL's names for archives and subdatasets aren't paths."""


class Number(click.FloatRange):
    """A range without the NaN and infinities that click lets through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "" if self.min is self.max is None else super()._describe_range()


POSITIVE = Number(min=0, min_open=True)


def choice(*words: str) -> click.Choice:
    return click.Choice(words, case_sensitive=False)


HEIGHT_UNIT = choice("m", "ft", "us-ft")


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator for several options, which `--help` lists in this order."""
    return lambda command: functools.reduce(lambda inner, decorate: decorate(inner), reversed(decorators), command)


class BySubject(click.Command):
    """A command whose `--help` lists its options under their subjects. Those that have none join the last."""

    def __init__(self, *args: Any, subjects: Mapping[str, Sequence[Decorator]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.subjects = {name: click.command()(stacked(*own)(lambda: None)).params for name, own in subjects.items()}
        self.params += [param for params in self.subjects.values() for param in params]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records: dict[Any, Any] = {
            one: one.get_help_record(ctx) for one in self.get_params(ctx) if isinstance(one, click.Option)
        }
        width = max(len(record[0]) for record in records.values())
        sections = {subject: [records.pop(param) for param in params] for subject, params in self.subjects.items()}
        sections[list(sections)[-1]] += records.values()
        for subject, own in sections.items():
            with formatter.section(subject):
                formatter.write_dl([(term.ljust(width), text) for term, text in own], col_max=width)


def verbosity(command: Command) -> Command:
    """Add -v and -q, and print the library's messages while the command runs. Put it last, just above `def`."""

    @click.option("-v", "--verbose", count=True, help="Say more; twice for tracebacks.")
    @click.option("-q", "--quiet", count=True, help="Say only warnings and errors; twice for errors alone.")
    @functools.wraps(command)
    def run(*args: Any, verbose: int, quiet: int, **kwargs: Any) -> Any:
        with speaking(verbose - quiet):
            for warning in click.get_current_context().meta.get(_REPEATS, ()):
                log.warning("%s", warning)
            return command(*args, **kwargs)

    return run


def _named_values(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    split = [pair.partition("=") for pair in pairs]
    for name, equals, value in split:
        if not (name and value):
            raise click.BadParameter(f"{name + equals + value!r} is not NAME=VALUE.")
    kept = {name.upper(): value for name, _, value in split}
    for name in {name.upper() for name, _, value in split if value != kept[name.upper()]}:
        _note_repeat(ctx, f"{param.opts[0]} {name}", kept[name])
    return kept


crs = click.option("--crs", metavar="CRS", help="The input's CRS, if it lacks one or has it wrong, e.g. EPSG:32631.")
z_unit = click.option("--z-unit", type=HEIGHT_UNIT, help="Of the input's heights.  [default: as stated, or as x and y]")
georeferencing = stacked(crs, z_unit)
nodata = click.option("--nodata", type=float, metavar="V", help="Rasters: one more stored value that marks voids.")
bounds = click.option("--bounds", type=Number(), nargs=4, metavar="W S E N", help="Only this area, in the input's CRS.")
like = click.option("--like", type=INPUT, metavar="F.tif", help="Exactly this raster's grid.")
resolution = click.option(
    "--resolution", type=POSITIVE, metavar="M", help="Cell size in metres.  [default: a raster's own, or by density]"
)
percentile = click.option(
    "--percentile", type=Number(0, 100), metavar="P", help="Clouds: which height stands for a cell.  [default: 5]"
)
output_grid = stacked(bounds, like, resolution)
cells = functools.partial(click.option, type=click.IntRange(min=1), metavar="CELLS")
chunk_size = cells("--chunk-size", help="The side of a chunk.")
workers = click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Cores to use.  [default: all]")
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="A dask.distributed cluster to run on; or threads, processes or synchronous."
)
parallelism = stacked(chunk_size, workers, scheduler)
reference_crs = click.option("--reference-crs", metavar="CRS", help="The reference's CRS, if it lacks one.")
reference_offset = click.option(
    "--reference-offset", type=Number(), metavar="M", help="Metres to add to a reference of known heights."
)
by = click.option(
    "--by", type=INPUT, metavar="slope|COLUMN|F", help="Split the errors by slope, a column, a raster or polygons."
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
geotiffs = stacked(
    click.option("--cog", is_flag=True, help="Write Cloud Optimized GeoTIFFs."),
    click.option("--co", multiple=True, metavar="NAME=VALUE", callback=_named_values, help="A GDAL creation option."),
)
writing = stacked(geotiffs, overwrite)


def take(given: Given, names: Iterable[str]) -> Given:
    return {name: given.pop(name) for name in names if name in given}


def given(**values: Any) -> Given:
    return {name: value for name, value in values.items() if value is not None}


def on_the_line(*but: str) -> Given:
    """The options of the running `BySubject` command that the user set, but for these."""
    ctx = click.get_current_context()
    assert isinstance(ctx.command, BySubject)
    names = [str(param.name) for params in ctx.command.subjects.values() for param in params if param.name not in but]
    return {name: ctx.params[name] for name in names if ctx.get_parameter_source(name) is not ParameterSource.DEFAULT}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def note_repeats(command: click.Command, ctx: click.Context, args: list[str]) -> None:
    """Find the options that lose a value by being given twice. The warnings wait in `ctx` for -q to be read."""
    collecting = click.Command(command.name, params=[copy.copy(param) for param in command.params])
    named = [param for param in collecting.params if isinstance(param, click.Option)]
    single = [param for param in named if not (param.multiple or param.is_flag or param.count)]
    for param in single:
        param.multiple = True
    values = collecting.make_parser(click.Context(collecting, resilient_parsing=True)).parse_args(list(args))[0]
    for param in single:
        if isinstance(given := values.get(str(param.name)), list) and len(set(given)) > 1:
            _note_repeat(ctx, max(param.opts, key=len), " ".join(given[-1]) if param.nargs > 1 else given[-1])


def _note_repeat(ctx: click.Context, flag: str, kept: str) -> None:
    shown = kept.partition("?")[0].rpartition("/")[2] if "://" in kept else kept
    ctx.meta.setdefault(_REPEATS, []).append(f"{flag} was given more than once, and only the last counts: {shown}")
