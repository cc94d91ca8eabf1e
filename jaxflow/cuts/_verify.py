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
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex128, Float64, Inexact, Int32, Num

from .._results import Status, first_status
from ..exact import value, widen
from ..network import PaddedNetwork, divergence
from ..runtime.arrays import max_at, take
from ..runtime.kernels import kernel
from ..runtime.loops import while_loop
from ..runtime.memory import Memory, at
from ..runtime.reductions import all_of, any_of, every, largest, least, only, some, together, total
from ..runtime.stages import stage
from ._units import Arcs, as_amount, as_size, each_arc

_Real = Float64[Array, ""]
# A node whose own amounts are g may be off by min(_SHARE · g, _ROUNDING · G) + _NEGLIGIBLE · G,
# where G is the largest g. Two rounds of whole units resolve nothing below the last term.
_ROUNDING, _SHARE, _NEGLIGIBLE = 2.0**-48, 5e-10, 2.0**-84
# For real data, gap ≤ _RELATIVE_GAP · paid.
_RELATIVE_GAP = 1e-9


class CutProblem(NamedTuple):
    """It has either `unary` or `ends`. The capacities of loops mean nothing."""

    network: PaddedNetwork
    capacity: Arcs
    unary: Inexact[Array, " nodes"] | None
    """What a node pays for being inside the cut, as `summable` gives it."""
    ends: Int32[Array, " 2"] | None
    """A source, which must be inside, and a sink."""

    @property
    def amount_type(self) -> np.dtype:
        """That of a flow: float64 if any of the data is real, and else int64."""
        is_real = jnp.issubdtype(self.capacity.dtype, jnp.floating)
        is_real |= self.unary is not None and self.unary.dtype.kind == "f"
        return np.dtype(np.float64 if is_real else np.int64)

    @property
    def terms(self) -> Inexact[Array, " nodes"]:
        """`unary`, or else `-inf` at the source and `inf` at the sink."""
        if self.ends is None:
            return jnp.asarray(self.unary)
        nodes = jnp.arange(self.network.num_nodes)
        return jnp.where(
            nodes == self.ends[0], -np.inf, jnp.where(nodes == self.ends[1], np.inf, 0)
        )


class Survey(NamedTuple):
    """What one pass over the data shows."""

    valid: Bool[Array, ""]
    """No capacity is negative or NaN."""
    whole: Bool[Array, ""]
    finite: _Real
    """The total of all that is finite: a cut that pays more pays for something with no limit."""
    bound: _Real
    """`min(Σ max(-unary, 0), Σ max(unary, 0), finite)`, which bounds a finite least cut.
    With ends, the sums are of the capacities out of the source and into the sink."""
    widest: _Real
    narrowest: _Real


class Audit(NamedTuple):
    paid: _Real
    gap: _Real
    """Infinite if the flow is out of bounds, or the cut does not part the ends."""
    largest: _Real
    """The greatest flow on an arc."""
    leaving: Inexact[Array, ""]
    """The capacity of the arcs that leave the cut, as `summable` gives it."""
    outflow: Inexact[Array, " nodes"]
    """Less the inflow."""
    sound: Bool[Array, ""]
    """Whether each term of a real gap is only rounding. It is true for integers."""


class FlowAndCut(NamedTuple):
    flow: Num[Array, " arcs"]
    cut: Bool[Array, " nodes"]
    """The nodes that cannot reach the sink, or a node that would rather be outside."""
    audit: Audit


