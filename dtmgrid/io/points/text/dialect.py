"""How a text file spells its rows and numbers, and how that is told from its first lines."""

import codecs
import csv
import re
from dataclasses import dataclass
from functools import cached_property
from statistics import mode

from dtmgrid.errors import InputError
from dtmgrid.storage.addresses import AnyPath

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = ("\t", ";", "|", ",", None)
_SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'[\s"]*(?!{_SPREADSHEET_ERROR})(#|//|%|!)')
_CLOSING_COMMENT = re.compile(rf'\s(?!{_SPREADSHEET_ERROR})#[^"]*$')
_MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "null", "none", "-", "inf", "-inf"})
_LETTER_OR_DIGIT = re.compile(r"[^\W_]")
_WORD = re.compile(r'"[^"]*"|\S+')
_COMMA_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    """None for runs of white space."""
    decimal: str

    def split(self, line: str) -> list[str]:
        """The fields of a line, without quotes, padding, a closing comment or empty fields at the end."""
        line = _CLOSING_COMMENT.sub("", line)
        if self.separator is None:
            fields = [word.strip('"') for word in _WORD.findall(line)]
        elif '"' in line:
            fields = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            fields = line.split(self.separator)
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def number(self, field: str) -> float | None:
        """None if the field is no number. Marks between thousands are allowed only where they belong."""
        match = self._number.fullmatch(field.replace("\N{MINUS SIGN}", "-"))
        if match is None:
            return None
        digits = match[0].replace(match["mark"], "") if match["mark"] else match[0]
        return float(digits.replace(",", "."))

    def count_numbers(self, fields: list[str]) -> int:
        return sum(self.number(field) is not None for field in fields)

    def count_words(self, fields: list[str]) -> int:
        return sum(self.number(field) is None and not is_missing(field) for field in fields)

    @cached_property
    def _number(self) -> re.Pattern[str]:
        marks = ("," if self.decimal == "." else ".") + "'\N{RIGHT SINGLE QUOTATION MARK}\xa0\u202f"
        if self.separator != ",":  # or "10,5 200,5 300,5" would be four numbers
            marks += " "
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<mark>[{marks}])\d{{3}}(?:(?P=mark)\d{{3}})*)"
        return re.compile(rf"[-+]?(?:{whole}(?:[{self.decimal}]\d*)?|[{self.decimal}]\d+)(?:[eE][-+]?\d+)?")


def is_missing(field: str) -> bool:
    return field.lower() in _MISSING or bool(re.fullmatch(_SPREADSHEET_ERROR, field))


def is_remark(line: str) -> bool:
    """Whether the line is a comment, a rule or empty."""
    return bool(_COMMENT.match(line)) or not _LETTER_OR_DIGIT.search(line)


def detect_encoding(path: AnyPath) -> str:
    with path.open("rb") as stream:
        head = stream.read(65536)
    for mark, encoding in _BOMS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.4 * len(head):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "latin-1"  # numbers are the same in every code page
    return "utf-8"


def detect_dialect(lines: list[str], path: AnyPath) -> Dialect:
    """The dialect that reads the most like rows of three numbers or more, and then leaves the fewest words."""
    rows = [line for line in lines if not is_remark(line)]

    def score(dialect: Dialect) -> tuple[int, int]:
        points = [fields for fields in map(dialect.split, rows) if dialect.count_numbers(fields) >= 3]
        width = mode(map(len, reversed(points))) if points else 0
        alike = [fields for fields in points if len(fields) == width]
        return len(alike), -sum(map(dialect.count_words, alike))

    separators = [separator for separator in _SEPARATORS if separator is None or any(separator in row for row in rows)]
    best = max((Dialect(separator, decimal) for separator in separators for decimal in ".,"), key=score)
    if not score(best)[0]:
        raise InputError(f"{path} does not begin with rows of numbers for x, y and z: give a point cloud")
    numbers = [field for row in rows for field in best.split(row) if best.number(field) is not None]
    marked = [field for field in numbers if "," in field or "." in field]
    if marked and all(_COMMA_OR_THOUSANDS.fullmatch(field) for field in marked):
        raise InputError(
            f"{path}: the comma in {marked[0]!r} could mark decimals or thousands: save the file with decimal points"
        )
    return best
