"""Read a problem with named nodes from two tables."""

import math
import os
import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from ...runtime.advice import Option
from .._errors import FormatError, quote, warn
from .._input import read_content
from .._kinds import ZIP
from .._notation import Stored, decimal_marks, read_number, split_unit, survey, try_number
from .._numbers import NO_LIMIT, Column, parse_number
from .._problem import MinCostArrays, Network, guard
from .._workbooks import read_sheets, refuse_failed_formula
from ._columns import ARCS, NODES, check_chosen
from ._directions import with_reverse_arcs
from ._headings import REVERSES, bracketed, units_of
from ._names import number_nodes, with_whole_ids
from ._table import Reading, Table, csv_table, frame_table, sheet_table

_NUMERIC = ("supply", "demand", "capacity", "lower", "cost", *REVERSES)
_DASHES = ("-", "--", "–", "—", "−")
_NOTHING = ("", "na", "n/a", "n.a.", "nan", "none", "null", *_DASHES)
_NO_LIMIT = ("unlimited", "no limit", "∞", "infinite", "unbounded", "uncapacitated", "no cap")
_PLACEHOLDERS = (-1, -9, -99, -999, -9999, -99999)
_REMARK = re.compile(
    "optional|required|max(imum)?|min(imum)?|net|total|approx|est(imated)?|qty|per|in"
)
_DOUBTS = ("names", "merged", "formulas")


def read_tables(
    arcs: Any,
    nodes: Any = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    sheets: Mapping[str, str] | None = None,
    no_bound: float | None = None,
    dash: float | None = None,
    scale: Mapping[str, float] | None = None,
    two_way: bool | None = None,
    hidden_rows: bool | None = None,
    accept: Collection[str] = (),
) -> Network:
    """Read a table of arcs (from, to, cost, capacity, lower) and one of nodes (node, supply).

    Nodes are numbered in the order of their table; those that only the arcs name follow, with no
    supply. Arcs are in the order of their rows, followed by the reverse arcs of two-way rows.
    A table that can be read in two ways raises `FormatError`, which names the argument to give.

    Args:
        arcs: A CSV file, an `.xlsx` workbook, or a DataFrame of pandas, Polars or Arrow.
        nodes: Another, or None if `arcs` is a workbook with both tables.
        encoding: The code page of CSV files that are neither Unicode nor Western.
        decimal: `"."` or `","`, where a table does not show its decimal mark.
        columns: The heading of any role, as in `{"cost": "km"}`. None leaves a role without one.
        sheets: The sheet of `"arcs"` or of `"nodes"`, where several would do.
        no_bound: A number, such as -1, that stands for no bound. NaN says that none does.
        dash: The capacity that a dash stands for: 0 or `inf`.
        scale: A factor for any role's numbers, as in `{"capacity": 0.001}`, where units differ.
        two_way: Whether a row that does not say so stands for an arc each way.
        hidden_rows: Whether to read the rows that a sheet hides.
        accept: What to take as it stands: `"names"` that look like slips, amounts in `"merged"`
            cells, or `"formulas"` whose stored values may be out of date.
    """
    how, factors = Reading(columns or {}, encoding, two_way, hidden_rows, accept), scale or {}
    check_chosen(how.columns)
    for given, known in (accept, _DOUBTS), (factors, _NUMERIC), (sheets or (), ("arcs", "nodes")):
        if unknown := {*([given] if isinstance(given, str) else given)} - {*known}:
            raise ValueError(f"{unknown.pop()!r} is not one of {', '.join(known)}")
    if not all(0 < factor < math.inf for factor in factors.values()):
        raise ValueError(f"a scale must be positive and finite, not {dict(factors)}")
    arc_table, node_table = _find_tables(arcs, nodes, how, sheets or {})
    if not arc_table.lines:
        raise FormatError(arc_table.file, None, "the table has a header but no arcs")
    clues = [survey(x.file, x.rows(*_NUMERIC), x.delimiter) for x in (arc_table, node_table)]
    arc_mark, node_mark = decimal_marks(clues, decimal)
    _check_units((node_table, arc_table), factors)
    rows = _with_plain_bounds(with_whole_ids(arc_table, node_table), arc_mark, no_bound, dash)
    rows, node_table = _scaled(rows, arc_mark, factors), _scaled(node_table, node_mark, factors)
    arc_table = with_reverse_arcs(rows, lambda *which: _numbers(rows, arc_mark, *which), how)

    def column(role: str, empty: int | float | None) -> Column:
        return Column.of(_numbers(arc_table, arc_mark, role, empty), arc_table.lines)

    cost = column("cost", None).pack_cost(arc_table.file)
    lower = column("lower", 0).pack_finite(arc_table.file, "lower bound")
    limits = column("capacity", math.inf)
    if no_bound is None:
        _check_placeholders(arc_table, lower, limits.approximate())
    capacity = limits.pack_capacity(arc_table.file, lower, False)
    listed = _net_supply(node_table, node_mark)
    # Negative costs or lower bounds make a circulation worth asking for.
    if not (listed.any() or lower.any() or (cost < 0).any()):
        if not node_table.lines:
            raise FormatError(node_table.file, None, "the table has a header but no nodes")
        warn(node_table.file, None, "no node has a supply or a demand")

    ids = number_nodes(arc_table, node_table, (listed == 0).tolist(), "names" not in accept)
    tail, head = np.array([[*map(ids.get, arc_table.cells[x])] for x in ("from", "to")], np.int64)
    supply = np.pad(listed, (0, len(ids) - len(listed)))
    arrays = guard(MinCostArrays(tail, head, len(ids), cost, supply, capacity, lower))
    coordinates = _coordinates(node_table, node_mark, len(ids))
    mark = "," if "," in (arc_mark, node_mark) else "."
    return Network(arrays, [*map(str, ids)], coordinates, arc_table.delimiter, mark)


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or callable(getattr(source, "read", None))


