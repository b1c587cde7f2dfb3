"""What every kind of cloud file is read into, and what may be asked of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS

from dtmgrid.errors import DtmgridError, InputError
from dtmgrid.io.crs.units import vertical_unit
from dtmgrid.io.crs.vertical import Datum
from dtmgrid.storage.addresses import AnyPath, identity

BATCH_POINTS = 200_000

UNCLASSIFIED, GROUND, LOW_NOISE, HIGH_NOISE = 1, 2, 7, 18
GROUND_CLASSES = (GROUND, 8, 9, 40)
"""Ground, its key points, water, and the bed of a river or sea."""


class Box(NamedTuple):
    """A region, edges included."""

    west: float
    south: float
    east: float
    north: float

    @property
    def centre(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    def grown(self, across: float, up: float) -> "Box":
        return Box(self.west - across, self.south - up, self.east + across, self.north + up)

    def overlap(self, other: "Box") -> "Box":
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def holds(self, x: Any, y: Any) -> Any:
        return (x >= self.west) & (x <= self.east) & (y >= self.south) & (y <= self.north)

    def meets(self, west: Any, south: Any, east: Any, north: Any) -> Any:
        return (east >= self.west) & (west <= self.east) & (north >= self.south) & (south <= self.north)


class Meridian(NamedTuple):
    """Longitudes are brought to within half a turn of this one, which keeps a cloud across 180° in one piece."""

    longitude: float
    turn: float
    """360°, in the CRS's unit."""


@dataclass(frozen=True)
class Selection:
    area: Box | None = None
    """Files, and nodes of a COPC file, that lie outside it are skipped."""
    meridian: Meridian | None = None
    colours: bool = False

    def unwrapped(self, x: np.ndarray) -> np.ndarray:
        if self.meridian is None:
            return x
        with np.errstate(invalid="ignore"):
            return x - self.meridian.turn * np.round((x - self.meridian.longitude) / self.meridian.turn)

    def meets(self, west: Any, south: Any, east: Any, north: Any) -> Any:
        """Whether boxes, in a file's own coordinates, may hold wanted points."""
        if self.area is None:
            return np.ones(np.shape(west), bool)
        shifts = (-self.meridian.turn, 0, self.meridian.turn) if self.meridian else (0,)
        return np.any([self.area.meets(west + shift, south, east + shift, north) for shift in shifts], axis=0)


@dataclass(frozen=True)
class Batch:
    """Consecutive points of one file, in its own coordinates and units."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    z: NDArray[np.float64]
    classes: NDArray[np.uint8]
    """LAS classes; 0 where the file has none."""
    withheld: NDArray[np.bool_]
    """Flagged as withheld, or lacking a coordinate."""
    last: NDArray[np.bool_]
    """False only where the return numbers tell of a later return."""
    first: NDArray[np.bool_]
    """False only where they tell of an earlier one."""
    colour: NDArray[np.uint16] | None = None
    """Red, green and blue: shape (points, 3)."""
    scaling: tuple[float, float, float, float] | None = None
    """The scales of x and y, then their offsets, if the file stores them as 32-bit integers."""

    def __len__(self) -> int:
        return len(self.x)

    @property
    def valid(self) -> NDArray[np.bool_]:
        """Neither withheld nor noise."""
        return ~self.withheld & (self.classes != LOW_NOISE) & (self.classes != HIGH_NOISE)

    @property
    def usable(self) -> NDArray[np.bool_]:
        """Valid last returns: the points that may be ground."""
        return self.valid & self.last


def pulse_ends(number: np.ndarray, of: np.ndarray) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which returns are last, and which first. Numbers left at 0, or beyond their pulse's count, count as last."""
    return (number == 0) | (number >= of), number <= 1


@dataclass(frozen=True)
class Georeference:
    """What a file states about its coordinates."""

    crs: CRS | None = None
    z_unit: str | None = None
    """As the file names it, if it is none of ours."""
    datum: Datum | None = None
    """Of the heights, where there is no CRS to hold it."""

    @property
    def stated_unit(self) -> str | None:
        return self.z_unit or vertical_unit(self.crs)


def local_plane(unit: str, metres: float) -> CRS | None:
    """For positions that have a unit but no place on the Earth. None for metres, which are assumed anyway."""
    if metres == 1:
        return None
    return CRS.from_wkt(f'LOCAL_CS["Local grid",UNIT["{unit}",{metres!r}],AXIS["Easting",EAST],AXIS["Northing",NORTH]]')


class Piece(NamedTuple):
    """Consecutive points of a file that a task can decode on its own."""

    start: int = 0
    stop: int | None = None
    """None for all the rest."""
    node: str = ""
    """The key of the node that holds them, in an Entwine cloud."""


class CloudFile(ABC):
    """A file whose header has been read and checked. It is small, and goes to workers with their tasks."""

    count: int | None = None
    """Points, where the header tells."""
    coloured: bool = False
    is_ellipsoidal: bool = False
    """Whether the heights' name says that they are above the ellipsoid. A datum in the CRS wins over it."""
    is_octree: bool = False
    """Then the pieces for an area also hold a thin sample of all the rest."""

    def __init__(self, path: AnyPath) -> None:
        self.path = path
        self._absolute = path.absolute()  # a worker has its own working folder

    def open(self) -> IO[bytes]:
        try:
            return self._absolute.open("rb")
        except OSError as error:
            if isinstance(error, DtmgridError):
                raise
            cure = "check the file, and that every worker finds it at this path"
            raise InputError(f"cannot read {self._absolute}: {error.strerror}; {cure}") from error

    def damaged(self, cause: str) -> InputError:
        return InputError(f"{self.path} is truncated or damaged ({cause}): copy or export it again")

    def identity(self) -> tuple | None:
        """Equal for two files only if they give the same points. None if that can't be told."""
        return identity(self._absolute)

    def georeference(self) -> Georeference:
        return Georeference()

    def claimed_bounds(self) -> Box | None:
        """Where the header tells. They may be wrong."""
        return None

    def pieces(self, selection: Selection) -> list[Piece]:
        """Those that may hold points of the selection, in order."""
        return [Piece()]

    def part(self, piece: Piece) -> "CloudFile":
        """What a task needs of the file to decode this piece."""
        return self

    @abstractmethod
    def batches(self, piece: Piece, colours: bool = True) -> Iterator[Batch]: ...

    def settle_axes(self, crs: CRS | None) -> str | None:  # noqa: B027
        """Decide by the CRS which column is x, if the file doesn't say. Returns what the user should be told."""

    def warn_of_withheld(self, count: int) -> None:  # noqa: B027
        """Say so, if the format has no such flag and these points are faulty."""
