"""Text clouds: a point on each row."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from statistics import mode

import charset_normalizer
import numpy as np
import pandas as pd
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from dtmgrid.errors import InputError, warn
from dtmgrid.io.crs.horizontal import full_turn, horizontal
from dtmgrid.io.crs.units import UNIT_NAMES, length_named, unit_of_length
from dtmgrid.io.crs.vertical import datum_cited
from dtmgrid.io.points import altimetry
from dtmgrid.io.points.batch import Georeference, local_plane
from dtmgrid.io.points.columns import AXES, COLOURS, TableFile, assign_roles, column_names, is_measured, plain_name
from dtmgrid.storage.addresses import AnyPath

_SPREADSHEET_ERROR = r"#(?:N/A|[A-Z/0]+[!?])"
MISSING = re.compile(rf"|-?nan|-?inf|n/?a|null|none|-|{_SPREADSHEET_ERROR}", re.IGNORECASE)
_REMARK = re.compile(rf'\n(?![\d-]\d)(?:[ \t"]*(?!{_SPREADSHEET_ERROR})(?:#|//|%|!).*|(?:[^\w\n]|_)+(?=\n))')
_CLOSING_COMMENT = re.compile(rf' (?<=[\d ] )(?!{_SPREADSHEET_ERROR})#[^,;|\t"\n]*(?=\n)')
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<mark>[{other}'\u2019 \xa0\u202f])\d{{3}}(?:(?P=mark)\d{{3}})*)"
        rf"(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    )
    for decimal, other in (".,", ",.")
}
_NAME_THEM = "name the columns x, y and z in a header row"
_LEEWAY = 3.0  # Degrees by which a CRS is commonly used beyond its registered area.

Row = list[str]


@dataclass(frozen=True)
class Layout:
    separator: str
    """A space stands for any run of white space."""
    decimal: str
    start: int
    """How many lines come before the first point."""
    width: int
    columns: dict[str, int]
    """The position of each numeric column."""
    header: Row
    """Empty if the columns have no titles."""

    def title(self, axis: str) -> str:
        return self.header[self.columns[axis]] if self.header else ""


def without_remarks(text: str) -> str:
    """Whole lines, with comments and rules left blank."""
    text = _REMARK.sub("\n", "\n" + text.replace("\ufeff", "").removesuffix("\n") + "\n")[1:]
    return _CLOSING_COMMENT.sub("", text) if "#" in text else text


def number(field: str, decimal: str) -> float | None:
    """None if the field is no number. Marks between thousands are allowed only where they belong."""
    if not (match := _NUMBERS[decimal].fullmatch(field.strip().replace("\N{MINUS SIGN}", "-"))):
        return None
    return float(match[0].replace(match["mark"] or " ", "").replace(",", "."))


def split(line: str, separator: str) -> Row:
    """Without quotes, padding or empty fields at the end."""
    line = " ".join(line.split()) if separator == " " else line
    fields = [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    return fields[: max((at + 1 for at, field in enumerate(fields) if field), default=0)]


def layout_of(head: list[str], name: object) -> Layout:
    """From a file's first lines."""
    lines = without_remarks("\n".join(head)).split("\n")
    separator = max("\t;|, ", key=lambda separator: len(_point_rows(lines, separator)))
    if not (rows := _point_rows(lines, separator)):
        raise InputError(f"{name} does not begin with rows of numbers for x, y and z: give a point cloud")
    fields, width = [field for row in rows for field in row], len(rows[0])
    decimal = max(".,", key=lambda decimal: _count(fields, decimal))
    marked = [field for field in fields if _count([field]) and re.search("[.,]", field)]
    if marked and all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", field) for field in marked):
        raise InputError(
            f"{name}: the comma in {marked[0]!r} could mark decimals or thousands: save the file with decimal points"
        )
    start = _first_point([split(line, separator) for line in lines], rows)
    numeric = [at for at in range(width) if _is_numeric([row[at] for row in rows])]
    if header := _find_header(head[:start], separator, width):
        if separator == " " and len(header) > width:
            raise InputError(f"{name} has {len(header)} names in its header and {width} in its rows: {_NAME_THEM}")
        columns = {role: at for at, role in enumerate(_named(header, name)) if role in AXES or at in numeric}
        return Layout(separator, decimal, start, len(header), columns, header)
    if separator == "," and width >= 5 and all(field.lstrip("-").isdigit() for field in fields):
        raise InputError(f"the commas in {name} could separate columns or mark decimals: {_NAME_THEM}")
    return Layout(separator, decimal, start, width, _unnamed(rows, numeric, decimal, name), [])


