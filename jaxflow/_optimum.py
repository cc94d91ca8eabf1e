"""The two float64 programs behind `solve`, and what they keep for its derivatives."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, Num

from ._results import Cause, Solution, Status
from .exact import (
    NEGLIGIBLE,
    Data,
    Outcome,
    Proposal,
    Simplex,
    StandardForm,
    Start,
    as_solution,
    converted,
    exact_bits,
    find_optimum,
    is_unlimited,
    residual_capacities,
    standard_form,
    try_directly,
    value,
)
from .methods import Centre, Curve, Method, find_centre
from .network import PaddedNetwork, drop, network_with_hub
from .runtime.rehearsal import rehearsed
from .runtime.stages import either, stage, tracing
from .tree import Tables, WithHub


class Geometry(NamedTuple):
    """Where a solution lies: differences that a rounded flow and potentials no longer hold.

    With a penalty, the hub and its arcs are included.
    """

    cost: Float[Array, " arcs"]
    """Infinite on an arc that is closed or is padding."""
    reduced: Float[Array, " arcs"]
    """Of the linear costs alone."""
    down: Float[Array, " arcs"]
    up: Float[Array, " arcs"]
    barrier: Float[Array, ""]
    cluster: Int32[Array, " nodes"]
    """Sets of nodes that no change of flow can cross."""
    side: Float[Array, " nodes"]
    """With a penalty, 1 where a node's arc to the hub drops supply and -1 where it drops demand."""
    faint: Bool[Array, " arcs"] | None = None
    """Under a barrier, the arcs whose slack is too small to bear on any other flow."""


_Found = tuple[Solution, Geometry | None]
# Arcs for each node, from which the passes over the arcs outweigh the pivots.
_DENSE = 64


def tables_for(tables: Tables, data: Data) -> Tables:
    return tables if data.penalty is None else WithHub(tables)


@rehearsed
def exact_optimum(
    tables: Tables,
    data: Data,
    start: Start | None,
    *,
    method: Method,
    dtype: np.dtype,
    geometry: bool,
    lossy: bool,
    bounded: bool = False,
    negligible: float = NEGLIGIBLE,
    widen: bool = False,
) -> _Found:
    """The optimum, and its geometry if asked for. If `lossy`, a whole flow may be rounded."""
    hub, counts, extended = data.penalty is not None, tables.counts, tables_for(tables, data)
    simplex, bits = method.as_simplex(extended), 64 if lossy else exact_bits(dtype)

    def by_the_driver(first: Proposal | None) -> _Found:
        problem = standard_form(tables.network, counts, data, negligible=negligible)
        network, propose = extended.network, functools.partial(method.propose, extended)
        hints = start and _unpadded(counts, start, hub), None, bounded, bool(simplex), first
        outcome = find_optimum(network, problem, propose, method.max_steps, bits, *hints)
        stored = _as_real(problem) if lossy else problem
        solution = as_solution(network, counts, stored, outcome, dtype, hub, widen)
        vertex = _vertex(network, counts, data, problem, outcome, dtype) if geometry else None
        return solution, vertex

    # A trace would hold the simplex twice, which only a dense graph repays.
    dense = tables.network.num_arcs >= _DENSE * tables.network.num_nodes
    if simplex is None or start is not None or (tracing() and not dense):
        return by_the_driver(None)
    settings = simplex, dtype, bits, geometry, lossy, negligible, not tracing()
    found, proposal, optimal = _directly(tables.network, counts, data, *settings)
    return either(optimal, lambda: found, lambda: by_the_driver(proposal), likely=True)


@stage(static=("simplex", "dtype", "bits", "geometry", "lossy", "negligible", "briefly"))
def _directly(
    network: PaddedNetwork,
    counts: Int32[Array, " 2"],
    data: Data,
    simplex: Simplex,
    dtype: np.dtype,
    bits: int,
    geometry: bool,
    lossy: bool,
    negligible: float,
    briefly: bool,
) -> tuple[_Found, Proposal, Bool[Array, ""]]:
    """The usual course as one stage, for the simplex may take less time than calling each does."""
    problem = standard_form(network, counts, data, negligible=negligible, wide=False)
    network = network_with_hub(network) if (hub := data.penalty is not None) else network
    outcome, proposal = try_directly(network, problem, lambda x: simplex(network, x, briefly), bits)
    solution = converted(counts, _as_real(problem) if lossy else problem, outcome, dtype, hub)
    vertex = _vertex(network, counts, data, problem, outcome, dtype) if geometry else None
    return (solution, vertex), proposal, solution.status == Status.OPTIMAL


