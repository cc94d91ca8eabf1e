"""The network simplex on a program: from nothing, from a start, or from an iterate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ...exact import Program, Proposal, Simplex
from ...network import PaddedNetwork, drop
from ...runtime.arrays import take
from ...runtime.memory import Real
from ...runtime.progress import show
from ...runtime.reductions import any_of, only, together, total
from ...runtime.stages import either, repeat, stage
from ...tree import Tables
from .._iterate import Iterate, is_warm, origin
from .._method import DEFAULT_STEPS, Method
from .._rounding import rounded
from ..paths import slice_for, unroutable
from ._basis import BIG_M, Arcs, Basis, all_artificial
from ._crash import Guess, crash
from ._first_flow import room_to_rise
from ._pivots import Problem, pivot
from ._pricing import BlockSearch, WorstFirst

# A scan of an arc by shortest paths takes as long as pricing this many.
_WORK_PER_SCAN = 8.0


class NetworkSimplex(Method):
    """The primal network simplex alone, with no budget and no separator tree. It is for CPUs.

    Its work does not depend on separators, so it suits small, dense and random graphs. On a large
    grid or mesh it is slow where flow travels far.

    >>> import jaxflow
    >>> graph, method = jaxflow.Graph([0, 0, 1], [1, 2, 2]), jaxflow.NetworkSimplex()
    >>> jaxflow.solve(graph, [1, 5, 1], [4, 0, -4], 3, method=method).flow.tolist()
    [3, 1, 3]
    """

    # Only a smoothed solve takes interior point steps.
    max_steps: int = eqx.field(static=True, default=DEFAULT_STEPS, repr=False)

    def __init__(self) -> None:
        self.max_steps = DEFAULT_STEPS

    def propose(self, tables: Tables, program: Program) -> Proposal:
        if program.start is None:
            return network_simplex(tables.network, program, None, jnp.inf)
        start, warm = _origin(program)
        return either(
            warm,
            lambda: network_simplex(tables.network, program, start, jnp.inf),
            lambda: network_simplex(tables.network, program, None, jnp.inf),
            likely=True,
        )

    def needs(self, tables: Tables) -> tuple[str, ...]:
        return ()

    def as_simplex(self, tables: Tables) -> Simplex:
        return _afresh

    def starts_locally(self, platform: str) -> bool:
        return False


class _Slice(NamedTuple):
    """A basis after some pivots. Unless it is `paused`, the fields after that are a proposal."""

    basis: Basis
    scans: Real
    routed: Real
    """The share of the demand that no artificial arc carries."""
    paused: Bool[Array, ""]
    potential: Float64[Array, " nodes"]
    correction: Float64[Array, " nodes"]
    cut: Bool[Array, " nodes"]
    finished: Bool[Array, ""]
    cycle: Bool[Array, " arcs"] | None


def network_simplex(
    network: PaddedNetwork, program: Program, iterate: Iterate | None, scans: Real | float
) -> Proposal:
    """Solve a program within a budget of scans, from an iterate or from nothing."""
    start, program = program.start, program._replace(start=None)  # so that stages compile once
    if iterate is None:
        arcs, first, steps = _from_nothing(network, program)
    else:
        arcs, first, steps = _from_iterate(network, program, iterate, start and start.vertex)
    budget: Any = scans
    per_slice: Any = slice_for(network.num_arcs)

    def go_on(last: _Slice) -> _Slice:
        show("network simplex, {:.0%} routed, {:,.0f} scans", last.routed, last.scans)
        return _pivots(program, arcs, last, budget, per_slice, near=iterate is not None)

    end = repeat(lambda last: last.paused, go_on, first)
    steps = steps if iterate is None else iterate.steps
    found = end.basis.flow, end.potential, end.cut, end.finished, end.correction
    return Proposal(*found, steps, end.cycle, direct=iterate is None)


def _afresh(network: PaddedNetwork, program: Program, briefly: bool) -> Proposal:
    scans = float(slice_for(network.num_arcs)) if briefly else jnp.inf
    return network_simplex(network, program, None, scans)


_Begun = tuple[Arcs, _Slice, Int32[Array, ""]]
"""The arcs, a slice of no pivots, and no steps."""


@stage(light=True)
def _origin(program: Program) -> tuple[Iterate, Bool[Array, ""]]:
    return origin(program), is_warm(program)


@stage(light=True)
def _from_nothing(network: PaddedNetwork, program: Program) -> _Begun:
    return _begun(program, *all_artificial(network, program))


@stage()
def _from_iterate(
    network: PaddedNetwork,
    program: Program,
    iterate: Iterate,
    vertex: Float64[Array, " arcs"] | None,
) -> _Begun:
    """A start's flow is a `vertex` already, so it is not rounded to the bounds."""
    flow, potential, _, slack = rounded(network, program, iterate)
    if vertex is not None:
        flow = jnp.where(iterate.steps > 0, flow, vertex)
        slack = jnp.where(
            iterate.steps > 0, slack, jnp.minimum(program.down + flow, program.up - flow)
        )
    guess = Guess(flow, potential, program.cost - drop(network, iterate.potential), slack)
    return _begun(program, *crash(network, program, guess))


