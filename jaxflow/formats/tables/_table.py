"""Find one table in a CSV file, a workbook or a DataFrame, and read its cells."""

import bisect
import itertools
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from ...runtime.advice import Option
from .._cells import DELIMITERS, Row, plain, split_rows, tidy
from .._errors import FormatError, listing, quote
from .._input import Content, decode_text
from .._workbooks import Sheet, refuse_failed_formula
from ._columns import Chosen, Columns, Kind, candidates

_NAME_ROLES = ("from", "to", "node")
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt")
_MOST_TITLE_ROWS = 50


class Reading(NamedTuple):
    """Those arguments of `read_tables` that say which cells make a table."""

    columns: Chosen
    encoding: str | None
    two_way: bool | None
    hidden_rows: bool | None
    accept: Collection[str]


class Table(NamedTuple):
    """The cells and the heading of each role, and the line of each row."""

    file: str
    lines: list[int]
    cells: dict[str, list[str]]
    headings: dict[str, str]
    delimiter: str

    def rows(self, *roles: str) -> Iterable[Row]:
        columns = [self.cells[role] for role in roles if role in self.cells]
        return (Row(line, cells) for line, *cells in zip(self.lines, *columns, strict=True))

    def names(self, role: str) -> list[str]:
        for line, name in zip(self.lines, self.cells[role], strict=True):
            if not name:
                raise FormatError(self.file, line, f"the '{role}' cell is empty")
            refuse_failed_formula(self.file, line, f"the '{role}' cell", name)
        return self.cells[role]


class _Search(NamedTuple):
    """The row that is most like a header, and the groups of roles that it lacks."""

    missing: list[tuple[str, ...]]
    header: Row | None


