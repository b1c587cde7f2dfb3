"""Text clouds: a point on each row."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import TextIO

import numpy as np
from pyproj import CRS

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.crs.units import UNIT_NAMES, unit_of_length
from dtmgrid.io.crs.vertical import datum_cited
from dtmgrid.io.points import altimetry
from dtmgrid.io.points.batch import Georeference, local_plane
from dtmgrid.io.points.columns import AXES, COLOURS, VOID_HEIGHTS, Columns, TableFile, plain_name
from dtmgrid.io.points.text.axes import axis_order
from dtmgrid.io.points.text.columns import detect_layout
from dtmgrid.io.points.text.dialect import detect_dialect, detect_encoding, is_missing, is_remark
from dtmgrid.storage.addresses import AnyPath

_SAMPLE_LINES = 300
_LONGEST_LINE = 10_000
_BATCH_LINES = 100_000


class TextFile(TableFile):
    """Its dialect and layout are told from its first lines, and every later line is held to them."""

    def __init__(self, path: AnyPath) -> None:
        super().__init__(path)
        self._encoding = detect_encoding(path)
        with self._open() as stream:
            head = list(islice(iter(lambda: stream.readline(_LONGEST_LINE), ""), _SAMPLE_LINES))
        self._dialect = detect_dialect(head, path)
        self._layout = detect_layout(head, self._dialect, path)
        self.coloured = set(COLOURS) <= set(self._layout.columns)
        self.is_ellipsoidal = altimetry.is_ellipsoidal([plain_name(self._layout.title("z"))])
        self.is_from_satellite = altimetry.is_mission_table(map(plain_name, self._layout.header or ()))
        self._first_rows = head[self._layout.start :] if self._layout.header is None else []

    def identity(self) -> tuple:
        return super().identity(), self._layout.columns["x"]

    def settle_axes(self, crs: CRS | None) -> str | None:
        if crs is None or not self._first_rows:
            return None
        positions = sorted(self._layout.columns[axis] for axis in "xy")
        rows = (fields for fields in map(self._dialect.split, self._first_rows) if len(fields) == self._layout.width)
        pairs = ([self._dialect.number(fields[position]) for position in positions] for fields in rows)
        first, second = next(((a, b) for a, b in pairs if a and b), (0.0, 0.0))
        order = axis_order(first, second, crs)
        axes = dict(zip("yx" if order.north_first else "xy", positions, strict=True))
        self._layout = replace(self._layout, columns=self._layout.columns | axes)
        return order.doubt and f"{self.path} doesn't name its columns: {order.doubt}; if not, name them in a header row"

    def georeference(self) -> Georeference:
        """What the columns' titles tell."""
        across, up, title = self._layout.metres("x"), self._layout.metres("z"), self._layout.title("z")
        if self._z_factor != 1:
            message = f"{self.path} has heights in {title!r}: converting them to metres"
            warnings.warn(message, DtmgridWarning, stacklevel=2)
        plane = local_plane(UNIT_NAMES.get(unit_of_length(across) or "", "unit"), across) if across else None
        if self.is_ellipsoidal:
            in_degrees = plain_name(self._layout.title("x")).startswith("lon")
            return Georeference(CRS(4979) if in_degrees else None, "m")
        datum = datum_cited(title) if len(re.findall(r"[^\W_]+", title)) > 1 + bool(up) else None
        return Georeference(plane, (unit_of_length(up) or "m") if up else None, datum)

    @property
    def _z_factor(self) -> float:
        metres = self._layout.metres("z")
        return metres if metres and not unit_of_length(metres) else 1

    def tables(self) -> Iterator[Columns]:
        with self._open() as stream:
            done = self._layout.start
            remaining = islice(stream, done, None)
            while lines := list(islice(remaining, _BATCH_LINES)):
                columns = (
                    self._parse_regular(lines)
                    or self._parse_regular([line for line in lines if not is_remark(line)])
                    or self._parse_each(lines, done + 1)
                )
                if self._z_factor != 1:
                    columns["z"] = np.where(np.isin(columns["z"], VOID_HEIGHTS), np.nan, columns["z"] * self._z_factor)
                yield self._with_las_classes(columns)
                done += len(lines)

    def _with_las_classes(self, columns: Columns) -> Columns:
        if not (header := self._layout.header):
            return columns
        by_title = {plain_name(header[position]): columns[name] for name, position in self._layout.columns.items()}
        classes = altimetry.las_classes(by_title, self.path)
        return columns if classes is None else columns | {"classification": classes}

    def _open(self) -> TextIO:
        return io.TextIOWrapper(self.open(), self._encoding, errors="replace")

    def _parse_regular(self, lines: list[str]) -> Columns | None:
        """At numpy's speed, if the lines hold whole rows of plain numbers and little else."""
        separator = self._dialect.separator
        if self._dialect.decimal == ",":
            if separator == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        # Some programs end every row with a separator.
        fields = self._layout.width + bool(separator and lines and lines[0].rstrip("\n").endswith(separator))
        names = {position: name for name, position in self._layout.columns.items()}
        dtype = [(names[at], "f8") if at in names else (f"text {at}", "U1") for at in range(fields)]
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # of lines that are all blank
            rows = np.loadtxt(lines, dtype=dtype, delimiter=separator, comments=None, quotechar='"', ndmin=1)
            if fields == self._layout.width or (rows[f"text {fields - 1}"] == "").all():
                return {name: rows[name] for name in self._layout.columns}
        return None

    def _parse_each(self, lines: list[str], first_number: int) -> Columns:
        rows = []
        for number, line in enumerate(lines, first_number):
            line = line.lstrip("\ufeff")  # files joined end to end repeat their marks and headers
            if not is_remark(line) and (fields := self._dialect.split(line)) != self._layout.header:
                rows.append(self._parse_row(fields, number))
        table = np.array(rows, np.float64).reshape(-1, len(self._layout.columns))
        return dict(zip(self._layout.columns, table.T, strict=True))

    def _parse_row(self, fields: list[str], number: int) -> list[float]:
        width = self._layout.width
        # A field too many, or one too few between spaces, would shift the columns unseen.
        if self._dialect.count_numbers(fields[width:]) or (len(fields) < width and self._dialect.separator is None):
            raise self._bad_line(number, f"it has {len(fields)} fields where {width} are expected")
        values = []
        for name, position in self._layout.columns.items():
            field = fields[position] if position < len(fields) else ""
            value = self._dialect.number(field)
            if value is None and name in AXES and not is_missing(field):
                raise self._bad_line(number, f"its {name}, {field[:40]!r}, is not a number like those above")
            values.append(np.nan if value is None else value)
        return values

    def _bad_line(self, number: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {number}: {cause}: mend the line, or begin it with #")