def axis_order(first: float, second: float, crs: CRS) -> tuple[str, str | None]:
    """The axes of two unnamed columns, and any doubt. y is first if the CRS allows it and only that fits its area."""
    code = horizontal(crs).to_epsg()
    plane = CRS.from_epsg(code) if code else horizontal(crs)  # A file's WKT lacks the area of use.
    east, north = ("longitude", "latitude") if crs.is_geographic else ("easting", "northing")
    fits, fits_swapped = _lies_within(plane, first, second), _lies_within(plane, second, first)
    is_north_first = [axis.direction for axis in plane.axis_info] in (["north", "east"], ["south", "west"])
    may_be_swapped, usual = crs.is_geographic or is_north_first, f"taking them as {east}, {north} and height"
    if fits_swapped and not fits:
        if may_be_swapped:
            return "yx", f"taking them as {north}, {east} and height, since only that fits {plane.name}"
        return "xy", f"{usual}, though only the reverse fits {plane.name}"
    return "xy", usual if may_be_swapped and (fits_swapped or not fits) else None


def _lies_within(plane: CRS, x: float, y: float) -> bool:
    if (turn := full_turn(plane)) and (abs(y) > turn / 4 or abs(x) > turn):
        return False
    if (area := plane.area_of_use) is None or plane.geodetic_crs is None:
        return True
    with suppress(ProjError):
        x, y = Transformer.from_crs(plane, plane.geodetic_crs, always_xy=True).transform(x, y, errcheck=True)
        width = area.east - area.west + 360 * (area.east < area.west) + 2 * _LEEWAY
        return (x - area.west + _LEEWAY) % 360 <= width and area.south - _LEEWAY <= y <= area.north + _LEEWAY
    return False


def _count(fields: Row, decimals: str = ".,") -> int:
    """How many are numbers."""
    return sum(any(number(field, decimal) is not None for decimal in decimals) for field in fields)


def _is_numeric(fields: Row) -> bool:
    return 2 * _count(fields) > sum(not MISSING.fullmatch(field) for field in fields)


def _point_rows(lines: list[str], separator: str) -> list[Row]:
    """The rows of three numbers or more that have the commonest width."""
    rows = [split(line, separator) for line in lines if separator in line or separator == " "]
    if separator == ",":  # Or "10,5 200,5 300,5" would be four numbers.
        rows = [row for row in rows if _count([field for field in row if " " not in field]) >= 3]
    rows = [row for row in rows if _count(row) >= 3]
    width = mode(map(len, reversed(rows))) if rows else 0
    return [row for row in rows if len(row) == width]


def _first_point(lines: list[Row], rows: list[Row]) -> int:
    """A damaged first point must not pass for a title. A title may hold numbers too, but it has more words."""
    start, words = lines.index(rows[0]), mode(len(row) - _count(row) for row in reversed(rows))
    for at, row in reversed(list(enumerate(lines[:start]))):
        numbers, own_words = _count(row), len(row) - _count(row) - sum(bool(MISSING.fullmatch(f)) for f in row)
        is_whole = len(row) >= len(rows[0]) - 1
        if (numbers >= 3 and own_words <= words) or (is_whole and numbers > max(own_words - words, 0) <= 1):
            start = at
    return start


def _find_header(preamble: list[str], separator: str, width: int) -> Row:
    """The line above the points that names the most axes, which may be a comment or use another separator."""
    best, most = list[str](), 0
    for distance, line in enumerate(reversed(preamble)):
        line = re.sub(r"^\s*(#+|//|%|!) *((columns|fields)\s*:\s*)?", "", line, flags=re.IGNORECASE)
        for own in dict.fromkeys(separator + ",; "):
            # Between spaces, a unit in brackets belongs to the name before it.
            names = split(re.sub(r"\s+(?=[(\[])", "", line) if own == " " else line, own)
            axes = len(set(AXES) & set(assign_roles(names)))
            # Any title may have one word like "north", and as many words as there are columns.
            may_be_title = own == " " and axes == 1 and distance > 0
            if axes > most and (axes == 3 or (own == separator and len(names) == width and not may_be_title)):
                best, most = names, axes
    return best


