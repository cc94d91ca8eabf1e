"""Read a problem with named nodes from two tables."""

import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxflow.formats._columns import ARCS, NODES, Chosen, check_chosen
from jaxflow.formats._directions import with_reverse_arcs
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._frames import is_frame
from jaxflow.formats._headings import REVERSES, bracketed
from jaxflow.formats._input import Source, read_content
from jaxflow.formats._kinds import ZIP
from jaxflow.formats._names import number_nodes, with_whole_ids
from jaxflow.formats._notation import decimal_marks, read_number, split_unit, survey, try_number
from jaxflow.formats._numbers import NO_LIMIT, Column
from jaxflow.formats._problem import MinCostArrays
from jaxflow.formats._table import Table, csv_table, frame_table, sheet_table
from jaxflow.formats._workbooks import UNCALCULATED, failed_formula, read_sheets

if TYPE_CHECKING:
    from pandas import DataFrame

_AMOUNTS = ("capacity", "lower", "supply", "demand")
_DASHES = ("-", "--", "–", "—", "−")
_NOTHING = ("", "na", "n/a", "n.a.", "nan", "none", "null", *_DASHES)
_NO_LIMIT = ("unlimited", "no limit", "∞", "infinite", "unbounded", "uncapacitated", "no cap")
_PLACEHOLDERS = (-1, -9, -99, -999, -9999)


class Network(NamedTuple):
    """A problem from tables, with what is needed to answer in the user's own terms."""

    arrays: MinCostArrays
    names: list[str]
    coordinates: Float[np.ndarray, "nodes 2"] | None
    delimiter: str
    decimal: str


def read_tables(
    arcs: "Source | DataFrame",
    nodes: "Source | DataFrame | None" = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    sheets: Mapping[str, str] | None = None,
    no_bound: float | None = None,
) -> Network:
    """Read a table of arcs (from, to, cost, capacity, lower) and one of nodes (node, supply).

    Nodes are numbered in the order of their table; those that only the arcs name follow, with no
    supply. Arcs are in the order of their rows, followed by the reverse arcs of two-way rows.

    Args:
        arcs: A CSV file, an `.xlsx` workbook or a pandas DataFrame.
        nodes: Another, or None if `arcs` is a workbook with both tables.
        encoding: The code page of CSV files that are not Unicode.
        decimal: `"."` or `","`, where neither table shows its decimal mark.
        columns: The heading of any role, as in `{"cost": "km"}`. None leaves a role without one.
        sheets: The sheet of `"arcs"` or of `"nodes"`, where several would do.
        no_bound: A number, such as -1, that stands for no capacity or no lower bound.
    """
    check_chosen(columns or {})
    arc_table, node_table = _find_tables(arcs, nodes, encoding, columns or {}, sheets or {})
    if not arc_table.lines:
        raise FormatError(arc_table.file, None, "the table has a header but no arcs")
    arc_mark, node_mark = _decimal_marks(arc_table, node_table, decimal)
    _check_units(arc_table, node_table)
    rows = _without_placeholders(with_whole_ids(arc_table, node_table), arc_mark, no_bound)
    arc_table = with_reverse_arcs(rows, lambda role, empty: _numbers(rows, role, arc_mark, empty))

    def column(role: str, empty: int | float | None) -> Column:
        return Column.of(_numbers(arc_table, role, arc_mark, empty), arc_table.lines)

    cost = column("cost", None).pack_cost(arc_table.file)
    lower = column("lower", 0).pack_finite(arc_table.file, "lower bound")
    limits = column("capacity", math.inf)
    if no_bound is None:
        _check_placeholders(arc_table, lower, limits.approximate())
    capacity = limits.pack_capacity(arc_table.file, lower, False)
    _check_dashes(arc_table)
    listed = _net_supply(node_table, node_mark)
    # Negative costs or lower bounds make a circulation worth asking for.
    trivial = not (listed.any() or lower.any() or (cost < 0).any())
    if not node_table.lines and trivial:
        raise FormatError(node_table.file, None, "the table has a header but no nodes")
    if not node_table.lines or trivial:
        warn(node_table.file, None, "no node has a supply or a demand")

    ids = number_nodes(arc_table, node_table)
    tail, head = (
        np.array([ids[name] for name in arc_table.cells[end]], np.int64) for end in ("from", "to")
    )
    supply = np.pad(listed, (0, len(ids) - len(listed)))
    arrays = MinCostArrays(tail, head, len(ids), cost, supply, capacity, lower)
    coordinates = _coordinates(node_table, node_mark, len(ids))
    mark = "," if "," in (arc_mark, node_mark) else "."
    return Network(arrays, [*map(str, ids)], coordinates, arc_table.delimiter, mark)


