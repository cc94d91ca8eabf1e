"""From a verified outcome to arrays of the caller's dtype, with nothing wrapped or cut."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int64

from .._arrays import max_at, take
from .._solution import Solution, Status
from ..tree import SeparatorTree
from ._problem import Problem
from ._refine import Outcome
from ._wide import fits, to_int64, value


def exact_bits(dtype: np.dtype) -> int:
    """The width of the widest signed integer that a dtype holds exactly."""
    return 8 * dtype.itemsize if dtype.kind == "i" else jnp.finfo(dtype).nmant + 2


def as_solution(
    tree: SeparatorTree, problem: Problem, outcome: Outcome, dtype: np.dtype
) -> Solution:
    """Convert, or report `OVERFLOW`."""
    optimal = outcome.status == Status.OPTIMAL
    estimate = (value(problem.cost) * value(outcome.flow)).sum()
    exact = (to_int64(problem.cost) * to_int64(outcome.flow)).sum()
    # The wrapped sum is the true one if the two are close, for they differ by multiples of 2**64.
    unwrapped = jnp.abs(estimate - exact) < 2.0**62
    if dtype.kind == "i":
        bits = exact_bits(dtype)
        fit = fits(outcome.flow, bits).all() & unwrapped & (exact == exact.astype(dtype))
        wide = optimal & fit & ~fits(outcome.potential, bits).all()
        narrowed, narrow_enough = _narrowest_potentials(tree, problem, outcome, dtype, wide)
        potential = jnp.where(wide, narrowed, to_int64(outcome.potential))
        flow, objective, fit = to_int64(outcome.flow), exact, fit & (~wide | narrow_enough)
    else:
        flow, potential = value(outcome.flow), value(outcome.potential)
        whole = problem.whole_costs & problem.whole_amounts
        objective = jnp.where(whole & unwrapped, exact, estimate)
        kept = lax.reduce_precision(flow, jnp.finfo(dtype).nexp, jnp.finfo(dtype).nmant)
        lost = (kept - outcome.flow[:, 0]) - outcome.flow[:, 1]
        largest = jnp.max(jnp.array([jnp.abs(part).max() for part in (flow, potential, objective)]))
        fit = ~(problem.whole_amounts & lost.any()) & (largest <= jnp.finfo(dtype).max)

    status = jnp.where(optimal & ~fit, jnp.int32(Status.OVERFLOW), outcome.status)
    blank = 0 if dtype.kind == "i" else jnp.nan
    flow, objective, potential = (
        jnp.where(status == Status.OPTIMAL, part, blank).astype(dtype)
        for part in (flow, objective, potential)
    )
    infeasible = status == Status.INFEASIBLE
    return Solution(
        flow=flow,
        objective=objective,
        potential=potential,
        status=status,
        steps=outcome.steps,
        cut=outcome.cut & infeasible,
        cycle=outcome.cycle & (status == Status.UNBOUNDED),
        _shortfall=lax.bitcast_convert_type(outcome.short, jnp.uint32),
        _crossing=outcome.crossing,
    )


def _narrowest_potentials(
    tree: SeparatorTree, problem: Problem, outcome: Outcome, dtype: np.dtype, needed: Array
) -> tuple[Int64[Array, " nodes"], Bool[Array, ""]]:
    """The optimal potentials of least spread, by Bellman and Ford, and whether they fit."""
    limits, cost = np.iinfo(dtype), to_int64(problem.cost)
    source = jnp.concatenate([tree.tail, tree.head])
    target = jnp.concatenate([tree.head, tree.tail])
    room = value(jnp.concatenate([problem.upper - outcome.flow, outcome.flow - problem.lower])) > 0
    length = jnp.concatenate([cost, -cost])

    def relax(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        potential, _, _ = state
        start = take(potential, source)
        bound = start - length
        wrapped = (bound > start) != (length < 0)
        raised = max_at(potential, target, jnp.where(room & ~wrapped, bound, limits.min))
        fit = ~(room & wrapped & (length < 0)).any() & (raised.max() <= limits.max)
        return raised, fit & (raised != potential).any(), fit

    start = jnp.full(tree.num_nodes, limits.min, jnp.int64), needed, jnp.array(True)
    potential, _, fit = lax.while_loop(lambda state: state[1], relax, start)
    return potential - (
        (potential.max() >> 1) + (potential.min() >> 1) + (potential.max() & 1)
    ), fit
