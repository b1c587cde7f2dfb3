"""`dtmgrid fill`."""

from pathlib import Path
from typing import Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.messages import say
from dtmgrid.cli.running import running


@click.command(short_help="Fill the voids of a raster.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=options.INPUT)
@click.argument("output", metavar="OUTPUT.tif", type=options.PATH)
@options.georeferencing
@options.nodata
@options.parallelism
@options.writing
@options.verbosity
def fill(
    inputs: tuple[str, ...],
    output: Path,
    workers: int | None,
    scheduler: str | None,
    cog: bool,
    co: dict[str, str],
    overwrite: bool,
    **reading: Any,
) -> None:
    """Fill a raster's interior voids with the smoothest surface that meets their edges.

    INPUT is a raster, its tiles, or a folder of them.
    Measured cells keep their heights, and what lies outside the data's footprint stays nodata.
    """
    from dtmgrid.cli import files
    from dtmgrid.io.files.guard import refuse_another_input
    from dtmgrid.io.files.outputs import check_outputs
    from dtmgrid.io.inputs import files_read
    from dtmgrid.io.rasters.geotiff.writing import write_all

    if files.are_clouds(inputs):
        raise click.UsageError(f"{inputs[0]} is not a raster: for point clouds, use 'dtmgrid rasterize'.")
    refuse_another_input(output, inputs, overwrite, makes="surface")
    files.check_geotiffs([output], cog, co)
    check_outputs([output], files_read(inputs), overwrite)
    with running(workers, scheduler):
        dsm = dtmgrid.open_dsm(inputs, **reading)
        say(f"Filling {files.describe(dsm)}.")
        write_all({output: dtmgrid.fill_voids(dsm)}, overwrite=overwrite, cog=cog, options=co, needs_data=True)
    say(f"Wrote {output}.")