@rehearsed
def curved_optimum(
    tables: Tables,
    data: Data,
    start: Start | None,
    barrier: Num[Array, ""],
    curve: Curve | None,
    *,
    method: Method,
    dtype: np.dtype,
) -> tuple[Solution, Geometry]:
    """The minimiser of the costs, with a barrier or a curve. The method only explains a failure."""
    hub, part = data.penalty is not None, tables.network.component
    problem = standard_form(tables.network, tables.counts, data, curve is not None)
    counts, tables = tables.counts, tables_for(tables, data)
    network, start = tables.network, start and _unpadded(counts, start, hub)

    def find_exact(problem: StandardForm) -> Outcome:
        propose, simplex = functools.partial(method.propose, tables), method.as_simplex(tables)
        return find_optimum(network, problem, propose, method.max_steps, 64, simplex=bool(simplex))

    outcome, point = find_centre(
        network, tables.layout, problem, part, barrier, curve, method.max_steps, find_exact, start
    )
    # Whole data does not make this flow whole, so it may be rounded to the dtype.
    solution = as_solution(network, counts, _as_real(problem), outcome, dtype, hub)
    if curve is not None:
        solution = _with_convex_cost(counts, problem, point, curve, solution)
    return solution, _interior(network, counts, data, problem, point, barrier, dtype)


@stage(light=True)
def _with_convex_cost(
    counts: Int32[Array, " 2"], problem: StandardForm, point: Centre, curve: Curve, linear: Solution
) -> Solution:
    """Add it to the objective. It may be undefined on an arc that the steps never moved."""
    costs = curve(curve.defined_near(point.flow, point.down <= point.up)).value
    costs = jnp.where(jnp.arange(costs.size) < counts[1], costs, 0)
    objective = (value(problem.cost) * point.flow + costs).sum().astype(linear.objective.dtype)
    optimal = linear.status == Status.OPTIMAL
    failed, undefined = optimal & ~jnp.isfinite(objective), optimal & jnp.isnan(objective)
    status = jnp.where(undefined, Status.INVALID_INPUT, Status.OVERFLOW)
    numbers = {"flow": linear.flow, "potential": linear.potential, "unmet": linear.unmet}
    return dataclasses.replace(
        linear,
        **{name: jnp.where(failed, jnp.nan, x) for name, x in numbers.items()},
        objective=jnp.where(optimal & ~failed, objective, jnp.nan),
        status=jnp.where(failed, status, linear.status).astype(jnp.int32),
        _cause=jnp.where(undefined, jnp.int32(Cause.UNDEFINED), linear._cause),
        _crossing=jnp.where(undefined, jnp.argmax(jnp.isnan(costs)), linear._crossing).astype(
            jnp.int32
        ),
    )


def _as_real(problem: StandardForm) -> StandardForm:
    no: Any = np.False_  # between stages, where making a JAX array would compile
    return problem._replace(whole_amounts=no)


@stage(static=("hub",), light=True)
def _unpadded(counts: Int32[Array, " 2"], start: Start, hub: bool) -> Start:
    """The caller's start with zeros past the graph's counts, and with the hub's potential."""
    is_node = jnp.arange(start.potential.size) < counts[0]
    is_arc = jnp.arange(start.flow.size - hub * is_node.size) < counts[1]
    flow = jnp.where(jnp.append(is_arc, is_node) if hub else is_arc, start.flow, 0)
    return Start(flow, jnp.pad(jnp.where(is_node, start.potential, 0), (0, int(hub))))


@stage(static=("dtype",), light=True)
def _vertex(
    network: PaddedNetwork,
    counts: Int32[Array, " 2"],
    data: Data,
    problem: StandardForm,
    outcome: Outcome,
    dtype: np.dtype,
) -> Geometry:
    cost, side = _costs(network, counts, data, problem, value(outcome.potential))
    reduced = value(problem.cost - drop(network, outcome.potential))
    # At a node of no supply, the hub's arc takes the sign of whichever side would be used.
    reduced += jnp.where(jnp.isinf(cost), 0, cost - value(problem.cost))
    down, up = residual_capacities(problem, outcome.flow)
    parts = (part.astype(dtype) for part in (cost, reduced, down, up, jnp.zeros(())))
    return Geometry._make((*parts, network.component.astype(jnp.int32), side.astype(dtype), None))


@stage(static=("dtype",), light=True)
def _interior(
    network: PaddedNetwork,
    counts: Int32[Array, " 2"],
    data: Data,
    problem: StandardForm,
    point: Centre,
    barrier: Num[Array, ""],
    dtype: np.dtype,
) -> Geometry:
    cost, side = _costs(network, counts, data, problem, point.potential)
    reduced = point.reduced + (jnp.where(jnp.isinf(cost), 0, cost) - value(problem.cost))
    parts = (part.astype(dtype) for part in (cost, reduced, point.down, point.up, barrier))
    return Geometry._make((*parts, point.cluster, side.astype(dtype), point.faint))


def _costs(
    network: PaddedNetwork,
    counts: Int32[Array, " 2"],
    data: Data,
    problem: StandardForm,
    potential: Float[Array, " nodes"],
) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"]]:
    """The first and the last entries of `Geometry`."""
    nodes = 0 if data.penalty is None else network.num_nodes - 1
    is_arc = jnp.arange(network.num_arcs - nodes) < counts[1]
    cost = jnp.where(is_arc, data.cost.astype(float), jnp.inf)
    if data.penalty is None:
        return cost, jnp.zeros(0)
    supply = value(problem.supply[:-1])
    side = jnp.where(jnp.where(supply == 0, potential[:-1] - potential[-1], supply) < 0, -1.0, 1.0)
    allowed = (jnp.arange(nodes) < counts[0]) & ~is_unlimited(data.penalty)
    return jnp.append(cost, jnp.where(allowed, side * data.penalty, jnp.inf)), side
