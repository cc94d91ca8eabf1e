"""One predictor-corrector step of a primal-dual interior point method, after Mehrotra.

Each bound of an arc has a slack s, the flow's distance from it, and a dual z. The central path is

    Bᵀ flow = supply,    cost - B potential = z_lower - z_upper,    s z = μ on every bound.

A Newton step that aims each product s z at `aim` times itself solves the normal equations

    (Bᵀ W B + diag(ground)) Δpotential = excess + Bᵀ W g,      Δflow = W (B Δpotential - g),

    1/W = z_lower/s_lower + z_upper/s_upper + proximal,
    g   = reduced cost - aim_lower z_lower + aim_upper z_upper,

and then Δz/z = aim - 1 - Δs/s. The predictor aims at the final μ. The corrector, with the same
factor, aims at the μ that the predictor showed to be in reach, less its second-order term.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float64, Int32

from ...laplacian import Factor, factorise, sweep
from ...runtime.reductions import least, together, total
from ...tree import Grounded, Layout, PaddedNetwork, divergence, drop

_Arcs = Float[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Scalar = Float[Array, ""]

# Mehrotra's rule multiplies μ by the cube of what the predictor left of it, taken as at least this.
_LEAST_LEFT = 1e-2
# On an arc that blocks the predictor, the second-order term is huge and meaningless.
_MOST_SECOND_ORDER = 3
# A step that fewer than one arc in _GROUP blocks is taken up to _CLIPPED_LENGTH regardless, and no
# value then falls below _FLOOR of itself. Bolder settings diverge on meshes.
_GROUP = 1000
_CLIPPED_LENGTH = 0.8
_FLOOR = 0.2
# Arcs that are left far behind never catch up, so a step is at most this many times the safe one.
_MOST_CLIPPING = 15
# A solve is refined while its rounding error may exceed this share of the largest flow.
_REFINE_ABOVE = 1e-11


class Bound(NamedTuple):
    """One side of every arc. With no limit, the slack is infinite and the dual zero."""

    slack: _Arcs
    dual: _Arcs
    present: Bool[Array, " arcs"]


class System(NamedTuple):
    """The rest of the Newton system. Its excess is `supply - Bᵀ flow`."""

    reduced: _Arcs
    supply: _Nodes
    flow: Float64[Array, " arcs"] | float
    barrier: _Scalar
    """μ: the mean product of slack and dual."""
    bounds: _Scalar
    """How many products that is the mean of."""
    target: _Scalar | float
    """The final μ."""
    ground: _Scalar | float
    proximal: _Scalar | float
    flow_scale: _Scalar


class Rules(NamedTuple):
    """How bold a step is."""

    to_boundary: float
    clipped: bool
    """Whether a few arcs may be held back, so that they do not block all the others."""
    refinements: int
    """The most rounds of iterative refinement of the corrector."""


class Step(NamedTuple):
    lower: Bound
    upper: Bound
    flow: _Arcs
    """With `potential`, the changes that were made, before any clipping."""
    potential: _Nodes
    primal_length: _Scalar
    dual_length: _Scalar
    distance: _Scalar
    """The largest relative change of a slack or a dual that the predictor called for."""
    finite: Bool[Array, ""]
    """If not, nothing was changed."""
    factor: Factor


class _Direction(NamedTuple):
    flow: _Arcs
    lower_aim: _Arcs
    upper_aim: _Arcs
    potential: _Nodes
    primal_length: _Scalar
    dual_length: _Scalar
    distance: _Scalar
    solves: Int32[Array, ""]
    rough: Bool[Array, ""]


def mean_product(lower: Bound, upper: Bound, bounds: _Scalar) -> _Scalar:
    low, high = (jnp.where(side.present, side.slack * side.dual, 0) for side in (lower, upper))
    return (low + high).sum() / bounds


def mehrotra_step(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    lower: Bound,
    upper: Bound,
    system: System,
    rules: Rules,
    storage: Factor | None = None,
) -> Step:
    """One factorisation, two solves or more, and a move. Arcs are in the dtype of the slacks."""
    sides, dtype = (lower, upper), lower.slack.dtype
    stiffness = lower.dual / lower.slack + upper.dual / upper.slack + system.proximal
    weights = jnp.where(lower.present, 1 / stiffness, 0)
    factor = factorise(layout, weights, jnp.full(network.num_nodes, system.ground, dtype), storage)

    def rates(direction: _Direction) -> list[tuple[_Arcs, _Arcs]]:
        """Δs/s and Δz/z on each side."""
        slacks = direction.flow / lower.slack, -direction.flow / upper.slack
        aims = direction.lower_aim, direction.upper_aim
        return [(slack, aim - 1 - slack) for slack, aim in zip(slacks, aims, strict=True)]

    def aims(old: _Direction) -> list[_Arcs]:
        """The predictor's, if `old` is zero; else those of the corrector that it suggests."""

        def reached(side: Bound, rate: tuple[_Arcs, _Arcs]) -> Bound:
            slack = side.slack * jnp.maximum(1 + old.primal_length * rate[0], 0)
            return Bound(
                slack, side.dual * jnp.maximum(1 + old.dual_length * rate[1], 0), side.present
            )

        def aim(side: Bound, rate: tuple[_Arcs, _Arcs]) -> _Arcs:
            second = rate[0] * rate[1]
            if rules.clipped:
                second = jnp.clip(second, -_MOST_SECOND_ORDER, _MOST_SECOND_ORDER)
            else:  # a predictor that fell short says little about the curvature
                second *= old.primal_length * old.dual_length
            return jnp.where(side.present, barrier / (side.slack * side.dual) - second, 1)

        low, high = map(reached, sides, rates(old))
        left = (mean_product(low, high, system.bounds) - system.target) / system.barrier
        barrier = jnp.where(old.solves > 0, system.barrier * jnp.clip(left, _LEAST_LEFT, 1) ** 3, 0)
        barrier = jnp.maximum(barrier, system.target)
        return list(map(aim, sides, rates(old)))

    def solve(old: _Direction) -> _Direction:
        low, high = aims(old)
        flow = -weights * (system.reduced - low * lower.dual + high * upper.dual)
        base = jnp.zeros_like(old.potential)
        if rules.refinements:
            kept = old.flow, old.lower_aim, old.upper_aim, old.potential
            fresh = zip(kept, (flow, low, high, base), strict=True)
            flow, low, high, base = (jnp.where(old.solves > 1, *pair) for pair in fresh)
        excess = system.supply - divergence(network, system.flow + flow.astype(float))
        rise = sweep(layout, factor, excess)
        flow += weights * drop(network, rise).astype(dtype)
        new = old._replace(flow=flow, lower_aim=low, upper_aim=high, potential=base + rise)
        slacks, duals = zip(*rates(new), strict=True)
        primal, dual = (_length(-jnp.minimum(*pair), rules) for pair in (slacks, duals))
        new = new._replace(primal_length=primal, dual_length=dual, solves=old.solves + 1)
        if not rules.refinements:
            return new
        distance = functools.reduce(jnp.maximum, map(jnp.abs, slacks + duals)).max()
        error = jnp.finfo(dtype).eps * weights.max() * jnp.abs(rise).max()
        return new._replace(
            distance=jnp.where(old.solves == 0, distance, old.distance),
            rough=(new.solves < 2 + rules.refinements)
            & (error > _REFINE_ABOVE * system.flow_scale),
        )

    # A loop, so that the sweeps are compiled once.
    none, zero = jnp.zeros_like(weights), jnp.zeros((), dtype)
    still = _Direction(
        none,
        none,
        none,
        jnp.zeros_like(system.supply),
        zero,
        zero,
        zero,
        jnp.int32(0),
        jnp.array(False),
    )
    if rules.refinements:
        direction = lax.while_loop(lambda old: (old.solves < 2) | old.rough, solve, still)
    else:
        direction = lax.fori_loop(0, 2, lambda _, old: solve(old), still)
    return _moved(sides, direction, rates(direction), rules, factor)


