"""Proofs that there is no optimum. Each is found by a heuristic and then checked on the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from ..network import PaddedNetwork, at_ends, component_sums, divergence
from ..runtime.arrays import max_at, take
from ..runtime.groups import group_sums
from ..runtime.loops import while_loop
from ..runtime.reductions import any_of, count, every, largest, only, together, total
from ..runtime.stages import stage
from ._problem import StandardForm
from ._program import Program
from ._tolerances import CYCLE_ROUNDING, EPSILON, data_error, inexact_size
from ._verify import Residuals
from ._wide import limbs, value

_LEVELS = 64
# A cut is a proof if shortfall > _OVERLAP · (what the verifier forgives). With 1, a shortfall at
# that very limit could be neither forgiven nor proved.
_OVERLAP = 0.9


class Cut(NamedTuple):
    nodes: Bool[Array, " nodes"]
    shortfall: Float64[Array, ""]
    """The supply that cannot leave (negative: demand that cannot enter). Zero proves nothing."""
    crossing: Int32[Array, ""]
    """How many arcs join the set to other nodes."""


def no_cut(nodes: Bool[Array, " nodes"]) -> Cut:
    """A set of nodes that is yet to be checked."""
    return Cut(nodes, jnp.zeros(()), jnp.int32(0))


def unbalanced_component(
    network: PaddedNetwork, problem: StandardForm
) -> tuple[Bool[Array, " nodes"], Bool[Array, ""]]:
    """The connected component whose supplies are furthest from balance, and whether too far."""
    net = jnp.abs(value(component_sums(network, problem.supply)))
    if problem.rounding is not None:
        forgiven = component_sums(network, problem.rounding.supply)
        net = jnp.where(problem.whole_amounts | (net > _OVERLAP * forgiven), net, 0)
    worst = jnp.argmax(net)
    unbalanced = take(net, worst) > 0
    return network.component == take(network.component, worst), unbalanced


@stage()
def best_level_set(
    network: PaddedNetwork, program: Program, potential: Float64[Array, " nodes"]
) -> Bool[Array, " nodes"]:
    """Of the sets of nodes above a potential, the one with the most supply that cannot leave."""
    low, high = potential.min(), potential.max()
    level = (high - potential) / jnp.where(high > low, high - low, 1) * (_LEVELS - 1)
    level = jnp.clip(level.astype(jnp.int32), 0, _LEVELS - 1)
    tail, head = take(level, network.tail), take(level, network.head)
    # Capacity beyond the whole supply rules a set out already, and would swamp the sums.
    outward = jnp.where(tail < head, program.up, jnp.where(tail > head, program.down, 0))
    outward = jnp.minimum(outward, only(total(jnp.abs(program.supply))))
    change = group_sums(
        jnp.concatenate([level, jnp.minimum(tail, head), jnp.maximum(tail, head)]),
        jnp.concatenate([program.supply, -outward, outward]),
        _LEVELS,
    )
    # A product, for a cumulative sum is several kernels.
    return level <= jnp.argmax(jnp.tri(_LEVELS) @ change)


@stage()
def check_cut(
    network: PaddedNetwork,
    problem: StandardForm,
    inside: Bool[Array, " nodes"],
    excess: Float64[Array, " nodes"],
) -> Cut:
    """What a set of nodes proves. `excess` is what the flow leaves, beyond rounding.

    Large supplies in a real set would hide a small shortfall. So its part in the component with
    the most excess is tried too, and so is the rest of that component.
    """
    if problem.rounding is None:
        return _shortfall(network, problem, inside)
    component = network.component
    if (own := problem.rounding.component) is not None:
        # The hub joins all components, and a set that holds it proves nothing.
        component, excess, inside = jnp.append(own, own.size), excess[:-1], inside != inside[-1]
    near = component == take(component, jnp.argmax(jnp.abs(excess)))

    def attempt(found: Cut, nodes: Bool[Array, " nodes"]) -> tuple[Cut, None]:
        return lax.cond(
            found.shortfall == 0, lambda: _shortfall(network, problem, nodes), lambda: found
        ), None

    return lax.scan(attempt, no_cut(inside), jnp.stack([inside, near & inside, near & ~inside]))[0]


def _shortfall(network: PaddedNetwork, problem: StandardForm, inside: Bool[Array, " nodes"]) -> Cut:
    """Compare a set's net supply with the most and the least that its border can let out."""
    tail, head = at_ends(network, inside)
    leaves, enters = tail & ~head, head & ~tail
    most = jnp.where(leaves, problem.upper, jnp.where(enters, -problem.lower, 0))
    least = jnp.where(leaves, problem.lower, jnp.where(enters, -problem.upper, 0))
    most, least, most_rounded, least_rounded, crossing = together(
        total(most),
        total(least),
        total(inexact_size(value(most))),
        total(inexact_size(value(least))),
        count(leaves | enters),
    )

    size = jnp.abs(value(problem.supply))
    parts = *limbs(problem.supply), size, jnp.ones(inside.size)
    high, low, gross, nodes = together(*(total(jnp.where(inside, x, 0)) for x in parts))

    def beyond(amount: Array, rounded: Array) -> Array:
        forgiven = EPSILON * jnp.sqrt(nodes + crossing) * (gross + rounded)
        if (rounding := problem.rounding) is not None:
            error, operands = together(
                total(jnp.where(inside, data_error(rounding, size), 0)),
                largest(rounding.operands, inside),
            )
            error += problem.bound_error * rounded + jnp.minimum(rounding.share * rounded, operands)
            forgiven += _OVERLAP * error
        return jnp.where(amount > jnp.where(problem.whole_amounts, 0, forgiven), amount, 0)

    net = lax.complex(high, low)
    surplus = beyond(value(net - most), most_rounded)
    deficit = beyond(value(least - net), least_rounded)
    return Cut(inside, surplus - deficit, crossing)


