"""The check of an optimum whose cost is convex, or has a barrier. It trusts no running total.

The flow must lie within its bounds and conserve. On each arc, the *marginal* cost

    cost + slope(flow) - t / (flow - lower) + t / (upper - flow) - B potential

must be zero, or with no barrier may push the flow against a bound. Each node and arc is judged by
its own numbers. An idle one has none, and takes the least in its *part*: its connected component,
without the hub. So no large value loosens the check of a small one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, UInt32

from ..network import PaddedNetwork, divergence
from ..runtime.arrays import add_at, max_at, take
from ..runtime.groups import group_maxima, group_sums
from ..runtime.loops import while_loop
from ..runtime.reductions import all_of, any_of, largest, only, total
from ._tolerances import EPSILON
from ._wide import Wide, plus_real, value

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Marks = Bool[Array, " arcs"]

TOLERANCE = 1e-9
# A number's rounding is the tolerance of one that is this share of it.
_RESOLVED = 4 * EPSILON / TOLERANCE
# A slope has a cusp where a share TOLERANCE of an interval holds this share of its change.
_CUSP = 1e-7
# A slack below this share of the least amount is lost in the rounding of the other flows.
FAINT = 1e-10
# Multiples of the last digit of this × Σ |flow| add up with no rounding, at a node of any degree.
_HEADROOM = 4


class Claim(NamedTuple):
    """A point. Its second limbs hold a small slack beside a large bound, and a small drop between
    large potentials."""

    flow: Wide
    potential: Wide


class ConvexProblem(NamedTuple):
    cost: _Arcs
    supply: _Nodes
    lower: _Arcs
    upper: _Arcs
    movable: _Marks
    """The arcs that have a marginal cost: neither fixed nor forced."""
    barrier: Float64[Array, ""]
    derivatives: Callable[[_Arcs], tuple[_Arcs, _Arcs]] | None
    """The convex cost's slope and curvature."""
    part: UInt32[Array, " nodes"]
    least_amount: _Nodes
    """The least amount that the data call for in each node's part. It is infinite at a hub, which
    balances if all other nodes do."""


class Findings(NamedTuple):
    holds: Bool[Array, ""]
    error: Float64[Array, ""]
    """The largest of any node or arc, as a multiple of its tolerance."""
    violated: _Marks
    """The arcs whose marginal cost is wrong."""
    circulating: _Marks
    """The arcs that may carry flow round for nothing, and so much that it hides the rest."""
    allowed: _Arcs
    """The tolerance of each marginal cost."""
    least_price: _Arcs


def check_stationary(network: PaddedNetwork, problem: ConvexProblem, claim: Claim) -> Findings:
    """Whether a claim holds, and if not, where."""
    flow, barrier, movable = value(claim.flow), problem.barrier, problem.movable
    down, up = slacks(claim.flow, problem.lower, problem.upper)
    low, high = (jnp.where(barrier > 0, barrier / slack, 0) for slack in (down, up))
    slope = _slope(problem, flow, take(problem.least_amount, network.tail))
    size = slope.size + low + high
    least_price = _least_price(network, problem, slope.bend, size)
    # A cost may be a toll that all flow pays, so it counts by its rounding alone.
    allowed = TOLERANCE * (size + least_price + _RESOLVED * jnp.abs(problem.cost))
    # What even two limbs lose of the potentials counts against the claim.
    level = jnp.abs(claim.potential.real)
    doubt = EPSILON**2 * jnp.maximum(take(level, network.tail), take(level, network.head))
    marginal = reduced_cost(network, problem.cost, claim.potential) - low + high
    falls = jnp.where((down == 0) & (barrier == 0), 0, marginal + slope.below + doubt)
    rises = jnp.where((up == 0) & (barrier == 0), 0, doubt - marginal - slope.above)
    error = jnp.where((down >= 0) & (up >= 0), jnp.maximum(falls, rises) / allowed, jnp.inf)
    violated = movable & ~(error <= 1)

    flat = movable & (barrier == 0) & (down > 0) & (up > 0) & (slope.bend <= allowed)
    own = throughput(network, problem.supply, jnp.where(flat, 0, flow))
    own = jnp.maximum(own, problem.least_amount)
    circulating = _circulating(network, problem, flow, flat, own, problem.cost + slope.below)
    faint = jnp.where(movable, jnp.minimum(down, up), 0)
    faint = jnp.where(faint <= FAINT * take(problem.least_amount, network.tail), faint, 0)
    # Faint flows need not conserve, so they must not weigh on the objective either.
    paid = only(total(jnp.abs(problem.cost * flow)))
    violated |= (barrier > 0) & (jnp.abs(problem.cost) * faint > 4 * barrier + TOLERANCE * paid)
    excess = _unconserved(network, problem, claim.flow, own, faint)
    holds = all_of(excess <= 1) & ~any_of(violated | circulating)
    error = jnp.maximum(only(largest(error, violated)), only(largest(excess)))
    return Findings(holds, error, violated, circulating, allowed, least_price)


