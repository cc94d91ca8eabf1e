"""Write flows and potentials as tables."""

import contextlib
import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from ...runtime.advice import Option
from .._errors import FormatError
from .._input import Content
from .._kinds import SPREADSHEETS, kind_of
from .._output import PathLike, atomic_output
from .._problem import Network
from .._workbooks import read_sheets, write_sheet

# What a spreadsheet would run, which a plain number with a sign is not.
_FORMULA = re.compile(r"[=@]|[-+](?![0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?\Z)")
_STARTS = b"PK", b"\xd0\xcf"  # of new and old workbooks; no other file is read
_OURS = {"flows": ["from", "to", "flow", "surplus", "unmet"], "potentials": ["node", "potential"]}
_Cell = str | int | float | None
_Rows = Iterable[tuple[_Cell, ...]]


def format_flow_table(network: Network, flow: ArrayLike, *, unmet: ArrayLike | None = None) -> str:
    """One row (from, to, flow) for each arc, with the delimiter and decimal mark of the input.

    With a solution's `unmet`, the columns `surplus` and `unmet` follow, and a row for each node
    that keeps some of its supply or lacks some of its demand.
    """
    return _format(_rows(network, flow, unmet), network)


def write_flow_table(
    path: PathLike,
    network: Network,
    flow: ArrayLike,
    *,
    inputs: Iterable[PathLike] = (),
    unmet: ArrayLike | None = None,
    force: bool = False,
) -> None:
    """Write `format_flow_table`'s table, whole or not at all, and never over one of `inputs`.

    It is a workbook if the name ends in `.xlsx`, and else CSV. It replaces a workbook that it did
    not write only with `force`.
    """
    if not force:
        keep_sheets(path)
    with atomic_output(path, inputs) as stream:
        _write(stream, os.fspath(path), "flows", _rows(network, flow, unmet), network)


def keep_sheets(path: PathLike) -> None:
    """Raise if the file is a workbook with anything but one table of ours."""
    if not os.path.isfile(path):
        return
    with open(path, "rb") as stream:
        content = Content(os.fspath(path), stream.read() if stream.peek()[:2] in _STARTS else b"")
    if kind_of(content.data) in SPREADSHEETS:
        with contextlib.suppress(FormatError):
            sheet, *others = read_sheets(content)
            ours, top = _OURS.get(sheet.title), sheet.rows[0].cells if sheet.rows else []
            within = all(len(row.cells) <= len(top) for row in sheet.rows)
            if ours and top in (ours, ours[:3]) and within and not others:
                return
        cause = "writing here would destroy this workbook's sheets, so use another name"
        raise FormatError(content.name, None, cause, Option("force", True, "to replace it"))


def write_potentials(
    stream: IO[bytes], file: str, network: Network | None, potential: Mapping[Any, int | float]
) -> None:
    """One row (node, potential) for each node, as a workbook if `file` ends in `.xlsx`."""
    _write(stream, file, "potentials", [("node", "potential"), *potential.items()], network)


def _write(stream: IO[bytes], file: str, title: str, rows: _Rows, network: Network | None) -> None:
    if file.lower().endswith(".xlsx"):
        return write_sheet(stream, file, title, rows)
    text = _format(rows, network)
    # Excel takes UTF-8 for a legacy code page unless it has a byte-order mark.
    stream.write(text.encode("utf-8" if text.isascii() or file == "-" else "utf-8-sig"))


def _format(rows: _Rows, network: Network | None) -> str:
    delimiter, decimal = (network.delimiter, network.decimal) if network else (",", ".")

    def spelled(cell: _Cell) -> str | None:
        if isinstance(cell, int | float):
            return str(cell + 0).removesuffix(".0").replace(".", decimal)  # + 0: no -0
        # The apostrophe keeps a spreadsheet from running the name as a formula.
        return "'" + cell if cell and _FORMULA.match(cell) else cell

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows(map(spelled, row) for row in rows)
    return text.getvalue()


def _rows(
    network: Network, flow: ArrayLike, unmet: ArrayLike | None
) -> Iterator[tuple[_Cell, ...]]:
    names, (tail, head, *_) = network.names, network.arrays
    amounts = _listed("flow", flow, len(tail))
    left = [] if unmet is None else _listed("unmet", unmet, len(names))
    more = () if unmet is None else ("surplus", "unmet")
    yield ("from", "to", "flow", *more)
    for start, end, amount in zip(tail.tolist(), head.tolist(), amounts, strict=True):
        yield (names[start], names[end], amount, *[None] * len(more))
    for name, amount in zip(names, left, strict=False):
        if amount > 0:
            yield name, None, None, amount, None
        elif amount:
            yield None, name, None, None, -amount


def _listed(name: str, values: ArrayLike, count: int) -> list[int | float]:
    if np.shape(values) != (count,):
        raise ValueError(f"{name} must have shape {(count,)}, not {np.shape(values)}")
    return np.asarray(values).tolist()
