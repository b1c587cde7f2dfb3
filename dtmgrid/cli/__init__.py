"""The `dtmgrid` command. Nothing heavy is imported until a command runs, so that `--help` is instant."""

import click

from dtmgrid.cli.compare import compare
from dtmgrid.cli.compile import compile_
from dtmgrid.cli.evaluate import evaluate
from dtmgrid.cli.extract import extract
from dtmgrid.cli.grids import edit, fill, rasterize
from dtmgrid.cli.program import Program
from dtmgrid.cli.train import train
from dtmgrid.version import __version__


@click.group("dtmgrid", cls=Program, commands=[extract, rasterize, fill, edit, evaluate, compare, train, compile_])
@click.version_option(__version__, message="dtmgrid %(version)s")
def main() -> None:
    """Bare-earth terrain models from surface models and point clouds.

    \b
      dtmgrid extract dsm.tif dtm.tif
      dtmgrid extract tiles/ dtm.tif --classified classified/
    """
