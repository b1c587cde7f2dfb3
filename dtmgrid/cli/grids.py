"""The commands that write one grid: `dtmgrid rasterize`, `fill` and `edit`."""

from pathlib import Path
from typing import Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.errors import say

_ACTIONS = options.choice("remove", "restore", "smooth", "flatten")
_RETURNS_HELP = "Which of a pulse's returns count.  [default: last; all above --percentile 50]"


@click.command(short_help="Grid point clouds into a surface model.")
@click.argument("clouds", metavar="CLOUD...", nargs=-1, required=True, type=options.INPUT)
@click.argument("output", metavar="DSM.tif", type=options.PATH)
@options.output_grid
@options.percentile
@click.option("--returns", type=options.choice("last", "first", "all"), help=_RETURNS_HELP)
@click.option("--no-fill", is_flag=True, help="Leave cells without a point as nodata.")
@options.georeferencing
@options.parallelism
@options.writing
@options.verbosity
def rasterize(clouds: tuple[str, ...], output: Path, no_fill: bool, **values: Any) -> None:
    """Grid LAS, LAZ, PLY or text clouds, or a folder of them, taking a percentile of the heights in each cell."""
    from dtmgrid.cli import files

    if not files.are_clouds(clouds):
        raise click.UsageError(f"{clouds[0]} is a raster already: give point clouds.")
    with files.writing(output, [*clouds, values["like"]], values) as write:
        dsm = dtmgrid.rasterize(list(clouds), fill=not no_fill, **options.given(**values))
        say(f"Gridding to {files.describe(dsm)}.")
        write(dsm)


@click.command(short_help="Fill the voids of a raster.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.INPUT)
@click.argument("output", metavar="OUTPUT.tif", type=options.PATH)
@options.georeferencing
@options.nodata
@options.parallelism
@options.writing
@options.verbosity
def fill(inputs: tuple[str, ...], output: Path, **values: Any) -> None:
    """Fill a raster's interior voids with the smoothest surface that meets their edges.

    INPUT is a raster, its tiles, or a folder of them.
    Measured cells keep their heights, and what lies outside the data's footprint stays nodata.
    """
    from dtmgrid.cli import files
    from dtmgrid.io.inputs import refuse_another_input

    if files.are_clouds(inputs):
        raise click.UsageError(f"{inputs[0]} is not a raster: for point clouds, use 'dtmgrid rasterize'.")
    refuse_another_input(output, inputs, values["overwrite"], of_terrain=False)
    with files.writing(output, inputs, values) as write:
        dsm = dtmgrid.open_dsm(inputs, **values)
        say(f"Filling {files.describe(dsm)}.")
        write(dtmgrid.fill_voids(dsm))


@click.command(short_help="Mend a terrain with polygons.")
@click.argument("dtm", metavar="DTM.tif", type=options.INPUT)
@click.argument("edits", type=options.INPUT)
@click.argument("output", metavar="OUTPUT.tif", type=options.PATH)
@click.option("--dsm", type=options.INPUT, metavar="F.tif", help="The surface model, which restore needs.")
@click.option("--action", type=_ACTIONS, help="For the polygons that have none.")
@click.option("--blend", type=options.Number(min=0), metavar="M", help="How far an edit fades in.  [default: 2]")
@options.georeferencing
@options.nodata
@options.workers
@options.scheduler
@options.writing
@options.verbosity
def edit(dtm: str, edits: str, output: Path, **values: Any) -> None:
    """Apply the polygons in EDITS to a terrain from any tool, in their order. No other cell changes.

    \b
    EDITS is any vector file, such as extract's --suspects. Its field action says what to do:
      remove   interpolate from the outline: for a kept roof, a mound, a pit or a bridge
      restore  follow the surface, without noise and small objects: for a cut hill or bank
      smooth   lose the lumps and keep the slope
      flatten  level, at the field height or else at the lowest of the outline
    """
    from dtmgrid.cli import files

    with files.writing(output, [dtm, values["dsm"]], values, edits) as write:
        reading = {name: values.pop(name) for name in ("crs", "z_unit")}
        terrain = dtmgrid.open_dsm(dtm, nodata=values.pop("nodata"), **reading)
        values["dsm"] = values["dsm"] and dtmgrid.open_dsm(values["dsm"], **reading)
        write(dtmgrid.edit(terrain, edits, **options.given(**values)))
