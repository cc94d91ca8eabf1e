"""A solve's outcome, as a result for programs and in words for people."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Real

from ..formats import (
    MaxFlowArrays,
    MinCostArrays,
    Network,
    dimacs_solution,
    format_flow_table,
    json_solution,
    write_flow_table,
)
from ._console import printable, say
from ._files import destination, plain_number
from ._process import unwinding_on_interrupt

_MOST_NAMED = 12
# Real totals that agree this closely differ only by rounding.
_ROUNDING = 1e-12


class Answer(NamedTuple):
    """Each field after the first two is None where it does not apply."""

    status: str
    message: str
    objective: int | float | None
    flow: Real[np.ndarray, " arcs"] | None
    cut: Bool[np.ndarray, " nodes"] | None = None
    cycle: Bool[np.ndarray, " arcs"] | None = None
    unmet: Real[np.ndarray, " nodes"] | None = None
    potential: Real[np.ndarray, " nodes"] | None = None


def write(
    arrays: MinCostArrays | MaxFlowArrays,
    network: Network | None,
    answer: Answer,
    output: str | None,
    as_json: bool,
) -> None:
    flow, unmet = answer.flow, answer.unmet
    if as_json:
        blocks = iter([json_solution(_fields(network, answer), flow)])
    elif flow is None or answer.objective is None:
        return
    elif network is None:
        blocks = dimacs_solution(answer.objective, arrays.tail, arrays.head, flow, unmet)
    elif output is not None and output != "-":
        with unwinding_on_interrupt():
            return write_flow_table(output, network, flow, unmet=unmet, force=True)
    else:
        blocks = iter([printable(format_flow_table(network, flow, unmet=unmet)).encode()])
    with destination(output) as stream:
        stream.writelines(blocks)


def _fields(network: Network | None, answer: Answer) -> dict[str, Any]:
    fields: dict[str, Any] = {"status": answer.status, "objective": answer.objective}
    if answer.cut is not None:
        fields["cut"] = _labels(network, np.flatnonzero(answer.cut))
    if answer.cycle is not None:
        fields["cycle"] = np.flatnonzero(answer.cycle).tolist()
    if answer.unmet is not None:
        for key, left in ("surplus", answer.unmet), ("unmet", -answer.unmet):
            nodes = np.flatnonzero(left > 0)
            fields[key] = [
                {"node": name, "amount": plain_number(left[node])}
                for node, name in zip(nodes, _labels(network, nodes), strict=True)
            ]
    if answer.potential is not None:
        fields["potential"] = prices(network, answer.potential)
    return fields


def prices(network: Network | None, potential: Real[np.ndarray, " nodes"]) -> dict[Any, Any]:
    """Each node's potential, under the name or id that the input gives it."""
    values = potential.tolist() if potential.dtype.kind == "i" else map(plain_number, potential)
    return dict(zip(_labels(network, np.arange(len(potential))), values, strict=True))


def explain(
    arrays: MinCostArrays | MaxFlowArrays,
    network: Network | None,
    answer: Answer,
    surplus: bool,
    penalty: int | float | None,
) -> None:
    say(answer.message)
    if answer.flow is None:
        _name_the_cause(arrays, network, answer)
    if answer.status == "infeasible" and isinstance(arrays, MinCostArrays):
        _suggest_options(arrays.supply, surplus, penalty)
    if answer.unmet is not None:
        _name_the_rest(network, answer.unmet, penalty)


def _total(amounts: Real[np.ndarray, " nodes"]) -> int | float:
    """The sum of the positive amounts, exact if they are integers."""
    values = amounts[amounts > 0].tolist()
    return plain_number(math.fsum(values)) if amounts.dtype.kind == "f" else sum(values)


def _suggest_options(
    supply: Real[np.ndarray, " nodes"], surplus: bool, penalty: int | float | None
) -> None:
    offered, wanted = _total(supply), _total(-supply)
    slack = _ROUNDING * (offered + wanted) if supply.dtype.kind == "f" else 0
    unequal = abs(offered - wanted) > slack
    options = ["--surplus lets sources keep what is not needed"] * (not surplus)
    options += ["--penalty P lets demand go unmet at a cost of P a unit"] * (penalty is None)
    if options and (unequal or len(options) == 1):
        totals = f"The supplies total {offered} and the demands {wanted}. " if unequal else ""
        say(f"{totals}{', and '.join(options)}.")


def _name_the_rest(
    network: Network | None, unmet: Real[np.ndarray, " nodes"], penalty: int | float | None
) -> None:
    if not unmet.any():
        say("All supply is used, and all demand is met.")
    for title, left in ("Surplus", unmet), ("Unmet demand", -unmet):
        if total := _total(left):
            nodes = np.argsort(-left, kind="stable")[: np.count_nonzero(left > 0)]
            labels = zip(nodes, _labels(network, nodes[:_MOST_NAMED]), strict=False)
            places = [f"{plain_number(left[node])} at {name!r}" for node, name in labels]
            priced = left is not unmet and penalty
            cost = f", which adds {total * (penalty or 0)} to the cost" if priced else ""
            _list(f"{title} of {total}{cost}", places, len(nodes))


def _labels(network: Network | None, nodes: np.ndarray) -> list[Any]:
    """Nodes as the input calls them."""
    return (nodes + 1).tolist() if network is None else [network.names[node] for node in nodes]


def _name_the_cause(
    arrays: MinCostArrays | MaxFlowArrays, network: Network | None, answer: Answer
) -> None:
    arcs = answer.cycle
    if answer.cut is not None:
        nodes = np.flatnonzero(answer.cut)
        _list("Nodes", [repr(name) for name in _labels(network, nodes[:_MOST_NAMED])], len(nodes))
        arcs = answer.cut[arrays.tail] != answer.cut[arrays.head]
    if arcs is not None and arcs.any():
        tails, heads = (_labels(network, end[arcs][:_MOST_NAMED]) for end in arrays[:2])
        names = [f"{tail!r} -> {head!r}" for tail, head in zip(tails, heads, strict=True)]
        _list("Arcs", names, int(arcs.sum()))


def _list(title: str, names: list[str], total: int) -> None:
    more = f", and {total - len(names):,} more" if total > len(names) else ""
    say(f"{title}: {', '.join(names)}{more}")
