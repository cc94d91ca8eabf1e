"""From a verified outcome to arrays of the caller's dtype, with nothing wrapped or cut."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, Int64, Num

from .._results import Solution, Status, no_result
from ..network import PaddedNetwork
from ..runtime.arrays import max_at, take
from ..runtime.loops import while_loop
from ..runtime.packing import to_bits
from ..runtime.reductions import Reduction, all_of, any_of, count, only, together, total
from ..runtime.stages import either, stage
from ._certificates import Cut
from ._driver import Outcome
from ._problem import StandardForm
from ._wide import Wide, fits, to_int64, value

_Potentials = tuple[Num[Array, " nodes"], Bool[Array, ""]]
"""In 64 bits, and whether they fit the result's dtype."""


def exact_bits(dtype: np.dtype) -> int:
    """The width of the widest signed integer that a dtype holds exactly."""
    return 8 * dtype.itemsize if dtype.kind == "i" else jnp.finfo(dtype).nmant + 2


def as_solution(
    network: PaddedNetwork,
    counts: Int32[Array, " 2"],
    problem: StandardForm,
    outcome: Outcome,
    dtype: np.dtype,
    hub: bool,
    widen: bool = False,
) -> Solution:
    """Convert, or report `OVERFLOW`. A hub is dropped, and its arcs become `unmet`.

    Outside a trace, `widen` gives 64-bit arrays in place of an overflow of 32 bits.
    """
    first, too_spread = _potentials(outcome, dtype, hub)
    potentials = first
    if dtype.kind == "i" and not hub:
        narrow = functools.partial(_narrowest_potentials, network, problem, outcome, dtype)
        potentials = either(too_spread, lambda: narrow(too_spread), lambda: first)
    solution, overflow = _convert(counts, problem, outcome, potentials, dtype, hub)
    wide = np.dtype(f"{dtype.kind}8")
    return either(
        widen and overflow,
        lambda: as_solution(network, counts, problem, outcome, wide, hub),
        lambda: solution,
    )


def converted(
    counts: Int32[Array, " 2"], problem: StandardForm, outcome: Outcome, dtype: np.dtype, hub: bool
) -> Solution:
    """`as_solution`, with no remedy for an overflow."""
    return _convert(counts, problem, outcome, _potentials(outcome, dtype, hub)[0], dtype, hub)[0]


@stage(static=("dtype", "hub"), light=True)
def _potentials(
    outcome: Outcome, dtype: np.dtype, hub: bool
) -> tuple[_Potentials, Bool[Array, ""]]:
    """The potentials, and whether they are optimal but do not fit."""
    # With the hub's at zero, potentials are the objective's gradient in unbalanced supplies too.
    duals = outcome.potential - outcome.potential[-1] if hub else outcome.potential
    if dtype.kind == "i":
        potential, fit = to_int64(duals), all_of(fits(duals, exact_bits(dtype)))
    else:
        potential, fit = value(duals), all_of(jnp.abs(value(duals)) <= jnp.finfo(dtype).max)
    return (potential, fit), (outcome.status == Status.OPTIMAL) & ~fit


@stage(static=("dtype", "hub"), light=True)
def _convert(
    counts: Int32[Array, " 2"],
    problem: StandardForm,
    outcome: Outcome,
    potentials: _Potentials,
    dtype: np.dtype,
    hub: bool,
) -> tuple[Solution, Bool[Array, ""]]:
    """The solution, and whether it has overflowed."""
    potential, potentials_fit = potentials
    nodes = potential.size - hub
    arcs = outcome.flow.size - hub * nodes
    flow, kept = _flow(problem, outcome.flow, dtype)
    objective, objective_fits = _objective(problem, outcome.flow, dtype)
    is_node, is_arc = jnp.arange(nodes) < counts[0], jnp.arange(arcs) < counts[1]
    flow_fits, unmet_fits = all_of(kept[:arcs]), all_of(kept[arcs:]) if hub else True
    optimal = outcome.status == Status.OPTIMAL
    overflow = optimal & ~(flow_fits & unmet_fits & objective_fits & potentials_fit)
    status = jnp.where(overflow, jnp.int32(Status.OVERFLOW), outcome.status)

    def result(values: Array, fit: Array | bool, cost: bool = False) -> Array:
        return jnp.where(optimal & fit, values.astype(dtype), no_result(dtype, cost))

    cut = _without_hub(outcome.cut) if hub else outcome.cut
    infeasible = status == Status.INFEASIBLE
    solution = Solution(
        flow=jnp.where(is_arc, result(flow[:arcs], flow_fits), 0),
        objective=result(objective, objective_fits, cost=True),
        potential=jnp.where(is_node, result(potential[:nodes], potentials_fit), 0),
        status=status,
        steps=outcome.steps,
        cut=cut.nodes & is_node & infeasible,
        cycle=outcome.cycle[:arcs] & (status == Status.UNBOUNDED),
        _cause=outcome.cause,
        _shortfall=to_bits(jnp.where(infeasible, cut.shortfall, 0)),
        _crossing=cut.crossing,
        unmet=jnp.where(is_node, result(flow[arcs:] if hub else jnp.zeros(nodes), unmet_fits), 0),
    )
    return solution, overflow


