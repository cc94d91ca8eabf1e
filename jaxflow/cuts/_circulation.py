"""Maximum flow as the cheapest circulation, which earns 1 for each unit that returns.

The return runs from the sink to the hub and on to the source. Every front of the separator tree
has the hub already, so the graph's own analysis serves for any two ends, even traced ones.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, Num

from .._optimum import Geometry
from .._results import Solution, Status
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
from ..methods import Method
from ..network import Adjacency, PaddedNetwork, drop
from ..runtime.arrays import take
from ..runtime.reductions import largest, only, total
from ..runtime.rehearsal import rehearsed
from ..runtime.stages import either, stage
from ..tree import SeparatorTree, Tables, WithHub
from ._edges import join
from ._minimum_cut import FlowAndCut, Survey, minimum_cut, survey
from ._verify import CutProblem

# Real flow may go missing up to this share of the value, as it may of a supply in `solve`.
_ARITHMETIC = 1e-11
_Ends = Int32[Array, " 2"]


@rehearsed
def circulate(
    tables: Tables,
    data: Data,
    ends: _Ends,
    *,
    method: Method,
    dtype: np.dtype,
    geometry: bool,
    plain: bool = False,
) -> tuple[Solution, Geometry | None]:
    """The optimal circulation for `data.capacity`, and its geometry if asked for.

    For a method that starts locally the kernels of the minimum cut go first. The driver is needed
    only where their answer is not verified as it stands, and to name a failure. A `plain` call may
    get results of 64 bits.
    """
    network, counts, capacity = tables.network, tables.counts, jax.device_put(data.capacity)
    ends, valid = _safe_ends(counts, ends)

    def by_driver(found: FlowAndCut | None) -> tuple[Solution, Geometry | None]:
        (closed, problem), proposed = _problem(network, counts, capacity, ends, valid), None
        if found is not None:
            proposed, slack = _as_circulation(network, problem, found, ends)
            problem = problem._replace(slack=slack)
        propose = functools.partial(method.propose, _WithReturn(WithHub(tables), closed, ends))
        outcome = find_optimum(
            closed, problem, propose, method.max_steps, exact_bits(dtype), proposed=proposed
        )
        solution = as_solution(closed, counts, problem, outcome, dtype, True, plain)
        solution = dataclasses.replace(solution, cut=_source_side(solution, counts, ends))
        return solution, _geometry(closed, counts, problem, outcome, dtype) if geometry else None

    if not method.starts_locally(tables.platform):
        return by_driver(None)
    problem = CutProblem(network, capacity, None, ends)
    facts = survey(problem, counts)
    found = minimum_cut(problem, join(network, tables.adjacency, ends), facts)
    if geometry:
        return by_driver(found)
    solution, verified = _as_it_stands(problem, counts, facts, valid, found, dtype)
    return either(verified, lambda: (solution, None), lambda: by_driver(found), likely=True)


@stage(light=True)
def _safe_ends(counts: Int32[Array, " 2"], ends: Array) -> tuple[_Ends, Bool[Array, ""]]:
    """Ends that are safe to use even if they are bad, and whether they are good."""
    valid = ((ends >= 0) & (ends < counts[0])).all() & (ends[0] != ends[1]) & (counts[1] >= 0)
    return jnp.where(valid, ends, jnp.arange(2)).astype(jnp.int32), valid


def _filled(network: PaddedNetwork, cut: Bool[Array, " nodes"], flow: Array, upper: Array) -> Array:
    """The flow, with what rounding took from the cut's arcs given back."""
    inside = take(cut, network.tail)
    return jnp.where(inside == take(cut, network.head), flow, jnp.where(inside, upper, 0))


@stage(static=("dtype",), light=True)
def _as_it_stands(
    problem: CutProblem,
    counts: Int32[Array, " 2"],
    facts: Survey,
    valid: Bool[Array, ""],
    found: FlowAndCut,
    dtype: np.dtype,
) -> tuple[Solution, Bool[Array, ""]]:
    """The solution that the driver would give, and whether it is verified and fits the dtype."""
    flow, cut, (paid, gap, sent, _, sound) = found
    exact, largest_flow = 2.0 ** (exact_bits(dtype) - 1), only(largest(flow))
    if dtype.kind == "i":
        sent = sent.real.astype(jnp.int64) + sent.imag.astype(jnp.int64)
        verified = (gap == 0) & (paid < exact) & (largest_flow < exact)
    else:
        flow = _filled(problem.network, cut, flow, problem.capacity)
        whole = (gap == 0) & (paid < 2.0**53) & (largest_flow < exact)
        real = (
            sound
            & (gap <= _ARITHMETIC * paid)
            & (jnp.maximum(paid, largest_flow) < jnp.finfo(dtype).max)
        )
        verified = jnp.where(facts.whole, whole, real)
    nodes, sent = jnp.arange(cut.size), sent.astype(dtype)
    source, sink = jnp.asarray(problem.ends)
    is_end = (nodes == source) | (nodes == sink)
    solution = Solution(
        flow=flow.astype(dtype),
        objective=-sent,
        potential=jnp.where(~cut, -1, 0).astype(dtype),
        status=jnp.int32(Status.OPTIMAL),
        steps=jnp.int32(0),
        cut=cut & (nodes < counts[0]),
        cycle=jnp.zeros(flow.size, bool),
        _shortfall=jnp.zeros(2, jnp.uint32),
        _crossing=jnp.int32(0),
        unmet=jnp.where(is_end, sent, 0),
    )
    return solution, verified & valid & facts.valid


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
    network: PaddedNetwork,
    counts: Int32[Array, " 2"],
    capacity: Num[Array, " #arcs"],
    ends: _Ends,
    valid: Bool[Array, ""],
) -> tuple[PaddedNetwork, StandardForm]:
    """The network with the return, and its problem."""
    source, sink = ends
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
    return closed, problem._replace(valid=problem.valid & valid)


@stage(light=True)
def _as_circulation(
    network: PaddedNetwork, problem: StandardForm, found: FlowAndCut, ends: _Ends
) -> tuple[Start, Array]:
    """The circulation, with potentials that fall by 1 across the cut; and the problem's slack."""
    # Where a path has no limit, the driver starts from nothing, and finds it.
    usable = problem.valid & jnp.isfinite(found.audit.gap)
    cut, upper = found.cut & usable, problem.upper[: network.num_arcs]
    flow = _filled(network, cut, jnp.where(usable, widen(found.flow), 0), upper)
    sent = only(total(jnp.where(network.tail == ends[0], flow, 0)))
    nodes = jnp.arange(network.num_nodes)
    flow = jnp.append(flow, jnp.where((nodes == ends[0]) | (nodes == ends[1]), sent, 0))
    potential = widen(jnp.append(cut, cut[ends[0]]).astype(jnp.int32))
    return Start(flow, potential), jnp.where(problem.whole_amounts, 0, _ARITHMETIC * value(sent))


@stage(light=True)
def _source_side(solution: Solution, counts: Array, ends: _Ends) -> Bool[Array, " nodes"]:
    """The potential falls by at least 1 from the source to the sink, and only across full arcs."""
    potential = solution.potential
    above = potential[ends[0]] - potential < 0.5
    solved = (solution.status == Status.OPTIMAL) | (solution.status == Status.OVERFLOW)
    return above & (jnp.arange(above.size) < counts[0]) & solved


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
    return Geometry._make((*parts, closed.component.astype(jnp.int32), side, None))
