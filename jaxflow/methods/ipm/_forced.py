"""The arcs that every feasible flow holds at a bound, from a flow that is nearly feasible.

Such an arc crosses a cut that is full, so its slack is at most the total excess. Leave all slacks
that small out of the residual graph, and put the arcs between its strong components on their
bounds. If each component then balances, those arcs are forced, and no others are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Integer

from ...exact import StandardForm, Wide, data_error, exact_excess, excess_noise, throughput
from ...network import PaddedNetwork, drop
from ...runtime.arrays import max_at, take
from ...runtime.groups import group_sums
from ...runtime.loops import while_loop
from ...runtime.reductions import all_of, any_of
from ._newton import Point, Problem

_Nodes = Float64[Array, " nodes"]
_Marks = Bool[Array, " arcs"]
_Labels = Integer[Array, " nodes"]


class Pinning(NamedTuple):
    pinned: _Marks
    flow: Wide
    cluster: _Labels
    proven: Bool[Array, ""]
    """Each cluster balances, up to rounding."""
    forgiven: _Nodes
    """That imbalance, shared among the cluster's nodes by the size of their data."""


def explained(form: StandardForm, amounts: _Nodes) -> _Nodes:
    """The excess that rounding explains at nodes whose supply and bounds add up to this."""
    if form.rounding is None:
        return jnp.zeros_like(amounts)
    # The hub's is infinite, and would excuse any cluster that holds it.
    error = jnp.nan_to_num(data_error(form.rounding, amounts), posinf=0)
    return jnp.where(form.whole_amounts, 0, error + form.bound_error * amounts)


def pin(
    network: PaddedNetwork, form: StandardForm, problem: Problem, point: Point, part: _Labels
) -> Pinning:
    error = explained(form, jnp.abs(problem.supply))
    unrouted = group_sums(part, 2 * (jnp.abs(point.excess) + error), part.size)
    small, (down, up) = take(unrouted, problem.part), (side.slack for side in point.bounds)
    empty, full = (down <= small) & (down <= up), (up <= small) & (up < down)
    cluster = strong_components(network, problem.live & ~full, problem.live & ~empty)
    pinned = problem.live & (drop(network, cluster) != 0)
    flow = jnp.where(pinned, jnp.where(full, problem.upper, problem.lower), point.flow)
    size = throughput(network, problem.supply, jnp.where(problem.live & ~pinned, 0, flow.real))
    excess, noise = exact_excess(network, problem.supply, flow), excess_noise(network, flow)
    imbalance, gross, allowed = _totals(cluster, excess, size, explained(form, size) + noise)
    forgiven = imbalance * jnp.where(gross > 0, size / gross, 0)
    return Pinning(pinned, flow, cluster, all_of(jnp.abs(imbalance) <= allowed), forgiven)


def strong_components(network: PaddedNetwork, along: _Marks, against: _Marks) -> _Labels:
    """A label for each node, given the directions in which each arc may be crossed.

    Each node learns the highest node that reaches it, and the highest that it reaches. An arc
    whose ends differ in either joins two components, and is dropped, until there is none.
    """
    tail, head, n = network.tail, network.head, network.num_nodes
    own = jnp.tile(jnp.arange(n, dtype=jnp.int32)[:, None], (1, 2))
    ends, others = jnp.append(head, tail), jnp.append(tail, head)
    open_to = jnp.stack([jnp.append(along, against), jnp.append(against, along)], 1)

    def spread(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        label, kept, _ = state
        offered = take(label, others)
        new = label.at[ends].max(jnp.where(open_to & kept[:, None], offered, 0))
        # A node that reaches its label and is reached by it tells the label what it has learnt.
        # With the jump that follows, a two-way graph takes a logarithmic number of rounds.
        new = new.at[label[:, 0]].max(jnp.where(label[:, :1] == label[:, 1:], new, 0))
        new = jnp.take_along_axis(new, new, 0, mode="promise_in_bounds")
        learning = any_of((new != label).ravel())
        differs = take(label, ends) != offered
        between = kept & (differs[:, 0] | differs[:, 1])
        again = ~learning & any_of(between)
        return jnp.where(again, own, new), kept & ~(again & between), learning | again

    present = along | against
    whole = ~any_of(~(along & against) & (tail != head))
    start = own, jnp.append(present, present), ~whole
    label = while_loop(lambda state: state[2], spread, start)[0]
    return jnp.where(whole, network.component.astype(jnp.int32), label[:, 0])


def separated(
    network: PaddedNetwork,
    cluster: _Labels,
    pinned: _Marks,
    full: _Marks,
    reduced: Float64[Array, " arcs"],
) -> _Nodes:
    """The least rise of each cluster after which no pinned arc would gain by leaving its bound.

    These are longest paths among the clusters, which have no cycle.
    """
    tail, head = take(cluster, network.tail), take(cluster, network.head)
    source, sink = jnp.where(full, head, tail), jnp.where(full, tail, head)
    gain = jnp.where(pinned & jnp.isfinite(reduced), jnp.where(full, reduced, -reduced), -jnp.inf)

    def relax(state: tuple[_Nodes, Array]) -> tuple[_Nodes, Array]:
        rise = max_at(state[0], sink, take(state[0], source) + gain)
        return rise, any_of(rise > state[0])

    start = jnp.zeros(network.num_nodes), any_of(pinned)
    return take(while_loop(lambda state: state[1], relax, start)[0], cluster)


def centred(cluster: Integer[Array, " nodes"], values: _Nodes) -> _Nodes:
    """Values less their cluster's mean."""
    return values - means(cluster, values)


def means(cluster: Integer[Array, " nodes"], values: _Nodes) -> _Nodes:
    total, size = _totals(cluster, values, jnp.ones_like(values))
    return total / size


def _totals(cluster: Integer[Array, " nodes"], *values: _Nodes) -> Float64[Array, "_ nodes"]:
    """For each node, its cluster's sums."""
    return take(group_sums(cluster, jnp.stack(values, 1), cluster.size), cluster).T
