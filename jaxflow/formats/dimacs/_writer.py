"""Write DIMACS `p min` files, and solutions as DIMACS or JSON."""

import bz2
import contextlib
import functools
import gzip
import json
import lzma
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int, Real
from numpy.typing import ArrayLike

from .._numbers import NO_LIMIT
from .._output import PathLike, atomic_output

if TYPE_CHECKING:
    from ..._graph import Graph

_ROWS_AT_ONCE = 1 << 16
_COMPRESSORS: dict[str, Any] = {
    # With a fixed name and time, the same problem gives the same bytes.
    ".gz": lambda stream: gzip.GzipFile("", "wb", 6, stream, mtime=0),
    ".xz": functools.partial(lzma.open, mode="wb"),
    ".bz2": functools.partial(bz2.open, mode="wb"),
}


def write_dimacs(
    path: PathLike,
    graph: "Graph",
    cost: ArrayLike,
    supply: ArrayLike,
    capacity: ArrayLike | None = None,
    lower: ArrayLike | None = None,
) -> None:
    """Write the arguments of `solve` as a DIMACS `p min` file, whole or not at all.

    Numbers keep every digit. A name that ends in `.gz`, `.xz` or `.bz2` is compressed.
    """
    # Imported late, so that the readers do not need JAX.
    from ...exact import problem_data

    tail, head = np.asarray(graph.tail, np.int64), np.asarray(graph.head, np.int64)
    data = problem_data(graph, cost, supply, capacity, lower, None)
    sizes = zip(data, (len(tail), graph.num_nodes, len(tail), len(tail)), strict=False)
    costs, supplies, uppers, lowers = (np.broadcast_to(np.asarray(x), n) for x, n in sizes)
    unlimited = uppers == np.inf
    if uppers.dtype.kind in "iu" and uppers.dtype.itemsize >= 4:
        unlimited = uppers == np.iinfo(uppers.dtype).max
    for values in costs, supplies, uppers[~unlimited], lowers:
        if values.dtype.kind == "u" and (values > NO_LIMIT).any():
            raise ValueError(f"{values.max()} does not fit int64")

    # CS2 and LEMON read -1 as no limit, but beside a negative lower bound it is a capacity.
    spelled = _whole(uppers).astype(object)
    spelled[unlimited] = np.where(lowers[unlimited] >= 0, "-1", "inf")
    nodes = np.flatnonzero(supplies)
    compress = _COMPRESSORS.get(Path(path).suffix.lower(), contextlib.nullcontext)
    with atomic_output(path) as file, compress(file) as stream:
        stream.write(f"p min {graph.num_nodes} {len(tail)}\n".encode())
        stream.writelines(_lines("n %s %s\n", nodes + 1, supplies[nodes]))
        stream.writelines(_lines("a %s %s %s %s %s\n", tail + 1, head + 1, lowers, spelled, costs))


def dimacs_solution(
    objective: int | float,
    tail: Int[np.ndarray, " arcs"],
    head: Int[np.ndarray, " arcs"],
    flow: Real[np.ndarray, " arcs"],
    unmet: Real[np.ndarray, " nodes"] | None = None,
) -> Iterator[bytes]:
    """`s VALUE`, then `f TAIL HEAD FLOW` for every arc, so that parallel arcs can be told apart.

    The format has no line for what is left at a node, so that goes in comments.
    """
    yield f"s {objective}\n".encode()
    yield from _lines("f %s %s %s\n", tail + 1, head + 1, flow)
    for label, left in () if unmet is None else (("surplus", unmet), ("unmet", -unmet)):
        yield from _lines(f"c {label} %s %s\n", np.flatnonzero(left > 0) + 1, left[left > 0])


def json_solution(fields: dict[str, Any], flow: Real[np.ndarray, " arcs"] | None) -> bytes:
    """One object on one line: `fields`, then `flow`."""
    amounts = None if flow is None else _whole(flow).tolist()
    return json.dumps({**fields, "flow": amounts}).encode() + b"\n"


def _lines(pattern: str, *columns: np.ndarray) -> Iterator[bytes]:
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        parts = [_whole(column[start : start + _ROWS_AT_ONCE]) for column in columns]
        block = np.stack(parts, 1, dtype=object)
        yield (pattern * len(block) % tuple(block.ravel().tolist())).encode()


def _whole(values: np.ndarray) -> np.ndarray:
    """Most readers take only integers, and the shortest spelling of a large float is not exact."""
    if values.dtype.kind in "iuO":
        return values
    values = values.astype(np.float64)
    whole = (values == np.round(values)) & (np.abs(values) < 2.0**63)
    return np.where(whole, np.where(whole, values, 0).astype(np.int64).astype(object), values)
