"""Read a problem with named nodes from two CSV tables."""

import itertools
import math
import re
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxflow.formats._cells import DELIMITERS, Row, decimal_mark, read_number, split_rows, tidy
from jaxflow.formats._errors import FormatError, FormatWarning, quote
from jaxflow.formats._input import Source, decode_text, read_content
from jaxflow.formats._numbers import NO_LIMIT, Column
from jaxflow.formats._problem import MinCostArrays

_ARC_HEADINGS = {
    "from": ("from", "tail", "source", "origin", "start", "from node"),
    "to": ("to", "head", "target", "destination", "end", "to node"),
    "cost": ("cost", "unit cost", "weight"),
    "capacity": ("capacity", "cap", "upper", "upper bound", "max"),
    "lower": ("lower", "lower bound", "low", "min"),
}
_NODE_HEADINGS = {
    "node": ("node", "name", "id", "node name", "node id"),
    "supply": ("supply",),
    "demand": ("demand",),
    "x": ("x", "lon", "longitude"),
    "y": ("y", "lat", "latitude"),
}
_NAME_COLUMNS = ("from", "to", "node")
_NO_LIMIT_WORDS = ("unlimited", "no limit", "∞")
_MOST_TITLE_ROWS = 50


class Network(NamedTuple):
    """A problem from tables, with what is needed to answer in the user's own terms."""

    arrays: MinCostArrays
    names: list[str]
    coordinates: Float[np.ndarray, "nodes 2"] | None
    delimiter: str
    decimal: str


class _Table(NamedTuple):
    file: str
    lines: list[int]
    cells: dict[str, list[str]]
    delimiter: str
    decimal: str

    def names(self, what: str) -> list[str]:
        if "" in self.cells[what]:
            line = self.lines[self.cells[what].index("")]
            raise FormatError(self.file, line, f"the '{what}' cell is empty")
        return self.cells[what]

    def numbers(self, what: str, empty: int | float | None) -> list[int | float]:
        """A column's values. `empty` stands for an empty cell; with None that is an error."""
        values = []
        for line, cell in zip(self.lines, self.cells.get(what, itertools.repeat("")), strict=False):
            if not cell or (what == "capacity" and cell.lower() in _NO_LIMIT_WORDS):
                if empty is None:
                    raise FormatError(self.file, line, f"the '{what}' cell is empty")
                values.append(empty)
                continue
            try:
                values.append(read_number(cell, self.decimal))
            except ValueError as error:
                raise FormatError(self.file, line, f"the {what} {error}") from None
        return values

    def column(self, what: str, empty: int | float | None) -> Column:
        return Column.of(self.numbers(what, empty), self.lines)


def read_tables(
    arcs: Source, nodes: Source, *, encoding: str | None = None, decimal: str | None = None
) -> Network:
    """Read a table of arcs (from, to, cost, capacity, lower) and one of nodes (node, supply).

    Nodes are numbered in the order of their table; those that only the arcs name follow, with no
    supply. `encoding` and `decimal` (`"."` or `","`) settle what a file leaves ambiguous.
    """
    arc_table = _read_table(arcs, _ARC_HEADINGS, (("from",), ("to",), ("cost",)), encoding, decimal)
    needed = (("node",), ("supply", "demand"))
    node_table = _read_table(nodes, _NODE_HEADINGS, needed, encoding, decimal)
    ids = _number_nodes(arc_table, node_table)
    tail, head = (
        np.array([ids[name] for name in arc_table.cells[end]], np.int64) for end in ("from", "to")
    )
    unlisted = len(ids) - len(node_table.lines)
    supply = np.pad(_net_supply(node_table), (0, unlisted))
    cost = arc_table.column("cost", None).pack_cost(arc_table.file)
    lower = arc_table.column("lower", 0).pack_finite(arc_table.file, "lower bound")
    capacity = arc_table.column("capacity", math.inf).pack_capacity(arc_table.file, lower, False)
    coordinates = None
    if "x" in node_table.cells and "y" in node_table.cells:
        listed = np.array([node_table.numbers(axis, math.nan) for axis in "xy"], np.float64).T
        coordinates = np.pad(listed, ((0, unlisted), (0, 0)), constant_values=np.nan)
    arrays = MinCostArrays(tail, head, len(ids), cost, supply, capacity, lower)
    mark = "," if "," in (arc_table.decimal, node_table.decimal) else "."
    return Network(arrays, list(ids), coordinates, arc_table.delimiter, mark)


def _net_supply(table: _Table) -> Real[np.ndarray, " listed"]:
    supply, demand = table.numbers("supply", 0), table.numbers("demand", 0)
    net = [given - taken for given, taken in zip(supply, demand, strict=True)]
    for line, value in zip(table.lines, net, strict=True):
        if not math.isfinite(value) or (isinstance(value, int) and abs(value) > NO_LIMIT):
            raise FormatError(table.file, line, "the supply must be finite and fit 64 bits")
    return Column.of(net, table.lines).pack(table.file, "supply")


