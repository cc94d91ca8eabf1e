"""Tell a grid's numbers from the titles, headings, index and empty cells around them."""

import re

import numpy as np
from jaxtyping import Float

from ...runtime.advice import Option
from .._cells import Row, plain
from .._errors import FormatError, quote
from .._notation import is_number, try_complex, try_number
from ._raster import Wanted

NO_DATA = ("nan", "-nan", "na", "n/a", "none", "null")
INDEX_HEADINGS = ("index", "idx", "i", "id", "bin", "row", "cell", "unnamed 0", "position", "x")
# A number with one wrong character, and not a name such as V1.
_MISTYPED = re.compile(r"(?![^\W\d]\d+$)(?=.*\d)[\W\d]*[^\W\d]?[\W\d]*")


def is_value(cell: str) -> bool:
    return cell.lower() in NO_DATA or is_number(cell) or try_complex(cell) is not None


def without_labels(
    file: str, rows: list[Row], wanted: Wanted
) -> tuple[list[Row], list[str], list[str]]:
    """The rows of numbers, with the labels of the rows and those of the columns, if any."""
    first = next((at for at, row in enumerate(rows) if not _is_text(row.cells)), None)
    if first is None:
        raise FormatError(file, None, "the file holds no numbers")
    text = [row for row in rows[:first] if any(row.cells)]
    filled = [row.cells for row in rows[first:] if any(row.cells)]
    used = [place for cells in filled for place, cell in enumerate(cells) if cell]
    above = [place for place, cell in enumerate(text[-1].cells if text else ()) if cell]
    numeric = [place for place, cell in enumerate(filled[0]) if is_value(cell)]
    # A title is shorter than headings, of which only an index may lack one. R shifts them left.
    covered = {*above, len(above)} if len(above) > 1 else {*above}
    headed = bool(above) and {*numeric[len(numeric) > 1 :]} <= covered
    # A column with a heading and no numbers is one without data, and not a margin.
    used += [place for place in above if headed and place < len(filled[0])]
    start, stop = min(used), max(used) + 1
    top = rows.index(text[-1]) + 1 if headed else 0 if len(filled[0]) == 1 else first
    body = _without_gaps(file, rows[top:], stop - start, wanted.empty)
    body = [Row(line, cells[start:stop] or [""]) for line, cells in body]

    headings, width = text[-1].cells[start:stop] if headed else [], stop - start
    # A gap in a row of units, below full headings, is not the corner of an index.
    if headed and not all(headings) and sum(map(bool, text[-2:][0].cells[start:stop])) == width:
        headings = text[-2:][0].cells[start:stop]
    # R leaves the index without a heading.
    numbered = [cells[0] for _, cells in body] == [str(at + 1) for at in range(max(len(body), 2))]
    if len(headings) == width - 1 > 1 and all(headings) and numbered:
        headings = ["", *headings]
    if wanted.header is False and headings:
        raise FormatError(file, text[-1].line, "this row is text, though there is to be no header")
    if wanted.header is None and headings and all(map(_MISTYPED.fullmatch, headings)):
        cause = f"{quote(headings[0])} is not a number"
        raise FormatError(file, text[-1].line, cause, Option("header", True, "if it is a heading"))
    if len(headings) < width and _has_header(file, body, wanted):
        headings, body = body[0].cells, body[1:]
    if not body or (width == 1 and wanted.index):
        raise FormatError(file, None, "the file holds labels but no numbers")
    # Columns of notes may follow the numbers.
    while width > 1 and len(body) > 1 and _is_note([cells[width - 1 : width] for _, cells in body]):
        width -= 1
        body = [Row(line, cells[:width] + cells[width + 1 :]) for line, cells in body]
    headings = headings[:width] if len(headings) >= width else []
    indexes = [plain(heading) in ("", *INDEX_HEADINGS) for heading in headings]
    if indexes == [False, True] and wanted.index is None:
        headings, body = headings[::-1], [Row(line, cells[::-1]) for line, cells in body]
    if not _has_index(file, body, headings, wanted.index):
        return body, [], headings
    return [Row(line, cells[1:]) for line, cells in body], [c[0] for _, c in body], headings[1:]


