"""Where the points of a text file begin, and which column is which."""

import re
import warnings
from dataclasses import dataclass
from itertools import pairwise
from statistics import mode

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.crs.units import length_named
from dtmgrid.io.points.columns import AXES, assign_roles, column_names, plain_name
from dtmgrid.io.points.text.dialect import Dialect, is_missing, is_remark
from dtmgrid.storage.addresses import AnyPath

_NAME_THEM = "name the columns x, y and z in a header row"
_LARGEST_COORDINATE = 1e9


@dataclass(frozen=True)
class ColumnLayout:
    start: int
    """How many lines come before the first point."""
    width: int
    """How many fields a row has."""
    columns: dict[str, int]
    """The position of each numeric column."""
    header: list[str] | None = None

    def title(self, axis: str) -> str:
        return self.header[self.columns[axis]] if self.header else ""

    def metres(self, axis: str) -> float | None:
        """In the unit that the header gives, as in `Elevation (ft)`, `Z_mm` or `Height [NAVD88 feet]`."""
        words = re.findall(r"[^\W_]+", self.title(axis))
        return next(filter(None, (length_named(" ".join(words[start:])) for start in range(1, len(words)))), None)


def detect_layout(lines: list[str], dialect: Dialect, path: AnyPath) -> ColumnLayout:
    """From a file's first lines, some of which are rows of numbers in this dialect."""
    split = {number: dialect.split(line) for number, line in enumerate(lines) if not is_remark(line)}
    numeric = {number: fields for number, fields in split.items() if dialect.count_numbers(fields) >= 3}
    width = mode(len(fields) for fields in reversed(numeric.values()))
    # A title may hold numbers too, but it has more words than the rows do.
    words = mode(dialect.count_words(fields) for fields in reversed(numeric.values()))
    start = next(n for n, fields in numeric.items() if len(fields) == width or dialect.count_words(fields) <= words)
    rows = [fields for number, fields in numeric.items() if number >= start]
    while (before := split.get(start - 1)) and _is_damaged_row(before, width, width - words, dialect):
        start -= 1

    header = _find_header(lines[:start], dialect, width)
    if header is None:
        _refuse_unknown_names(split.get(start - 1), rows, dialect, path)
        return ColumnLayout(start, width, _unnamed_columns(rows, width, dialect, path))
    if dialect.separator is None and len(header) > width:
        raise InputError(f"{path} has {len(header)} names in its header and {width} fields in its rows: {_NAME_THEM}")
    names = _named_columns(header, path)
    columns = {name: at for at, name in enumerate(names) if name in AXES or _is_numeric(rows, at, dialect)}
    return ColumnLayout(start, len(header), columns, header)


def _is_damaged_row(fields: list[str], width: int, numbers: int, dialect: Dialect) -> bool:
    """Whether a line above the first whole row is a point too, which must not pass for a title.

    A whole row has `width` fields, of which `numbers` are not words.
    """
    found, missing = dialect.count_numbers(fields), sum(map(is_missing, fields))
    if len(fields) == width and found and found + missing >= numbers:
        return True
    expected = numbers if len(fields) == width else len(fields)
    return len(fields) >= width - 1 and found >= max(2, expected - 1)


def _is_numeric(rows: list[list[str]], position: int, dialect: Dialect) -> bool:
    fields = [row[position] for row in rows if position < len(row) and not is_missing(row[position])]
    return 2 * dialect.count_numbers(fields) > len(fields)


def _find_header(preamble: list[str], dialect: Dialect, width: int) -> list[str] | None:
    """The line above the points that names the most axes, which may be a comment or use another separator."""
    best, most = None, 0
    for distance, line in enumerate(reversed(preamble)):
        line = re.sub(r"^\s*(#+|//|%|!) *((columns|fields)\s*:\s*)?", "", line, flags=re.IGNORECASE)
        for separator in dict.fromkeys((dialect.separator, ",", ";", None)):
            # Between spaces, a unit in brackets belongs to the name before it.
            names = Dialect(separator, ".").split(line if separator else re.sub(r"\s+(?=[(\[])", "", line))
            axes = len(set(AXES) & set(assign_roles(names)))
            fits = separator == dialect.separator and len(names) == width
            # Any title may have one word like "north", and as many words as there are columns.
            may_be_title = separator is None and axes == 1 and distance > 0
            if axes > most and (axes == 3 or (fits and not may_be_title)):
                best, most = names, axes
    return best