def _begun(program: Program, arcs: Arcs, basis: Basis) -> _Begun:
    zeros, yes = jnp.zeros_like(program.supply), jnp.array(True)
    cycle = None if program.unlimited is None else jnp.zeros(program.cost.size, bool)
    first = _Slice(basis, jnp.zeros(()), jnp.zeros(()), yes, zeros, zeros, zeros != 0, ~yes, cycle)
    return arcs, first, jnp.int32(0)


@stage(static=("near",), donate=("last",))
def _pivots(
    program: Program, arcs: Arcs, last: _Slice, scans: Real, per_slice: Real, near: bool
) -> _Slice:
    up = room_to_rise(program)
    left = _WORK_PER_SCAN * (scans - last.scans)
    limit = jnp.minimum(left, _WORK_PER_SCAN * per_slice)
    pricing = WorstFirst if near else BlockSearch
    found = pivot(Problem(program.cost, program.down, up), arcs, last.basis, limit, pricing)
    basis, tree = found.basis, found.basis.tree
    cycle, unbounded = None, jnp.array(False)
    if program.unlimited is not None:
        cycle = ~jnp.isfinite(basis.flow)
        unbounded = any_of(cycle)

    # No residual arc enters the nodes below a deficit, and none leaves the others.
    hung, lowered = tree.arc < 0, tree.potential - tree.potential[-1] < -BIG_M // 2
    short = hung & lowered
    deficit, surplus = together(
        total(jnp.where(short, tree.upward, 0)), total(jnp.where(hung & ~short, tree.downward, 0))
    )
    gross = only(total(jnp.abs(program.supply)))
    # With no supply the zero flow is feasible, so any excess is the rounding of real flows.
    tolerance = jnp.where(gross > 0, unroutable(program, gross), jnp.inf)
    solved = found.ended & ~unbounded
    cut = solved & jnp.where(surplus > tolerance, ~lowered, lowered & (deficit > tolerance))
    # Deficits that are only rounding are dropped, and the pivots go on without their `BIG_M`.
    forgiven = solved & any_of(short) & (jnp.maximum(deficit, surplus) <= tolerance)
    tree = tree._replace(
        upward=jnp.where(forgiven & short, jnp.inf, tree.upward),
        downward=jnp.where(forgiven & short, 0, tree.downward),
        potential=tree.potential + jnp.where(forgiven & lowered, BIG_M, 0),
    )
    flow, potential = (jnp.where(unbounded, 0, x) for x in (basis.flow, found.potential))
    return _Slice(
        basis._replace(tree=tree, flow=flow),
        last.scans + found.work / _WORK_PER_SCAN,
        1 - jnp.where(deficit > 0, 2 * deficit / jnp.maximum(gross, 2 * deficit), 0),
        (forgiven | ~found.ended) & (found.work <= left),
        take(potential.real, arcs.number),
        take(potential.imag, arcs.number),
        take(cut, arcs.number),
        found.ended & ~forgiven,
        cycle,
    )