def _named(header: Row, name: object) -> list[str]:
    """The columns' roles. Axes that have no known name take the columns that are left, if there is only one way."""
    roles, plain = column_names(header), [plain_name(title) for title in header]
    missing, others = [axis for axis in AXES if axis not in roles], [at for at, r in enumerate(roles) if r not in AXES]
    in_order = all(role == axis or role not in AXES for role, axis in zip(roles, AXES, strict=False))
    if missing and (len(missing) != len(others) or not (len(missing) == 1 or in_order)):
        raise InputError(f"{name} has no column for {missing[0]} among {', '.join(header)}: {_NAME_THEM}")
    for axis, at in zip(missing, others, strict=False):
        roles[at] = axis
    if guesses := ", ".join(f"{header[roles.index(axis)]!r} as {axis}" for axis in missing):
        warn(f"{name}: taking column {guesses}; if not, {_NAME_THEM}")
    for at in map(roles.index, AXES):
        if plain[at] and plain.count(plain[at]) > 1:
            raise InputError(f"{name} has two columns named {header[at]!r}: remove or rename one")
    return roles


def _unnamed(rows: list[Row], numeric: list[int], decimal: str, name: object) -> dict[str, int]:
    """The first three numbers are x, y and z, unless the rows suggest otherwise."""
    values = [[number(row[at], decimal) for row in rows] for at in numeric]
    if len(numeric) < 3:
        raise InputError(f"{name} has no three columns of numbers: {_NAME_THEM}")
    if len(rows[0]) > 3 and ((numeric[0] and any(row[0] for row in rows)) or _are_point_numbers(*values[:2])):
        raise InputError(f"the rows of {name} begin with a point's name or number: {_NAME_THEM}")
    roles = [*AXES, *(f"column_{at + 1}" for at in numeric[3:])]
    if len(numeric) == 4 and set(values[3]) <= {0, 1}:
        roles[3] = "label"
    elif len(numeric) > 3:
        warn(f"{name} doesn't name its {len(rows[0])} columns: taking the first three as x, y and z")
        if len(numeric) in (6, 7) and all(value in range(256) for column in values[-3:] for value in column):
            roles[-3:] = COLOURS
    return dict(zip(roles, numeric, strict=True))


def _are_point_numbers(first: list[float | None], second: list[float | None]) -> bool:
    """Whole numbers that count up, and not along the row of a grid, where the next column would stand still."""
    numbers = [value for value in first if value is not None and value.is_integer()]
    steps = [after - before for before, after in pairwise(numbers)]
    return len(numbers) == len(first) > 2 and min(steps) > 0 and mode(steps) == 1 and len(set(second)) > 1


_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]  # Numbers are alike in all code pages.
_SAMPLE_BYTES, _SAMPLE_LINES = 65536, 300
_BATCH_LINES = 100_000