def _moved(
    sides: tuple[Bound, Bound],
    direction: _Direction,
    rates: list[tuple[_Arcs, _Arcs]],
    rules: Rules,
    factor: Factor,
) -> Step:
    primal, dual = direction.primal_length, direction.dual_length
    finite = jnp.isfinite(primal + dual + direction.potential.sum())

    def own(length: _Scalar, rate: _Arcs) -> _Arcs:
        """Each arc's step length. The next step removes the infeasibility that this makes."""
        if not rules.clipped:
            return length
        floor = jnp.where(length <= _CLIPPED_LENGTH, _FLOOR, 0)
        return jnp.where(1 + length * rate < floor, (floor - 1) / rate, length)

    def moved(side: Bound, rate: tuple[_Arcs, _Arcs]) -> Bound:
        return side._replace(
            slack=side.slack * jnp.where(finite, 1 + own_primal * rate[0], 1),
            dual=side.dual * jnp.where(finite, 1 + own(dual, rate[1]) * rate[1], 1),
        )

    own_primal = own(primal, jnp.minimum(rates[0][0], rates[1][0]))
    lower, upper = map(moved, sides, rates)
    flow, potential = (
        jnp.where(finite, change, 0)
        for change in (primal * direction.flow, dual * direction.potential)
    )
    return Step(lower, upper, flow, potential, primal, dual, direction.distance, finite, factor)


def _length(shrinkage: _Arcs, rules: Rules) -> _Scalar:
    """The step length, given the share of its value that each arc would lose in a full step.

    Among a million arcs a few always block, and waiting for them stalls the method. So the arcs
    are dealt into groups, and the mean of the groups' longest steps serves as a quantile.
    """
    groups = (shrinkage.size // _GROUP) | 1
    if not rules.clipped or groups == 1:
        return rules.to_boundary / jnp.maximum(shrinkage.max(), rules.to_boundary)
    dealt = jnp.pad(shrinkage, (0, -shrinkage.size % groups)).reshape(-1, groups)
    lengths = rules.to_boundary / jnp.maximum(dealt.max(0), rules.to_boundary)
    safe, summed = together(least(lengths), total(lengths))
    bold = jnp.minimum(summed / groups, _MOST_CLIPPING * safe)
    return jnp.maximum(safe, jnp.minimum(bold, _CLIPPED_LENGTH))
