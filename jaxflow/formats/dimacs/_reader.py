"""Read DIMACS `p min`, `p max` and `p asn` files."""

import re
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Int, Real

from ...runtime.limits import require_memory
from .._errors import FormatError, quote
from .._input import Source, decode_text, read_content
from .._numbers import NO_LIMIT, Column
from .._problem import MaxFlowArrays, MaxFlowProblem, MinCostArrays, Problem, guard
from ._tokens import Block, blocks

# What a solve takes on a graph with small separators.
_BYTES_PER_NODE = 2000
_BYTES_PER_ARC = 500
_INT32_MAX = 2**31 - 1
_ARC_FIELDS = {
    "min": ("tail", "head", "lower bound", "capacity", "cost"),
    "max": ("tail", "head", "capacity"),
    "asn": ("tail", "head", "cost"),
}
_NODE_FIELDS = {"min": ("node", "supply"), "max": ("node", "s or t"), "asn": ("node",)}
# By the kind of problem, a line's letter and its number of fields: what its writer likely meant.
_OTHER_LAYOUTS = {
    ("min", "a", 3): "the bounds are missing: for 'a TAIL HEAD COST' with no limit write "
    "'a TAIL HEAD 0 -1 COST', or for a maximum flow problem write 'p max'",
    ("min", "a", 4): "if it is the lower bound that is missing, write "
    "'a TAIL HEAD 0 CAPACITY COST'",
    ("min", "n", 1): "the supply is missing: write 'n NODE SUPPLY', negative for a demand",
    ("max", "a", 5): "for arcs with bounds and a cost write 'p min'",
}
_FIRST_RECORD = re.compile(rb"^[ \t\v\f]*+[^cC#%\s].*", re.MULTILINE)
_PROBLEM_LINE = re.compile(rb"p\s+(\w+)\s+([0-9]{1,30})\s+([0-9]{1,30})(\s+(#|c\b).*)?")
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = {"\xa0": b" ", "\u202f": b" ", "\u2212": b"-", "\u200b": b""}


class _Header(NamedTuple):
    kind: str
    num_nodes: int
    num_arcs: int
    line: int
    end: int


def read_dimacs(source: Source) -> Problem:
    """Read a `p min` or `p asn` file as the arguments of `solve`: `solve(*read_dimacs(path))`.

    `source` is a path, an open file, or `"-"` for standard input; it may be compressed. Node `k`
    of the file is node `k - 1`. Raises `FormatError` for a file that cannot be read and
    `TooLargeError` for a problem that cannot fit in memory.
    """
    return cast(MinCostArrays, _parse(source, "min")).to_problem()


def read_dimacs_max(source: Source) -> MaxFlowProblem:
    """Read a DIMACS `p max` file as the arguments of `max_flow`. Otherwise like `read_dimacs`."""
    return cast(MaxFlowArrays, _parse(source, "max")).to_problem()


def parse_dimacs(source: Source) -> MinCostArrays | MaxFlowArrays:
    """Read a DIMACS file of any kind as NumPy arrays, without building a `Graph`."""
    return guard(_parse(source, None))


def _parse(source: Source, wanted: str | None) -> MinCostArrays | MaxFlowArrays:
    content = read_content(source)
    file, text = content.name, decode_text(content).encode()
    del content
    for fancy, plain in () if text.isascii() else _TYPOGRAPHY.items():
        text = text.replace(fancy.encode(), plain)
    header = _read_header(file, text)
    if wanted is not None and (wanted == "max") != (header.kind == "max"):
        reader = "read_dimacs_max" if header.kind == "max" else "read_dimacs"
        cause = f"this is a 'p {header.kind}' problem; use jaxflow.formats.{reader}"
        raise FormatError(file, header.line, f"{cause} or the command 'jaxflow solve'")
    columns = _read_records(file, text, header)
    tail, head, node = (_node_ids(file, columns, what, header) for what in ("tail", "head", "node"))
    repeated = np.ones(len(node), bool)
    repeated[np.unique(node, return_index=True)[1]] = False
    columns["node"].refuse(repeated, file, "node {} already has an 'n' line")

    if header.kind == "asn":
        supply = np.full(header.num_nodes, -1, np.int64)
        supply[node] = 1
        rule = "an arc of an assignment runs from a node with an 'n' line to one without"
        columns["tail"].refuse(supply[tail] < 0, file, f"the tail {{}} has no 'n' line; {rule}")
        columns["head"].refuse(supply[head] > 0, file, f"the head {{}} has an 'n' line; {rule}")
        cost, one = columns["cost"].pack_cost(file), np.ones(len(tail), np.int64)
        return MinCostArrays(tail, head, header.num_nodes, cost, supply, one, 0 * one)

    if header.kind == "max":
        zero = np.zeros(len(tail), np.int64)
        capacity = columns["capacity"].pack_capacity(file, zero, _unlimited(columns, zero, None))
        ends = (int(node[_terminal(file, columns["s or t"], role, header)]) for role in "st")
        return MaxFlowArrays(tail, head, header.num_nodes, capacity, *ends)

    listed = columns["supply"].pack_finite(file, "supply")
    supply = np.zeros(header.num_nodes, listed.dtype)
    supply[node] = listed
    lower = columns["lower bound"].pack_finite(file, "lower bound")
    capacity = columns["capacity"].pack_capacity(file, lower, _unlimited(columns, lower, listed))
    cost = columns["cost"].pack_cost(file)
    return MinCostArrays(tail, head, header.num_nodes, cost, supply, capacity, lower)


