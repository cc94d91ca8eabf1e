"""What is put down to rounding. `docs/statuses.md` gives each rule as a formula.

Every node and arc is judged by its own numbers. A number from elsewhere in the problem may only
narrow a tolerance, so nothing large can hide an error in something small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, UInt32

from ..network import PaddedNetwork, component_sums, incident_sums
from ..runtime.reductions import largest, only, total

_Nodes = Float64[Array, " nodes"]
_Arcs = Float64[Array, " arcs"]
_Scalar = Float64[Array, ""]

EPSILON, SINGLE_EPSILON = 2.0**-52, 2.0**-23
# A supply or a bound may be off by this many epsilons of its own dtype.
OWN_ROUNDINGS = 2
# A method may leave this share of a program's amounts unrouted. The verifier then has its say.
UNROUTED = 1e-11
# The rounding of a real cycle's cost, as a share of its absolute costs.
CYCLE_ROUNDING = 2.0**-48

# A computed supply carries the error of its operands, which may be far larger than it is. So for
# k supplies of precision ε, |Σ supply| ≤ η Σ |supply| counts as balanced, where
#   η = min(OWN_ROUNDINGS · k · ε, max(_OPERAND_ROUNDINGS · ε, _DOUBLE_IMBALANCE), _MOST_IMBALANCE)
_OPERAND_ROUNDINGS, _DOUBLE_IMBALANCE, _MOST_IMBALANCE = 128, 1e-11, 1e-2
# A node may be off by min(share · its own amounts, the rounding of its component's supplies).
# These are that share, in float32 and in float64.
_SINGLE_OPERANDS, _DOUBLE_OPERANDS = 2.0**-11, 2.0**-34
# The share is multiplied by this, until a cut shows that no flow is feasible within so little.
RESERVED = 2.0**-5
# What computing a real supply in float64 may have left in it, as a share of itself.
_COMPUTED = 2.0**-50
# An excess below this share of its component's supplies and bounds is not routed. Else the tails of
# a bell curve would take a pass for every dozen digits.
NEGLIGIBLE = 2.0**-90
# A solve gathers the rounding of many nodes at one, which may keep _AMOUNT_SHARE · its amounts.
_AMOUNT_SHARE = 2.0**-36
# On an arc of cost c at a potential p, a reduced cost counts as zero up to
#     min(_COST_SHARE · c, _COST_ROUNDING · (c + p)) + _WIDE_ROUNDING · p
_COST_ROUNDING, _COST_SHARE, _WIDE_ROUNDING = 2.0**-47, 5e-10, 2.0**-100


class Rounding(NamedTuple):
    """What the data shows of its own precision."""

    supply: _Nodes
    """How far each supply may be from what the caller meant."""
    operands: _Nodes
    """The rounding of the numbers that each supply may have been computed from."""
    share: _Scalar
    """The most of that which is forgiven, as a share of a node's own supply and bounds."""
    smallest: _Scalar
    """The least supply or bound that is not zero, which an idle node is judged by."""
    component: UInt32[Array, " nodes-1"] | None = None
    """If there is a hub, the components that open arcs make of the other nodes."""


class Allowance(NamedTuple):
    """The excess that rounding explains at each node."""

    full: _Nodes
    paid: _Nodes
    """Without the flow on arcs of no cost, unless that is all that the node has."""


