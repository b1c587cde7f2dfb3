"""Files that make one cloud, with the CRS and the height unit that they share."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from dtmgrid.errors import DtmgridWarning, InputError, ParameterError
from dtmgrid.io.crs import units
from dtmgrid.io.crs.horizontal import height_datum
from dtmgrid.io.crs.vertical import Datum, vertical_crs, with_height_unit, with_vertical
from dtmgrid.io.points.batch import Batch, CloudFile, Georeference
from dtmgrid.io.points.files import CloudSource, open_files
from dtmgrid.io.points.selection import Selection
from dtmgrid.storage.addresses import AnyPath


@dataclass(frozen=True)
class Cloud:
    files: Sequence[CloudFile]
    crs: CRS | None
    z_unit: str
    """A key of `METRES_PER_UNIT`."""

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
        warnings.warn(doubts[0], DtmgridWarning, stacklevel=2)
    if z_unit is None:
        z_unit = units.vertical_unit(given) or _shared_unit(stated)
    z_unit = units.height_unit(shared, z_unit)
    if shared is not None and len(shared.axis_info) == 2 and (datum := _shared_datum(stated)):
        shared = with_vertical(shared, vertical_crs(datum, z_unit))
    return Cloud(files, shared and with_height_unit(shared, z_unit), z_unit)


def describe(files: Sequence[CloudFile]) -> str:
    return files[0].path.name if len(files) == 1 else f"the set of {len(files)} tiles with {files[0].path.name}"


def same_crs(one: CRS, other: CRS) -> bool:
    """Whether coordinates mean the same in both, however each is spelled. A silent one agrees about heights."""
    if one.equals(other, ignore_axis_order=True):
        return True
    if len({height_datum(one), height_datum(other)} - {None}) > 1:
        return False
    try:
        one, other = one.to_2d(), other.to_2d()
        x, y = (10.0, 45.0) if one.is_geographic else (500_000.0, 500_000.0)
        moved = Transformer.from_crs(one, other, always_xy=True).transform(x, y)
    except ProjError:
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
        message = f"{len(silent)} tile(s), such as {silent[0]}, have no CRS: assuming {known[first].name} like the rest"
        warnings.warn(message, DtmgridWarning, stacklevel=3)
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
    users = {reference.z_unit or units.vertical_unit(reference.crs): path for path, reference in stated.items()}
    found = [unit for unit in users if unit is not None]
    for unit in set(found) - set(units.METRES_PER_UNIT):
        raise InputError(
            f"{users[unit]} has heights in {unit}; convert them to metres, or give --z-unit if it is wrong"
        )
    if len(found) > 1:
        each = " and ".join(f"{users[unit]} has {units.UNIT_NAMES[unit]}" for unit in found)
        raise InputError(f"the tiles' height units disagree: {each}; convert them, or give --z-unit if one is wrong")
    return found[0] if found else None
