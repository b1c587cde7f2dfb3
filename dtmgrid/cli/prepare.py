"""The commands that prepare for later runs: `dtmgrid train` and `compile`."""

import math
from pathlib import Path
from typing import Any

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.running import running
from dtmgrid.errors import say


@click.command(short_help="Train the CRF engine on your own labelled data.")
@click.argument("labelled", metavar="LABELLED...", type=options.INPUT, nargs=-1, required=True)
@click.argument("model", type=options.PATH)
@click.option("--preset", type=click.Choice(["default", "paper"]), default="default", help="The preset to train for.")
@click.option("--source", type=click.Choice(["auto", "lidar", "stereo"]), default="auto", help="The kind of sensor.")
@click.option("--from-scratch", is_flag=True, help="Learn from this data alone, instead of refining the shipped model.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Deals the areas and the samples.")
@options.georeferencing
@options.overwrite
@options.verbosity
def train(labelled: tuple[str, ...], model: Path, **settings: Any) -> None:
    """Make a MODEL for 'extract --model', and print its error on areas that it didn't learn from.

    LABELLED is classified clouds (ground is class 2 or 9), or rasters in pairs: each DSM followed by its DTM.

    \b
      dtmgrid train tiles/ city.model
      dtmgrid train dsm1.tif dtm1.tif dsm2.tif dtm2.tif city.model
    """
    with running():
        say("Training.")
        training = dtmgrid.train(labelled, model, **settings)
    say(f"Wrote {model}.")
    click.echo(
        f"Held-out total error: {training.error:.2f}% of {training.held_out:,} labels "
        f"(shipped model: {training.shipped_error:.2f}%)"
    )
    bound = "" if math.isnan(training.within) else f"; {training.within:.0f}% within its bound"
    click.echo(
        f"Held-out RMSE of the terrain: {training.rmse:.2f} m (shipped model: {training.shipped_rmse:.2f} m){bound}"
    )


@click.command("compile", short_help="Compile the numerical kernels ahead of their first use.")
@options.workers
@options.verbosity
def compile_(workers: int | None) -> None:
    """Compile and keep the numerical kernels, as when building a container's image.

    They go to NUMBA_CACHE_DIR if that is set, else beside the package, else to the user's cache folder.
    """
    with running(workers):
        folder = dtmgrid.compile_kernels()
    say(f"The kernels are under {folder}.")
