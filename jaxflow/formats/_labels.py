"""Tell a grid's numbers from the titles, headings, index and empty cells around them."""

import re
from typing import NamedTuple

from jaxflow.formats._cells import Row, words
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._notation import is_number, try_complex, try_number

NO_DATA = ("nan", "-nan", "na", "n/a", "none", "null")
_INDEX_HEADINGS = ("index", "idx", "i", "id", "bin", "row", "cell", "unnamed 0", "position", "x")
# Fewer numbers than this count upwards by chance.
_SHORTEST_RUN = 3


class Labels(NamedTuple):
    """Whether the first row, and the first column, hold labels. None where nobody has said."""

    row: bool | None
    column: bool | None


def is_value(cell: str) -> bool:
    return cell.lower() in NO_DATA or is_number(cell) or try_complex(cell) is not None


def without_labels(
    file: str, rows: list[Row], labels: Labels, *, padded: bool = False
) -> list[Row]:
    """The rows of numbers. `padded` says that empty cells round the grid were never written."""
    numeric = (any(is_value(cell) or _is_error(cell) for cell in cells) for _, cells in rows)
    first = next((at for at, found in enumerate(numeric) if found), None)
    if first is None:
        raise FormatError(file, None, "the file holds no numbers")
    text = [row for row in rows[:first] if any(row.cells)]
    # Empty cells under a title are its margin, but under headings they stand for numbers.
    titled = text and sum(map(bool, text[-1].cells)) == 1 < sum(map(bool, rows[first].cells))
    body = _without_gaps(file, rows[first if titled else rows.index(text[-1]) + 1 if text else 0 :])
    used = [place for row in body for place, cell in enumerate(row.cells) if cell]
    start, stop = min(used), max(used) + 1
    if not padded and (start or len(body[0].cells) > stop):
        warn(file, None, "empty columns beside the numbers were skipped; write nan for no data")
    body = [Row(line, cells[start:stop]) for line, cells in body]

    headings = text[-1].cells[start:stop] if text else []
    width = stop - start
    # R leaves the index without a heading.
    numbered = [cells[0] for _, cells in body] == [str(at + 1) for at in range(max(len(body), 2))]
    if len(headings) == width - 1 > 1 and all(headings) and numbered:
        headings = ["", *headings]
    if len(headings) < width or not all(headings[1:]) or not any(headings):
        headings = []
    if labels.row is False and headings:
        raise FormatError(file, text[-1].line, "this row is text, though there is to be no header")
    top = body[0].cells
    if labels == (None, None) and _is_pandas_frame(body):
        headings, body, labels = top, body[1:], Labels(True, True)
    elif not headings and _has_header(file, body, labels):
        headings, body = top, body[1:]
    if not body:
        raise FormatError(file, None, "the file holds a header but no numbers")
    if any(_may_be_data(row, width) for row in text) and not labels.row:
        warn(file, None, f"the text above line {body[0].line} was skipped")
    if _has_index(file, body, headings, labels):
        if width == 1:
            raise FormatError(file, None, "the file holds an index but no numbers")
        body = [Row(line, cells[1:]) for line, cells in body]
    elif width > 1 and [c[-1] for _, c in body] == [
        *map(str, range(max(len(body), _SHORTEST_RUN)))
    ]:
        warn(file, None, "the last column (0, 1, 2, ...) was read as data; delete it if it is not")
    return _without_remarks(file, body)


def _without_gaps(file: str, rows: list[Row]) -> list[Row]:
    """An empty line is layout, but empty cells, or a gap in one column, may be missing data."""
    filled = [row for row in rows if any(row.cells)]
    narrow = len(filled[0].cells) == 1
    for line, cells in rows:
        inside = filled[0].line < line < filled[-1].line
        written = len(cells) > 1 or (cells and (narrow or inside))
        if not any(cells) and (written or (narrow and inside)):
            warn(file, line, "this empty row was skipped; write nan for no data")
            break
    return filled


def _may_be_data(row: Row, width: int) -> bool:
    """A title is one cell above several columns, or a plain word above one."""
    filled = [cell for cell in row.cells if cell]
    return len(filled) > 1 or (width == 1 and not re.fullmatch(r"[^\W\d][^\d]+", filled[0]))


