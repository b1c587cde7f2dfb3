"""Clouds that are named columns: what text files, PLY files and arrays have in common."""

import re
import unicodedata
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from dtmgrid.errors import InputError, warn
from dtmgrid.io.points import altimetry
from dtmgrid.io.points.batch import BATCH_POINTS, GROUND, UNCLASSIFIED, Batch, CloudFile, Piece, Selection, pulse_ends

Columns = dict[str, np.ndarray]

AXES = ("x", "y", "z")
COLOURS = ("red", "green", "blue")

# Of two columns that could play a role, the one whose name stands first here does.
_ALIASES = {
    "x": f"x easting eastings east e {altimetry.LONGITUDES} longitude long lon lng rechtswert rechts ostwert",
    "y": f"y northing northings north n {altimetry.LATITUDES} latitude lat hochwert hoch nordwert",
    "z": f"z {altimetry.HEIGHTS} elevation elev height altitude alt h el ele hohe hoehe",
    "red": "red r diffusered",
    "green": "green g diffusegreen",
    "blue": "blue b diffuseblue",
    "classification": "classification class",
    "label": "label",
    "intensity": "intensity",
    "return_number": "returnnumber return",
    "number_of_returns": "numberofreturns numreturns returns",
}
_UNITS = "[mcdk]?m|met(er|re)s?|ft|feet|ftus|deg"
_DECORATION = re.compile(rf"[(\[].*|^(point|coords?|pos|position|scalar|utm)(?=.)|[ _](us[ _]?)?({_UNITS})$")
_AXIS_SUFFIX = re.compile(r"(?<=^[xyz])(coord|coordinate|pos|value)$")
VOID_HEIGHTS = (-9999, -99999, -32768, -32767, 32767, 32768)
_HIGHEST = 1e9


def assign_roles(names: Sequence[str]) -> dict[str, int]:
    """The position of the column that plays each role, for the roles that some column's name tells."""
    plain = [plain_name(name) for name in names]
    found = {role: [alias for alias in aliases.split() if alias in plain] for role, aliases in _ALIASES.items()}
    return {role: plain.index(aliases[0]) for role, aliases in found.items() if aliases}


def plain_name(name: str) -> str:
    """A column's name without case, accents, punctuation or unit."""
    name = unicodedata.normalize("NFKD", name).lower().strip(" \t#/%\"'")
    name = re.sub(r"^/?(gt\d[lr]|beam\d{4}|land_segments|geolocation|heights)/(\w+/)*", "", name)  # an HDF5 path
    return _AXIS_SUFFIX.sub("", re.sub(r"[^a-z0-9]", "", _DECORATION.sub("", name)))


def column_names(names: Sequence[str]) -> list[str]:
    """Distinct names for columns: its role for each that has one, otherwise its own."""
    roles = {position: role for role, position in assign_roles(names).items()}
    result: list[str] = []
    for position, name in enumerate(names):
        own = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_").lower()[:32]
        free = own and own not in _ALIASES and own not in result
        result.append(roles.get(position) or (own if free else f"column_{position + 1}"))
    return result


class TableFile(CloudFile):
    """A cloud whose columns are named by `column_names`."""

    @abstractmethod
    def tables(self) -> Iterator[Columns]:
        """The numeric columns, a batch of rows at a time."""

    def batches(self, piece: Piece, colours: bool = True) -> Iterator[Batch]:
        return (as_batch(columns, colours) for columns in self.tables())

    def warn_of_withheld(self, count: int) -> None:
        if count:
            warn(f"{self.path}: left out {count:,} point(s) with a missing coordinate or a void's height (-9999)")


class ArrayFile(TableFile):
    """Points in memory: rows of x, y, z."""

    def __init__(self, points: np.ndarray) -> None:
        if points.ndim != 2 or points.shape[1] != 3 or points.dtype.kind not in "fiu":
            raise InputError(f"points must be numbers in rows of x, y, z, not {points.dtype} of shape {points.shape}")
        super().__init__(Path("the array"))
        self.count, self._points = len(points), points

    def identity(self) -> None:
        return None

    def pieces(self, selection: Selection) -> list[Piece]:
        return [Piece(start, start + BATCH_POINTS) for start in range(0, len(self._points), BATCH_POINTS)]

    def part(self, piece: Piece) -> "ArrayFile":
        return ArrayFile(self._points[piece.start : piece.stop])

    def tables(self) -> Iterator[Columns]:
        for start in range(0, len(self._points), BATCH_POINTS):
            yield dict(zip(AXES, self._points[start : start + BATCH_POINTS].T, strict=True))


def is_measured(values: np.ndarray) -> np.ndarray:
    """False for NaN, and for the heights that stand for it."""
    return (np.abs(values) < _HIGHEST) & ~np.isin(values, VOID_HEIGHTS)


def as_batch(columns: Columns, colours: bool = True) -> Batch:
    x, y, z = (np.ascontiguousarray(columns[axis], np.float64) for axis in AXES)
    measured = (np.abs(x) < _HIGHEST) & (np.abs(y) < _HIGHEST) & is_measured(z)
    zeros = np.zeros(len(x), np.uint8)
    if "label" in columns and "classification" not in columns:  # the ISPRS filter test's: 0 is ground
        classes = np.where(columns["label"] == 0, GROUND, UNCLASSIFIED).astype(np.uint8)
    else:
        classes = whole_numbers(columns.get("classification", zeros), 255).astype(np.uint8)
    number, of = (whole_numbers(columns.get(name, zeros), 15) for name in ("return_number", "number_of_returns"))
    colour = _colour(columns) if colours and set(COLOURS) <= set(columns) else None
    return Batch(x, y, z, classes, ~measured, *pulse_ends(number, of), colour)


def whole_numbers(values: np.ndarray, most: int) -> np.ndarray:
    return np.clip(np.nan_to_num(values.astype(np.float64)), 0, most).astype(np.uint16)


def _colour(columns: Columns) -> np.ndarray:
    colour = np.nan_to_num(np.column_stack([columns[name] for name in COLOURS]))
    in_fractions = colour.dtype.kind == "f" and colour.max(initial=0) <= 1
    return whole_numbers(np.round(colour.clip(0) * 255) if in_fractions else colour, 65535)