def slacks(flow: Wide, lower: _Arcs, upper: _Arcs) -> tuple[_Arcs, _Arcs]:
    """How far each flow may fall and rise, to the precision of that distance."""
    return (flow.real - lower) + flow.imag, (upper - flow.real) - flow.imag


def reduced_cost(network: PaddedNetwork, cost: _Arcs, potential: Wide) -> _Arcs:
    """`cost - B potential`, to the precision of the result."""
    tail, head = take(potential, network.tail), take(potential, network.head)
    drop = plus_real(lax.complex(tail.real, tail.imag - head.imag), -head.real)
    return (cost - drop.real) - drop.imag


def exact_excess(network: PaddedNetwork, supply: _Nodes, flow: Wide) -> _Nodes:
    """`supply - Bᵀ flow`. The leading digits of the flows are summed with no rounding."""
    shift = _HEADROOM * only(total(jnp.abs(flow.real)))
    high = (flow.real + shift) - shift
    sums = divergence(network, lax.complex(high, (flow.real - high) + flow.imag))
    return (supply - sums.real) - sums.imag


def excess_noise(network: PaddedNetwork, flow: Wide) -> _Nodes:
    """The rounding of `exact_excess` at each node."""
    size = jnp.abs(flow.real)
    unsummed = jnp.minimum(size, _HEADROOM * EPSILON * only(total(size)))
    return 16 * EPSILON * throughput(network, jnp.zeros(network.num_nodes), unsummed)


def throughput(network: PaddedNetwork, supply: _Nodes, flow: _Arcs) -> _Nodes:
    """The sum of the sizes of each node's supply and flows."""
    size = jnp.abs(flow)
    return add_at(add_at(jnp.abs(supply), network.tail, size), network.head, size)


def least_positive(part: UInt32[Array, " _"], values: Array, parts: int) -> _Nodes:
    """For each part, its least value above zero, or infinity."""
    return -group_maxima(part, jnp.where(values > 0, -values, -jnp.inf), parts, -jnp.inf)


def _unconserved(
    network: PaddedNetwork, problem: ConvexProblem, flow: Wide, own: _Nodes, faint: _Arcs
) -> _Nodes:
    """Each node's excess, as a multiple of its tolerance.

    A node may be off by a share of its own amounts, but by no more than the rounding of its
    part's. That keeps a small flow between two large nodes from being lost.
    """
    part, size, nodes = problem.part, jnp.abs(problem.supply), network.num_nodes
    real = (size != jnp.round(size)) | (size > 1 / EPSILON)
    sums = jnp.stack([size, real, throughput(network, 0 * size, faint)], 1)
    gross, real, lost = group_sums(part, sums, nodes).T
    most = group_maxima(part, own, nodes, 0)
    rounding = 2 * EPSILON * (gross + most)
    rounding = jnp.where((real == 0) & (gross > 0), jnp.minimum(rounding, TOLERANCE), rounding)
    rounding = jnp.where(jnp.isinf(most), jnp.inf, rounding + 2 * lost)
    allowed = jnp.minimum(TOLERANCE * own, take(rounding, part)) + excess_noise(network, flow)
    return jnp.abs(exact_excess(network, problem.supply, flow)) / allowed