def _without_gaps(file: str, rows: list[Row], width: int, empty: str | None) -> list[Row]:
    """An empty line is layout, but empty cells, or a gap in one column, may be missing data."""
    last = max(line for line, cells in rows if any(cells))
    first = min(line for line, cells in rows if any(cells))
    gaps = [
        line
        for line, cells in rows
        if not any(cells) and (len(cells) >= width or (width == 1 and first < line < last))
    ]
    if empty is None and gaps and gaps[0] < last:
        either = Option("empty", "nodata", "if it has no data"), Option("empty", "skip")
        raise FormatError(file, gaps[0], "this empty row may be part of the grid", *either)
    kept = {*gaps} if empty == "nodata" else ()
    return [row for row in rows if any(row.cells) or row.line in kept]


def _has_header(file: str, body: list[Row], wanted: Wanted) -> bool:
    """Whether the first row, though it holds numbers, labels the columns."""
    if wanted.header is not None or len(body) < 2:
        return bool(wanted.header)
    (line, top), side = body[0], [cells[0] for _, cells in body[1:] if cells]
    if len(top) > 1 and not is_value(top[0]):
        # A corner that is no number joins two runs of labels, unless it is one bad pixel.
        if not top[0] and (_is_range(top[1:]) or _is_text(side)):
            return True
        long = max(len(top) - 1, len(side)) > 2 and len(top) > 2 and not _is_error(top[0])
        return long and _is_monotone(top[1:]) and _is_monotone(side)
    if _may_be_labels([cells for _, cells in body], 4):
        either = Option("header", True, "if it labels the columns"), Option("header", False)
        raise FormatError(file, line, f"the first row ({_start(top)}) may not be data", *either)
    return False


def _has_index(file: str, body: list[Row], headings: list[str], index: bool | None) -> bool:
    if index is not None or len(body[0].cells) < 2:
        return bool(index)
    columns = [[*column] for column in zip(*(cells for _, cells in body), strict=False)]
    side, corner = columns[0], plain(headings[0]) if headings else None
    if corner == "" or (len(side) > 1 and _is_text(side) and all(side)):
        return True
    pivot = headings and not is_value(headings[0]) and all(map(is_value, headings[1:]))
    if (pivot or corner in INDEX_HEADINGS) and _is_monotone(side):
        return True
    bins = len(headings) == 2 and len(side) > 3 and _is_monotone(side)
    if bins or corner in INDEX_HEADINGS or _may_be_labels(columns, 3):
        either = Option("index", True, "if it labels the rows"), Option("index", False)
        raise FormatError(file, None, f"the first column ({_start(side)}) may not be data", *either)
    return False


def _may_be_labels(lines: list[list[str]], shortest: int) -> bool:
    """Whether the first line counts upwards, and is not just the edge of a ramp."""
    first, *rest = lines
    if _is_range(first):  # as pandas writes them; so few stand out only beside fractions
        fractions = not any(cell.isdigit() for line in rest for cell in line)
        shortest = 1 if fractions else 2 if len(rest) > 2 else 3
    ramp = len(rest) > 1 - (len(first) > 2) and all(map(_is_even, rest)) and len(first) > 1
    return len(first) >= shortest and _is_even(first) and not ramp


def numbers_of(labels: list[str]) -> Float[np.ndarray, " n"]:
    """NaN for a label that is text."""
    values = np.array([try_number(cell.replace(",", "."), ".") for cell in labels], float)
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _is_range(cells: list[str]) -> bool:
    return cells == [*map(str, range(len(cells)))]


def _is_monotone(cells: list[str]) -> bool:
    rises = np.diff(numbers_of(cells))
    return bool((rises > 0).all() or (rises < 0).all())


def _is_even(cells: list[str]) -> bool:
    rises = np.diff(numbers_of(cells))
    # Printed coordinates are rounded.
    return bool((np.abs(rises - rises[:1]) < rises / 100).all())


def _is_error(cell: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0!, which stands where a number should."""
    return bool(re.match(r"#[A-Z/]{3}", cell))


def _is_text(cells: list[str]) -> bool:
    return not any(is_value(cell) or _is_error(cell) for cell in cells)


def _is_note(column: list[list[str]]) -> bool:
    cells = [cell for each in column for cell in each if cell]
    return bool(cells) and _is_text(cells) and not any(map(_MISTYPED.fullmatch, cells))


def _start(cells: list[str]) -> str:
    return ", ".join([*map(quote, cells[:3]), *["..."] * (len(cells) > 3)])
