"""Rows and cells of CSV files as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from ._errors import FormatError

# The comma is last because it also turns up inside numbers.
DELIMITERS = ("\t", ";", "|", ",")
# Characters that the eye cannot tell from a space, or from nothing.
_INVISIBLE = str.maketrans("\xa0\u202f\u2009", "   ", "\u200b\u200e\u200f\u2060")
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_LONGEST_CELL = 2**31 - 1


class Row(NamedTuple):
    line: int
    cells: list[str]


def tidy(text: str) -> str:
    """The text without what copying from a page adds. Line numbers stay as they were."""
    return _CODE_FENCE.sub("", unicodedata.normalize("NFC", text.translate(_INVISIBLE)))


def split_rows(file: str, text: str, delimiter: str, *, blank: bool = False) -> Iterator[Row]:
    """The rows, with their cells trimmed. Empty ones are left out unless `blank` is set."""
    source = io.StringIO(text)
    # Padding after a closing quote is harmless, but strict parsing would refuse it.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
    lines = (padding.sub("", line) if delimiter != " " else line for line in source)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    # A cell of geometry may be of any length. The limit is the whole process's, so it is put back.
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if blank or any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise FormatError(file, line, f"the row's quotation marks are broken ({error})") from None
    finally:
        csv.field_size_limit(limit)


def words(text: str) -> list[str]:
    """The words and numbers in a heading or a name, without case, accents or punctuation."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def plain(cell: str) -> str:
    """A heading without its case, its punctuation and a unit in brackets."""
    return " ".join(words(re.split(r"[(\[（]", cell)[0].lower()))