def balanced(
    network: PaddedNetwork, supply: _Nodes, epsilon: _Scalar, smallest: _Scalar, negligible: float
) -> tuple[_Nodes, Rounding, Bool[Array, " nodes"]]:
    """Spread each component's rounding error over its supplies, in proportion.

    Gives the new supplies, how far they may be off, and where the component counts as balanced.
    """
    size = jnp.abs(supply)
    parts = supply, size, size > 0, (jnp.minimum(epsilon, SINGLE_EPSILON) * size) ** 2
    net, gross, terms, squares = component_sums(network, jnp.stack(parts, 1)).T
    most = jnp.clip(_OPERAND_ROUNDINGS * epsilon, _DOUBLE_IMBALANCE, _MOST_IMBALANCE)
    share = jnp.minimum(OWN_ROUNDINGS * terms * (epsilon + _COMPUTED), most)
    forgiven = (jnp.abs(net) <= share * gross) & (epsilon > 0)
    # What is no more than the sum's own rounding stays where it is. Spread out, it would flow from
    # one large part to another through any small one between them.
    plain = jnp.abs(net) * jnp.sqrt(terms) > 4 * EPSILON * gross
    change = jnp.where(forgiven & plain, net / jnp.where(gross > 0, gross, 1), 0) * size
    error = (OWN_ROUNDINGS * epsilon + _COMPUTED) * size + jnp.abs(change) + negligible * gross
    own = jnp.where(epsilon > EPSILON, _SINGLE_OPERANDS, _DOUBLE_OPERANDS)
    operands = jnp.where(epsilon > EPSILON, OWN_ROUNDINGS, share / EPSILON) * jnp.sqrt(squares)
    rounding = Rounding(jnp.where(epsilon > 0, error, 0), operands, own, smallest)
    return supply - change, rounding, forgiven


def data_error(rounding: Rounding, amounts: _Nodes) -> _Nodes:
    """What the rounding of the supplies explains, at nodes whose own data adds up to this."""
    return rounding.supply + jnp.minimum(rounding.share * amounts, rounding.operands)


def allowance(
    network: PaddedNetwork,
    rounding: Rounding,
    supply: _Nodes,
    flow: _Arcs,
    bounds: _Arcs,
    bound_error: _Scalar,
    free: Bool[Array, " arcs"],
    strict: Bool[Array, ""] | bool,
) -> Allowance:
    """`bounds` are the inexact ones at which flows lie, and `free` marks no cost.

    Unless it is `strict`, a little of other nodes' rounding may have come to rest at each.
    """

    def at_ends(first: _Arcs, second: _Arcs) -> tuple[_Nodes, _Nodes]:
        # Two sums as one of complex numbers, which a CPU scatters faster than rows.
        sums = incident_sums(network, lax.complex(first, second))
        return sums.real, sums.imag

    size = jnp.abs(flow)
    paid, unpaid = at_ends(jnp.where(free, 0, size), jnp.where(free, size, 0))
    held, terms = at_ends(bounds, (size > 0).astype(float))
    paid += jnp.abs(supply)
    gross = paid + unpaid
    most = only(largest(gross))
    everywhere = most * jnp.sqrt(only(total((gross / jnp.where(most > 0, most, 1)) ** 2)))

    data = data_error(rounding, jnp.abs(supply) + held) + bound_error * held
    data += NEGLIGIBLE * component_sums(network, held)

    def of(gross: _Nodes) -> _Nodes:
        own = 2 * EPSILON * jnp.sqrt(1 + terms) * gross
        resting = _AMOUNT_SHARE * jnp.maximum(jnp.where(strict, 0, gross), rounding.smallest)
        return data + own + jnp.minimum(resting, 8 * EPSILON * everywhere)

    return Allowance(of(gross), of(jnp.where(paid > 0, paid, gross)))


def cost_noise(size: _Arcs, level: _Arcs) -> _Arcs:
    """The reduced cost that counts as zero on an arc of this cost, at this potential."""
    return jnp.minimum(_COST_SHARE * size, _COST_ROUNDING * (size + level)) + _WIDE_ROUNDING * level


def inexact_size(bounds: _Arcs) -> _Arcs:
    """The size of each bound that may have been rounded: a small whole number was not."""
    exact = (bounds == jnp.round(bounds)) & (jnp.abs(bounds) < 2.0**24)
    return jnp.where(exact | jnp.isinf(bounds), 0, jnp.abs(bounds))