class TextFile(TableFile):
    """Its layout is told from its first lines, and every later line is held to it."""

    def __init__(self, path: AnyPath) -> None:
        super().__init__(path)
        with self.open() as stream:
            found = charset_normalizer.from_bytes(stream.read(_SAMPLE_BYTES), threshold=9, cp_isolation=_ENCODINGS)
        self._encoding = found[0].encoding
        with self._open() as text:
            head = text.read(_SAMPLE_BYTES).replace("\ufeff", "").split("\n")
            head = head[: -1 if text.read(1) else None][:_SAMPLE_LINES]
        self._layout = layout = layout_of(head, path)
        titles = head[: layout.start] if layout.header else []
        self._header_lines = [line for line in titles if split(line, layout.separator) == layout.header]
        self._first_lines = [] if layout.header else head[layout.start :]
        self.coloured = set(COLOURS) <= set(layout.columns)
        title, metres = layout.title("z"), self._metres("z")
        self._z_factor = metres if metres and not unit_of_length(metres) else 1
        self._is_mission = altimetry.is_ellipsoidal([plain_name(title)])
        says_more = len(re.findall(r"[^\W_]+", title)) > 1 + bool(metres)  # Looking a datum up is slow.
        self._datum = datum_cited(title) if (re.search(r"[(\[]", title) if self._is_mission else says_more) else None
        self.is_ellipsoidal = self._is_mission and not self._datum
        self.is_from_satellite = altimetry.is_mission_table(map(plain_name, layout.header))

    def identity(self) -> tuple:
        return super().identity(), self._layout.columns["x"]

    def settle_axes(self, crs: CRS | None) -> str | None:
        if crs is None or not self._first_lines:
            return None
        layout, positions = self._layout, sorted(self._layout.columns[axis] for axis in "xy")
        rows = [row for line in self._first_lines if len(row := split(line, layout.separator)) == layout.width]
        pairs = ([number(row[at], layout.decimal) for at in positions] for row in rows)
        axes, doubt = axis_order(*next(((a, b) for a, b in pairs if a and b), (0.0, 0.0)), crs)
        self._layout = replace(layout, columns=layout.columns | dict(zip(axes, positions, strict=True)))
        return doubt and f"{self.path} doesn't name its columns: {doubt}; if not, name them in a header row"

    def georeference(self) -> Georeference:
        """What the columns' titles tell."""
        across, up, title = self._metres("x"), self._metres("z"), self._layout.title("z")
        if self._z_factor != 1:
            warn(f"{self.path} has heights in {title!r}: converting them to metres")
        plane = local_plane(UNIT_NAMES.get(unit_of_length(across) or "", "unit"), across) if across else None
        if self._is_mission and plain_name(self._layout.title("x")).startswith("lon"):
            plane = CRS(4979 if self.is_ellipsoidal else 4326)
        return Georeference(plane, unit_of_length(up or 1) or "m" if up or self._is_mission else None, self._datum)

    def tables(self) -> Iterator[dict[str, np.ndarray]]:
        header, positions = self._layout.header, self._layout.columns
        for rows in self._rows():
            columns = {name: self._numbers(rows[at], name) for name, at in positions.items()}
            if self._z_factor != 1:
                columns["z"] = np.where(is_measured(columns["z"]), columns["z"] * self._z_factor, np.nan)
            by_title = {plain_name(header[at]): columns[name] for name, at in positions.items()} if header else {}
            classes = altimetry.las_classes(by_title, self.path)
            yield columns if classes is None else columns | {"classification": classes}

    def records(self) -> pd.DataFrame:
        """Every column as it was typed, in the rows of `tables`."""
        roles, places = {at: name for name, at in self._layout.columns.items()}, range(self._layout.width)
        titles = self._layout.header or [roles.get(at, f"column_{at + 1}") for at in places]
        return pd.concat(self._rows(str), ignore_index=True)[list(places)].fillna("").set_axis(titles, axis=1)

    def _metres(self, axis: str) -> float | None:
        """In the unit that the header gives, as in `Elevation (ft)`, `Z_mm` or `Height [NAVD88 feet]`."""
        words = re.findall(r"[^\W_]+", self._layout.title(axis))
        return next(filter(None, (length_named(" ".join(words[start:])) for start in range(1, len(words)))), None)

    def _open(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(self.open(), self._encoding, errors="replace")

    def _rows(self, dtype: type | None = None) -> Iterator[pd.DataFrame]:
        """Batches of rows, indexed by the numbers of their lines. A last column catches any field too many."""
        layout, first = self._layout, self._layout.start + 1
        places, is_spaced = range(layout.width + 1), layout.separator == " "
        with self._open() as stream:
            remaining = islice(stream, layout.start, None)
            while lines := list(islice(remaining, _BATCH_LINES)):
                text = without_remarks("".join([layout.separator.join(map(str, places)), "\n", *lines]))
                for line in self._header_lines:  # Files joined end to end repeat their header.
                    text = text.replace(f"\n{line}\n", "\n\n")
                try:
                    rows = pd.read_csv(
                        io.StringIO(text),
                        sep=r"\s+" if is_spaced else layout.separator,
                        decimal=layout.decimal,
                        usecols=places,
                        index_col=False,
                        dtype=dtype,
                        na_values="",
                        keep_default_na=False,
                        skipinitialspace=True,
                        skip_blank_lines=False,
                        low_memory=False,
                    )
                except ValueError as error:
                    cause = f"a quotation mark is left open after line {first - 1}"
                    raise InputError(f"{self.path} can't be read, since {cause}: close or remove it") from error
                rows = rows.set_axis(places, axis=1).set_axis(rows.index + first).dropna(how="all")
                # A field too many, or one too few between spaces, would shift the columns unseen.
                extra = rows[layout.width].dropna()
                self._refuse(extra[~np.isnan(self._numbers(extra))], f"it has more than {layout.width} fields")
                if is_spaced:
                    self._refuse(rows[rows[layout.width - 1].isna()], f"it has fewer than {layout.width} fields")
                yield rows
                first += len(lines)

    def _numbers(self, column: pd.Series, name: str = "") -> np.ndarray:
        if column.dtype.kind in "fiu":
            return column.to_numpy(np.float64)
        fields = column.fillna("").astype(str)
        values = np.array([number(field, self._layout.decimal) for field in fields], np.float64)
        for line, field in fields[np.isnan(values)].items() if name in AXES else ():
            if not MISSING.fullmatch(field.strip()):
                self._refuse(fields.loc[line:], f"its {name}, {field[:40]!r}, is not a number like those above")
        return values

    def _refuse(self, rows: pd.DataFrame | pd.Series, cause: str) -> None:
        if len(rows):
            raise InputError(f"{self.path}, line {rows.index[0]}: {cause}: mend the line, or begin it with #")
