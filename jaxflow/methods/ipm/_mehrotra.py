"""One predictor-corrector step of a primal-dual interior point method, after Mehrotra.

Each bound of an arc has a slack s, the flow's distance from it, and a dual z. The central path is

    Bᵀ flow = supply,    cost - B potential = z_lower - z_upper,    s z = μ on every bound.

A Newton step that aims each product s z at `aim` times itself solves the normal equations

    (Bᵀ W B + diag(ground)) Δpotential = excess + Bᵀ W g,      Δflow = W (B Δpotential - g),

    1/W = z_lower/s_lower + z_upper/s_upper + curvature + proximal,
    g   = reduced cost - aim_lower z_lower + aim_upper z_upper,

and then Δz/z = aim - 1 - Δs/s. The predictor aims at the final μ. The corrector, with the same
factor, aims at the μ that the predictor showed to be in reach, less its second-order term. While
the step is still short, centrality correctors change the aims of the bounds that would stray.

The step is a function made of stages. Its arcs come in *shards*, one for each core that it may use.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float64

from ...cholesky import AnyLayout, Factor, factorise, sweep
from ...runtime.reductions import largest, least, only, together, total
from ...runtime.stages import repeat, stage, tracing
from ...runtime.threads import side_by_side
from ._formulas import GROUP, move, pull, push, reach, weigh
from ._passes import Arcs
from ._system import Course, Given, Rules, Shard, System

_Nodes = Float64[Array, " nodes"]
_Scalar = Float[Array, ""]

# Mehrotra's rule multiplies μ by the cube of what the predictor left of it, taken as at least this.
_LEAST_LEFT = 1e-2
# A solve is refined while its rounding error may exceed this share of the largest flow.
_REFINE_ABOVE = 1e-11
# Rounded weights are scaled so that the largest is this, which leaves 68 decades below it.
_HEAVIEST = 1e30


class Step(NamedTuple):
    shards: tuple[Shard, ...]
    course: Course
    products: tuple[Arcs, ...]
    """Sums of the new products of slack and dual, for `mean_product`."""
    undecided: tuple[Arcs, ...]
    """Counts of such arcs, if the rules ask for them."""
    factor: Factor


def mehrotra_step(
    givens: Sequence[Given],
    shards: Sequence[Shard],
    arcs: int,
    layout: AnyLayout,
    system: System,
    rules: Rules,
    storage: Factor | None = None,
) -> Step:
    """One factorisation, two solves or more, and a move. The shards hold `arcs`, then padding."""

    def each(function: Callable[..., Any], shards: Sequence[Shard], *rest: Any) -> Any:
        pairs = enumerate(zip(givens, shards, strict=True))
        work = {core: functools.partial(function, *pair, *rest) for core, pair in pairs}
        return zip(*side_by_side(work), strict=True)

    def solve(state: tuple[tuple[Shard, ...], Course]) -> tuple[tuple[Shard, ...], Course]:
        shards, course = state
        (products,) = each(reach, shards, course)
        course = course._replace(barrier=_aimed(system, course, products))
        shards, sizes = each(push, shards, course, rules)
        demand = _excess(system, [shard.outflow for shard in shards], course.potential)
        if not rules.refinements:  # only they add to the last potentials, which are now spent
            course = course._replace(potential=None)  # type: ignore[arg-type]
        rise = sweep(layout, factor, demand / unit if rules.rounded else demand)
        shards, rates = each(pull, shards, rise, rules)
        return shards, _measured(system, course, rise, sizes, rates, arcs, rules)

    (shards,) = each(weigh, shards, system)
    weights, ground, course = _laplacian(system, [shard.weights for shard in shards], arcs)
    if rules.rounded:
        unit = jnp.maximum(only(largest(weights)), system.ground) / _HEAVIEST
        unit = jnp.where(unit > 0, unit, 1)
        weights, ground = ((values / unit).astype(jnp.float32) for values in (weights, ground))
    factor = factorise(layout, weights, ground, storage)
    # A loop, so that the sweeps are compiled once.
    if tracing() and not (rules.refinements or rules.correctors):
        shards, course = lax.fori_loop(0, 2, lambda _, state: solve(state), (shards, course))
    else:
        # Python can queue the first two solves without waiting for either.
        first = (shards, course) if tracing() else solve(solve((shards, course)))
        shards, course = repeat(lambda state: state[1].unfinished, solve, first, likely=False)
    shards, products, *undecided = each(move, shards, system, course, rules)
    return Step(shards, course, products, sum(undecided, ()), factor)


def mean_product(products: Sequence[Arcs], bounds: _Scalar) -> _Scalar:
    return sum(each.sum() for each in products) / bounds


@stage(static=("arcs",), light=True)
def _laplacian(
    system: System, weights: Sequence[Arcs], arcs: int
) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"], Course]:
    """The weights and the ties to the ground, and the course before any solve."""
    joined = jnp.concatenate([each.ravel() for each in weights])[:arcs]
    zero, yes = jnp.zeros((), joined.dtype), jnp.array(True)
    still = Course(
        jnp.zeros_like(system.supply), zero, zero, zero, zero, zero, jnp.int32(0), yes, yes
    )
    return joined, jnp.full(system.supply.size, system.ground, joined.dtype), still


@stage(light=True)
def _aimed(system: System, course: Course, products: Sequence[Arcs]) -> _Scalar:
    """The μ that the next solve aims at."""
    left = (mean_product(products, system.bounds) - system.target) / system.barrier
    barrier = jnp.where(course.solves > 0, system.barrier * jnp.clip(left, _LEAST_LEFT, 1) ** 3, 0)
    return jnp.where(course.solves > 1, course.barrier, jnp.maximum(barrier, system.target))


@stage(donate=("spare",), light=True)
def _excess(system: System, outflows: Sequence[_Nodes], spare: _Nodes) -> _Nodes:
    return system.supply - sum(outflows)


@stage(static=("arcs", "rules"), donate=("rise",), light=True)
def _measured(
    system: System,
    old: Course,
    rise: _Nodes,
    sizes: Sequence[Arcs],
    rates: Sequence[tuple[Arcs, ...]],
    arcs: int,
    rules: Rules,
) -> Course:
    size, *most = (
        jnp.concatenate([each.ravel() for each in shards])
        for shards in (sizes, *zip(*rates, strict=True))
    )
    primal, dual = (_length(shrinkage, arcs, rules) for shrinkage in most[:2])
    new = old._replace(
        potential=rise + jnp.where(old.solves > 1, old.potential, 0) if rules.refinements else rise,
        primal_length=primal,
        dual_length=dual,
        largest_flow=size.max(),
        solves=old.solves + 1,
        finite=jnp.isfinite(primal + dual + rise.sum()),
    )
    if not rules.refinements:
        length, before = jnp.minimum(primal, dual), jnp.minimum(old.primal_length, old.dual_length)
        helped = (new.solves == 2) | (length > before)
        short = (new.solves < 2 + rules.correctors) & (length < system.long_enough) & helped
        return new._replace(unfinished=(new.solves < 2) | short)
    error = jnp.finfo(primal.dtype).eps * most[3].max() * jnp.abs(rise).max()
    rough = (new.solves < 2 + rules.refinements) & (error > _REFINE_ABOVE * system.flow_scale)
    return new._replace(
        distance=jnp.where(old.solves == 0, most[2].max(), old.distance),
        unfinished=(new.solves < 2) | rough,
    )


def _length(shrinkage: Float[Array, " _"], arcs: int, rules: Rules) -> _Scalar:
    """The step length, given the share of its value that each arc would lose in a full step.

    Among a million arcs a few always block, and waiting for them stalls the method. So the arcs
    are dealt into groups, and the mean of the groups' longest steps serves as a quantile.
    """
    groups = min((arcs // GROUP) | 1, shrinkage.size)
    if not rules.clipped or groups == 1:
        return rules.to_boundary / jnp.maximum(shrinkage.max(), rules.to_boundary)
    dealt = jnp.pad(shrinkage, (0, -shrinkage.size % groups)).reshape(-1, groups)
    lengths = rules.to_boundary / jnp.maximum(dealt.max(0), rules.to_boundary)
    safe, summed = together(least(lengths), total(lengths))
    bold = jnp.minimum(summed / groups, rules.beyond_safe * safe)
    return jnp.maximum(safe, jnp.minimum(bold, rules.clipped))