def summable(amounts: Num[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Integers as wide numbers, whose sums are exact, and floats as they are."""
    return widen(amounts) if amounts.dtype.kind in "iu" else amounts


@stage()
def survey(problem: CutProblem, counts: Int32[Array, " 2"]) -> Survey:
    """Capacities past the first `counts[1]` are padding."""
    facts, fed, drained = _survey_arcs(problem.network, problem.capacity, problem.ends, counts[1])
    if problem.unary is not None:
        unary = value(problem.unary)
        fed, drained, finite, whole = together(
            total(jnp.maximum(-unary, 0)),
            total(jnp.maximum(unary, 0)),
            total(jnp.where(jnp.isinf(unary), 0, jnp.abs(unary))),
            every(unary == jnp.round(unary)),
        )
        facts = facts._replace(whole=facts.whole & whole, finite=facts.finite + finite)
    return facts._replace(bound=jnp.minimum(jnp.minimum(fed, drained), facts.finite))


def _survey_arcs(
    network: PaddedNetwork, capacity: Arcs, ends: Int32[Array, " 2"] | None, num_arcs: Array
) -> tuple[Survey, _Real, _Real]:
    """With the capacities out of the source and into the sink."""
    given = jnp.where(jnp.arange(network.num_arcs, dtype=np.int32) < num_arcs, capacity, 0)
    size = jnp.where((network.tail != network.head) & (given > 0), as_size(given), 0)
    ties = () if ends is None else (network.tail == ends[0], network.head == ends[1])
    valid, whole, finite, widest, narrowest, *sums = together(
        every(given >= 0),
        every(given == jnp.round(given)),
        total(jnp.where(jnp.isinf(size), 0, size)),
        largest(size),
        least(size, size > 0),
        *(total(jnp.where(tie, size, 0)) for tie in ties),
    )
    fed, drained = sums or (finite, finite)
    return Survey(valid, whole, finite, finite, widest, narrowest), fed, drained


@stage(static=("sequential", "compensated"))
def audit(
    problem: CutProblem,
    flow: Num[Array, " arcs"],
    cut: Bool[Array, " nodes"],
    sequential: bool = True,
    compensated: bool = False,
) -> Audit:
    """Measure how far a cut may be from the least. The flow is int64 or float64.

    Unless it is `sequential`, there is no CPU kernel, and `sound` is left to the linear verifier.
    Unless its sums are `compensated`, their rounding may make a node of many arcs seem unsound.
    """
    network, allowed = problem.network, None
    if not sequential:
        outflow = divergence(network, summable(jnp.where(network.tail == network.head, 0, flow)))
    elif flow.dtype.kind == "i":
        outflow, _ = _at_ends(network, flow, False)
    else:
        both, errors = _at_ends(network, flow, compensated)
        outflow = both.real if errors is None else both.real + errors
        allowed = _allowed(problem, both.imag)
    paid, gap, most, leaving, unsound = _over_arcs(network, problem.capacity, flow, cut, allowed)
    if problem.unary is None:
        ends: Any = problem.ends
        inner = (jnp.arange(cut.size) != ends[0]) & (jnp.arange(cut.size) != ends[1])
        lost = jnp.where(inner, jnp.abs(value(outflow)), 0)
        gap = jnp.where(cut[ends[0]] & ~cut[ends[1]], gap + only(total(lost)), jnp.inf)
    else:
        unary, net = value(problem.unary), value(problem.unary + outflow)
        against, lost = (jnp.maximum(jnp.where(cut, x, -x), 0) for x in (unary, net))
        all_against, all_lost = together(total(against), total(lost))
        paid, gap = paid + all_against, gap + all_lost
    sound = jnp.array(True) if allowed is None else ~unsound & all_of(lost <= allowed)
    return Audit(paid, jnp.where(jnp.isnan(gap), jnp.inf, gap), most, leaving, outflow, sound)


def verdict(problem: CutProblem, facts: Survey, checked: Audit) -> Int32[Array, ""]:
    """The status of a cut, which is `INFEASIBLE` if every cut is infinite.

    By the flow, every cut pays at least `Σ min(max(-unary, 0), max(unary, 0) + outflow)`.
    """
    paid, gap, unary = checked.paid, checked.gap, value(problem.terms)
    finite = jnp.isfinite(paid + gap)
    allowed = _RELATIVE_GAP * paid if problem.amount_type.kind == "f" else 0
    # Whole data makes every cut's payment whole, so a gap below 1 leaves room for no cheaper one.
    allowed = jnp.where(facts.whole & (paid < 2.0**53), jnp.minimum(allowed, 0.5), allowed)
    proved = finite & ((checked.sound & (gap <= allowed)) | (paid == 0))
    fed, drained = jnp.maximum(-unary, 0), jnp.maximum(unary, 0)
    lowest = only(total(jnp.minimum(fed, drained + value(checked.outflow))))
    endless = ~finite & (lowest > 1.5 * facts.finite)
    too_large = jnp.isinf(2 * facts.finite)
    if problem.ends is not None:
        too_large |= (problem.amount_type.kind == "i") & (lowest >= 2.0**63)
        endless |= _has_endless_path(problem, too_large & ~(proved | endless))
    rules = {
        Status.INVALID_INPUT: ~facts.valid,
        Status.INFEASIBLE: endless,
        Status.OPTIMAL: proved,
        Status.OVERFLOW: too_large,
    }
    return first_status(rules, Status.NOT_CONVERGED)


def _has_endless_path(problem: CutProblem, wanted: Bool[Array, ""]) -> Bool[Array, ""]:
    """From the source to the sink. It takes a pass over the arcs for each arc of the path, so it is
    `wanted` only where no flow of 64 bits can exceed the finite capacities."""
    network, unary = problem.network, problem.terms

    def spread(state: tuple[Int32[Array, " nodes"], Array]) -> tuple[Array, Array]:
        passed = take(state[0], network.tail) * jnp.isinf(as_size(problem.capacity))
        reached = max_at(state[0], network.head, passed)
        return reached, any_of(reached != state[0])

    reached, _ = while_loop(lambda state: state[1], spread, ((unary < 0).astype(np.int32), wanted))
    return any_of((reached > 0) & (unary > 0))


def _allowed(problem: CutProblem, carried: Float64[Array, " nodes"]) -> Float64[Array, " nodes"]:
    """A node's own amounts are what its arcs carry, and its unary term if that is finite."""
    own = carried
    if problem.unary is not None:
        unary = jnp.abs(value(problem.unary))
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
        largest(flow.astype(float)),
        total(summable(jnp.where(crosses & inside, limit, 0))),
        some(spare > most),
    )


def _at_ends(
    network: PaddedNetwork, flow: Num[Array, " arcs"], compensated: bool
) -> tuple[Complex128[Array, " nodes"], Float64[Array, " nodes"] | None]:
    """Each node's `outflow - inflow`: wide, or if real with `outflow + inflow` as its second part.

    If `compensated`, also the rounding errors of the first sums, which grow with a node's arcs.
    """

    @kernel
    def add_up(network: PaddedNetwork, flow: Num[Array, " arcs"]) -> Any:
        memory = Memory()
        sums = memory.hold(jnp.zeros(network.num_nodes, complex))
        errors = memory.hold(jnp.zeros(network.num_nodes)) if compensated else None

        def add(arc: Int32[Array, ""]) -> None:
            carried = at(flow, arc)
            for end, out in (network.tail, carried), (network.head, -carried):
                node = at(end, arc).astype(np.int32)
                term = widen(out) if flow.dtype.kind == "i" else lax.complex(out, carried)
                old = at(sums, node) if errors is None else sums[node]
                sums[node] = new = old + term
                if errors is not None:  # Knuth's two-sum
                    part = new.real - old.real
                    error = (old.real - (new.real - part)) + (out - part)
                    errors[node] = at(errors, node) + error

        each_arc(memory, flow.size, add)
        return sums.array, None if errors is None else errors.array

    return add_up(network, flow)
