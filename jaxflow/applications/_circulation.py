"""Maximum flow as the cheapest circulation, which earns 1 for each unit that returns.

The return runs from the sink to the hub and on to the source. Every front of the separator tree
has the hub already, so the graph's own analysis serves for any two ends, even traced ones.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, Num

from .._solution import Solution, Status
from ..derivatives import Geometry
from ..exact import (
    Data,
    Outcome,
    StandardForm,
    Start,
    as_solution,
    exact_bits,
    find_optimum,
    standard_form,
    value,
    widen,
)
from ..methods import FlowAndCut, Method, maximum_flow
from ..runtime.reductions import only, total
from ..runtime.rehearsal import rehearsed
from ..runtime.stages import stage
from ..tree import Adjacency, PaddedNetwork, SeparatorTree, Tables, WithHub, drop

# Real flow may go missing up to this share of the value, as it may of a supply in `solve`.
_ARITHMETIC = 1e-11
_Ends = Int32[Array, " 2"]


@rehearsed
def circulate(
    tables: Tables, data: Data, ends: _Ends, *, method: Method, dtype: np.dtype, geometry: bool
) -> tuple[Solution, Geometry | None]:
    """The optimal circulation for `data.capacity`, and its geometry if asked for.

    A method that starts locally only refines what the pseudoflow algorithm proposes.
    """
    network, counts, proposed = tables.network, tables.counts, None
    closed, problem, ends = _problem(network, counts, data.capacity, ends)
    if method.starts_locally(tables.platform):
        found = maximum_flow(network, tables.adjacency, problem.upper, problem.whole_amounts, ends)
        proposed, slack = _as_circulation(network, found, problem.whole_amounts, ends)
        problem = problem._replace(slack=slack)
    propose = functools.partial(method.propose, _WithReturn(WithHub(tables), closed, ends))
    outcome = find_optimum(
        closed, problem, propose, method.max_steps, exact_bits(dtype), proposed=proposed
    )
    solution = as_solution(closed, counts, problem, outcome, dtype, True)
    solution = dataclasses.replace(solution, cut=_source_side(solution, counts, ends))
    return solution, _geometry(closed, counts, problem, outcome, dtype) if geometry else None


@dataclasses.dataclass(frozen=True)
class _WithReturn:
    """The tables with a hub, but with the source's arc reversed. A Laplacian cannot tell."""

    hub: WithHub
    network: PaddedNetwork
    ends: _Ends

    def __getattr__(self, name: str) -> Any:
        return getattr(self.hub, name)

    @property
    def adjacency(self) -> Adjacency:
        return _reverse_first(self.hub.adjacency, self.ends)

    @property
    def tree(self) -> SeparatorTree:
        return dataclasses.replace(self.hub.tree, tail=self.network.tail, head=self.network.head)


@stage(light=True)
def _reverse_first(adjacency: Adjacency, ends: _Ends) -> Adjacency:
    """Reverse the arc that heads the source's list, which is its arc to the hub."""
    halves = adjacency.half_arc
    arc = halves[adjacency.first[ends[0]]] >> 1
    return adjacency._replace(half_arc=jnp.where(halves >> 1 == arc, halves ^ 1, halves))


@stage(light=True)
def _problem(
    network: PaddedNetwork, counts: Int32[Array, " 2"], capacity: Num[Array, " #arcs"], ends: Array
) -> tuple[PaddedNetwork, StandardForm, _Ends]:
    """The network with the return, its problem, and ends that are safe to use if they are bad."""
    valid = ((ends >= 0) & (ends < counts[0])).all() & (ends[0] != ends[1])
    source, sink = ends = jnp.where(valid, ends, jnp.arange(2)).astype(jnp.int32)
    hub, nodes = network.num_nodes, jnp.arange(network.num_nodes, dtype=jnp.uint32)
    closed = PaddedNetwork(
        jnp.append(network.tail, jnp.where(nodes == source, hub, nodes)),
        jnp.append(network.head, jnp.where(nodes == source, nodes, hub)),
        jnp.zeros(hub + 1, jnp.uint32),
    )
    capacity = jnp.where(jnp.arange(network.num_arcs) < counts[1], capacity, 0)
    is_float = jnp.issubdtype(capacity.dtype, jnp.floating)
    # Narrower integers have no value for "no limit".
    capacity = capacity if is_float or capacity.itemsize >= 4 else capacity.astype(jnp.int32)
    endless = np.array(np.inf if is_float else np.iinfo(capacity.dtype).max, capacity.dtype)
    capacity = jnp.append(capacity, jnp.where((nodes == source) | (nodes == sink), endless, 0))
    cost = jnp.where(jnp.arange(closed.num_arcs) == network.num_arcs + sink, -1, 0)
    sizes, zero = jnp.array([closed.num_nodes, closed.num_arcs]), jnp.int32(0)
    problem = standard_form(closed, sizes, Data(cost, zero, capacity, zero))
    return closed, problem._replace(valid=problem.valid & valid), ends


@stage(light=True)
def _as_circulation(
    network: PaddedNetwork, found: FlowAndCut, whole: Bool[Array, ""], ends: _Ends
) -> tuple[Start, Array]:
    """The circulation, with potentials that fall by 1 across the cut; and the problem's slack."""
    sent = only(total(jnp.where(network.tail == ends[0], found.flow, 0)))
    nodes = jnp.arange(network.num_nodes)
    flow = jnp.append(found.flow, jnp.where((nodes == ends[0]) | (nodes == ends[1]), sent, 0))
    potential = widen(jnp.append(found.cut, found.cut[ends[0]]).astype(jnp.int32))
    return Start(flow, potential), jnp.where(whole, 0, _ARITHMETIC * value(sent))


@stage(light=True)
def _source_side(solution: Solution, counts: Array, ends: _Ends) -> Bool[Array, " nodes"]:
    """The potential falls by at least 1 from the source to the sink, and only across full arcs."""
    potential = solution.potential
    above = potential[ends[0]] - potential < 0.5
    return above & (jnp.arange(above.size) < counts[0]) & (solution.status == Status.OPTIMAL)


@stage(static=("dtype",), light=True)
def _geometry(
    closed: PaddedNetwork, counts: Array, problem: StandardForm, outcome: Outcome, dtype: np.dtype
) -> Geometry:
    is_open = (jnp.arange(closed.num_arcs) < counts[1]) | jnp.isinf(value(problem.upper))
    cost = jnp.where(is_open, value(problem.cost), jnp.inf)
    reduced = value(problem.cost - drop(closed, outcome.potential))
    down, up = value(outcome.flow), value(problem.upper - outcome.flow)
    parts = (part.astype(dtype) for part in (cost, reduced, down, up, jnp.zeros(())))
    side = jnp.zeros(closed.num_nodes - 1, dtype)
    return Geometry._make((*parts, closed.component.astype(jnp.int32), side))
