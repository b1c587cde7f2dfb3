"""`dtmgrid compile`."""

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.compiling import compiling_beside
from dtmgrid.cli.messages import say
from dtmgrid.engines.catalogue import ENGINES


@click.command("compile", short_help="Compile the numerical kernels ahead of their first use.")
@options.workers
@options.verbosity
def compile_(workers: int | None) -> None:
    """Compile and keep the numerical kernels, as when building a container's image.

    They go to NUMBA_CACHE_DIR if that is set, else beside the package, else to the user's cache folder.
    """
    with compiling_beside(list(ENGINES), workers):
        say("Compiling.")
        folder = dtmgrid.compile_kernels()
    say(f"The kernels are in {folder}.")
