"""Rows that stand for an arc each way. The arcs back follow all the rows' own."""

from collections import Counter
from collections.abc import Callable

from ...runtime.advice import Option
from .._errors import FormatError, quote
from .._notation import Stored
from ._columns import column
from ._headings import DIRECTIONS, REVERSES, is_two_way
from ._table import Reading, Table

# A role's values, with the given one for an empty cell.
Numbers = Callable[[str, int | None], list[int | float]]
_ONE_ARC = "to read each row as one arc"


def with_reverse_arcs(table: Table, numbers: Numbers, how: Reading) -> Table:
    """The table with one row for each arc."""
    if roles := [role for role in REVERSES if role in table.cells]:
        return _by_reverse_columns(table, numbers, roles, how)
    role = next((role for role in DIRECTIONS if role in table.cells), None)
    return _by_direction(table, numbers, role, how) if role or how.two_way else table


def _by_reverse_columns(table: Table, numbers: Numbers, roles: list[str], how: Reading) -> Table:
    """As in pgRouting, where a negative cost or capacity says that there is no such arc."""
    closed, missing = set(), set()
    for role in roles:
        own = role.removeprefix("reverse_")
        ahead = numbers(own, None if own == "cost" else 0)
        # Beside a reverse cost, an empty capacity is no limit, as in the other column.
        back = numbers(role, 0 if own == "capacity" and len(roles) > 1 else -1)
        for row, (low, high) in enumerate(map(sorted, zip(ahead, back, strict=True))):
            if own == "cost" and low < 0 and low not in (-1, -high) and role not in how.columns:
                cause = f"the cost {low} may be a gain, or may say that there is no such arc"
                shut = column(role, table.headings[role], "if there is none")
                gain = column(role, None, _ONE_ARC)
                raise FormatError(table.file, table.lines[row], cause, shut, gain)
        closed |= {row for row, value in enumerate(ahead) if value < 0}
        missing |= {row for row, value in enumerate(back) if value < 0}
    both = _appended(table, [row for row in range(len(table.lines)) if row not in missing])
    for row in closed:
        both.cells["capacity"][row] = both.cells["cost"][row] = Stored(0)
    return both


def _by_direction(table: Table, numbers: Numbers, role: str | None, how: Reading) -> Table:
    cells = table.cells[role] if role else [""] * len(table.lines)
    heading = table.headings[role] if role else ""
    ignore = column(role, None, _ONE_ARC) if role else Option("two_way", False, _ONE_ARC)
    cost, lower = numbers("cost", None), numbers("lower", 0)
    ends = list(zip(table.cells["from"], table.cells["to"], strict=True))
    rows = []
    for row, (line, cell) in enumerate(zip(table.lines, cells, strict=True)):
        # Under "two-way", an empty cell is a box that was not ticked.
        two_way = is_two_way(role, cell) if cell else how.two_way
        if two_way is None and (cell or role == "directed"):
            cause = f"{quote(cell)} under {quote(heading)} says neither one-way nor two-way"
            either = Option("two_way", True, "if it is two-way"), Option("two_way", False, "if not")
            raise FormatError(table.file, line, cause, *([ignore] if cell else either))
        # A negative lower bound already lets flow run backwards.
        if two_way and lower[row] >= 0 and ends[row][0] != ends[row][1]:
            rows.append(row)
    links = Counter(ends[row] for row in rows)
    # OSMnx, for one, writes a two-way street as two rows.
    if all(links[head, tail] == count for (tail, head), count in links.items()):
        return table
    for row in rows:
        if lower[row] or cost[row] < 0:
            what = "lower bound" if lower[row] else "negative cost"
            cause = f"a {what} has no clear meaning on a two-way link, so give each way a row"
            raise FormatError(table.file, table.lines[row], cause, ignore)
        if role and role not in how.columns and links[ends[row][::-1]]:
            cause = "this two-way link is listed in both directions, but others are not"
            twice = column(role, heading, "if each of its rows is a link of its own")
            raise FormatError(table.file, table.lines[row], cause, twice, ignore)
    return _appended(table, rows)


def _appended(table: Table, rows: list[int]) -> Table:
    """With an arc in reverse for each of `rows`, which has no lower bound."""
    empty = [""] * len(table.lines)
    own = {role: table.cells.get(role, empty) for role in ("from", "to", "cost", "capacity")}
    back = {role: table.cells.get(f"reverse_{role}", cells) for role, cells in own.items()}
    back["from"], back["to"] = own["to"], own["from"]
    own["lower"], back["lower"] = table.cells.get("lower", empty), empty
    cells = {role: own[role] + [back[role][row] for row in rows] for role in own}
    return table._replace(lines=table.lines + [table.lines[row] for row in rows], cells=cells)
