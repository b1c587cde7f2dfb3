"""`dtmgrid rasterize`."""

from pathlib import Path
from typing import Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.messages import say
from dtmgrid.cli.running import running


@click.command(short_help="Grid point clouds into a surface model.")
@click.argument("clouds", metavar="CLOUD...", nargs=-1, required=True, type=options.INPUT)
@click.argument("output", metavar="DSM.tif", type=options.PATH)
@options.gridding
@click.option(
    "--returns",
    type=click.Choice(["last", "first", "all"], case_sensitive=False),
    help="Which of a pulse's returns count.  [default: last; all above --percentile 50]",
)
@options.bounds
@options.like
@click.option("--no-fill", is_flag=True, help="Leave cells without a point as nodata.")
@options.georeferencing
@options.parallelism
@options.writing
@options.verbosity
def rasterize(
    clouds: tuple[str, ...],
    output: Path,
    no_fill: bool,
    workers: int | None,
    scheduler: str | None,
    cog: bool,
    co: dict[str, str],
    overwrite: bool,
    **reading: Any,
) -> None:
    """Grid LAS, LAZ, PLY or text clouds, or a folder of them, taking a percentile of the heights in each cell."""
    from dtmgrid.cli import files
    from dtmgrid.io.files.outputs import check_outputs
    from dtmgrid.io.inputs import files_read
    from dtmgrid.io.rasters.geotiff.writing import write_all

    read = files_read([*clouds, reading["like"]])
    if not files.are_clouds(clouds):
        raise click.UsageError(f"{clouds[0]} is a raster already: give point clouds.")
    files.check_geotiffs([output], cog, co)
    check_outputs([output], read, overwrite)
    with running(workers, scheduler):
        dsm = dtmgrid.rasterize(list(clouds), fill=not no_fill, **options.given(**reading))
        say(f"Gridding to {files.describe(dsm)}.")
        write_all({output: dsm}, overwrite=overwrite, cog=cog, options=co, needs_data=True)
    say(f"Wrote {output}.")
