"""`dtmgrid compare`."""

import inspect
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from click import option

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.extract import ENGINE_SUBJECTS, EVIDENCE, screening, source, use_classes
from dtmgrid.cli.running import running
from dtmgrid.engines.catalogue import ENGINES
from dtmgrid.errors import say
from dtmgrid.storage.names import file_name, is_on_disk

_WORDS = {"none": None, "on": True, "true": True, "yes": True, "off": False, "false": False, "no": False}


def _sweeps(ctx: click.Context, param: click.Parameter, entries: tuple[str, ...]) -> dict[str, list[Any]]:
    sweep: dict[str, list[Any]] = {}
    for entry in entries:
        name, _, values = entry.partition("=")
        if not (name and all(values.split(","))):
            raise click.BadParameter(f"{entry!r} is not NAME=VALUE,VALUE,... such as radius=10,20,40.")
        sweep.setdefault(name.lstrip("-").replace("-", "_"), []).extend(map(_value, values.split(",")))
    return sweep


def _value(text: str) -> float | str | None:
    with suppress(ValueError):
        return float(text)
    return _WORDS.get(text.lower(), text)


def _others(ctx: click.Context, param: click.Parameter, entries: tuple[str, ...]) -> dict[str, str]:
    others: dict[str, str] = {}
    for entry in entries:
        name, _, path = entry.partition("=")
        if not (name and path) or "://" in name or Path(entry).exists():
            name, path = (Path(entry).resolve() if is_on_disk(entry) else file_name(entry)).stem, entry
        if name in others:
            raise click.BadParameter(f"two tools are called {name}: name each, as NAME=PATH.")
        others[name] = path
    return others


def _several(name: str, plural: str, *choices: str, help: str) -> options.Decorator:
    return option(name, plural, type=options.choice(*choices), multiple=True, help=help)


_SWEEP_HELP = "Run with each of these values of any option below."
_OTHER_HELP = "Another tool's DTM or classified cloud, or a folder of them."

_SUBJECTS = {
    "The study": [
        option("--reference", type=options.INPUT, metavar="F", help="Any that evaluate takes, or a folder of them."),
        options.reference_crs,
        options.reference_offset,
        options.by,
        _several("--engine", "engines", *ENGINES, help="An engine to run; repeatable.  [default: both]"),
        _several("--preset", "presets", "default", "paper", help="A preset to run; repeatable.  [default: default]"),
        option("--sweep", multiple=True, metavar="NAME=V,V...", callback=_sweeps, help=_SWEEP_HELP),
        option("--other", "others", multiple=True, metavar="[NAME=]F", callback=_others, help=_OTHER_HELP),
        option("--baseline", metavar="RUN", help="What differences are against.  [default: the first engine, unswept]"),
    ],
    "The scenes": [
        options.georeferencing,
        options.nodata,
        options.output_grid,
        use_classes,
        source,
        screening,
        options.percentile,
    ],
    "What you already know": EVIDENCE,
    **ENGINE_SUBJECTS,
    "Running": [options.parallelism, options.overwrite],
}


@click.command(cls=options.BySubject, subjects=_SUBJECTS, short_help="Run engines side by side, and write a report.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.INPUT)
@click.argument("folder", metavar="OUTDIR", type=options.PATH)
@options.verbosity
def compare(inputs: tuple[str, ...], folder: Path, workers: int | None, scheduler: str | None, **_: Any) -> None:
    """Write each engine's DTMs, results.csv and report.html to OUTDIR, and print the mean errors.

    Each INPUT is a DSM, a point cloud, or a folder in which every file is a scene. NAME_ref.tif is the
    reference of NAME, and a classified cloud's own labels are its reference. A folder of priors, masks or the like
    may hold one for each scene.

    \b
      dtmgrid compare scenes/ study/ --preset default --preset paper
      dtmgrid compare dsm.tif study/ --reference truth.tif --engine mrf --sweep radius=10,20,40
      dtmgrid compare scenes/ study/ --sweep prior=none,priors/ --by slope
    """
    from dtmgrid.study.summary import comparison_as_text

    given = options.on_the_line("workers", "scheduler")
    settings = {name: given.pop(name) for name in given.keys() & inspect.signature(dtmgrid.compare).parameters}
    with running(workers, scheduler):
        table = dtmgrid.compare(inputs, folder, options=given, **settings)
    click.echo(comparison_as_text(table))
    say(f"Wrote {folder / 'report.html'}, {folder / 'results.csv'} and the DTMs.")
    if failed := table["failure"].count():
        raise click.ClickException(f"{failed} of {len(table)} results failed; the report tells why, and has the rest")
