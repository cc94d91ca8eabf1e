"""A minimum cut and the flow that proves it, for capacities of any kind, in rounds of whole units.

One round is nearly always enough. If its unit proves too coarse, the next has a finer one. It
starts afresh where the cut was far below the bound, and else routes what rounding left behind.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float64, Int64, Num

from ..runtime.kernels import write
from ..runtime.stages import repeat, stage, tracing
from ._excess import Moved, move_excess
from ._links import SimpleGraph
from ._search_trees import Patience
from ._units import Scale, load, share_out
from ._verify import Audit, CutProblem, FlowAndCut, Survey, audit, summable

_Real = Float64[Array, ""]
_ForNodes = Int64[Array, " nodes"]
# Rounds end when `gap ≤ _ROUNDING · paid`, which is far less than a result is allowed.
_ROUNDING = 1e-12
# Another round must have a bound that is lower by this factor.
_GAIN = 4
# Real flow that proves nothing may total this many bounds: its rounding stays within `_ROUNDING`.
_NEEDLESS = 2**10


class _Round(NamedTuple):
    bound: _Real
    afresh: Bool[Array, ""]
    running: Bool[Array, ""]
    result: FlowAndCut | None


def by_search(
    problem: CutProblem,
    links: SimpleGraph,
    facts: Survey,
    bits: int = 64,
    patience: Patience = Patience(),
) -> FlowAndCut:
    """A whole flow is made to fit a signed integer of so many `bits`, if its value does."""
    most = 2.0 ** (bits - 1) - 1

    def improve(last: _Round) -> _Round:
        scale, residual, excess, fed, portable = _in_units(problem, links, facts, last)
        moved = move_excess(links, residual, excess, fed, portable, patience)
        flow, cut, _ = _as_amounts(problem, links, last, scale, moved)
        # With unary terms a later round routes any error of the audit's sums. With ends none can.
        compensated = problem.ends is not None and last.result is not None
        checked = audit(problem, flow, cut, compensated=compensated)
        return _Round(*_next(facts, last.bound, checked, most), FlowAndCut(flow, cut, checked))

    # Outside `jit` the first round may differ from the rest, and spares an array of zeros.
    first = _Round(facts.bound, np.True_, np.True_, _nothing(problem) if tracing() else None)  # type: ignore[arg-type]
    return repeat(lambda last: last.running, improve, first).result  # type: ignore[return-value]


def _nothing(problem: CutProblem) -> FlowAndCut:
    network, zero = problem.network, jnp.zeros((), float)
    outflow = summable(jnp.zeros(network.num_nodes, problem.amount_type))
    flow, cut = jnp.zeros(network.num_arcs, problem.amount_type), jnp.zeros(outflow.size, bool)
    return FlowAndCut(flow, cut, Audit(zero, zero, zero, outflow[0], outflow, jnp.array(True)))


def _flow_of(last: _Round) -> Num[Array, " arcs"] | None:
    return last.result and jnp.where(last.afresh, 0, last.result.flow)


def _portable(scale: Scale, facts: Survey, bound: _Real, nodes: int) -> Int64[Array, ""]:
    """What each node may send needlessly: `_NEEDLESS · bound / nodes`, where flow is rounded."""
    if scale.ceiling.dtype.kind == "i":
        return scale.units(scale.ceiling)
    needless = _NEEDLESS * bound
    return scale.units(jnp.where(facts.whole & (needless > 2.0**52), 0, needless / nodes))


@stage()
def _in_units(
    problem: CutProblem, links: SimpleGraph, facts: Survey, last: _Round
) -> tuple[Scale, Int64[Array, " places"], _ForNodes, _ForNodes | None, Int64[Array, ""] | None]:
    """A round's scale, and in its units the arguments of `move_excess`."""
    # Even above a bound of zero, an open arc must stay open for the cut's sake.
    floor = jnp.where(last.bound > 0, 0, jnp.where(jnp.isinf(facts.narrowest), 1, facts.narrowest))
    ceiling = jnp.minimum(facts.widest, jnp.maximum(2 * last.bound, floor))
    scale = Scale.under(ceiling, links.most_arcs, facts.whole, problem.amount_type)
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


@stage(donate=("moved",))
def _as_amounts(
    problem: CutProblem, links: SimpleGraph, last: _Round, scale: Scale, moved: Moved
) -> tuple[Num[Array, " arcs"], Bool[Array, " nodes"], Moved]:
    """The flow and the cut, and `moved` so that its arrays can be written in place."""
    residual, excess, cut = moved
    if problem.ends is not None:
        unused = jnp.maximum(jnp.append(excess, -excess), 0)
        residual = write(residual, links.head.size, unused)
        cut &= jnp.arange(cut.size) != problem.ends[1]
    flow, residual = share_out(links, problem.capacity, _flow_of(last), scale, residual)
    return flow, cut, moved._replace(residual=residual)


@stage(light=True)
def _next(
    facts: Survey, bound: _Real, checked: Audit, most: float
) -> tuple[_Real, Bool[Array, ""], Bool[Array, ""]]:
    """The next round's bound, whether it starts afresh, and whether there is one."""
    paid, gap = checked.paid, checked.gap
    afresh = _GAIN * paid < bound
    lower = jnp.where(afresh, paid, gap)
    coarse = (gap > jnp.where(facts.whole, 0, _ROUNDING * paid)) | ~checked.sound
    # Flow round cycles may exceed the value, but not a ceiling of `paid + 1`.
    tight = (paid + 1) / 2
    trim = facts.whole & (checked.largest > most) & (paid < most) & (tight < bound)
    return jnp.where(trim, tight, lower), afresh | trim, coarse & (_GAIN * lower < bound) | trim