def _find_tables(
    arcs: "Source | DataFrame",
    nodes: "Source | DataFrame | None",
    encoding: str | None,
    chosen: Chosen,
    titles: Mapping[str, str],
) -> list[Table]:
    if unknown := titles.keys() - {ARCS.name, NODES.name}:
        raise ValueError(f"a sheet holds 'arcs' or 'nodes', not {unknown.pop()!r}")
    tables: list[Table] = []
    book = None
    same = not is_frame(arcs) and not is_frame(nodes) and nodes == arcs
    for kind, source in (ARCS, arcs), (NODES, None if same else nodes):
        names = {*tables[0].cells["from"], *tables[0].cells["to"]} if tables else set()
        title = titles.get(kind.name)
        if is_frame(source):
            tables.append(frame_table(source, kind, chosen, names))
            continue
        if source is not None or kind is ARCS:
            content = read_content(source)  # type: ignore[arg-type]
            book = read_sheets(content) if content.data.startswith(ZIP) else None
        elif book is None and nodes is None:
            cause = "only a workbook can hold both tables; give the table of nodes too"
            raise FormatError(tables[0].file, None, cause)
        if book is not None:
            tables.append(sheet_table(content.name, book, title, kind, chosen, names))
        elif title is None:
            tables.append(csv_table(content, kind, chosen, encoding, names))
        else:
            raise FormatError(content.name, None, "this is not a workbook, so it has no sheets")
    return tables


def _decimal_marks(arcs: Table, nodes: Table, given: str | None) -> list[str]:
    clues = [
        survey(table.file, table.rows("cost", *_AMOUNTS, *REVERSES), table.delimiter, _bare)
        for table in (arcs, nodes)
    ]
    # Coordinates are often pasted in from elsewhere, so they count only where nothing else does.
    mark = survey(nodes.file, nodes.rows("x", "y"), nodes.delimiter).mark
    if mark and not any(each.mark for each in clues):
        clues[1] = clues[1]._replace(mark=mark, doubtful="")
    return decimal_marks(clues, given)


def _bare(cell: str) -> str:
    return split_unit(cell)[0]


def _numbers(table: Table, role: str, mark: str, empty: int | float | None) -> list[int | float]:
    """A column's values. `empty` stands for a cell with nothing; with None that is an error."""
    nothing = _NOTHING + (_NO_LIMIT if role.endswith("capacity") else ())
    values, first = [], ("", "")
    for line, cell in zip(table.lines, table.cells.get(role, [""] * len(table.lines)), strict=True):
        if empty is not None and cell.lower() in nothing:
            values.append(empty)
            continue
        number, unit = split_unit(cell)
        first = first if first[0] else (unit, cell)
        if not _alike(unit, first[0]):
            cause = f"the {role} {quote(cell)} is not in the unit of {quote(first[1])} above it"
            raise FormatError(table.file, line, cause)
        try:
            values.append(read_number(number, mark))
        except ValueError as error:
            raise FormatError(table.file, line, _why_not(role, cell, error)) from None
    return values


def _why_not(role: str, cell: str, error: ValueError) -> str:
    if not cell:
        return f"the '{role}' cell is empty"
    if cell == UNCALCULATED:
        return f"the {role} {failed_formula(cell)}"
    if re.fullmatch(r"\d{4}-\d\d-\d\d( 00:00:00)?", cell):
        return f"the {role} {quote(cell)} is a date; a spreadsheet may have made it of a number"
    return f"the {role} {error}"


def _alike(unit: str, other: str) -> bool:
    """`t`, `ton` and `tons` are one unit, and so are `$` and `$/t`."""
    return unit.startswith(other) or other.startswith(unit)


