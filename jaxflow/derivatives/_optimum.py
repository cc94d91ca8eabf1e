"""The two float64 programs behind `solve`, and what they keep for its derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, Num

from .._solution import Solution
from ..exact import (
    Data,
    Outcome,
    Problem,
    Start,
    as_solution,
    exact_bits,
    find_optimum,
    is_unlimited,
    standard_form,
    try_start,
    value,
)
from ..methods import Centre, Plan, find_smoothed, proposer
from ..runtime.rehearsal import rehearsed
from ..runtime.stages import stage
from ..tree import Network, Tables, WithHub, drop


class Geometry(NamedTuple):
    """Where a solution lies: differences that a rounded flow and potentials no longer hold.

    With a penalty, the hub and its arcs are included.
    """

    cost: Float[Array, " arcs"]
    """Infinite on an arc that is closed or is padding."""
    reduced: Float[Array, " arcs"]
    down: Float[Array, " arcs"]
    up: Float[Array, " arcs"]
    barrier: Float[Array, ""]
    cluster: Int32[Array, " nodes"]
    """Sets of nodes that no change of flow can cross."""
    side: Float[Array, " nodes"]
    """With a penalty, 1 where a node's arc to the hub drops supply and -1 where it drops demand."""


class Earlier(NamedTuple):
    """What a start holds, padded to the network's sizes."""

    flow: Num[Array, " arcs"]
    potential: Num[Array, " nodes"]
    unmet: Num[Array, " nodes"]


def tables_for(tables: Tables, data: Data) -> Tables:
    return tables if data.penalty is None else WithHub(tables)


@rehearsed
def exact_optimum(
    tables: Tables,
    data: Data,
    earlier: Earlier | None,
    *,
    plan: Plan,
    dtype: np.dtype,
    geometry: bool,
    lossy: bool,
) -> tuple[Solution, Geometry | None]:
    """The optimum, and its geometry if asked for. If `lossy`, a whole flow may be rounded."""
    problem, hub = standard_form(tables.network, tables.counts, data), data.penalty is not None
    counts, tables = tables.counts, tables_for(tables, data)
    network, guess, start = tables.network, None, None
    if earlier is not None:
        guess, start = try_start(network, problem, _as_start(counts, earlier, hub))
    propose = proposer(tables, plan, start)
    outcome = find_optimum(
        network, problem, propose, plan.max_steps, 64 if lossy else exact_bits(dtype), guess
    )
    stored = _as_real(problem) if lossy else problem
    solution = as_solution(network, counts, stored, outcome, dtype, hub)
    return solution, _vertex(network, counts, data, problem, outcome, dtype) if geometry else None


@rehearsed
def smoothed_optimum(
    tables: Tables,
    data: Data,
    earlier: Earlier | None,
    barrier: Num[Array, ""],
    *,
    plan: Plan,
    max_steps: int,
    dtype: np.dtype,
) -> tuple[Solution, Geometry]:
    """The minimiser of the cost plus a logarithmic barrier. The plan only explains a failure."""
    problem, hub = standard_form(tables.network, tables.counts, data), data.penalty is not None
    counts, tables = tables.counts, tables_for(tables, data)
    network, start = tables.network, None if earlier is None else _as_start(counts, earlier, hub)

    def find_exact(problem: Problem) -> Outcome:
        return find_optimum(network, problem, proposer(tables, plan), plan.max_steps, 64)

    outcome, point = find_smoothed(
        network, tables.layout, problem, barrier, max_steps, find_exact, start
    )
    # Whole data does not make this flow whole, so it may be rounded to the dtype.
    solution = as_solution(network, counts, _as_real(problem), outcome, dtype, hub)
    return solution, _interior(network, counts, data, problem, point, barrier, dtype)


def _as_real(problem: Problem) -> Problem:
    no: Any = np.False_  # between stages, where making a JAX array would compile
    return problem._replace(whole_amounts=no)


@stage(static=("hub",), light=True)
def _as_start(counts: Int32[Array, " 2"], earlier: Earlier, hub: bool) -> Start:
    flow, potential, unmet = (
        jnp.where(jnp.arange(part.size) < count, part, 0)
        for part, count in zip(earlier, (counts[1], counts[0], counts[0]), strict=True)
    )
    return (
        Start(jnp.append(flow, unmet), jnp.pad(potential, (0, 1)))
        if hub
        else Start(flow, potential)
    )


@stage(static=("dtype",), light=True)
def _vertex(
    network: Network,
    counts: Int32[Array, " 2"],
    data: Data,
    problem: Problem,
    outcome: Outcome,
    dtype: np.dtype,
) -> Geometry:
    cost, side = _costs(network, counts, data, problem, value(outcome.potential))
    reduced = value(problem.cost - drop(network, outcome.potential))
    # At a node of no supply, the hub's arc takes the sign of whichever side would be used.
    reduced += jnp.where(jnp.isinf(cost), 0, cost - value(problem.cost))
    down, up = value(outcome.flow - problem.lower), value(problem.upper - outcome.flow)
    parts = (part.astype(dtype) for part in (cost, reduced, down, up, jnp.zeros(())))
    return Geometry._make((*parts, network.component.astype(jnp.int32), side.astype(dtype)))


@stage(static=("dtype",), light=True)
def _interior(
    network: Network,
    counts: Int32[Array, " 2"],
    data: Data,
    problem: Problem,
    point: Centre,
    barrier: Num[Array, ""],
    dtype: np.dtype,
) -> Geometry:
    cost, side = _costs(network, counts, data, problem, point.potential)
    reduced = jnp.where(jnp.isinf(cost), 0, cost) - drop(network, point.potential)
    parts = (part.astype(dtype) for part in (cost, reduced, point.down, point.up, barrier))
    return Geometry._make((*parts, point.cluster, side.astype(dtype)))


def _costs(
    network: Network,
    counts: Int32[Array, " 2"],
    data: Data,
    problem: Problem,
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
