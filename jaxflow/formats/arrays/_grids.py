"""Grids of numbers in CSV files and sheets."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Num

from ...runtime.advice import Option
from .._cells import DELIMITERS, Row, split_rows, tidy
from .._errors import FormatError, quote
from .._input import Content, decode_text
from .._notation import decimal_marks, read_number, survey, try_complex, try_number
from .._numbers import Column
from .._workbooks import read_sheets, refuse_failed_formula
from ._labels import NO_DATA, is_value, numbers_of, without_labels
from ._points import grid_of_points
from ._raster import Place, Raster, Wanted, require_pixels

_COMMENT = re.compile(r"(?m)^[ \t]*#(?![A-Z/]{3}).*")  # but not #N/A or #REF!


def read_csv_grid(content: Content, wanted: Wanted) -> Raster:
    file, text = content.name, tidy(decode_text(content))
    comments = {number for number, line in enumerate(text.split("\n"), 1) if _COMMENT.match(line)}
    text = _COMMENT.sub("", text)
    delimiter = _delimiter(file, text, wanted.decimal or ("." if wanted.index else None))
    rows = split_rows(file, text, delimiter, blank=True)
    return _grid(file, [row for row in rows if row.line not in comments], delimiter, wanted)


def read_sheet_grid(content: Content, wanted: Wanted) -> Raster:
    sheets = [s for s in read_sheets(content) if any(any(map(is_value, r.cells)) for r in s.rows)]
    sheets = [sheet for sheet in sheets if sheet.visible] or sheets
    if not sheets:
        raise FormatError(content.name, None, "the file holds no numbers")
    if len(sheets) > 1:
        sheets = [sheets[wanted.choose(content.name, [sheet.title for sheet in sheets], "sheet")]]
        wanted = replace(wanted, band=None)
    file, filled = sheets[0].file, dict(sheets[0].rows)
    width, lines = max(map(len, filled.values())), range(min(filled), max(filled) + 1)
    require_pixels(file, (len(lines), width), 5)
    rows = [Row(line, (filled.get(line, []) + [""] * width)[:width]) for line in lines]
    return _grid(file, rows, "sheet", wanted)


def _grid(file: str, rows: list[Row], delimiter: str, wanted: Wanted) -> Raster:
    def parse(rows: list[Row]) -> Num[np.ndarray, "height width"]:
        return _values(file, rows, delimiter, wanted)

    if wanted.empty not in (None, "skip", "nodata"):
        raise ValueError(f"empty must be 'skip' or 'nodata', not {wanted.empty!r}")
    if wanted.index is None and (grid := grid_of_points(file, rows, wanted, parse)):
        return grid
    wanted.choose(file, [""])
    body, *labels = without_labels(file, rows, wanted)
    values, labelled = parse(body), any(labels)
    # Labels that are numbers say where the cells are.
    ticks = [np.arange(side, dtype=float) for side in values.shape]
    for axis, given in enumerate(map(numbers_of, labels)):
        if len(given) == len(ticks[axis]) > 1 and not np.isnan(given).any():
            ticks[axis], labels[axis] = given, []
    place = Place(ticks, source="labels", labels=labels) if labelled else None
    return Raster(values, wanted.empty == "nodata" and np.isnan(values), place)


def _delimiter(file: str, text: str, decimal: str | None) -> str:
    # The last row is sure to be data, where the first may be a title.
    last = text.rstrip(" \n").rpartition("\n")[2].strip(" ")
    if re.search(r"[,;|][ \t]", last):
        last = last.replace("\t", "")
    found = next((mark for mark in DELIMITERS if mark in last), " ")
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    first = next((at for at, line in enumerate(lines) if re.match(r'[-+−"]*[0-9]', line)), 0)
    numeric = [line for line in lines[first:] if line.lower() not in NO_DATA]
    heading = lines[first - 1] if first else ""
    two_headings = re.fullmatch(r"[^,]*,[^, ][^,]*|[^,]*,", heading) and decimal != ","
    if found not in (",", " ") or (found == "," and (two_headings or heading.startswith(","))):
        return found
    return _within_numbers(file, numeric, decimal) or found


def _within_numbers(file: str, lines: list[str], decimal: str | None) -> str | None:
    """The delimiter, if the commas or the spaces in these lines do not separate numbers."""
    mark = "," if any("," in line for line in lines) else " "
    fractions = all(try_number(line, ",") is not None for line in lines)
    if not (example := next((line for line in lines if mark in line), "")):
        return None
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
    # Columns are as many in each row but one that is cut, and all or none are padded with zeros.
    ragged = len({line.count(mark) for line in lines[: -1 if decimal is None else None]}) > 1
    padded = any(re.search(f"{mark}0[0-9]", line) for line in lines)
    if ragged or (padded and not any(re.match(r"0[0-9]", line) for line in lines)):
        return ";" if decimal is None or (thousands and decimal == ".") else None
    if mark == " ":
        columns = any(re.match(r"\d{3}", line) for line in lines)
    else:
        # Fractions end in zero only to be equally long. Two rows of two are an image, unless as
        # fractions they are a distribution.
        tails = [line.partition(",")[2] for line in lines]
        columns = not fractions or any(t[-1:] == "0" for t in tails) and len({*map(len, tails)}) > 1
        square = len(lines) <= 2 and {*map(len, tails)} == {1}
        columns |= square and sum(try_number(line, ",") or 0 for line in lines) != 1
    if decimal is None and not columns:
        either = Option("decimal", ",", "for one number"), Option("decimal", ".", "for columns")
        raise FormatError(file, None, f"{quote(example)} is ambiguous", *either)
    return None


def _values(
    file: str, rows: list[Row], delimiter: str, wanted: Wanted
) -> Num[np.ndarray, "height width"]:
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            cause = f"{len(cells)} cells, where line {rows[0].line} has {width}"
            raise FormatError(file, line, cause)
    if not width:
        raise FormatError(file, None, "the file holds labels but no numbers")
    (mark,) = decimal_marks([survey(file, rows, delimiter)], wanted.decimal)
    nothing = NO_DATA + ("",) * (wanted.empty == "nodata")
    values: list[Any] = []
    for line, cells in rows:
        for place, cell in enumerate(cells, 1):
            try:
                values.append(math.nan if cell.lower() in nothing else read_number(cell, mark))
            except ValueError as error:
                if (number := try_complex(cell)) is not None:
                    values.append(number)
                    continue
                if cell.startswith("#NOT "):
                    refuse_failed_formula(file, line, f"the cell in column {place}", cell, False)
                options = [Option("empty", "nodata", "if it has no data")] * (not cell)
                if line == rows[0].line and place == 1 and not cell.startswith("#"):
                    options += [Option(each, True) for each in ("header", "index")]
                cause = f"in column {place}, {error if cell else 'the cell is empty'}"
                raise FormatError(file, line, cause, *options) from None
    if any(isinstance(value, complex) for value in values):
        return np.array(values, np.complex128).reshape(-1, width)
    if any(isinstance(value, float) and math.isnan(value) for value in values):
        return np.array(values, np.float64).reshape(-1, width)
    column = Column.of(values, [row.line for row in rows for _ in row.cells])
    return column.pack(file, "value").reshape(-1, width)
