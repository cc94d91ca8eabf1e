"""Find one table in a CSV file, a workbook or a DataFrame, and read its cells."""

import bisect
import itertools
import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from jaxflow.formats._cells import DELIMITERS, Row, split_rows, tidy
from jaxflow.formats._columns import ARCS, NODES, Chosen, Columns, Kind, candidates, option
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._frames import frame_rows
from jaxflow.formats._headings import meaning, plain
from jaxflow.formats._input import Content, decode_text
from jaxflow.formats._notation import is_number, split_unit
from jaxflow.formats._workbooks import Sheet, failed_formula

NAME_ROLES = ("from", "to", "node")
_TOTAL = re.compile(r"(grand |sub)?totals?|sum|summe|gesamt")
_MOST_TITLE_ROWS = 50
_MOST_LISTED = 12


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
            if fault := failed_formula(name) if name else "is empty":
                raise FormatError(self.file, line, f"the '{role}' cell {fault}")
        return self.cells[role]


class _Search(NamedTuple):
    """The row that is most like a header, and the groups of roles that it lacks."""

    missing: list[tuple[str, ...]]
    header: Row | None


def csv_table(
    content: Content, kind: Kind, chosen: Chosen, encoding: str | None, names: Collection[str]
) -> Table:
    file, text = content.name, tidy(decode_text(content, encoding))
    searches = {mark: _search(split_rows(file, text, mark), kind, chosen) for mark in DELIMITERS}
    delimiter = min(searches, key=lambda mark: _distance(searches[mark]))
    for mark in DELIMITERS:
        _refuse_matrix(file, searches[delimiter], split_rows(file, text, mark))
    header = _header(file, searches[delimiter], chosen)
    rows = [row for row in split_rows(file, text, delimiter) if row.line > header.line]
    width = max(place for place, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if any(row.cells[width:]):
            cause = f"more cells than the {width} headings; quote a cell that holds {delimiter!r}"
            raise FormatError(file, row.line, cause)
    # Some programs leave out the empty cells that end a row, but they do end the line.
    if rows and len(rows[-1].cells) < width and not text.endswith("\n"):
        raise FormatError(file, rows[-1].line, "the last row lacks cells; is the file cut short?")
    places = Columns(file, header, rows, kind, chosen).choose(names)
    return _table(file, header, rows, places, delimiter, names)


def sheet_table(
    file: str, sheets: list[Sheet], title: str | None, kind: Kind, chosen: Chosen, names: set[str]
) -> Table:
    """The table on the sheet called `title`, or else on the one sheet that has its headings."""
    listed = ", ".join(quote(sheet.title) for sheet in sheets[:_MOST_LISTED])
    if title is not None:
        sheets = [sheet for sheet in sheets if sheet.title.casefold() == title.casefold()]
    if not sheets:
        raise FormatError(
            file, None, f"no sheet is called {quote(title or '')}; there are {listed}"
        )
    searched = [(sheet, _search(sheet.rows, kind, chosen)) for sheet in sheets]
    fitting = [pair for pair in searched if not pair[1].missing]
    sheet, search = min(searched, key=lambda pair: _distance(pair[1]))
    if len(fitting) > 1:
        shown = [pair for pair in fitting if pair[0].visible] or fitting
        best = [pair for pair in shown if plain(pair[0].title) in kind.titles] or shown
        several = ", ".join(quote(sheet.title) for sheet, _ in fitting[:_MOST_LISTED])
        doubt = f"the sheets {several} each hold {kind.name}"
        remedy = f"choose with --sheet {kind.name}=NAME (sheets= in Python)"
        if len(best) > 1:
            raise FormatError(file, None, f"{doubt}; {remedy}")
        sheet, search = best[0]
        warn(file, None, f"{doubt}, and {quote(sheet.title)} was read; {remedy}")
    for each, _ in searched:
        _refuse_matrix(each.file, search, each.rows)
    header = _header(file if search.header is None else sheet.file, search, chosen)
    rows = [Row(line, cells.copy()) for line, cells in sheet.rows if line > header.line]
    places = Columns(sheet.file, header, rows, kind, chosen).choose(names)
    _fill_merged(sheet, rows, places)
    if sheet.hides_rows:
        warn(sheet.file, None, "rows that are hidden or filtered out were read too")
    return _table(sheet.file, header, rows, places, ",", names)


def frame_table(frame: Any, kind: Kind, chosen: Chosen, names: Collection[str]) -> Table:
    file, rows = f"the DataFrame of {kind.name}", frame_rows(frame, kind, chosen)
    _refuse_matrix(file, search := _search(rows[:1], kind, chosen), rows)
    header = _header(file, search, chosen)
    places = Columns(file, header, rows[1:], kind, chosen).choose(names)
    return _table(file, header, rows[1:], places, ",", names)


def _search(rows: Iterable[Row], kind: Kind, chosen: Chosen) -> _Search:
    best = _Search(list(kind.needed), None)
    try:
        for row in itertools.islice(rows, _MOST_TITLE_ROWS):
            found = candidates(row.cells, kind, chosen)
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


def _header(file: str, search: _Search, chosen: Chosen) -> Row:
    missing, header = search
    if header is None:
        raise FormatError(file, None, "found no header row: there is no table in it")
    if missing:
        wanted = " and ".join(
            " or ".join(quote(chosen.get(role) or role) for role in roles) for roles in missing
        )
        there = ", ".join([quote(cell) for cell in header.cells if cell][:_MOST_LISTED])
        remedy = " ".join(option(roles[0]) for roles in missing)
        cause = f"found no header row with a column {wanted}; this row has {there}"
        raise FormatError(file, header.line, f"{cause}: give {remedy} (columns= in Python)")
    return header


def _refuse_matrix(file: str, search: _Search, rows: Iterable[Row]) -> None:
    """No choice of columns makes arcs of a matrix."""
    if ("to",) in search.missing and (top := _matrix_top(rows)):
        cause = "this looks like a matrix of origins by destinations"
        remedy = "write one row for each arc, under the headings from, to and cost"
        raise FormatError(file, top.line, f"{cause}; {remedy}")


def _matrix_top(rows: Iterable[Row]) -> Row | None:
    """The row of destinations, if each row below it is an origin and numbers."""
    try:
        first = itertools.islice(rows, _MOST_TITLE_ROWS)
        wide = [row for row in first if sum(map(bool, row.cells)) > 1]
    except FormatError:
        return None
    if len(wide) < 2 or len(wide[0].cells) < 3:
        return None
    top, *body = wide
    side = [cells[0] for _, cells in body]
    filled = [cell for _, cells in body for cell in cells[1:] if cell.strip("-–—")]
    headed = any(meaning(cell, ARCS.roles) for cell in top.cells[1:])
    if headed or not _search([top], NODES, {}).missing or len({*side}) < len(side):
        return None
    # Numbers down the side may as well be the tails of arcs, unless they head the columns too.
    named = not any(map(is_number, side)) or {*side} <= {*top.cells[1:]}
    numeric = sum(is_number(split_unit(cell)[0]) for cell in filled) > 0.7 * len(filled)
    return top if named and numeric else None


def _fill_merged(sheet: Sheet, rows: list[Row], places: dict[str, int]) -> None:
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
        for _, cells in span[1:]:
            cells.extend([""] * (place + 1 - len(cells)))
            cells[place] = span[0].cells[place]
        if roles[place] not in (*NAME_ROLES, "cost", "x", "y"):
            cause = f"the merged '{roles[place]}' was given in full to each row down to {bottom}"
            warn(sheet.file, top, f"{cause}; they do not share it")


def _table(
    file: str,
    header: Row,
    rows: list[Row],
    places: dict[str, int],
    delimiter: str,
    names: Collection[str],
) -> Table:
    """The used columns of the rows that hold data."""
    picked = (
        Row(line, [cells[place] if place < len(cells) else "" for place in places.values()])
        for line, cells in rows
    )
    rows = [row for row in picked if any(row.cells)]
    naming = [index for index, role in enumerate(places) if role in NAME_ROLES]
    nameless = rows and not any(rows[0].cells[index] for index in naming)
    if nameless and not any(re.search(r"(?<![a-z])[0-9]", cell) for cell in rows[0].cells):
        warn(file, rows.pop(0).line, "this row was taken for units, and skipped")
    if rows and _is_total([rows[-1].cells[index] for index in naming], names):
        line, cells = rows.pop()
        label = quote("".join(cells[index] for index in naming))
        warn(file, line, f"no arc touches the node {label}, so this row of totals was skipped")
    columns = {role: [row.cells[index] for row in rows] for index, role in enumerate(places)}
    headings = {role: header.cells[place] for role, place in places.items()}
    return Table(file, [row.line for row in rows], columns, headings, delimiter)


def _is_total(labels: list[str], names: Collection[str]) -> bool:
    filled = [label for label in labels if label]
    return len(filled) == 1 and filled[0] not in names and bool(_TOTAL.fullmatch(plain(filled[0])))
