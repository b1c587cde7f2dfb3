"""PLY files, ASCII or binary: the vertices, with the CRS that stereo pipelines leave in a comment."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import IO

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from dtmgrid.errors import InputError, warn
from dtmgrid.io.points.batch import BATCH_POINTS, Georeference
from dtmgrid.io.points.columns import AXES, COLOURS, Columns, TableFile, column_names
from dtmgrid.storage.addresses import AnyPath

_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_C_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4", "double": "f8"
}  # fmt: skip
_SIZED_TYPES = [f"{kind}{bits}" for kind in ("int", "uint", "float") for bits in (8, 16, 32, 64)]
_TYPES = _C_TYPES | {name: np.dtype(name).str[1:] for name in _SIZED_TYPES if name != "float8"}
_UTM = re.compile(
    r"^(.*?)[ /_,(-]*(?<![A-Za-z])UTM[ _]*(?:zone)?[ _]*(\d\d?) ?([NS])(?:orth|outh)?\b[ /_,(-]*(.*?)\)?\s*$", re.I
)
_TOO_SHORT = "it holds fewer than the {:,} vertices that its header claims"
_LONGEST_LINE, _MOST_LINES = 65536, 10_000


@dataclass
class _Element:
    name: str
    count: int
    properties: list[tuple[str, np.dtype]] = field(default_factory=list)
    has_lists: bool = False

    @property
    def size(self) -> int:
        return self.count * sum(kind.itemsize for _, kind in self.properties)


class PlyFile(TableFile):
    count: int

    def __init__(self, path: AnyPath) -> None:
        super().__init__(path)
        self._format = ""
        self._comments: list[str] = []
        with self.open() as stream:
            try:
                elements = self._read_header(stream)
            except (ValueError, LookupError, TypeError) as error:
                raise self.damaged("its header can't be read") from error
            self._start = stream.tell()
        if "vertex" not in (names := [element.name for element in elements]):
            raise InputError(f"{path} has no vertices: give a point cloud or a mesh")
        *before, vertices = elements[: names.index("vertex") + 1]
        if any(element.has_lists and element.count for element in (*before, vertices)):
            raise InputError(f"{path} has lists in or before its vertices: export the points alone")
        self.count, self._is_text = vertices.count, self._format == "ascii"
        self._names = column_names([name for name, _ in vertices.properties])
        if not set(AXES) <= set(self._names):
            raise InputError(f"the vertices in {path} lack x, y or z: export them with all three")
        self.coloured = set(COLOURS) <= set(self._names)
        # Text is read as doubles, whatever the header says: map coordinates are often printed in full under `float`.
        kinds = ("f8" if self._is_text else kind for _, kind in vertices.properties)
        self._dtype = np.dtype(list(zip(self._names, kinds, strict=True)))
        *skipped, own = (element.count if self._is_text else element.size for element in (*before, vertices))
        self._skipped = sum(skipped)  # Lines, or bytes.
        if self._start + self._skipped + own > path.stat().st_size:
            raise self.damaged(_TOO_SHORT.format(self.count))

    def georeference(self) -> Georeference:
        """From comments such as `projection: CRS epsg:32631` and `projection: UTM 31N`."""
        for comment in self._comments:
            stated = re.match(r"(?:projection:?\s*(?:crs)?|crs|srs)[:=\s]+(.+)", comment, re.IGNORECASE)
            utm = _UTM.search(stated[1] if stated else comment)
            if not (stated or utm):
                continue
            for definition in _definitions(stated[1] if stated else None, utm):
                with suppress(CRSError):
                    return Georeference(CRS.from_user_input(definition))
            warn(f"the CRS in {self.path} can't be understood: give it with --crs")
        return Georeference()

    def tables(self) -> Iterator[Columns]:
        with self.open() as stream:
            stream.seek(self._start + (0 if self._is_text else self._skipped))
            lines = islice(filter(bytes.strip, stream), self._skipped, None)
            for start in range(0, self.count, BATCH_POINTS):
                count = min(BATCH_POINTS, self.count - start)
                if self._is_text:
                    rows = self._parsed(list(islice(lines, count)), count)
                else:
                    rows = np.frombuffer(stream.read(count * self._dtype.itemsize), self._dtype)
                yield {name: rows[name] for name in self._names}

    def _parsed(self, lines: list[bytes], count: int) -> np.ndarray:
        if len(lines) < count:
            raise self.damaged(_TOO_SHORT.format(self.count))
        try:
            return np.loadtxt(lines, self._dtype, ndmin=1)
        except ValueError as error:
            raise self.damaged("its vertices don't match its header") from error

    def _read_header(self, stream: IO[bytes]) -> list[_Element]:
        elements: list[_Element] = []
        for _ in range(_MOST_LINES):
            match stream.readline(_LONGEST_LINE).decode(errors="replace").split():
                case ["format", name, *_]:
                    self._format = name
                case ["comment" | "obj_info", *words]:
                    self._comments.append(" ".join(words))
                case ["element", name, count] if count.isdigit():
                    elements.append(_Element(name, int(count)))
                case ["property", "list", *_]:
                    elements[-1].has_lists = True
                case ["property", kind, name]:
                    elements[-1].properties.append((name, np.dtype(_BYTE_ORDERS[self._format] + _TYPES[kind])))
                case ["end_header"]:
                    return elements
        raise ValueError("the header has no end")


def _definitions(stated: str | None, utm: re.Match[str] | None) -> Iterator[str]:
    """What a comment may mean, in the order to try. A zone is of WGS 84 only if no other datum is named beside it."""
    if stated and not (utm and utm.string == stated and "[" not in stated and "+" not in stated):
        yield stated
    if not utm:
        return
    zone, side = int(utm[2]), utm[3].upper()
    words = re.split(r"[\s:=,]+", f"{utm[1]} {utm[4]}".strip())
    datum = next((word for word in words if re.fullmatch(r"[A-Za-z]{2,}[-_]?\d{2,4}(\(\w+\))?", word)), None)
    if re.search(r"WGS[ _-]?(19)?84", utm.string, re.IGNORECASE) or not (datum or (stated and any(words))):
        yield f"EPSG:{(32600 if side == 'N' else 32700) + zone}"
    else:
        yield from (f"{name} / UTM zone {zone}{side}" for name in (" ".join(words).strip(), datum) if name)