def _flow(
    problem: StandardForm, flow: Wide, dtype: np.dtype
) -> tuple[Num[Array, " arcs"], Bool[Array, " arcs"]]:
    """The flow in 64 bits, and where the dtype holds it."""
    if dtype.kind == "i":
        return to_int64(flow), fits(flow, exact_bits(dtype))
    limits = jnp.finfo(dtype)
    rounded = lax.reduce_precision(value(flow), limits.nexp, limits.nmant)
    exact = ~problem.whole_amounts | (rounded - flow.real == flow.imag)
    return value(flow), jnp.isfinite(rounded) & exact


def _objective(
    problem: StandardForm, flow: Wide, dtype: np.dtype
) -> tuple[Num[Array, ""], Bool[Array, ""]]:
    """The objective in 64 bits, and whether the dtype holds it."""
    estimate, wrapped = together(
        total(value(problem.cost) * value(flow)),
        total(to_int64(problem.cost) * to_int64(flow)),
    )
    # The wrapped sum is the true one if the two are close, for they differ by multiples of 2**64.
    unwrapped = jnp.abs(estimate - wrapped) < 2.0**62
    if dtype.kind == "i":
        return wrapped, unwrapped & (wrapped == wrapped.astype(dtype))
    objective = jnp.where(
        problem.whole_costs & problem.whole_amounts & unwrapped, wrapped, estimate
    )
    return objective, jnp.abs(objective) <= jnp.finfo(dtype).max


def _without_hub(cut: Cut) -> Cut:
    """A set that holds the hub is told by its complement, whose shortfall has the other sign."""
    flip = cut.nodes[-1]
    nodes = cut.nodes[:-1] != flip
    return Cut(
        nodes,
        jnp.where(flip, -cut.shortfall, cut.shortfall),
        cut.crossing - only(count(nodes)),
    )


@stage(static=("dtype",))
def _narrowest_potentials(
    network: PaddedNetwork, problem: StandardForm, outcome: Outcome, dtype: np.dtype, needed: Array
) -> tuple[Int64[Array, " nodes"], Bool[Array, ""]]:
    """The optimal potentials of least spread, by Bellman and Ford, and whether they fit.

    They are shortest paths, so the rounds grow with the longest. Only an overflow comes here.
    """
    limits, cost = np.iinfo(dtype), to_int64(problem.cost)
    source = jnp.concatenate([network.tail, network.head])
    target = jnp.concatenate([network.head, network.tail])
    residual = (
        value(jnp.concatenate([problem.upper - outcome.flow, outcome.flow - problem.lower])) > 0
    )
    length = jnp.concatenate([cost, -cost])

    def relax(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        potential, _, _ = state
        start = take(potential, source)
        bound = start - length
        wrapped = (bound > start) != (length < 0)
        raised = max_at(potential, target, jnp.where(residual & ~wrapped, bound, limits.min))
        fit = ~any_of(residual & wrapped & (length < 0)) & ~any_of(raised > limits.max)
        return raised, fit & any_of(raised != potential), fit

    start = jnp.full(network.num_nodes, limits.min, jnp.int64), needed, jnp.array(True)
    potential, _, fit = while_loop(lambda state: state[1], relax, start)
    highest, lowest = together(
        Reduction(potential, lax.max, limits.min), Reduction(potential, lax.min, limits.max)
    )
    return potential - ((highest >> 1) + (lowest >> 1) + (highest & 1)), fit
