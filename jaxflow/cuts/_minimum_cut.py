"""A minimum cut and the flow that proves it, for capacities of any kind, in rounds of whole units.

One round is nearly always enough. If its unit proves too coarse, the next has a finer one. It
starts afresh where the cut was far below the bound, and else routes what rounding left behind.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float64, Int32, Int64, Num

from ..network import PaddedNetwork
from ..runtime.kernels import write
from ..runtime.reductions import every, largest, least, together, total
from ..runtime.stages import repeat, stage, tracing
from ._edges import Links
from ._search_trees import Patience
from ._units import Arcs, Scale, as_size, load, share_out
from ._verify import Audit, CutProblem, audit, rounded, summable
from ._whole_flow import Routed, route

_Real = Float64[Array, ""]
_ForNodes = Int64[Array, " nodes"]
# Rounds end when the gap is within this share of the cut, far less than a result is allowed.
_ROUNDING = 1e-12
# Another round must have a bound that is lower by this factor.
_GAIN = 4
# Real flow that proves nothing may total this many bounds: its rounding stays within `_ROUNDING`.
_NEEDLESS = 2**10


class Survey(NamedTuple):
    """What one pass over the data shows."""

    valid: Bool[Array, ""]
    """No capacity is negative or NaN."""
    whole: Bool[Array, ""]
    finite: _Real
    """The total of all that is finite: a cut that pays more pays for something with no limit."""
    bound: _Real
    """On the least that a cut can pay, if that is finite."""
    widest: _Real
    narrowest: _Real


class FlowAndCut(NamedTuple):
    flow: Num[Array, " arcs"]
    cut: Bool[Array, " nodes"]
    """The nodes that cannot reach the sink, or a node that would rather be outside."""
    audit: Audit


class _Round(NamedTuple):
    bound: _Real
    afresh: Bool[Array, ""]
    running: Bool[Array, ""]
    result: FlowAndCut | None


def minimum_cut(
    problem: CutProblem, links: Links, facts: Survey, patience: Patience = Patience()
) -> FlowAndCut:
    """The flow is float64 if any of the data is real, and else int64."""

    def improve(last: _Round) -> _Round:
        scale, residual, excess, fed, portable = _in_units(problem, links, facts, last)
        routed = route(links, residual, excess, fed, portable, patience)
        flow, cut, _ = _as_amounts(problem, links, last, scale, routed)
        checked = audit(problem, flow, cut)
        return _Round(*_next(facts, last.bound, checked), FlowAndCut(flow, cut, checked))

    # Outside `jit` the first round may differ from the rest, and spares an array of zeros.
    first = _Round(facts.bound, np.True_, np.True_, _nothing(problem) if tracing() else None)  # type: ignore[arg-type]
    return repeat(lambda last: last.running, improve, first).result  # type: ignore[return-value]


def _amount_type(problem: CutProblem) -> np.dtype:
    is_real = jnp.issubdtype(problem.capacity.dtype, jnp.floating)
    is_real |= problem.unary is not None and problem.unary.dtype.kind == "f"
    return np.dtype(np.float64 if is_real else np.int64)


@stage()
def survey(problem: CutProblem, counts: Int32[Array, " 2"]) -> Survey:
    """Capacities past the first `counts[1]` are padding."""
    facts, fed, drained = _survey_arcs(problem.network, problem.capacity, problem.ends, counts[1])
    if problem.unary is not None:
        unary = rounded(problem.unary)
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


def _nothing(problem: CutProblem) -> FlowAndCut:
    network, zero = problem.network, jnp.zeros((), float)
    outflow = summable(jnp.zeros(network.num_nodes, _amount_type(problem)))
    flow, cut = jnp.zeros(network.num_arcs, _amount_type(problem)), jnp.zeros(outflow.size, bool)
    return FlowAndCut(flow, cut, Audit(zero, zero, outflow[0], outflow, jnp.array(True)))


def _flow_of(last: _Round) -> Num[Array, " arcs"] | None:
    return last.result and jnp.where(last.afresh, 0, last.result.flow)


def _portable(scale: Scale, facts: Survey, bound: _Real, nodes: int) -> Int64[Array, ""]:
    """The flow that each node may send needlessly, without its rounding spoiling the proof."""
    if scale.ceiling.dtype.kind == "i":
        return scale.units(scale.ceiling)
    needless = _NEEDLESS * bound
    return scale.units(jnp.where(facts.whole & (needless > 2.0**52), 0, needless / nodes))


@stage()
def _in_units(
    problem: CutProblem, links: Links, facts: Survey, last: _Round
) -> tuple[Scale, Int64[Array, " places"], _ForNodes, _ForNodes | None, Int64[Array, ""] | None]:
    """A round's scale, and in its units the arguments of `route`."""
    # Even above a bound of zero, an open arc must stay open for the cut's sake.
    floor = jnp.where(last.bound > 0, 0, jnp.where(jnp.isinf(facts.narrowest), 1, facts.narrowest))
    ceiling = jnp.minimum(facts.widest, jnp.maximum(2 * last.bound, floor))
    scale = Scale.under(ceiling, links.most_arcs, facts.whole, _amount_type(problem))
    nodes, size = problem.network.num_nodes, links.head.size
    empty = jnp.zeros(size if problem.ends is None else size + 2 * nodes + 1, jnp.int64)
    residual = load(links, problem.capacity, _flow_of(last), scale, empty)
    if problem.unary is not None:
        outflow = 0 if last.result is None else jnp.where(last.afresh, 0, last.result.audit.outflow)
        excess = -scale.net_units(problem.unary + outflow)
        return scale, residual, excess, None, _portable(scale, facts, last.bound, nodes)
    # Arcs from the source straight to the sink are a tie of the sink's, and simply fill.
    ends: Any = problem.ends
    fed, drained = jnp.where(jnp.arange(nodes) == ends[1], 0, residual[size:-1].reshape(2, -1))
    return scale, residual, fed - drained, fed, None


@stage(donate=("routed",))
def _as_amounts(
    problem: CutProblem, links: Links, last: _Round, scale: Scale, routed: Routed
) -> tuple[Num[Array, " arcs"], Bool[Array, " nodes"], Routed]:
    """The flow and the cut, and `routed` so that its arrays can be written in place."""
    residual, excess, cut = routed
    if problem.ends is not None:
        unused = jnp.maximum(jnp.append(excess, -excess), 0)
        residual = write(residual, links.head.size, unused)
        cut &= jnp.arange(cut.size) != problem.ends[1]
    flow, residual = share_out(links, problem.capacity, _flow_of(last), scale, residual)
    return flow, cut, routed._replace(residual=residual)


@stage(light=True)
def _next(
    facts: Survey, bound: _Real, checked: Audit
) -> tuple[_Real, Bool[Array, ""], Bool[Array, ""]]:
    """The next round's bound, whether it starts afresh, and whether there is one."""
    paid, gap = checked.paid, checked.gap
    afresh = _GAIN * paid < bound
    lower = jnp.where(afresh, paid, gap)
    coarse = (gap > jnp.where(facts.whole, 0, _ROUNDING * paid)) | ~checked.sound
    return lower, afresh, coarse & (_GAIN * lower < bound)