def csv_table(content: Content, kind: Kind, how: Reading, names: set[str]) -> Table:
    """`names` are those of the arcs' ends, once they are known."""
    file, text = content.name, tidy(decode_text(content, how.encoding, has_names=True))
    searches = {mark: _search(split_rows(file, text, mark), kind, how) for mark in DELIMITERS}
    delimiter = min(searches, key=lambda mark: _distance(searches[mark]))
    header = _header(file, searches[delimiter], how)
    rows = [row for row in split_rows(file, text, delimiter) if row.line > header.line]
    width = max(place for place, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if any(row.cells[width:]):
            cause = f"more cells than the {width} headings; quote a cell that holds {delimiter!r}"
            raise FormatError(file, row.line, cause)
    # Some programs leave out the empty cells that end a row, but they do end the line.
    if rows and len(rows[-1].cells) < width and not text.endswith("\n"):
        raise FormatError(file, rows[-1].line, "the last row lacks cells; is the file cut short?")
    places = Columns(file, header, rows, kind, how.columns).choose(names)
    return _table(file, header, rows, places, delimiter, names)


def sheet_table(
    file: str, sheets: list[Sheet], title: str | None, kind: Kind, how: Reading, names: set[str]
) -> Table:
    """The table on the sheet called `title`, or else on the one sheet that has its headings."""
    named = [s for s in sheets if title is None or s.title.casefold() == title.casefold()]
    if not named:
        there = listing(sheet.title for sheet in sheets)
        raise FormatError(file, None, f"no sheet is called {quote(title or '')}; there are {there}")
    searched = [(sheet, _search(sheet.rows, kind, how)) for sheet in named]
    sheet, search = min(searched, key=lambda pair: (_distance(pair[1]), not pair[0].visible))
    fitting = [s.title for s, found in searched if not found.missing and s.visible == sheet.visible]
    if len(fitting) > 1:
        cause = f"the sheets {listing(fitting)} each hold {kind.name}"
        raise FormatError(file, None, cause, Option("sheets", {kind.name: ...}))
    header = _header(file if search.header is None else sheet.file, search, how)
    rows = [Row(line, cells.copy()) for line, cells in sheet.rows if line > header.line]
    places = Columns(sheet.file, header, rows, kind, how.columns).choose(names)
    _fill_merged(sheet, rows, places, "merged" in how.accept)
    rows = [row for row in rows if how.hidden_rows is not False or row.line not in sheet.hidden]
    table = _table(sheet.file, header, rows, places, ",", names)
    if how.hidden_rows is None and (hidden := sheet.hidden.intersection(table.lines)):
        cause = "this row is hidden or filtered out"
        either = Option("hidden_rows", True, "to read such rows"), Option("hidden_rows", False)
        raise FormatError(sheet.file, min(hidden), cause, *either)
    return table


def frame_table(frame: Any, kind: Kind, how: Reading, names: set[str]) -> Table:
    from ._frames import frame_rows  # Narwhals is slow to import

    file = f"the DataFrame of {kind.name}"
    top, *rows = frame_rows(frame, kind, how.columns, names)
    header = _header(file, _search([top], kind, how), how)
    places = Columns(file, header, rows, kind, how.columns).choose(names)
    return _table(file, header, rows, places, ",", names)


def _search(rows: Iterable[Row], kind: Kind, how: Reading) -> _Search:
    best = _Search(list(kind.needed), None)
    try:
        for row in itertools.islice(rows, _MOST_TITLE_ROWS):
            found = candidates(row.cells, kind, how.columns)
            search = _Search([roles for roles in kind.needed if not found.keys() & roles], row)
            if not search.missing:
                return search
            best = min(best, search, key=_distance)
    except FormatError:
        pass  # quoted cells look broken under the wrong delimiter
    return best


def _distance(search: _Search) -> tuple[int, int]:
    """Of rows that lack as many roles, the widest is the likeliest header."""
    filled = sum(map(bool, search.header.cells)) if search.header and search.missing else 0
    return len(search.missing), -filled


def _header(file: str, search: _Search, how: Reading) -> Row:
    missing, header = search
    if header is None:
        raise FormatError(file, None, "found no header row: there is no table in it")
    if missing:
        wanted = " and ".join(quote(how.columns.get(roles[0]) or roles[0]) for roles in missing)
        cause = f"found no header row with a column {wanted}; this row has {listing(header.cells)}"
        if ("to",) in missing:
            cause += "; if it is a matrix of origins by destinations, write one row for each arc"
        named = Option("columns", {roles[0]: ... for roles in missing})
        raise FormatError(file, header.line, cause, named)
    return header


def _fill_merged(sheet: Sheet, rows: list[Row], places: dict[str, int], accepted: bool) -> None:
    """A cell that spans rows holds for each of them, though only the first stores it."""
    roles = {place: role for role, place in places.items()}
    lines = [row.line for row in rows]
    reached = dict.fromkeys(roles, 0)
    for top, bottom, place in sorted(sheet.merged):
        if place not in roles or top <= reached[place]:
            continue
        reached[place] = bottom
        span = rows[bisect.bisect_left(lines, top) : bisect.bisect_right(lines, bottom)]
        if len(span) < 2 or span[0].line != top or not any(span[0].cells[place : place + 1]):
            continue
        if re.search("capacity|lower|supply|demand", roles[place]) and not accepted:
            cause = f"the rows down to {bottom} may share their merged '{roles[place]}'"
            each = Option("accept", ["merged"], "if each has it in full")
            raise FormatError(sheet.file, top, f"{cause}, so write each row's own", each)
        for _, cells in span[1:]:
            cells.extend([""] * (place + 1 - len(cells)))
            cells[place] = span[0].cells[place]


def _table(
    file: str, header: Row, rows: list[Row], places: dict[str, int], delimiter: str, names: set[str]
) -> Table:
    """The used columns of the rows that hold data: not of a row of units, nor one of totals."""
    picked = (
        Row(line, [cells[place] if place < len(cells) else "" for place in places.values()])
        for line, cells in rows
    )
    rows = [row for row in picked if any(row.cells)]
    headings = [header.cells[place] for place in places.values()]
    naming = [index for index, role in enumerate(places) if role in _NAME_ROLES]
    nameless = rows and not any(rows[0].cells[index] for index in naming)
    if nameless and not any(re.search(r"(?<![a-z])[0-9]", cell) for cell in rows[0].cells):
        units = zip(headings, rows.pop(0).cells, strict=True)
        headings = [f"{heading} ({unit})" if unit else heading for heading, unit in units]
    labels = [row.cells[index] for row in rows[-1:] for index in naming if row.cells[index]]
    if len(labels) == 1 and labels[0] not in names and _TOTAL.fullmatch(plain(labels[0])):
        rows.pop()
    columns = {role: [row.cells[index] for row in rows] for index, role in enumerate(places)}
    lines = [row.line for row in rows]
    return Table(file, lines, columns, dict(zip(places, headings, strict=True)), delimiter)
