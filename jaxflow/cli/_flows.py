"""`jaxflow solve` and `jaxflow demo`. JAX is imported only once the input has been read."""

import io
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real

import jaxflow

from ..formats import (
    MaxFlowArrays,
    MinCostArrays,
    Network,
    parse_dimacs,
    read_tables,
    require_openpyxl,
    write_potentials,
)
from ._answers import Answer, explain, prices, write
from ._console import NO_OPTIMUM, WORDS, count, printable, say, solving, stage
from ._files import check_outputs, destination, plain_number
from ._options import MethodName

_METHODS = {
    MethodName.auto: "Automatic",
    MethodName.simplex: "NetworkSimplex",
    MethodName.shortest_paths: "ShortestPaths",
    MethodName.predictor_corrector: "PredictorCorrector",
    MethodName.robust: "RobustPath",
}


class Request(NamedTuple):
    output: str | None
    json: bool
    plot: str | None
    method: MethodName
    max_steps: int | None
    force: bool
    surplus: bool = False
    penalty: int | float | None = None
    potentials: str | None = None


def solve_dimacs(file: str, request: Request) -> int:
    if request.plot is not None:
        raise ValueError("--plot needs coordinates: use --arcs, and --nodes with columns x and y")
    _check_outputs([file], request)
    with stage("Reading"):
        arrays = parse_dimacs(file)
    if isinstance(arrays, MaxFlowArrays) and (request.surplus or request.penalty is not None):
        raise ValueError("--surplus and --penalty are for supplies, and a 'p max' file has none")
    if isinstance(arrays, MaxFlowArrays) and request.potentials is not None:
        raise ValueError("--potentials prices supplies; for a 'p max' file, --json gives the cut")
    return _run(arrays, None, None, request)


def solve_tables(arcs: str, nodes: str | None, reading: dict[str, Any], request: Request) -> int:
    _check_outputs([arcs, nodes], request)
    if request.output and request.output.lower().endswith(".xlsx") and not request.json:
        require_openpyxl(request.output)
    with stage("Reading"):
        network = read_tables(arcs, nodes, **reading)
    if request.plot is not None:
        if network.coordinates is None:
            raise ValueError(f"--plot needs the columns x and y in {nodes or arcs}")
        if (lost := ~np.isfinite(network.coordinates).all(axis=1)).any():
            name = network.names[lost.argmax()]
            raise ValueError(f"--plot needs x and y in {nodes or arcs} for the node {name!r}")
    return _run(network.arrays, network, network.coordinates, request)


def solve_demo(towns: int, request: Request) -> int:
    from ._demo import road_map

    _check_outputs([], request)
    with stage("Making a road map"):
        arrays, places = road_map(towns)
    depots = count(int((arrays.supply > 0).sum()), "depot")
    say(f"Supplying {towns:,} towns from {depots}, over roads of limited capacity.")
    return _run(arrays, None, places, request)


def _check_outputs(inputs: list[str | None], request: Request) -> None:
    check_outputs(inputs, request.output, request.plot, request.potentials, request.force)
    if request.potentials and request.potentials.lower().endswith(".xlsx"):
        require_openpyxl(request.potentials)


def _run(
    arrays: MinCostArrays | MaxFlowArrays,
    network: Network | None,
    places: Float[np.ndarray, "nodes 2"] | None,
    request: Request,
) -> int:
    answer = _solve(arrays, request)
    write(arrays, network, answer, request.output, request.json)
    if request.potentials is not None and answer.potential is not None:
        table = io.BytesIO()
        write_potentials(table, request.potentials, network, prices(network, answer.potential))
        with destination(request.potentials) as stream:
            data = table.getvalue()
            stream.write(printable(data.decode()).encode() if request.potentials == "-" else data)
    explain(arrays, network, answer, request.surplus, request.penalty)
    if answer.flow is None:
        return NO_OPTIMUM
    if request.plot is not None:
        assert isinstance(arrays, MinCostArrays) and places is not None
        with stage("Drawing"):
            from ._plots import draw_flow

            draw_flow(request.plot, arrays, places, answer.flow, network and network.names)
    return 0


def _solve(arrays: MinCostArrays | MaxFlowArrays, request: Request) -> Answer:
    size = f"{count(arrays.num_nodes, 'node')} and {count(len(arrays.tail), 'arc')}"
    with solving(f"Solving {size}"):
        method, penalty = _method(request), None
        if isinstance(arrays, MinCostArrays):
            penalty = _penalties(arrays.supply, request)
            solution = jaxflow.solve(*arrays.to_problem(), method=method, penalty=penalty)
            what, message, cut = "cost", solution._worded(WORDS), solution.cut
            objective, flow = solution.objective, solution.flow
        else:
            greatest = jaxflow.max_flow(*arrays.to_problem(), method=method)
            solution = greatest._circulation
            what, message, cut = "flow", greatest._worded(WORDS), greatest.cut
            objective, flow = greatest.value, greatest.flow

    status = jaxflow.Status(int(solution.status))
    masks = np.asarray(cut), np.asarray(solution.cycle)[: len(arrays.tail)]
    proofs = [mask if mask.any() else None for mask in masks]
    if status != jaxflow.Status.OPTIMAL:
        return Answer(status.name.lower(), message, None, None, *proofs)
    value, steps = plain_number(objective), int(solution.steps)
    work = f", in {count(steps, 'step')}" if steps else ""
    message = f"Optimal, and verified: total {what} {value} on {size}{work}."
    unmet = None if penalty is None else np.asarray(solution.unmet)
    potential = np.asarray(solution.potential) if isinstance(arrays, MinCostArrays) else None
    return Answer("optimal", message, value, np.asarray(flow), proofs[0], None, unmet, potential)


def _method(request: Request) -> Any:
    if request.max_steps and request.method in (MethodName.simplex, MethodName.shortest_paths):
        raise ValueError(
            f"--max-steps counts interior point steps, and {request.method} takes none"
        )
    options = {"max_steps": request.max_steps} if request.max_steps else {}
    return getattr(jaxflow, _METHODS[request.method])(**options)


def _penalties(
    supply: Real[np.ndarray, " nodes"], request: Request
) -> Real[np.ndarray, " nodes"] | None:
    """Each node's penalty, in integers where the price is one."""
    if not request.surplus and request.penalty is None:
        return None
    price = None if request.penalty == np.inf else request.penalty
    forbidden = np.inf if isinstance(price, float) else np.iinfo(np.int64).max
    at_sinks = forbidden if price is None else price
    return np.where(supply < 0, at_sinks, 0 if request.surplus else forbidden)
