"""The files that a command line names: which kind the inputs are, and whether the outputs may be written."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import xarray as xr

from dtmgrid.cli.messages import was_noted
from dtmgrid.cli.options import Given
from dtmgrid.cli.running import running
from dtmgrid.errors import ParameterError, say
from dtmgrid.io.crs.units import UNIT_NAMES
from dtmgrid.io.files.outputs import check_outputs
from dtmgrid.io.grids.grid import Frame
from dtmgrid.io.inputs import files_read, names_clouds
from dtmgrid.io.rasters.geotiff.creation import check_options
from dtmgrid.io.rasters.geotiff.writing import write_all
from dtmgrid.io.vectors.reading import vector_files


def are_clouds(inputs: Sequence[str]) -> bool:
    """Whether the inputs are point clouds rather than rasters."""
    try:
        return names_clouds(inputs)
    except ParameterError as error:
        raise click.UsageError(f"{error}.") from None


def require_suffix(paths: Iterable[Path | None], kind: str, *suffixes: str) -> None:
    """Catches above all a forgotten output, which would make the last input take its place."""
    for path in filter(None, paths):
        if path.suffix.lower() not in suffixes:
            raise click.UsageError(f"{path} would be written as {kind}: end its name with {suffixes[0]}.")


def check_geotiffs(paths: Collection[Path | None], cog: bool, options: dict[str, str]) -> None:
    require_suffix(paths, "a GeoTIFF", ".tif", ".tiff", ".gtiff", ".cog", ".vrt")
    for is_tiled in {path.suffix.lower() == ".vrt" for path in paths if path}:
        check_options(options, cog or is_tiled)


def describe(dsm: xr.DataArray) -> str:
    """A grid's size, cells and height unit, in words. Ask before other inputs are opened, which may lack a unit."""
    unit = UNIT_NAMES[dsm.attrs["units"]] + (" (assumed)" if was_noted("assumed_unit") else "")
    return f"{describe_cells(dsm)}, heights in {unit}"


def describe_cells(grid: xr.DataArray) -> str:

    frame, (rows, cols) = Frame.of(grid), grid.shape
    cell = " × ".join(dict.fromkeys(f"{side:.3g}" for side in (frame.cell_across, frame.cell_down)))
    return f"{cols:,} × {rows:,} cells of {cell} m"


@contextmanager
def writing(output: Path, inputs: Iterable[Any], values: Given, edits: str = "") -> Iterator[Callable]:
    """Check the output, and yield the function that writes it. It takes the options that it uses out of `values`."""
    overwrite, cog, co = map(values.pop, ("overwrite", "cog", "co"))
    check_geotiffs([output], cog, co)
    check_outputs([output], [*files_read(inputs), *(vector_files(edits) if edits else ())], overwrite)
    with running(values.pop("workers"), values.pop("scheduler")):
        yield lambda grid: write_all({output: grid}, overwrite=overwrite, cog=cog, options=co, needs_data=not edits)
    say(f"Wrote {output}.")
