"""Which files are clouds, which reader each one gets, and the CRS and height unit that they share."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from dtmgrid.errors import DtmgridError, InputError, ParameterError, warn
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import height_datum, transformer
from dtmgrid.io.crs.vertical import Datum, vertical_crs, with_height_unit, with_vertical
from dtmgrid.io.points.batch import Batch, CloudFile, Georeference, Selection
from dtmgrid.io.points.columns import ArrayFile
from dtmgrid.io.points.ply import PlyFile
from dtmgrid.io.points.text import TextFile
from dtmgrid.storage.addresses import Address, AnyPath, head_of
from dtmgrid.storage.locating import as_folder, files_in, locate
from dtmgrid.storage.names import PathLike, file_name

CloudSource = PathLike | Iterable[PathLike] | np.ndarray
"""A file or URL, a folder of tiles, several of either, or rows of x, y, z."""

LAS_SUFFIXES = (".las", ".laz")
BINARY_SUFFIXES = (*LAS_SUFFIXES, ".ply")
_TEXT_SUFFIXES = (".txt", ".xyz", ".csv", ".tsv", ".pts", ".xyzi", ".xyzrgb")
_SCRIPT_SUFFIXES = (".php", ".asp", ".aspx", ".ashx", ".jsp", ".cgi", ".cfm", ".do", ".action", ".py", ".pl")
_LAS_STARTS, _PLY_STARTS = (b"LASF",), (b"ply\n", b"ply\r", b"ply ")
_ASCII_GRID_STARTS = (b"ncols", b"nrows", b"north:", b"xllc", b"dsaa")
_ENTWINE = "ept.json"
_PROSE = ("readme", "licen", "copying")
_HEAD_BYTES = 64


def is_cloud(path: object) -> bool:
    """Whether this names a cloud or a folder of them, rather than a raster."""
    if not isinstance(path, str | os.PathLike):
        return False
    if (located := locate(path)) is None:
        return file_name(path).suffix.lower() in BINARY_SUFFIXES
    if as_folder(located):
        return bool(_tiles_in(located))
    suffix = located.suffix.lower()
    if suffix in BINARY_SUFFIXES or located.name == _ENTWINE:
        return True
    if isinstance(located, Address) and suffix not in ("", ".asc", *_TEXT_SUFFIXES, *_SCRIPT_SUFFIXES):
        return False  # a look would cost a request
    if (head := _head(located)).startswith(_LAS_STARTS + _PLY_STARTS):
        return True
    # ".asc" is the name of ASCII grids and of many programs' text clouds.
    is_text = suffix in _TEXT_SUFFIXES or (suffix == ".asc" and bool(head))
    return is_text and not head.lower().lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_ASCII_GRID_STARTS)


def list_files(source: PathLike | Iterable[PathLike]) -> list[Any]:
    """The files named, with each folder's tiles in the order of their names. A file named twice counts once.

    Each is a `Path`, or an `Address` that stands in for one.
    """
    names = list(source) if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise ParameterError("a cloud is a path, a list of paths, a folder or a numpy array with rows of x, y, z")
    found: dict[object, AnyPath] = {}
    for name in names:
        if (path := locate(name)) is None:
            raise InputError(f"a cloud can't be read from {name}: give its URL, or download it first")
        if not (tiles := _tiles_in(path) if as_folder(path) else [path]):
            raise InputError(f"{path} holds no LAS, LAZ, PLY or text clouds: name the folder that the tiles are in")
        found |= {os.path.realpath(tile) if isinstance(tile, Path) else tile: tile for tile in tiles}
    return list(found.values())


def open_files(source: CloudSource, crs: CRS | None = None) -> list[CloudFile]:
    """`crs` is the one that they are known to be in."""
    files = list[CloudFile]([ArrayFile(source)] if isinstance(source, np.ndarray) else map(_open, list_files(source)))
    for file in files:
        file.settle_axes(crs)
    return files


def _open(path: AnyPath) -> CloudFile:
    try:
        if not path.stat().st_size:
            raise InputError(f"{path} is empty: copy or export it again")
        with path.open("rb") as stream:
            head = stream.read(_HEAD_BYTES)
        if head.startswith(_LAS_STARTS):
            from dtmgrid.io.points.las.reading import LasFile  # With laspy, which a raster doesn't need.

            return LasFile(path)
        if path.name == _ENTWINE:
            from dtmgrid.io.points.las.entwine import EntwineCloud

            return EntwineCloud(path)
        if head.startswith(_PLY_STARTS):
            return PlyFile(path)
        if path.suffix.lower() in BINARY_SUFFIXES:
            raise InputError(f"{path} is not the {path.suffix[1:].upper()} file that its name says: export it again")
        return TextFile(path)
    except DtmgridError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the file") from error


def _tiles_in(folder: AnyPath) -> list[AnyPath]:
    """Text files count only where there is no other kind of cloud: beside LAS tiles they are notes and indexes."""
    files = [path for path in files_in(folder) if not path.name.startswith(".")]
    binary = [path for path in files if path.suffix.lower() in BINARY_SUFFIXES or path.name == _ENTWINE]
    return binary or [path for path in files if not path.name.lower().startswith(_PROSE) and is_cloud(path)]


def _head(path: AnyPath) -> bytes:
    """Empty if the file can't be read. It may be a raster, for which GDAL has credentials or a better explanation."""
    is_surely_ours = isinstance(path, Address) and path.suffix.lower() in _TEXT_SUFFIXES
    with suppress(*() if is_surely_ours else (OSError, ValueError)):
        return head_of(path, _HEAD_BYTES)
    return b""


