"""`dtmgrid compile`."""

import click

import dtmgrid
from dtmgrid.cli import options
from dtmgrid.cli.messages import say
from dtmgrid.cli.running import running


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