def _check_units(*tables: Table) -> None:
    """Nothing is converted, so bounds in tonnes do not go with supplies in kilograms."""
    first = None
    for table in tables:
        for role in (role for role in _AMOUNTS if role in table.cells):
            cell = next((cell for cell in table.cells[role] if cell), "")
            if unit := split_unit(cell)[1] or bracketed(table.headings[role]):
                first = first or (role, unit)
                if not _alike(unit, first[1]):
                    both = f"the {role} is in {quote(unit)} and the {first[0]} in {quote(first[1])}"
                    warn(table.file, None, f"{both}, but neither was converted")


def _without_placeholders(arcs: Table, mark: str, no_bound: float | None) -> Table:
    if no_bound is None:
        return arcs
    bounds = {
        role: ["" if try_number(_bare(cell), mark) == no_bound else cell for cell in cells]
        for role, cells in arcs.cells.items()
        if role in ("capacity", "lower")
    }
    return arcs._replace(cells=arcs.cells | bounds)


def _check_placeholders(
    arcs: Table, lower: Real[np.ndarray, " arcs"], capacity: Real[np.ndarray, " arcs"]
) -> None:
    """Where -1 is the only negative bound, it more likely means "none" than a flow backwards."""
    negative = {*lower[lower < 0].tolist(), *capacity[capacity < 0].tolist()}
    if len(negative) != 1 or (value := negative.pop()) not in _PLACEHOLDERS:
        return
    remedy = f"if it stands for none, give --no-bound {value:g} (no_bound= in Python)"
    if (wrong := (capacity == value) & (lower > value)).any():
        cause = f"the capacity {value:g} is below the arc's lower bound; {remedy}"
        raise FormatError(arcs.file, arcs.lines[wrong.argmax()], cause)
    # Bounds of -1 and 1 are those of a link that carries a unit either way.
    if (odd := (lower == value) & (capacity != -value)).any():
        effect = "forces flow backwards" if value in capacity else "lets flow run backwards"
        cause = f"the bound {value:g} was read as a number, which {effect}"
        warn(arcs.file, arcs.lines[odd.argmax()], f"{cause}; {remedy}")


def _check_dashes(arcs: Table) -> None:
    """Spreadsheets also show zero as a dash, as they may where no limit is written another way."""
    cells = [cell.lower() for cell in arcs.cells.get("capacity", ())]
    dash = next((index for index, cell in enumerate(cells) if cell in _DASHES), None)
    if dash is not None and {*cells} & ({*_NOTHING, *_NO_LIMIT, "inf"} - {*_DASHES}):
        cause = f"the capacity {quote(cells[dash])} was read as no limit; write 0 for a closed arc"
        warn(arcs.file, arcs.lines[dash], cause)


def _net_supply(table: Table, mark: str) -> Real[np.ndarray, " listed"]:
    supply, demand = (_numbers(table, role, mark, 0) for role in ("supply", "demand"))
    # As they stand, such numbers would leave nothing that takes flow in.
    if any(supply) and min(supply) >= 0 and any(demand) and max(demand) <= 0:
        warn(table.file, None, "every demand is negative, so their signs were dropped")
        demand = [-value for value in demand]
    net = [given - taken for given, taken in zip(supply, demand, strict=True)]
    for line, value in zip(table.lines, net, strict=True):
        if not math.isfinite(value) or (isinstance(value, int) and abs(value) > NO_LIMIT):
            raise FormatError(table.file, line, "the supply must be finite and fit 64 bits")
    return Column.of(net, table.lines).pack(table.file, "supply")


def _coordinates(table: Table, mark: str, count: int) -> Float[np.ndarray, "nodes 2"] | None:
    """They serve only to draw, so one that cannot be read is NaN and stops no solve."""
    if "x" not in table.cells or "y" not in table.cells:
        return None
    mark = survey(table.file, table.rows("x", "y"), table.delimiter).mark or mark
    places = np.full((count, 2), np.nan)
    for axis, role in enumerate("xy"):
        values = [try_number(_bare(cell), mark) for cell in table.cells[role]]
        places[: len(values), axis] = np.array(values, np.float64)
    return places
