"""The check of a minimum cut, from the caller's own arcs. It trusts neither flow nor cut.

A cut pays for each arc that leaves it, and `abs(unary)` for each node on the side that it does not
prefer. Any flow within the capacities shows that no cut can pay less by more than

    gap = Σ capacity - flow, on arcs that leave  +  Σ flow, on arcs that enter
        + Σ max(net, 0), on nodes inside  +  Σ max(-net, 0), on nodes outside

where `net = unary + outflow - inflow`. With a source and a sink in place of `unary`, the flow must
be conserved too, so each other node adds `abs(net)`. For integers, whether it is zero is exact.

A real gap is small beside the whole cut even if a small part of it is quite wrong. So each term is
also held to the rounding of its own node, or of both ends of its arc.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex128, Float64, Inexact, Int32, Num

from ..exact import widen
from ..network import PaddedNetwork, divergence
from ..runtime.arrays import take
from ..runtime.kernels import kernel
from ..runtime.memory import Memory, at
from ..runtime.reductions import all_of, largest, only, some, together, total
from ..runtime.stages import stage
from ._units import Arcs, as_amount, as_size, each_arc

# A node may be off by the rounding of the largest amounts, up to a share of its own. Beyond two
# rounds of whole units nothing is resolved.
_ROUNDING, _SHARE, _NEGLIGIBLE = 2.0**-48, 5e-10, 2.0**-84


class CutProblem(NamedTuple):
    """It has either `unary` or `ends`. The capacities of loops mean nothing."""

    network: PaddedNetwork
    capacity: Arcs
    unary: Inexact[Array, " nodes"] | None
    """What a node pays for being inside the cut, as `summable` gives it."""
    ends: Int32[Array, " 2"] | None
    """A source, which must be inside, and a sink."""


class Audit(NamedTuple):
    paid: Float64[Array, ""]
    gap: Float64[Array, ""]
    """Infinite if the flow is out of bounds, or the cut does not part the ends."""
    leaving: Inexact[Array, ""]
    """The capacity of the arcs that leave the cut, as `summable` gives it."""
    outflow: Inexact[Array, " nodes"]
    """Less the inflow."""
    sound: Bool[Array, ""]
    """Whether each term of a real gap is only rounding. It is true for integers."""


def summable(amounts: Num[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Integers as wide numbers, whose sums are exact, and floats as they are."""
    return widen(amounts) if amounts.dtype.kind in "iu" else amounts


def rounded(sums: Inexact[Array, "*shape"]) -> Float64[Array, "*shape"]:
    return sums.real + sums.imag if sums.dtype.kind == "c" else sums


@stage(static=("sequential",))
def audit(
    problem: CutProblem,
    flow: Num[Array, " arcs"],
    cut: Bool[Array, " nodes"],
    sequential: bool = True,
) -> Audit:
    """Measure how far a cut may be from the least. The flow is int64 or float64.

    Unless it is `sequential`, there is no CPU kernel, and `sound` is left to the linear verifier.
    """
    network, allowed = problem.network, None
    if not sequential:
        outflow = divergence(network, summable(jnp.where(network.tail == network.head, 0, flow)))
    elif flow.dtype.kind == "i":
        outflow = _at_ends(network, flow)
    else:
        both = _at_ends(network, flow)
        outflow, allowed = both.real, _allowed(problem, both.imag)
    paid, gap, leaving, unsound = _over_arcs(network, problem.capacity, flow, cut, allowed)
    if problem.unary is None:
        ends: Any = problem.ends
        inner = (jnp.arange(cut.size) != ends[0]) & (jnp.arange(cut.size) != ends[1])
        lost = jnp.where(inner, jnp.abs(rounded(outflow)), 0)
        gap = jnp.where(cut[ends[0]] & ~cut[ends[1]], gap + only(total(lost)), jnp.inf)
    else:
        unary, net = rounded(problem.unary), rounded(problem.unary + outflow)
        against, lost = (jnp.maximum(jnp.where(cut, x, -x), 0) for x in (unary, net))
        all_against, all_lost = together(total(against), total(lost))
        paid, gap = paid + all_against, gap + all_lost
    sound = jnp.array(True) if allowed is None else ~unsound & all_of(lost <= allowed)
    gap = jnp.where(jnp.isnan(gap) | jnp.isinf(paid), jnp.inf, gap)
    return Audit(paid, gap, leaving, outflow, sound)


def _allowed(problem: CutProblem, carried: Float64[Array, " nodes"]) -> Float64[Array, " nodes"]:
    """A node's own amounts are what its arcs carry, and its unary term if that is finite."""
    own = carried
    if problem.unary is not None:
        unary = jnp.abs(rounded(problem.unary))
        own += jnp.where(jnp.isinf(unary), 0, unary)
    # A term far above what its node carries only fixes a label, and is rounded into no sum.
    most = only(largest(jnp.minimum(own, 2 * carried)))
    return jnp.minimum(_SHARE * own, _ROUNDING * most) + _NEGLIGIBLE * most


def _over_arcs(
    network: PaddedNetwork,
    capacity: Arcs,
    flow: Num[Array, " arcs"],
    cut: Bool[Array, " nodes"],
    allowed: Float64[Array, " nodes"] | None,
) -> Sequence[Array]:
    """One pass, with no array as long as the arcs: fresh memory would cost more than the sums."""
    inside, limit = take(cut, network.tail), as_amount(capacity, flow.dtype)
    crosses = inside != take(cut, network.head)
    fits = (flow == 0) | ((flow > 0) & (flow <= limit))
    spare = jnp.where(crosses, jnp.where(inside, limit - flow, flow), 0).astype(float)
    most: Any = jnp.inf
    if allowed is not None:
        most = jnp.minimum(take(allowed, network.tail), take(allowed, network.head))
    return together(
        total(jnp.where(crosses & inside, as_size(capacity), 0)),
        total(jnp.where(fits, spare, jnp.inf)),
        total(summable(jnp.where(crosses & inside, limit, 0))),
        some(spare > most),
    )


@kernel
def _at_ends(network: PaddedNetwork, flow: Num[Array, " arcs"]) -> Complex128[Array, " nodes"]:
    """Each node's outflow less its inflow: wide, or if real with their sum as its second part."""
    memory = Memory()
    sums = memory.hold(jnp.zeros(network.num_nodes, complex))

    def add(arc: Int32[Array, ""]) -> None:
        tail, head, carried = at(network.tail, arc), at(network.head, arc), at(flow, arc)
        if flow.dtype.kind == "i":
            out, into = widen(carried), -widen(carried)
        else:
            out, into = lax.complex(carried, carried), lax.complex(-carried, carried)
        sums[tail] = at(sums, tail) + out
        sums[head] = at(sums, head) + into

    each_arc(memory, flow.size, add)
    return sums.array
