"""Cells and numbers of CSV files as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxflow.formats._errors import FormatError, quote
from jaxflow.formats._numbers import parse_number

# The comma is last because it also turns up inside numbers.
DELIMITERS = ("\t", ";", "|", ",")
# Characters that the eye cannot tell from a space, or from nothing.
_INVISIBLE = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\u200e\u200f\u2060")
_TYPOGRAPHY = str.maketrans("\u2212\u2013’－．，０１２３４５６７８９", "--'-.,0123456789")
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9][0-9]{{0,2}}([{group} '])[0-9]{{3}}(\1[0-9]{{3}})*([{mark}][0-9]*)?"
    )
    for mark, group in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def tidy(text: str) -> str:
    """The text without what copying from a page adds. Line numbers stay as they were."""
    return _CODE_FENCE.sub("", unicodedata.normalize("NFC", text.translate(_INVISIBLE)))


def split_rows(file: str, text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not empty, with their cells trimmed."""
    source = io.StringIO(text)
    # Padding after a closing quote is harmless, but strict parsing would refuse it.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
    lines = (padding.sub("", line) if delimiter != " " else line for line in source)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(file, line, f"the row's quotation marks are broken ({error})") from None


def read_number(cell: str, mark: str) -> int | float:
    """The cell's value with `mark` as the decimal mark. Raises `ValueError` like `parse_number`."""
    plain = cell.translate(_TYPOGRAPHY)
    if grouped := _GROUPED[mark].fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    if ("," if mark == "." else ".") in plain:
        raise ValueError(f"{quote(cell)} is not a number with the decimal mark '{mark}'")
    return parse_number(plain.replace(mark, "."))


def try_number(cell: str, mark: str) -> int | float | None:
    try:
        return read_number(cell, mark)
    except ValueError:
        return None


def decimal_mark(file: str, rows: Sequence[Row], delimiter: str, given: str | None) -> str:
    """The decimal mark that the numeric cells in `rows` show, unless one is given."""
    if given is not None:
        if given not in (".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {given!r}")
        return given
    doubtful = None
    for line, cells in rows:
        for cell in cells:
            if cell.isdigit():
                continue
            point, comma = try_number(cell, "."), try_number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
            # Programs that separate cells with commas or spaces write 1.234 for a fraction.
            if point != comma and not (delimiter in ", " and "," not in cell):
                doubtful = doubtful or (line, cell, point, comma)
    if doubtful:
        line, cell, point, comma = doubtful
        cause = f"{quote(cell)} is ambiguous: it may mean {point} or {comma}"
        raise FormatError(file, line, f"{cause}; give the decimal mark, '.' or ','")
    return "."
