"""The files that a command line names: which kind the inputs are, and whether the outputs may be written."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import click
import xarray as xr

from dtmgrid.cli.messages import was_noted
from dtmgrid.io.clouds import is_cloud, list_files
from dtmgrid.io.rasters.creation import check_options
from dtmgrid.io.rasters.frame import Frame
from dtmgrid.io.rasters.gdal import files_of
from dtmgrid.io.units import UNIT_NAMES
from dtmgrid.io.vectors import is_vector, vector_files


def are_clouds(inputs: Sequence[str]) -> bool:
    """Whether the inputs are point clouds rather than one raster."""
    rasters = [path for path in inputs if not is_cloud(path)]
    if rasters and len(inputs) > 1:
        files_of(rasters[0])  # a missing or damaged file is the likelier mistake
        raise click.UsageError(
            f"{rasters[0]} is a raster among several inputs: give point clouds, or one raster (gdalbuildvrt mosaics)."
        )
    return not rasters


def files_read(paths: Iterable[str | None]) -> list[Path]:
    """Every file behind these inputs: a folder's tiles, and a mosaic's."""
    files: list[Path] = []
    for path in filter(None, paths):
        if is_vector(path):
            files += vector_files(path)
        else:
            files += list_files(path) if is_cloud(path) else map(Path, files_of(path))
    return files


def require_suffix(paths: Iterable[Path | None], kind: str, *suffixes: str) -> None:
    """Catches above all a forgotten output, which would make the last input take its place."""
    for path in filter(None, paths):
        if path.suffix.lower() not in suffixes:
            raise click.UsageError(f"{path} would be written as {kind}: end its name with {suffixes[0]}.")


def check_geotiffs(paths: Iterable[Path | None], cog: bool, options: dict[str, str]) -> None:
    require_suffix(paths, "a GeoTIFF", ".tif", ".tiff", ".gtiff", ".cog")
    check_options(options, cog)


def describe(dsm: xr.DataArray) -> str:
    """A grid's size, cells and height unit, in words."""
    frame, (rows, cols) = Frame.of(dsm), dsm.shape
    cell = " × ".join(dict.fromkeys(f"{side:.3g}" for side in (frame.cell_across, frame.cell_down)))
    unit = UNIT_NAMES[dsm.attrs["units"]] + (" (assumed)" if was_noted("assumed_unit") else "")
    return f"{cols:,} × {rows:,} cells of {cell} m, heights in {unit}"
