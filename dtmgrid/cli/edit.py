"""`dtmgrid edit`."""

from pathlib import Path
from typing import Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.messages import say
from dtmgrid.cli.running import running

_ACTIONS = click.Choice(["remove", "restore", "smooth", "flatten"], case_sensitive=False)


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
def edit(dtm: str, edits: str, output: Path, cog: bool, co: dict[str, str], overwrite: bool, **values: Any) -> None:
    """Apply the polygons in EDITS to a terrain from any tool, in their order. No other cell changes.

    \b
    EDITS is any vector file, such as extract's --suspects. Its field action says what to do:
      remove   interpolate from the outline: for a kept roof, a mound, a pit or a bridge
      restore  follow the surface, without noise and small objects: for a cut hill or bank
      smooth   lose the lumps and keep the slope
      flatten  level, at the field height or else at the lowest of the outline
    """
    from dtmgrid.cli import files
    from dtmgrid.io.files.outputs import check_outputs
    from dtmgrid.io.inputs import files_read
    from dtmgrid.io.rasters.geotiff.writing import write_all
    from dtmgrid.io.vectors.reading import vector_files

    files.check_geotiffs([output], cog, co)
    check_outputs([output], [*files_read([dtm, values["dsm"]]), *vector_files(edits)], overwrite)
    with running(values.pop("workers"), values.pop("scheduler")):
        reading = {name: values.pop(name) for name in ("crs", "z_unit")}
        terrain = dtmgrid.open_dsm(dtm, nodata=values.pop("nodata"), **reading)
        values["dsm"] = values["dsm"] and dtmgrid.open_dsm(values["dsm"], **reading)
        edited = dtmgrid.edit(terrain, edits, **options.given(**values))
        write_all({output: edited}, overwrite=overwrite, cog=cog, options=co)
    say(f"Wrote {output}.")
