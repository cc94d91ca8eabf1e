"""Rows that stand for an arc each way. The arcs back follow all the rows' own."""

from collections import Counter
from collections.abc import Callable

from jaxflow.formats._columns import option
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._headings import DIRECTIONS, REVERSES, is_two_way
from jaxflow.formats._notation import Stored
from jaxflow.formats._table import Table

# A role's values, with the given one for an empty cell.
Numbers = Callable[[str, int | None], list[int | float]]
_ZERO = Stored("0")


def with_reverse_arcs(table: Table, numbers: Numbers) -> Table:
    """The table with one row for each arc."""
    if roles := [role for role in REVERSES if role in table.cells]:
        return _by_reverse_columns(table, numbers, roles)
    if roles := [role for role in DIRECTIONS if role in table.cells]:
        return _by_direction(table, numbers, roles[0])
    return table


def _by_reverse_columns(table: Table, numbers: Numbers, roles: list[str]) -> Table:
    """As in pgRouting, where a negative cost or capacity says that there is no such arc."""
    rows = range(len(table.lines))
    closed, missing = set(), set()
    for role in roles:
        own = role.removeprefix("reverse_")
        ahead = numbers(own, None if own == "cost" else 0)
        # Beside a reverse cost, an empty capacity is no limit, as in the other column.
        back = numbers(role, 0 if own == "capacity" and len(roles) > 1 else -1)
        closed |= {row for row in rows if ahead[row] < 0}
        missing |= {row for row in rows if back[row] < 0}
    kept = [row for row in rows if row not in missing]
    both = _appended(table, kept)
    for row in closed:
        both.cells.setdefault("capacity", [""] * len(both.lines))[row] = _ZERO
        both.cells["cost"][row] = _ZERO
    headings = " and ".join(quote(table.headings[role]) for role in roles)
    guess = f"by {headings}, {len(kept):,} of the rows also got an arc in reverse"
    if closed:
        guess += f", and a negative value closed the forward arc of {len(closed):,}"
    if kept or closed:
        warn(table.file, None, f"{guess}; {_unless(roles)}")
    return both


def _by_direction(table: Table, numbers: Numbers, role: str) -> Table:
    heading, cells = quote(table.headings[role]), table.cells[role]
    cost, lower = numbers("cost", None), numbers("lower", 0)
    ends = list(zip(table.cells["from"], table.cells["to"], strict=True))
    rows = []
    for row, (line, cell) in enumerate(zip(table.lines, cells, strict=True)):
        two_way = is_two_way(role, cell)
        if cell and two_way is None:
            cause = f"{quote(cell)} under {heading} says neither one-way nor two-way"
            raise FormatError(table.file, line, f"{cause}; write true or false, {_or(role)}")
        # A negative lower bound already lets flow run backwards.
        if two_way and lower[row] >= 0 and ends[row][0] != ends[row][1]:
            rows.append(row)
    if "" in cells:
        line = table.lines[cells.index("")]
        warn(table.file, line, f"rows with nothing under {heading} were read as one-way")
    if not rows:
        return table
    links = Counter(ends[row] for row in rows)
    # OSMnx, for one, writes a two-way street as two rows.
    if all(links[head, tail] == count for (tail, head), count in links.items()):
        guess = f"each link that {heading} marks as two-way is listed in both directions"
        warn(table.file, None, f"{guess}, so no arc was added; to confirm it, give {_none(role)}")
        return table
    for row in rows:
        if lower[row] or cost[row] < 0:
            what = "lower bound" if lower[row] else "negative cost"
            cause = f"a {what} has no clear meaning on a link that {heading} marks as two-way"
            remedy = f"give each direction a one-way row, {_or(role)}"
            raise FormatError(table.file, table.lines[row], f"{cause}; {remedy}")
    guess = f"{heading} marks {len(rows):,} of the rows as two-way, so each got an arc in reverse"
    warn(table.file, None, f"{guess}; {_unless([role])}")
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


def _none(*roles: str) -> str:
    return " ".join(option(role, "") for role in roles) + " (columns= in Python)"


def _unless(roles: list[str]) -> str:
    return f"to read each row as one arc, give {_none(*roles)}"


def _or(role: str) -> str:
    return f"or ignore the column with {_none(role)}"
