"""Grids of numbers in CSV files and sheets. Every row or column that is left out is reported."""

import math
import re
from typing import Any

import numpy as np
from jaxtyping import Num

from jaxflow.formats._cells import DELIMITERS, Row, split_rows, tidy
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._input import Content, text_bytes
from jaxflow.formats._labels import NO_DATA, Labels, is_value, without_labels
from jaxflow.formats._notation import (
    DECIMAL_OPTION,
    decimal_marks,
    read_number,
    survey,
    try_complex,
    try_number,
)
from jaxflow.formats._numbers import Column
from jaxflow.formats._points import grid_of_points
from jaxflow.formats._workbooks import UNCALCULATED, failed_formula, read_sheets
from jaxflow.runtime.limits import require_memory

_BYTES_PER_CELL = 100
_COMMENT = re.compile(r"(?m)^[ \t]*#(?![A-Z/]{3}).*")  # but not #N/A or #REF!


def read_csv_grid(
    content: Content, decimal: str | None, labels: Labels
) -> Num[np.ndarray, "height width"]:
    file, data = content.name, text_bytes(content)
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # numbers are alike in every code page
    text = tidy(text)
    comments = {number for number, line in enumerate(text.split("\n"), 1) if _COMMENT.match(line)}
    text = _COMMENT.sub("", text)
    delimiter = _delimiter(file, text, decimal or ("." if labels.column else None))
    rows = [
        row for row in split_rows(file, text, delimiter, blank=True) if row.line not in comments
    ]
    return _grid(file, rows, delimiter, decimal, labels)


def read_sheet_grid(
    content: Content, decimal: str | None, labels: Labels
) -> Num[np.ndarray, "height width"]:
    sheets = [s for s in read_sheets(content) if any(any(map(is_value, r.cells)) for r in s.rows)]
    sheets = [sheet for sheet in sheets if sheet.visible] or sheets
    if len(sheets) != 1:
        several = f"{len(sheets)} sheets hold numbers; keep one grid in a workbook"
        raise FormatError(content.name, None, several if sheets else "the file holds no numbers")
    file, filled = sheets[0].file, sheets[0].rows
    width = max(len(row.cells) for row in filled)
    require_memory(width * len(filled) * _BYTES_PER_CELL, f"{file} has {width:,} columns")
    rows: list[Row] = []
    for line, cells in filled:
        if rows and line > rows[-1].line + 1:
            rows.append(Row(rows[-1].line + 1, [""]))
        rows.append(Row(line, cells + [""] * (width - len(cells))))
    return _grid(file, rows, "sheet", decimal, labels)


def _grid(
    file: str, rows: list[Row], delimiter: str, decimal: str | None, labels: Labels
) -> Num[np.ndarray, "height width"]:
    def parse(rows: list[Row]) -> Num[np.ndarray, "height width"]:
        return _values(file, rows, delimiter, decimal)

    if labels.column is None and (grid := grid_of_points(file, rows, parse)) is not None:
        return grid
    return parse(without_labels(file, rows, labels, padded=delimiter == "sheet"))


def _delimiter(file: str, text: str, decimal: str | None) -> str:
    # The last row is sure to be data, where the first may be a title.
    last = text.rstrip(" \n").rpartition("\n")[2].strip(" ")
    if re.search(r"[,;|][ \t]", last):
        last = last.replace("\t", "")
    found = next((mark for mark in DELIMITERS if mark in last), " ")
    if found not in (",", " "):
        return found
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    first = next((at for at, line in enumerate(lines) if re.match(r'[-+−"]*[0-9]', line)), 0)
    numeric = [line for line in lines[first:] if line.lower() not in NO_DATA]
    heading = lines[first - 1] if first else ""
    if not any("," in line for line in numeric):
        if " " in last and all(try_number(line, ".") is not None for line in numeric):
            warn(file, None, f"{quote(last)} was read as columns; if it is one number, close it up")
        return found
    if found == "," and heading.count(",") == 1:
        if decimal == "," and not heading.startswith((",", '"",')):
            warn(file, None, f"commas were taken to separate columns, as in {quote(heading)}")
        return found
    return _role_of_commas(file, numeric, decimal) or found


def _role_of_commas(file: str, lines: list[str], decimal: str | None) -> str | None:
    """The delimiter, if the commas in these lines are inside numbers and not between them."""
    fractions = all(try_number(line, ",") is not None for line in lines)
    if fractions and decimal == ",":
        return ";"
    if not fractions and all(
        " " in line and all(try_number(cell, ",") is not None for cell in line.split())
        for line in lines
    ):
        return " "
    thousands = all(try_number(line, ".") is not None for line in lines)
    if not fractions and not thousands:
        return None
    # Columns are as many in each row, and are padded with zeros in every column or in none.
    ragged = len({line.count(",") for line in lines}) > 1
    padded = any(re.search(r",0[0-9]", line) for line in lines)
    padded &= not any(re.match(r"0[0-9]", line) for line in lines)
    example = quote(next(line for line in lines if "," in line))
    if (ragged or padded) and (decimal is None or (thousands and decimal == ".")):
        if decimal is None:
            guess = f"{example} was read as one number, for the commas make no even columns"
            warn(file, None, f"{guess}; to confirm it, give its mark with {DECIMAL_OPTION}")
        return ";"
    if fractions and decimal is None:
        remedy = "give --decimal , if it is one number, or --decimal . if it is two"
        warn(file, None, f"{example} was read as two columns; {remedy} (decimal= in Python)")
    return None


def _values(
    file: str, rows: list[Row], delimiter: str, decimal: str | None
) -> Num[np.ndarray, "height width"]:
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            cause = f"{len(cells)} cells, where line {rows[0].line} has {width}"
            raise FormatError(file, line, cause)
    if not width:
        raise FormatError(file, None, "the file holds labels but no numbers")
    (mark,) = decimal_marks([survey(file, rows, delimiter)], decimal)
    values: list[Any] = []
    for line, cells in rows:
        for place, cell in enumerate(cells, 1):
            try:
                values.append(math.nan if cell.lower() in NO_DATA else read_number(cell, mark))
            except ValueError as error:
                if (number := try_complex(cell)) is not None:
                    values.append(number)
                    continue
                cause = str(error) if cell else "the cell is empty; write nan for no data"
                if cell == UNCALCULATED:
                    cause = f"the cell {failed_formula(cell)}"
                if line == rows[0].line and place == 1 and not cell.startswith("#"):
                    cause += "; if the rows and columns are labelled, give --header and --index"
                raise FormatError(file, line, f"in column {place}, {cause}") from None
    if any(isinstance(value, complex) for value in values):
        return np.array(values, np.complex128).reshape(-1, width)
    if any(isinstance(value, float) and math.isnan(value) for value in values):
        return np.array(values, np.float64).reshape(-1, width)
    column = Column.of(values, [row.line for row in rows for _ in row.cells])
    return column.pack(file, "value").reshape(-1, width)
