"""Checking the caller's data, as far as it is not traced."""

from typing import Any

import numpy as np

from .._graph import Graph, as_values, is_ragged
from ..runtime.values import is_at_hand, refuse
from ._problem import Data


def problem_data(
    graph: Graph,
    cost: Any,
    supply: Any,
    capacity: Any,
    lower: Any,
    penalty: Any,
    convex: bool = False,
) -> Data:
    """A problem's arrays, with scalars left as they are. Whatever is not traced is checked."""
    n, m = graph.num_nodes, graph.num_arcs
    capacity = np.iinfo(np.int64).max if capacity is None else capacity
    data: Any = (
        as_values("cost", cost, m, "arcs"),
        as_values("supply", supply, n, "nodes"),
        as_values("capacity", capacity, m, "arcs"),
        as_values("lower", 0 if lower is None else lower, m, "arcs"),
        None if penalty is None else as_values("penalty", penalty, n, "nodes"),
    )
    # A stack's padding may hold anything, and the solve itself tells it from the data.
    known = [x is not None and is_at_hand(x) and not (is_ragged(graph) and x.ndim) for x in data]
    parts = zip(data, (m, n, m, m, n), known, strict=True)
    _check(
        *(np.broadcast_to(np.asarray(x), size) if read else None for x, size, read in parts),
        convex=convex,
    )
    return Data(*data)


def _check(
    cost: np.ndarray | None,
    supply: np.ndarray | None,
    capacity: np.ndarray | None,
    lower: np.ndarray | None,
    penalty: np.ndarray | None,
    *,
    convex: bool,
) -> None:
    if penalty is not None:
        refuse("penalty", penalty, ~(penalty >= 0), "; a penalty is zero or more, or inf to forbid")
    if cost is not None:
        refuse("cost", cost, ~(cost > -np.inf), "; a cost is finite, or +inf to close an arc")
    if supply is not None:
        refuse("supply", supply, ~np.isfinite(supply), "; supplies must be finite")
    if capacity is not None:
        refuse("capacity", capacity, ~(capacity > -np.inf), "; write inf for no limit")
    if lower is not None and convex:
        refuse("lower", lower, ~(lower < np.inf), "; a lower bound is finite, or -inf for none")
    elif lower is not None:
        why = "; lower bounds must be finite, so use an opposite arc for flow the other way"
        refuse("lower", lower, ~np.isfinite(lower), why)
    if capacity is not None and lower is not None:
        below = capacity < lower
        if capacity.dtype.kind in "iu" and capacity.dtype.itemsize >= 4:
            below &= capacity != np.iinfo(capacity.dtype).max
        refuse("capacity", capacity, below, lambda i: f", below lower[{i}] = {lower[i]}")
        if cost is not None and cost.dtype.kind == "f":
            forced = (cost == np.inf) & ((lower > 0) | (capacity < 0))
            refuse("cost", cost, forced, ", which closes an arc whose bounds force a flow")