@stage()
def negative_cycle(
    network: PaddedNetwork, problem: StandardForm, residuals: Residuals
) -> Bool[Array, " arcs"]:
    """A verified negative cycle of arcs with no limit, or no arcs.

    At the optimum under an artificial limit, an arc of negative reduced cost closes a cycle of
    arcs whose reduced costs are not positive. Each node first chooses an arc that carries much
    flow. That finds the cycle in one search, unless cycles of zero cost lead the choices astray.
    """
    n, arcs = network.num_nodes, jnp.arange(network.num_arcs, dtype=jnp.int32)
    nodes, flow = jnp.arange(n, dtype=jnp.uint32), residuals.down
    usable = jnp.isinf(residuals.up) & (residuals.reduced <= 0)
    first = jnp.argmax(jnp.where(usable & (residuals.reduced < 0), flow, -jnp.inf))
    goal, start = network.tail[first], network.head[first]

    def successor(choice: Array) -> Array:
        return jnp.where(choice >= 0, take(network.head, jnp.maximum(choice, 0)), nodes)

    def any_arc(mask: Array) -> Array:
        return max_at(jnp.full(n, -1, jnp.int32), network.tail, jnp.where(mask, arcs, -1))

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Follow all choices at once, so that a long cycle takes few rounds."""
        choice, reached, _ = state
        reached, _ = lax.fori_loop(
            0,
            n.bit_length(),
            lambda _, s: (s[0] | take(s[0], s[1]), take(s[1], s[1])),
            (reached, successor(choice)),
        )
        entry = any_arc(usable & take(reached, network.head))
        new = ~reached & (entry >= 0)
        return jnp.where(new, entry, choice), reached | new, any_of(new) & ~reached[start]

    heavy = any_arc(usable & (flow >= flow[first] / 2))
    wanted = usable[first] & (residuals.reduced[first] < 0)
    choice = jnp.where(nodes == goal, first.astype(jnp.int32), heavy)
    choice, reached, _ = while_loop(lambda s: s[2], search, (choice, nodes == goal, wanted))
    # Round a cycle no two nodes jump to the same one. The other nodes' updates are dropped.
    visited, _ = lax.fori_loop(
        0,
        n.bit_length(),
        lambda _, s: (max_at(s[0], jnp.where(s[0] > 0, s[1], n), s[0]), take(s[1], s[1])),
        (((nodes == goal) & reached[start]).astype(jnp.int32), successor(choice)),
    )
    cycle = take(jnp.where(visited > 0, choice, -1), network.tail) == arcs
    return check_cycle(network, problem, cycle)


def check_cycle(
    network: PaddedNetwork, problem: StandardForm, cycle: Bool[Array, " arcs"]
) -> Bool[Array, " arcs"]:
    """These arcs if they are closed, have no limit and cost less than nothing; else no arcs."""
    costs = jnp.where(cycle, problem.cost, 0)
    cost, size, unlimited = together(
        total(costs), total(jnp.abs(value(costs))), every(jnp.isinf(value(problem.upper)) | ~cycle)
    )
    closed = ~any_of(divergence(network, cycle.astype(jnp.int32)) != 0)
    negative = value(cost) < -jnp.where(problem.whole_costs, 0, CYCLE_ROUNDING * size)
    return cycle & closed & unlimited & negative
