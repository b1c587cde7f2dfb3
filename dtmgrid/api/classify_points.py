"""From a terrain model back to the points: which of them are ground."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS

from dtmgrid.api.point_labels import ground_by_batch
from dtmgrid.errors import InputError, OutputError, ParameterError
from dtmgrid.io.clouds import CloudSource, list_files
from dtmgrid.io.clouds.batch import CloudFile
from dtmgrid.io.clouds.buckets import Buckets
from dtmgrid.io.clouds.cloud import same_crs
from dtmgrid.io.clouds.files import LAS_SUFFIXES, open_files
from dtmgrid.io.clouds.las import LasFile
from dtmgrid.io.clouds.progress import report
from dtmgrid.io.clouds.writing import can_merge, write_classified
from dtmgrid.io.outputs import PathLike, check_outputs, together
from dtmgrid.io.rasters.georeference import crs_of
from dtmgrid.io.units import METRES_PER_UNIT, height_unit, vertical_unit


def classify_points(
    cloud: CloudSource, result: xr.Dataset, output: PathLike | None = None, *, overwrite: bool = False
) -> NDArray[np.bool_] | None:
    """Tell which points of a cloud are ground, by a terrain model.

    Only last returns that are neither withheld nor noise can be ground.

    Args:
        cloud: What `rasterize` takes, in the coordinates of `result`.
        result: What `extract` returned.
        output: A .las or .laz file, or a folder that gets a file for each tile. Every point is written in its order
            with its attributes. Ground gets class 2, other points of classes 0-2 get 1, and the rest keep theirs.
        overwrite: Whether existing files may be replaced.

    Returns:
        Without `output`, whether each point is ground, in the order of the files. Otherwise None.
    """
    if not isinstance(result, xr.Dataset) or not {"dtm", "ndsm", "ground"} <= set(result):
        raise ParameterError("classify_points takes the whole Dataset that extract returns, with dtm, ndsm and ground")
    files = open_files(cloud)
    paths = [] if output is None else check_classified(cloud, output, overwrite)
    z_scale, crs = _metres_per_height_unit(files[0], result), _crs_in_common(files[0], result)
    buckets = Buckets.of(files)
    labels = ground_by_batch(buckets, result, z_scale)
    if output is None:
        return np.concatenate(list(labels))

    groups = [files] if len(paths) == 1 else [[file] for file in files]
    labels = _reporting(labels, sum(buckets.batch_sizes))
    with _folder(paths[0].parent), together():
        for group, path in zip(groups, paths, strict=True):
            write_classified(group, path, labels, _crs_to_write(group[0], crs), buckets.bounds)
    return None


def check_classified(cloud: CloudSource, output: PathLike, overwrite: bool = False) -> list[Path]:
    """The files that `classify_points` would write, after checking that it can and may."""
    output, inputs = Path(output), [] if isinstance(cloud, np.ndarray) else list_files(cloud)
    if output.suffix.lower() in LAS_SUFFIXES and not output.is_dir():
        if len(inputs) > 1 and not can_merge(open_files(inputs)):
            raise OutputError(f"{output} can't hold tiles of different formats; name a folder, for a file for each")
        check_outputs([output], inputs, overwrite)
        return [output]
    from_tiles = len(inputs) > 1 or (isinstance(cloud, str | os.PathLike) and Path(cloud).is_dir())
    if not inputs or output.is_file() or (output.suffix and not from_tiles and not output.is_dir()):
        raise ParameterError(f"classified points go to a .las or .laz file, or a folder of tiles, not to {output}")
    paths = [output / _classified_name(path) for path in inputs]
    with _folder(output, keep=False):
        check_outputs(paths, inputs, overwrite)
    return paths


def _classified_name(path: Path) -> str:
    """A tile keeps its name, but for an ending that would no longer be true."""
    stem = path.stem[:-5] if path.stem.lower().endswith(".copc") else path.stem
    return stem + (path.suffix if path.suffix.lower() in LAS_SUFFIXES else ".laz")


@contextmanager
def _folder(path: Path, keep: bool = True) -> Iterator[None]:
    """Make the folder if it is missing, and remove it again unless the block succeeds and it is to be kept."""
    unwanted = not path.is_dir()
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot make the folder {path}: {error.strerror}; choose another place") from error
    try:
        yield
        unwanted &= not keep
    finally:
        if unwanted:
            with suppress(OSError):
                path.rmdir()


def _is_rasterized(result: xr.Dataset) -> bool:
    """Then the result's CRS and unit are the cloud's own, or the user's correction of them."""
    return "offset_down" in result.coords


def _metres_per_height_unit(file: CloudFile, result: xr.Dataset) -> float:
    unit = result.dtm.attrs.get("units")
    if not _is_rasterized(result):
        stated = file.georeference()
        unit = stated.z_unit or vertical_unit(stated.crs) or unit
    return METRES_PER_UNIT[height_unit(crs_of(result.dtm), unit)]


def _crs_in_common(file: CloudFile, result: xr.Dataset) -> CRS | None:
    crs, own = crs_of(result.dtm), file.georeference().crs
    if crs and own and not _is_rasterized(result) and not same_crs(own, crs):
        raise InputError(f"{file.path} is in {own.name} and the terrain in {crs.name}; reproject one to the other")
    return crs


def _crs_to_write(file: CloudFile, crs: CRS | None) -> CRS | None:
    """None where the file's own records of its CRS will do."""
    own = file.georeference().crs
    if isinstance(file, LasFile) and (crs is None or (own is not None and same_crs(own, crs))):
        return None
    return crs or own


def _reporting(labels: Iterator[np.ndarray], total: int) -> Iterator[np.ndarray]:
    done = 0
    for ground in labels:
        done += len(ground)
        report("Writing points", done, total)
        yield ground
