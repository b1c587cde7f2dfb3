"""`dtmgrid evaluate`."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.running import running

if TYPE_CHECKING:
    from dtmgrid.study.scores import Scores

OVER_THE_LIMIT = 3

_UNIT = click.Choice(["m", "ft", "us-ft"], case_sensitive=False)
_OPTIONAL = ("rmse_open", "rmse_covered", "slope_rmse", "within_bound")
"""Shown only where an option made them possible."""
_NEEDS = {"labels": "it needs a classified cloud, or two DTMs and --dsm", "heights": "one side must be a DTM"}
_BY_CLASS = ("scored", "total_error", "rmse", "bias", "nmad", "p90", "slope_rmse")


@click.command(short_help="Score any tool's result against a reference.")
@click.argument("result", type=options.INPUT)
@click.argument("reference", type=options.INPUT)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@click.option("--dsm", type=options.INPUT, metavar="F.tif", help="The surface model, to score labels and split errors.")
@click.option("--uncertainty", type=options.INPUT, metavar="F.tif", help="The DTM's bound, to count errors within it.")
@click.option(
    "--tolerance", type=options.Number(min=0), metavar="M", help="How near a level DTM ground lies.  [default: 0.5]"
)
@click.option("--crs", metavar="CRS", help="The result's CRS, if it lacks one or has it wrong.")
@click.option("--z-unit", type=_UNIT, help="The unit of the result's heights.")
@options.reference_crs
@options.reference_offset
@options.by
@click.option("--reference-z-unit", type=_UNIT, help="The unit of the reference's heights.")
@click.option("--errors", type=options.PATH, metavar="F", help="Write each error: a .tif, or points as .csv or .gpkg.")
@click.option("--report", type=options.PATH, metavar="F.html", help="Write an accuracy report, with ASPRS's figures.")
@click.option("--max-rmse", type=options.Number(min=0), metavar="M", help="Exit with status 3 if the RMSE is higher.")
@click.option("--reference-rmse", type=options.Number(min=0), metavar="M", help="Report: the check points' own error.")
@options.overwrite
@options.verbosity
def evaluate(result: str, reference: str, as_json: bool, **settings: Any) -> None:
    """Print the label and height errors of RESULT.

    RESULT and REFERENCE are each a DTM, or a cloud whose ground is class 2 (label 0 in ISPRS text).
    REFERENCE may also be known heights, as for extract's --ground-points: survey marks, ICESat-2 or GEDI.
    They may differ in grid, CRS and units. Heights are scored in metres.
    """
    with running():
        scores = dtmgrid.evaluate(result, reference, **options.given(**settings))
    click.echo(json.dumps(asdict(scores), indent=2) if as_json else _table(scores))
    if scores.passed is not None:
        verdict = "Passed: {} is within" if scores.passed else "Failed: {} is over"
        click.echo(f"{verdict.format(f'the RMSE of {scores.rmse:.3f} m')} {settings['max_rmse']:g} m.", err=True)
        click.get_current_context().exit(0 if scores.passed else OVER_THE_LIMIT)


def _table(scores: "Scores") -> str:
    import pandas as pd

    from dtmgrid.study.scores import MEASURES, OF_HEIGHTS, OF_LABELS
    from dtmgrid.study.summary import as_text

    row, lines = scores.as_row(), []
    for kind, names in ("labels", OF_LABELS), ("heights", OF_HEIGHTS):
        scored, unscored = row[f"{kind}_scored"], row[f"{kind}_unscored"]
        if not (total := scored + unscored):
            lines.append(f"{kind.title()}: not scored ({_NEEDS[kind]})")
            continue
        lines.append(f"{kind.title()}: {scored:,} scored, {unscored:,} not scored ({unscored / total:.1%})")
        shown = {name: MEASURES[name] for name in names if name not in _OPTIONAL or row[name] is not None}
        lines += [f"  {one.title:<16}{one.format(row[name]):>9} {one.unit}".rstrip() for name, one in shown.items()]
    if scores.by:
        rows = [one.as_row() | {"scored": one.heights_scored or one.labels_scored} for one in scores.by.values()]
        lines += ["", *aligned(as_text(pd.DataFrame(rows, pd.Index(list(scores.by), name="Class")), _BY_CLASS))]
    return "\n".join(lines)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """As lines, with the first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]