def _is_pandas_frame(body: list[Row]) -> bool:
    corner, *top = body[0].cells
    side = [cells[0] for _, cells in body[1:]]
    return not corner and all(run and run == [*map(str, range(len(run)))] for run in (top, side))


def _has_header(file: str, body: list[Row], labels: Labels) -> bool:
    """Whether the first row, though it holds numbers, labels the columns."""
    if labels.row is not None or len(body) < 2:
        return bool(labels.row)
    line, top = body[0]
    side = [cells[0] for _, cells in body[1:]]
    if len(top) > 1 and not is_value(top[0]):
        if pivot := _is_pivot(top, side):
            warn(file, line, f"this row was skipped as a header; {_unless('no-header')}")
        return pivot
    # Whole numbers from 0 are what pandas writes; a lone 0 stands out only above fractions.
    from_zero = top == [*map(str, range(len(top)))]
    from_zero &= len(top) > 1 or not any(cell.isdigit() for cell in side)
    if from_zero or (len(top) > _SHORTEST_RUN and _counts(top, 1)):
        run = ", ".join(top[:3]) + ", ..." * (len(top) > 3)
        warn(file, line, f"this row ({run}) was read as data; {_unless('header')}")
    return False


def _is_pivot(top: list[str], side: list[str]) -> bool:
    """Whether a corner that is no number joins two runs of labels, and is not one bad pixel."""
    if not top[0] and (top[1:] == [*map(str, range(len(top) - 1))] or _is_text(side)):
        return True
    long = max(len(top) - 1, len(side)) >= _SHORTEST_RUN
    return long and len(top) > 2 and not _is_error(top[0]) and _counts(top[1:]) and _counts(side)


def _without_remarks(file: str, body: list[Row]) -> list[Row]:
    """Without the last columns that hold only text."""
    width = len(body[0].cells)
    if len(body) < 2 or any(len(cells) != width for _, cells in body):
        return body
    kept = width
    while kept > 1 and _is_text([cells[kept - 1] for _, cells in body]):
        kept -= 1
    if kept < width:
        warn(file, None, f"the text after column {kept} was skipped")
    return [Row(line, cells[:kept]) for line, cells in body]


def _is_error(cell: str) -> bool:
    """A spreadsheet's #N/A or #DIV/0!, which stands where a number should."""
    return bool(re.match(r"#[A-Z/]{3}", cell))


def _is_text(cells: list[str]) -> bool:
    return all(cell and not is_value(cell) and not _is_error(cell) for cell in cells)


def _has_index(file: str, body: list[Row], headings: list[str], labels: Labels) -> bool:
    if labels.column is not None or len(body[0].cells) < 2:
        return bool(labels.column)
    side = [cells[0] for _, cells in body]
    corner = " ".join(words(headings[0])) if headings else None
    named = _is_text(side)
    regular = _counts(side)
    labelled = headings and (not corner or (regular and any(map(is_value, headings[1:]))))
    shown = ", ".join(map(quote, side[:3])) + ", ..." * (len(side) > 3)
    if labelled or (len(side) > 1 and (named or (corner in _INDEX_HEADINGS and _counts(side, 1)))):
        guess = f"the first column ({shown}) was skipped as an index"
        if not named and not regular:
            guess += ", and the rows were taken as they stand, evenly spaced, though it is not"
        warn(file, None, f"{guess}; {_unless('no-index')}")
        return True
    if regular and (len(side) >= _SHORTEST_RUN or side == ["0", "1"] and len(body[0].cells) > 2):
        warn(file, None, f"the first column ({shown}) was read as data; {_unless('index')}")
    return False


def _counts(cells: list[str], step: int | None = None) -> bool:
    """Whether the cells are numbers that rise evenly, by `step` if that is given."""
    values = [try_number(cell.replace(",", "."), ".") for cell in cells]
    numbers = [value for value in values if value is not None]
    if len(numbers) < len(cells):
        return False
    rises = [after - before for before, after in zip(numbers, numbers[1:], strict=False)]
    # Printed coordinates are rounded.
    return all(rise > 0 and abs(rise - (step or rises[0])) <= rise / 100 for rise in rises)


def _unless(option: str) -> str:
    keyword = f"{option.removeprefix('no-')}={not option.startswith('no-')}"
    return f"if that is wrong, give --{option} ({keyword} in Python)"
