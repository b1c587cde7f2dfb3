"""`dtmgrid evaluate`."""

import json
from dataclasses import asdict
from functools import partial
from typing import Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.running import running

OVER_THE_LIMIT = 3

_metres = partial(click.option, type=options.Number(min=0), metavar="M")


@click.command(short_help="Score any tool's result against a reference.")
@click.argument("result", type=options.INPUT)
@click.argument("reference", type=options.INPUT)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@click.option("--dsm", type=options.INPUT, metavar="F.tif", help="The surface model, to score labels and split errors.")
@click.option("--uncertainty", type=options.INPUT, metavar="F.tif", help="The DTM's bound, to count errors within it.")
@_metres("--tolerance", help="How near a level DTM ground lies.  [default: 0.5]")
@click.option("--crs", metavar="CRS", help="The result's CRS, if it lacks one or has it wrong.")
@click.option("--z-unit", type=options.HEIGHT_UNIT, help="The unit of the result's heights.")
@options.reference_crs
@options.reference_offset
@options.by
@click.option("--reference-z-unit", type=options.HEIGHT_UNIT, help="The unit of the reference's heights.")
@click.option("--errors", type=options.PATH, metavar="F", help="Write each error: a .tif, or points as .csv or .gpkg.")
@click.option("--report", type=options.PATH, metavar="F.html", help="Write an accuracy report, with ASPRS's figures.")
@_metres("--max-rmse", help="Exit with status 3 if the RMSE is higher.")
@_metres("--reference-rmse", help="Report: the check points' own error.")
@options.overwrite
@options.verbosity
def evaluate(result: str, reference: str, as_json: bool, **settings: Any) -> None:
    """Print the label and height errors of RESULT.

    RESULT and REFERENCE are each a DTM, or a cloud whose ground is class 2 (label 0 in ISPRS text).
    REFERENCE may also be known heights, as for extract's --ground-points: survey marks, ICESat-2 or GEDI.
    They may differ in grid, CRS and units. Heights are scored in metres.
    """
    from dtmgrid.study.summary import scores_as_text

    with running():
        scores = dtmgrid.evaluate(result, reference, **options.given(**settings))
    click.echo(json.dumps(asdict(scores), indent=2) if as_json else scores_as_text(scores))
    if scores.passed is not None:
        verdict = "Passed: {} is within" if scores.passed else "Failed: {} is over"
        click.echo(f"{verdict.format(f'the RMSE of {scores.rmse:.3f} m')} {settings['max_rmse']:g} m.", err=True)
        click.get_current_context().exit(0 if scores.passed else OVER_THE_LIMIT)