@dataclass(frozen=True)
class Cloud:
    files: Sequence[CloudFile]
    crs: CRS | None
    z_unit: str
    """A key of `METRES_PER_UNIT`."""
    is_unit_open: bool = False
    """Whether that is only the positions' unit, feet, and the points must tell if heights are in metres."""

    @property
    def name(self) -> str:
        return describe(self.files)

    def batches(self) -> Iterator[Batch]:
        """Every point, in the order of the files and in their coordinates and units."""
        for file in self.files:
            withheld = 0
            for piece in file.pieces(Selection()):
                for batch in file.part(piece).batches(piece):
                    withheld += int(batch.withheld.sum())
                    yield batch
            file.warn_of_withheld(withheld)


def open_cloud(paths: CloudSource, *, crs: Any = None, z_unit: str | None = None) -> Cloud:
    """Read and check the headers. `crs` and `z_unit` replace what the files state, without reprojecting."""
    given, files = units.parse_crs(crs), open_files(paths)
    stated = {file.path: file.georeference() for file in files}
    shared = given or _shared_crs(stated)
    if doubts := [doubt for file in files if (doubt := file.settle_axes(shared))]:
        warn(doubts[0])
    if z_unit is None:
        z_unit = units.vertical_unit(given) or _shared_unit(stated)
    feet = units.implied_feet(shared) if z_unit is None else None
    z_unit = units.height_unit(shared, feet or z_unit)
    if shared is not None and len(shared.axis_info) == 2 and (datum := _shared_datum(stated)):
        shared = with_vertical(shared, vertical_crs(datum, z_unit))
    return Cloud(files, shared and with_height_unit(shared, z_unit), z_unit, bool(feet))


def describe(files: Sequence[CloudFile]) -> str:
    return files[0].path.name if len(files) == 1 else f"the set of {len(files)} tiles with {files[0].path.name}"


def same_crs(one: CRS, other: CRS) -> bool:
    """Whether coordinates mean the same in both, however each is spelled. A silent one agrees about heights."""
    if one.equals(other, ignore_axis_order=True):
        return True
    if len({height_datum(one), height_datum(other)} - {None}) > 1:
        return False
    x, y = (10.0, 45.0) if one.is_geographic else (500_000.0, 500_000.0)
    try:
        moved = transformer(one, other).transform(x, y)
    except InputError:
        return False
    return math.dist(moved, (x, y)) < (1e-8 if one.is_geographic else 0.001)


def _shared_crs(stated: dict[AnyPath, Georeference]) -> CRS | None:
    known = {path: reference.crs for path, reference in stated.items() if reference.crs is not None}
    if not known:
        return None
    first = max(known, key=lambda path: (len(known[path].axis_info), height_datum(known[path]) is not None))
    for path in {crs.srs: path for path, crs in known.items()}.values():
        if not same_crs(known[first], known[path]):
            raise InputError(
                f"the tiles' CRSs disagree: {first} is in {known[first].name} and {path} in {known[path].name}; "
                "reproject them to one, or give --crs if only their labels are wrong"
            )
    if silent := [path for path in stated if path not in known]:
        warn(f"{len(silent)} tile(s), such as {silent[0]}, have no CRS: assuming {known[first].name} like the rest")
    try:
        return units.parse_crs(known[first])
    except ParameterError as error:
        raise InputError(f"{first}: {error}") from None


def _shared_datum(stated: dict[AnyPath, Georeference]) -> Datum | None:
    users = {one.datum["name"]: (path, one.datum) for path, one in stated.items() if one.datum}
    if len(users) > 1:
        each = " and ".join(f"{path} has {name}" for name, (path, _) in users.items())
        raise InputError(f"the tiles' vertical datums disagree: {each}; convert them to one")
    return next((datum for _, datum in users.values()), None)


def _shared_unit(stated: dict[AnyPath, Georeference]) -> str | None:
    users = {reference.stated_unit: path for path, reference in stated.items()}
    found = [unit for unit in users if unit is not None]
    for unit in set(found) - set(units.METRES_PER_UNIT):
        raise InputError(f"{users[unit]} has heights in {unit}; convert them to metres, or correct it with --z-unit")
    if len(found) > 1:
        each = " and ".join(f"{users[unit]} has {units.UNIT_NAMES[unit]}" for unit in found)
        raise InputError(f"the tiles' height units disagree: {each}; convert them, or give --z-unit if one is wrong")
    return found[0] if found else None