def _named_columns(header: list[str], path: AnyPath) -> list[str]:
    names, plain = column_names(header), [plain_name(name) for name in header]
    missing = [axis for axis in AXES if axis not in names]
    others = [position for position, name in enumerate(names) if name not in AXES]
    if missing and len(missing) == len(others) and (len(missing) == 1 or _in_order(names)):
        for axis, position in zip(missing, others, strict=True):
            names[position] = axis
        guesses = ", ".join(f"{header[names.index(axis)]!r} as {axis}" for axis in missing)
        warnings.warn(f"{path}: taking column {guesses}; if not, {_NAME_THEM}", DtmgridWarning, stacklevel=2)
    elif missing:
        raise InputError(f"{path} has no column for {missing[0]} among {', '.join(header)}: {_NAME_THEM}")
    for position in map(names.index, AXES):
        if plain[position] and plain.count(plain[position]) > 1:
            raise InputError(f"{path} has two columns named {header[position]!r}: remove or rename one")
    return names


def _refuse_unknown_names(above: list[str] | None, rows: list[list[str]], dialect: Dialect, path: AnyPath) -> None:
    """A header that names no axis does no harm if the first three columns can be x, y and z."""
    if above and len(above) == len(rows[0]) > 3 and not dialect.count_numbers(above):
        numbers = [number for field in rows[0] if (number := dialect.number(field)) is not None]
        if max(map(abs, numbers[:3])) >= _LARGEST_COORDINATE:
            raise InputError(f"{path} has no column for x among {', '.join(above)}: {_NAME_THEM}")


def _in_order(names: list[str]) -> bool:
    return all(name == axis or name not in AXES for name, axis in zip(names, AXES, strict=True))


def _unnamed_columns(rows: list[list[str]], width: int, dialect: Dialect, path: AnyPath) -> dict[str, int]:
    """The first three numbers are x, y and z, unless the rows suggest otherwise."""
    rows = [row for row in rows if len(row) == width]
    numeric = [position for position in range(width) if _is_numeric(rows, position, dialect)]
    values = [[dialect.number(row[position]) for row in rows] for position in numeric]
    if len(numeric) < 3:
        raise InputError(f"{path} has no three columns of numbers: {_NAME_THEM}")
    if width > 3 and (any(row[0] and numeric[0] for row in rows) or _are_point_numbers(values[0], values[1])):
        raise InputError(
            f"the rows of {path} begin with a point's name or number, so their order is open: {_NAME_THEM}"
        )
    if dialect.separator == "," and width >= 5 and all(field.lstrip("-").isdigit() for row in rows for field in row):
        raise InputError(f"the commas in {path} could separate columns or mark decimals: {_NAME_THEM}")

    names = [*AXES, *(f"column_{position + 1}" for position in numeric[3:])]
    if len(numeric) == 4 and set(values[3]) <= {0, 1}:
        names[3] = "label"
    elif len(numeric) > 3:
        message = f"{path} doesn't name its {width} columns: taking the first three as x, y and z"
        warnings.warn(message, DtmgridWarning, stacklevel=2)
        if len(numeric) in (6, 7) and all(value in range(256) for column in values[-3:] for value in column):
            names[-3:] = "red", "green", "blue"
    return dict(zip(names, numeric, strict=True))


def _are_point_numbers(first: list[float | None], second: list[float | None]) -> bool:
    """Whole numbers that count up, and not along the row of a grid, where the next column would stand still."""
    numbers = [value for value in first if value is not None and value.is_integer()]
    steps = [after - before for before, after in pairwise(numbers)]
    counting = len(numbers) == len(first) > 2 and min(steps) > 0 and mode(steps) == 1
    return counting and len(set(second)) > 1