def _number_nodes(arcs: _Table, nodes: _Table) -> dict[str, int]:
    ids: dict[str, int] = {}
    for line, name in zip(nodes.lines, nodes.names("node"), strict=True):
        if name in ids:
            cause = f"the node {quote(name)} is already on line {nodes.lines[ids[name]]}"
            raise FormatError(nodes.file, line, cause)
        ids[name] = len(ids)
    lookalikes = {_likeness(name): name for name in ids}
    for line, *ends in zip(arcs.lines, arcs.names("from"), arcs.names("to"), strict=True):
        for name in ends:
            if name in ids:
                continue
            twin = lookalikes.setdefault(_likeness(name), name)
            if twin != name:
                raise FormatError(
                    arcs.file,
                    line,
                    f"{quote(name)} may or may not be the node {quote(twin)}; "
                    f"spell them alike, or list both in {nodes.file}",
                )
            ids[name] = len(ids)
    # A misspelt name or a row of totals shows up as a node that no arc touches.
    touched = {*arcs.cells["from"], *arcs.cells["to"]}
    if alone := [name for name in ids if name not in touched]:
        others = f" and {len(alone) - 1:,} more" if len(alone) > 1 else ""
        place = f"{nodes.file}, line {nodes.lines[ids[alone[0]]]}"
        message = f"{place}: no arc touches the node {quote(alone[0])}{others}"
        warnings.warn(message, FormatWarning, stacklevel=3)
    return ids


def _likeness(name: str) -> str:
    """Equal for names that differ by what typing or a spreadsheet changes: case, spaces, zeros."""
    return " ".join(name.casefold().split()).lstrip("0")


def _read_table(
    source: Source,
    headings: Mapping[str, tuple[str, ...]],
    needed: tuple[tuple[str, ...], ...],
    encoding: str | None,
    decimal: str | None,
) -> _Table:
    content = read_content(source)
    file, text = content.name, tidy(decode_text(content, encoding))
    delimiter, header, meanings = _find_header(file, text, headings, needed)
    places: dict[str, int] = {}
    for place, what in enumerate(meanings):
        if what and places.setdefault(what, place) != place:
            both = f"{quote(header.cells[places[what]])} and {quote(header.cells[place])}"
            raise FormatError(file, header.line, f"{both} both mean '{what}'; rename one")
    # A misspelt "capacity" would otherwise lift every limit unnoticed.
    if unused := [quote(c) for c, m in zip(header.cells, meanings, strict=True) if c and not m]:
        message = f"{file}: columns not used: {', '.join(unused)} (known: {', '.join(headings)})"
        warnings.warn(message, FormatWarning, stacklevel=3)

    rows = [row for row in split_rows(file, text, delimiter) if row.line > header.line]
    width = max(place for place, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if any(row.cells[width:]):
            cause = f"more cells than the {width} headings; quote a cell that holds {delimiter!r}"
            raise FormatError(file, row.line, cause)
        # Some programs leave out the empty cells that end a row, but they do end the line.
        if len(row.cells) < width and row is rows[-1] and not text.endswith("\n"):
            raise FormatError(file, row.line, "the last row lacks cells; is the file cut short?")
        row.cells.extend([""] * (width - len(row.cells)))
    numeric = [place for what, place in places.items() if what not in _NAME_COLUMNS]
    numbers = [Row(line, [cells[place] for place in numeric]) for line, cells in rows]
    return _Table(
        file,
        [row.line for row in rows],
        {what: [row.cells[place] for row in rows] for what, place in places.items()},
        delimiter,
        decimal_mark(file, numbers, delimiter, decimal),
    )


def _find_header(
    file: str,
    text: str,
    headings: Mapping[str, tuple[str, ...]],
    needed: tuple[tuple[str, ...], ...],
) -> tuple[str, Row, list[str | None]]:
    """The delimiter, the header row and what each of its cells means."""
    meaning = {heading: what for what, spellings in headings.items() for heading in spellings}
    missing, line = list(needed), None
    for delimiter in DELIMITERS:
        try:
            for row in itertools.islice(split_rows(file, text, delimiter), _MOST_TITLE_ROWS):
                meanings = [meaning.get(_plain_heading(cell)) for cell in row.cells]
                absent = [choices for choices in needed if not set(choices) & set(meanings)]
                if not absent:
                    return delimiter, row, meanings
                if len(absent) < len(missing):
                    missing, line = absent, row.line
        except FormatError:
            continue  # quoted cells look broken under the wrong delimiter
    wanted = " and ".join(" or ".join(map(repr, choices)) for choices in missing)
    raise FormatError(file, line, f"found no header row with a column {wanted}")


def _plain_heading(cell: str) -> str:
    """The heading without its case, its punctuation and a unit in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.split(r"[(\[]", cell.casefold())[0]))