class _Slope(NamedTuple):
    """The convex cost's slope at a flow."""

    below: _Arcs
    above: _Arcs
    """The two differ at a cusp. One like that of `abs(flow)**0.1` is steeper than float64 can
    follow, so any flow within the tolerance may give the slope."""
    size: _Arcs
    """`abs(slope) + abs(flow) · curvature`"""
    bend: _Arcs
    """Its lesser change, if the flow moves by half of itself or of the least amount."""


def _slope(problem: ConvexProblem, flow: _Arcs, least: _Arcs) -> _Slope:
    if problem.derivatives is None:
        return _Slope._make(4 * [jnp.zeros_like(flow)])
    shares = jnp.array([0, -TOLERANCE, TOLERANCE, -0.5, 0.5])[:, None]
    moves = shares * jnp.maximum(jnp.abs(flow), least)
    slopes, curvatures = jax.vmap(problem.derivatives)(flow + moves)
    here, below, above, lower, higher = slopes
    fall, rise = here - lower, higher - here
    # At a bound the flow can move one way only.
    bend = jnp.where(flow <= problem.lower, rise, jnp.where(flow >= problem.upper, fall, 0))
    bend = jnp.where(bend > 0, bend, jnp.fmin(fall, rise))
    cusp = above - below > _CUSP * (higher - lower)
    size = jnp.abs(here) + jnp.nan_to_num(jnp.abs(flow) * curvatures[0], posinf=0)
    return _Slope(jnp.where(cusp, below, here), jnp.where(cusp, above, here), size, bend)


def _least_price(network: PaddedNetwork, problem: ConvexProblem, bend: _Arcs, size: _Arcs) -> _Arcs:
    """The least price in each arc's part.

    A cost counts only up to the part's largest slope, for all flow may be paying the rest.
    """
    part, nodes = take(problem.part, network.tail), network.num_nodes
    cost, size, bend = (
        jnp.where(problem.movable, jnp.abs(x), 0) for x in (problem.cost, size, bend)
    )
    steepest = group_maxima(part, jnp.fmax(size, bend), nodes, 0)
    own = jnp.minimum(cost, take(steepest, part) + _RESOLVED * cost)
    least = least_positive(part, jnp.where(cost > 0, own, bend), nodes)
    # Half of an amount further on, a very steep function dwarfs all that is paid.
    paid = group_maxima(part, size + own, nodes, 0)
    least = jnp.where(paid > 0, jnp.minimum(least, paid), least)
    return take(jnp.where(jnp.isinf(least), 1, least), part)


def _circulating(
    network: PaddedNetwork,
    problem: ConvexProblem,
    flow: _Arcs,
    flat: _Marks,
    own: _Nodes,
    price: _Arcs,
) -> _Marks:
    """The cycles of flat arcs whose rounding is more than a node's tolerance, and paths between.

    Such a cycle costs nothing, since each of its marginal costs is zero.
    """
    tail, head, size = network.tail, network.head, jnp.abs(flow)
    large = flat & (_RESOLVED * size > take(problem.least_amount, tail))
    hides = large & (_RESOLVED * size > jnp.minimum(take(own, tail), take(own, head)))
    large &= any_of(hides) & any_of(large & (price * flow <= 0))
    source, sink = jnp.where(flow > 0, tail, head), jnp.where(flow > 0, head, tail)

    def trim(state: tuple[_Marks, Array]) -> tuple[_Marks, Array]:
        none, marks = jnp.zeros(network.num_nodes, jnp.int32), state[0].astype(jnp.int32)
        fed, drained = max_at(none, sink, marks), max_at(none, source, marks)
        kept = state[0] & (take(fed, source) * take(drained, sink) > 0)
        return kept, any_of(kept != state[0])

    return while_loop(lambda state: state[1], trim, (large, any_of(large)))[0]
