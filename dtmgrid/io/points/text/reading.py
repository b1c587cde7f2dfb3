"""Text clouds: a point on each row."""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import charset_normalizer
import numpy as np
import pandas as pd
from pyproj import CRS

from dtmgrid.errors import DtmgridWarning, InputError
from dtmgrid.io.crs.units import UNIT_NAMES, length_named, unit_of_length
from dtmgrid.io.crs.vertical import datum_cited
from dtmgrid.io.points import altimetry
from dtmgrid.io.points.batch import Georeference, local_plane
from dtmgrid.io.points.columns import AXES, COLOURS, Columns, TableFile, is_measured, plain_name
from dtmgrid.io.points.text.layout import MISSING, axis_order, layout_of, number, split, without_remarks
from dtmgrid.storage.addresses import AnyPath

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
        self._header_lines = [
            line for line in head[: layout.start] if [] != split(line, layout.separator) == layout.header
        ]
        self._first_lines = [] if layout.header else head[layout.start :]
        self.coloured = set(COLOURS) <= set(layout.columns)
        title = layout.title("z")
        self._is_mission = altimetry.is_ellipsoidal([plain_name(title)])
        says_more = len(re.findall(r"[^\W_]+", title)) > 1 + bool(self._metres("z"))  # Looking a datum up is slow.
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
            message = f"{self.path} has heights in {title!r}: converting them to metres"
            warnings.warn(message, DtmgridWarning, stacklevel=2)
        plane = local_plane(UNIT_NAMES.get(unit_of_length(across) or "", "unit"), across) if across else None
        if self._is_mission and plain_name(self._layout.title("x")).startswith("lon"):
            plane = CRS(4979 if self.is_ellipsoidal else 4326)
        return Georeference(plane, unit_of_length(up or 1) or "m" if up or self._is_mission else None, self._datum)

    def tables(self) -> Iterator[Columns]:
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

    @property
    def _z_factor(self) -> float:
        metres = self._metres("z")
        return metres if metres and not unit_of_length(metres) else 1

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