def _read_header(file: str, text: bytes) -> _Header:
    expected = "'p min NODES ARCS', or the same with 'max' or 'asn'"
    record = _FIRST_RECORD.search(text)
    if record is None:
        state = "holds only comments" if text.strip() else "is empty"
        raise FormatError(file, None, f"the file {state}; it needs a problem line, {expected}")
    line = text.count(b"\n", 0, record.start()) + 1
    found = record[0].strip()
    fields = _PROBLEM_LINE.fullmatch(found.lower())
    if fields is None or (kind := fields[1].decode()) not in _ARC_FIELDS:
        cause = f"expected the problem line, {expected}, but found {quote(found)}"
        raise FormatError(file, line, cause)
    num_nodes, num_arcs = int(fields[2]), int(fields[3])
    size = f"{file}, line {line}: the problem has {num_nodes:,} nodes and {num_arcs:,} arcs"
    if num_nodes > 4 * num_arcs:
        size += " (most ids are on no arc, so renumber the nodes 1, 2, 3, ...)"
    require_memory(num_nodes * _BYTES_PER_NODE + num_arcs * _BYTES_PER_ARC, size)
    return _Header(kind, num_nodes, num_arcs, line, record.end())


def _read_records(file: str, text: bytes, header: _Header) -> dict[str, Column]:
    """Every field of the `a` and `n` lines, by name."""
    layouts = {"a": _ARC_FIELDS[header.kind], "n": _NODE_FIELDS[header.kind]}
    parts: dict[str, list[Column]] = {what: [] for names in layouts.values() for what in names}
    for block in blocks(file, text, header.end, header.line):
        _check_layout(block, layouts, header, text)
        for letter, names in layouts.items():
            records = np.flatnonzero(block.begins_with(letter))
            for position, what in enumerate(names, 1):
                if what == "s or t":
                    parts[what].append(_roles(block, records))
                elif len(records):
                    parts[what].append(block.numbers(records, position, what))
    columns = {what: Column.join(parts.pop(what)) for what in list(parts)}

    lines = columns["tail"].line
    claim = f"line {header.line} announces {header.num_arcs:,} arcs but there are {len(lines):,}"
    if len(lines) > header.num_arcs:
        raise FormatError(file, lines[header.num_arcs], f"too many arcs: {claim}")
    if len(lines) < header.num_arcs:
        last = text.count(b"\n", 0, len(text) - 1) + 1
        raise FormatError(file, last, f"the file is cut short or its count is wrong: {claim}")
    return columns


def _check_layout(
    block: Block, layouts: dict[str, tuple[str, ...]], header: _Header, text: bytes
) -> None:
    sound = np.zeros(len(block.first), bool)
    for letter, names in layouts.items():
        sound |= block.begins_with(letter) & (block.width == len(names) + 1)
    if sound.all():
        return
    record = int(sound.argmin())
    found = block.field(record, 0)
    letter = found.decode("latin-1").lower()
    if letter in layouts:
        names, count = layouts[letter], block.width[record] - 1
        cause = f"an '{letter}' line has {len(names)} fields ({', '.join(names)}), not {count}"
        # A cut leaves no final line end, and cannot shorten any line but the last.
        if count < len(names) and block.line[record] > text.count(b"\n"):
            cause += "; is the file cut short?"
        elif remedy := _OTHER_LAYOUTS.get((header.kind, letter, count)):
            cause += f"; {remedy}"
    elif letter == "p":
        cause = "a second problem line; a file holds one problem"
    else:
        cause = f"a line begins with 'a', 'n' or 'c' and a space, not with {quote(found)}"
    raise FormatError(block.file, block.line[record], cause)


def _roles(block: Block, records: Int[np.ndarray, " n"]) -> Column:
    """The letters that mark source and sink, as character codes."""
    codes = []
    for record in records:
        role = block.field(record, 2).lower()
        if role not in (b"s", b"t"):
            cause = f"a node is marked 's' (source) or 't' (sink), not {quote(role)}"
            raise FormatError(block.file, block.line[record], cause)
        codes.append(ord(role))
    return Column.of(codes, block.line[records].tolist())


def _terminal(file: str, roles: Column, role: str, header: _Header) -> int:
    found = np.flatnonzero(roles.whole == ord(role))
    if len(found) != 1:
        line = roles.line[found[1]] if len(found) else header.line
        cause = f"a maximum flow problem needs one line 'n NODE {role}', not {len(found)}"
        raise FormatError(file, line, cause)
    return int(found[0])


def _node_ids(
    file: str, columns: dict[str, Column], what: str, header: _Header
) -> Int[np.ndarray, " n"]:
    column = columns[what]
    # A number that is not whole has zero in `whole`, so this catches it too.
    outside = (column.whole < 1) | (column.whole > header.num_nodes)
    column.refuse(outside, file, f"the {what} {{}} is not a node id from 1 to {header.num_nodes}")
    return column.whole - 1


def _unlimited(
    columns: dict[str, Column],
    lower: Real[np.ndarray, " arcs"],
    supply: Real[np.ndarray, " listed"] | None,
) -> Bool[np.ndarray, " arcs"]:
    """The capacities that other programs write to mean "no limit"."""
    column = columns["capacity"]
    capacity = column.approximate()
    # CS2 and LEMON. Beside a negative lower bound, a negative capacity is a real one.
    negative = (capacity < 0) & np.isfinite(capacity) & (lower >= 0)
    # A 32-bit program's infinity, unless the file's amounts are large enough to reach it.
    marked = column.whole == _INT32_MAX
    if marked.any():
        limited = ~(marked | negative | np.isinf(capacity) | (column.whole == NO_LIMIT))
        amounts = [capacity[limited], lower] + ([] if supply is None else [supply])
        marked &= np.abs(np.concatenate(amounts)).clip(max=_INT32_MAX).sum() < _INT32_MAX
    return negative | marked