def _find_tables(arcs: Any, nodes: Any, how: Reading, titles: Mapping[str, str]) -> list[Table]:
    tables: list[Table] = []
    book = None
    same = _is_file(arcs) and _is_file(nodes) and nodes == arcs
    for kind, source in (ARCS, arcs), (NODES, None if same else nodes):
        names = {*tables[0].cells["from"], *tables[0].cells["to"]} if tables else set()
        if source is not None and _is_file(source):
            content = read_content(source)
            zipped = content.data.startswith(ZIP)
            book = read_sheets(content, "formulas" in how.accept) if zipped else None
        elif source is not None or kind is ARCS:
            tables.append(frame_table(source, kind, how, names))
            continue
        elif book is None and nodes is None:
            cause = "only a workbook can hold both tables; give the table of nodes too"
            raise FormatError(tables[0].file, None, cause)
        if book is not None:
            tables.append(sheet_table(content.name, book, titles.get(kind.name), kind, how, names))
        elif kind.name not in titles:
            tables.append(csv_table(content, kind, how, names))
        else:
            raise FormatError(content.name, None, "this is not a workbook, so it has no sheets")
    return tables


def _numbers(table: Table, mark: str, role: str, empty: int | float | None) -> list[int | float]:
    """A column's values. `empty` stands for a cell with nothing; with None that is an error."""
    nothing = _NOTHING + (_NO_LIMIT if role.endswith("capacity") else ())
    values = []
    for line, cell in zip(table.lines, table.cells.get(role, [""] * len(table.lines)), strict=True):
        try:
            is_empty = empty is not None and cell.lower() in nothing
            values.append(empty or 0 if is_empty else read_number(split_unit(cell)[0], mark))
        except ValueError as error:
            refuse_failed_formula(table.file, line, f"the {role}", cell)
            why = str(error)
            if re.fullmatch(r"\d{4}-\d\d-\d\d( 00:00:00)?", cell):
                why = f"{quote(cell)} is a date; a spreadsheet may have made it of a number"
            cause = f"the {role} {why}" if cell else f"the '{role}' cell is empty"
            raise FormatError(table.file, line, cause) from None
    return values


def _check_units(tables: tuple[Table, Table], factors: Mapping[str, float]) -> None:
    """Nothing is converted unasked, so bounds in tonnes do not go with supplies in kilograms."""
    first: dict[str, tuple[str, str]] = {}
    for role, table in ((role, each) for each in tables for role in _NUMERIC if role in each.cells):
        stated = units_of(table.headings[role], "cost" in role)
        # An unknown word in the brackets is a measure too, as in "(crates per day)".
        word = bracketed(table.headings[role])
        word = (re.sub(r"( per)? \w+$", "", word) if stated else word).removesuffix("s")
        if "cost" not in role and word.isalpha() and not units_of(word, False):
            stated = stated if _REMARK.fullmatch(word) else {"measure": word} | stated
        seen = {"": table.headings[role]}
        for line, cell in zip(table.lines, table.cells[role], strict=True):
            if seen.setdefault(unit := split_unit(cell)[1], cell) is cell and unit:
                for kind, name in units_of(f"({unit})", "cost" in role).items():
                    if stated.setdefault(kind, name) != name:
                        cause = f"the {role} {quote(cell)} is not in the unit of those above it"
                        raise FormatError(table.file, line, cause)
        for kind, name in () if role in factors else stated.items():
            other = first.setdefault(kind, (role, name))
            # Power is priced by the hour.
            if name not in (other[1], f"{other[1]}h" * ("cost" in role)):
                cause = f"the {role} goes by {quote(name)}, but the {other[0]} by {quote(other[1])}"
                factor = Option("scale", {role: ...}, "to convert it, with 1 if they agree")
                raise FormatError(table.file, None, cause, factor)


def _scaled(table: Table, mark: str, factors: Mapping[str, float]) -> Table:
    """In decimal arithmetic, so that 3000 kg are exactly 3 t."""

    def times(cell: str, factor: float) -> str:
        if (value := try_number(split_unit(cell)[0], mark)) is None:
            return cell
        product = parse_number(f"{(Decimal(str(value)) * Decimal(str(factor))):e}")
        return Stored(product, getattr(cell, "single", False))

    roles = factors.keys() & table.cells.keys()
    cells = {role: [times(cell, factors[role]) for cell in table.cells[role]] for role in roles}
    return table._replace(cells=table.cells | cells)


def _with_plain_bounds(arcs: Table, mark: str, no_bound: float | None, dash: float | None) -> Table:
    cells = arcs.cells.copy()
    for role in cells.keys() & {"capacity", "lower"} if no_bound is not None else ():
        values = (try_number(split_unit(cell)[0], mark) for cell in cells[role])
        cells[role] = ["" if x == no_bound else c for x, c in zip(values, cells[role], strict=True)]
    for role in cells.keys() & {"capacity", "reverse_capacity"}:
        for row in (row for row, cell in enumerate(arcs.cells[role]) if cell in _DASHES):
            if dash is None:  # a spreadsheet's format for accounts shows zero so
                cause = f"the capacity {quote(cells[role][row])} may be zero, or no limit"
                either = Option("dash", 0, "for a closed arc"), Option("dash", math.inf)
                raise FormatError(arcs.file, arcs.lines[row], cause, *either)
            cells[role][row] = Stored(parse_number(str(dash)))
    return arcs._replace(cells=cells)


def _check_placeholders(
    arcs: Table, lower: Real[np.ndarray, " arcs"], capacity: Real[np.ndarray, " arcs"]
) -> None:
    """Where the only negative bounds are such as -1, they may mean "none" or a flow backwards."""
    negative = {*lower[lower < 0].tolist(), *capacity[capacity < 0].tolist()}
    # Bounds of -1 and 1 are those of a link that carries a unit either way.
    odd = (capacity < 0) | (lower < 0) & (capacity != -lower)
    if odd.any() and negative <= {*_PLACEHOLDERS}:
        value = int(min(lower[odd][0], capacity[odd][0]))
        cause = f"the bound {value} may be a flow backwards, or may stand for none"
        either = Option("no_bound", value, "for none"), Option("no_bound", math.nan, "if not")
        raise FormatError(arcs.file, arcs.lines[odd.argmax()], cause, *either)


def _net_supply(table: Table, mark: str) -> Real[np.ndarray, " listed"]:
    supply, demand = (_numbers(table, mark, role, 0) for role in ("supply", "demand"))
    # As they stand, such numbers would leave nothing that takes flow in.
    if any(supply) and min(supply) >= 0 and any(demand) and max(demand) <= 0:
        demand = [-value for value in demand]
    net = [given - taken for given, taken in zip(supply, demand, strict=True)]
    for line, value in zip(table.lines, net, strict=True):
        if not math.isfinite(value) or (isinstance(value, int) and abs(value) > NO_LIMIT):
            raise FormatError(table.file, line, "the supply must be finite and fit 64 bits")
    packed = Column.of(net, table.lines).pack(table.file, "supply")
    # Only by their type can a solve tell how much of an imbalance is rounding.
    cells = [cell for row in table.rows("supply", "demand") for cell in row.cells]
    wide = [cell.value for cell in cells if isinstance(cell, Stored) and not cell.single]
    single = any(getattr(cell, "single", False) for cell in cells)
    return packed.astype(np.float32) if single and max(map(abs, [0, *wide])) <= 2**24 else packed


def _coordinates(table: Table, mark: str, count: int) -> Float[np.ndarray, "nodes 2"] | None:
    """They serve only to draw, so one that cannot be read is NaN and stops no solve."""
    if "x" not in table.cells or "y" not in table.cells:
        return None
    mark = survey(table.file, table.rows("x", "y"), table.delimiter).mark or mark
    places = np.full((count, 2), np.nan)
    for axis, role in enumerate("xy"):
        values = [try_number(split_unit(cell)[0], mark) for cell in table.cells[role]]
        places[: len(values), axis] = np.array(values, np.float64)
    return places
