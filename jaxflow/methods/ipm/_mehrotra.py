"""One predictor-corrector step of a primal-dual interior point method, after Mehrotra.

Each bound of an arc has a slack s, the flow's distance from it, and a dual z. The central path is

    Bᵀ flow = supply,    cost - B potential = z_lower - z_upper,    s z = μ on every bound.

A Newton step that takes each product s z to its target τ s z solves the normal equations

    (Bᵀ W B + diag(ground)) Δpotential = excess + Bᵀ W g,      Δflow = W (B Δpotential - g),

    1/W = z_lower/s_lower + z_upper/s_upper + curvature,
    g   = reduced cost - τ_lower z_lower + τ_upper z_upper,

and then Δz/z = τ - 1 - Δs/s. The predictor aims at the final μ. The corrector, with the same
factor, aims at the μ that the predictor showed to be in reach, less its second-order term. While
the step is still short, centrality correctors change the targets of the bounds that would stray.

The step is a function made of stages. Its arcs come in *shards*, one for each core that it may use.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Float64, Int32

from ...cholesky import AnyLayout, Factor, factorise, sweep
from ...network import drop
from ...runtime.reductions import largest, least, only, together, total
from ...runtime.stages import repeat, stage, tracing
from ...runtime.threads import side_by_side
from ._passes import Arcs, Ends, Visit, over_arcs

_Nodes = Float64[Array, " nodes"]
_Scalar = Float[Array, ""]
_Marks = Bool[Array, "*blocks arcs"]
_Doubles = Float64[Array, "*blocks arcs"]
_Rates = tuple[Arcs, Arcs]
"""Δs/s and Δz/z."""

# A step goes this share of the way to the nearest bound.
_TO_BOUNDARY = 0.9995
# Mehrotra's rule is σ = (μ_affine / μ)³, and the ratio is taken as at least this.
_LEAST_RATIO = 1e-2
# On an arc that blocks the predictor, the second-order term is huge and meaningless.
_MOST_SECOND_ORDER = 3
# A step may be clipped if fewer than one arc in this many blocks it.
_GROUP = 1000
# As μ falls, a bound that is decided loses its slack or its dual and keeps the other. It is
# *undecided* while a full step would take this share of both.
_FALLING = 0.2
# A centrality corrector brings each product within these multiples of σμ. It asks for more than is
# missing, since the other arcs take back a part, but for no more than the limit.
_CENTRAL, _OVERCORRECTION, _MOST_CORRECTION = (0.5, 3), 1.5, 100
# Beyond this length of step, a further corrector gains less than its solve costs.
_LONG_ENOUGH = 0.8
# Weights that are rounded to float32 are scaled to at most this, which leaves 68 decades below.
_HEAVIEST = 1e30
_SIGNS = np.array([[1], [-1]], np.float32)


class Rules(NamedTuple):
    """What a step is compiled for. Bolder clipping than the default diverges on meshes."""

    arcs: int
    """How many there are. The shards hold them, and then padding."""
    precision: DTypeLike = np.float32
    """The factor's. A float32 one misroutes a millionth of the excess, until the next step."""
    clipped: float | _Scalar = 0.8
    """A step up to this long may hold a few arcs back, so that they do not block all the others.
    Their slacks and duals then lose no more than this share. Within a stage it may be traced."""
    beyond_safe: float = 15
    """Such a step is at most this many times the one that holds no arc back, for arcs that are left
    far behind never catch up."""
    correctors: int = 0
    """The most centrality correctors, which follow Mehrotra's while the step is short."""
    refinements: int = 0
    """The most rounds of iterative refinement. They exclude centrality correctors."""
    counts_undecided: bool = False


class ArcData(NamedTuple):
    """What a step only reads of a shard's arcs."""

    tail: Ends
    head: Ends
    cost: _Doubles
    live: _Marks
    """The others keep their flow."""
    limits: tuple[_Doubles, _Doubles] | None = None
    """`-lower` and `upper`. If they are absent, the supply is already net of the flow."""
    bounded: tuple[_Marks, _Marks] | None = None
    """The arcs that have a lower bound, and an upper one, unless all the live ones have both."""
    curvature: _Doubles | None = None

    @property
    def has_bound(self) -> tuple[_Marks, _Marks]:
        return self.bounded or (self.live, self.live)

    def drop(self, potential: _Nodes, dtype: DTypeLike = float) -> Arcs:
        """B potential."""
        drops = drop(self, potential).astype(dtype)
        return drops if drops.ndim == self.live.ndim else drops[..., None, :] * _SIGNS


class Bound(NamedTuple):
    """One side of some arcs. With no limit, the slack is infinite and the dual zero."""

    slack: Arcs
    dual: Arcs


class Shard(NamedTuple):
    """What a step changes. All but the bounds is work space, kept since fresh memory is dear."""

    bounds: tuple[Bound, Bound]
    weights: Arcs
    reduced: Arcs
    targets: tuple[Arcs, Arcs]
    change: Arcs
    """Δflow."""
    outflow: _Nodes

    @classmethod
    def of(cls, lower: Bound, upper: Bound, nodes: int) -> "Shard":
        empty = jnp.zeros_like(lower.slack)
        return cls((lower, upper), empty, empty, (empty, empty), empty, jnp.zeros(nodes, float))


class System(NamedTuple):
    """The rest of the Newton system."""

    potential: _Nodes
    """Empty if the costs are already reduced."""
    supply: _Nodes
    barrier: _Scalar
    """μ: the mean product of slack and dual."""
    bounds: _Scalar
    """How many products that is the mean of."""
    final_barrier: _Scalar
    ground: _Scalar | float = 0.0
    proximal: _Scalar | float = 0.0
    """A curvature of every arc."""
    tolerance: _Scalar | None = None
    """A solve is refined while its rounding, `ε max W max |Δpotential|`, is more flow than this."""


class Direction(NamedTuple):
    """A Newton direction and its step lengths. Its values on the arcs are in the shards."""

    potential: _Nodes
    primal_length: _Scalar
    dual_length: _Scalar
    barrier: _Scalar
    """σμ, at which it aims."""
    largest_flow: _Scalar
    """Before the step."""
    solves: Int32[Array, ""]
    unfinished: Bool[Array, ""]
    finite: Bool[Array, ""]
    """If not, the step changes nothing."""


class Step(NamedTuple):
    shards: tuple[Shard, ...]
    direction: Direction
    products: tuple[Arcs, ...]
    """Sums of the new products of slack and dual, for `mean_product`."""
    undecided: tuple[Arcs, ...]
    """Counts of such arcs, if the rules ask for them."""
    factor: Factor


def mehrotra_step(
    data: Sequence[ArcData],
    shards: Sequence[Shard],
    layout: AnyLayout,
    system: System,
    rules: Rules,
    storage: Factor,
) -> Step:
    """One factorisation, two solves or more, and an update of the slacks and the duals."""

    def each(function: Callable[..., Any], shards: Sequence[Shard], *rest: Any) -> Any:
        pairs = enumerate(zip(data, shards, strict=True))
        work = {core: functools.partial(function, *pair, *rest) for core, pair in pairs}
        return zip(*side_by_side(work), strict=True)

    def solve(state: tuple[tuple[Shard, ...], Direction]) -> tuple[tuple[Shard, ...], Direction]:
        shards, direction = state
        (products,) = each(_affine_products, shards, direction)
        direction = direction._replace(barrier=_centring(system, direction, products))
        shards, sizes = each(_right_hand_side, shards, direction, rules)
        demand = _excess(system, [shard.outflow for shard in shards], direction.potential)
        if not rules.refinements:  # only they add to the last Δpotential, which was just donated
            direction = direction._replace(potential=None)  # type: ignore[arg-type]
        potential = sweep(layout, factor, demand if unit is None else demand / unit)
        shards, ratios = each(_back_substitute, shards, potential)
        return shards, _ratio_test(system, direction, potential, sizes, ratios, heaviest, rules)

    (shards,) = each(_scaling, shards, system)
    weights, ground, direction = _laplacian(system, [shard.weights for shard in shards], rules.arcs)
    heaviest = only(largest(weights)) if weights.dtype == np.float64 else None
    unit = None
    if heaviest is not None and rules.precision == np.float32:
        unit = jnp.where(heaviest > 0, heaviest / _HEAVIEST, 1)
        weights, ground = ((values / unit).astype(np.float32) for values in (weights, ground))
    factor = factorise(layout, weights, ground, storage)
    # A loop, so that the sweeps are compiled once.
    if tracing() and not (rules.refinements or rules.correctors):
        shards, direction = lax.fori_loop(0, 2, lambda _, state: solve(state), (shards, direction))
    else:
        # Python can queue the first two solves without waiting for either.
        first = (shards, direction) if tracing() else solve(solve((shards, direction)))
        shards, direction = repeat(lambda state: state[1].unfinished, solve, first, likely=False)
    shards, products, *undecided = each(_update, shards, direction, rules)
    return Step(shards, direction, products, sum(undecided, ()), factor)


def products_of(data: ArcData, bounds: Sequence[Bound]) -> Arcs:
    """`s_lower z_lower + s_upper z_upper`"""
    low, high = (
        jnp.where(present, side.slack * side.dual, 0)
        for present, side in zip(data.has_bound, bounds, strict=True)
    )
    return low + high


def mean_product(products: Sequence[Arcs], bounds: _Scalar) -> _Scalar:
    return sum(each.sum() for each in products) / bounds


def flow_of(data: ArcData, bounds: Sequence[Bound]) -> _Doubles:
    """Read from the nearer bound, whose slack is the more accurate."""
    down, up = (side.slack for side in bounds)
    if data.limits is None:
        return jnp.zeros(down.shape, float)
    below, above = data.limits
    return jnp.where(data.live, jnp.where(down <= up, down - below, above - up), 0)


def clipped_length(rules: Rules, length: _Scalar, rate: Arcs) -> Arcs:
    """Each arc's own step length. The next step removes the infeasibility that this makes."""
    floor = jnp.where(length <= rules.clipped, 1 - rules.clipped, 0)
    return jnp.where(1 + length * rate < floor, (floor - 1) / rate, length)


def _rates(bounds: Sequence[Bound], change: Arcs, targets: Sequence[Arcs]) -> list[_Rates]:
    slacks = change / bounds[0].slack, -change / bounds[1].slack
    return [(slack, target - 1 - slack) for slack, target in zip(slacks, targets, strict=True)]


@stage(donate=("shard",))
def _scaling(data: ArcData, shard: Shard, system: System) -> tuple[Shard]:
    """W, and the reduced costs."""

    def formula(fixed: tuple[ArcData, Sequence[Bound]], _: Any) -> Visit:
        data, (lower, upper) = fixed
        hessian = lower.dual / lower.slack + upper.dual / upper.slack
        hessian += system.proximal if data.curvature is None else data.curvature
        reduced = data.cost - (data.drop(system.potential) if system.potential.size else 0)
        return Visit((jnp.where(data.live, 1 / hessian, 0), reduced.astype(hessian.dtype)))

    written = shard.weights, shard.reduced
    weights, reduced = over_arcs(formula, (data, shard.bounds), written, ends=data[:2]).written
    return (shard._replace(weights=weights, reduced=reduced),)


@stage(static=("arcs",), light=True)
def _laplacian(
    system: System, weights: Sequence[Arcs], arcs: int
) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"], Direction]:
    """The weights and the ties to the ground, and a direction of zero."""
    joined = jnp.concatenate([each.ravel() for each in weights])[:arcs]
    zero, yes = jnp.zeros((), joined.dtype), jnp.array(True)
    still = Direction(jnp.zeros_like(system.supply), zero, zero, zero, zero, jnp.int32(0), yes, yes)
    return joined, jnp.full(system.supply.size, system.ground, joined.dtype), still


@stage()
def _affine_products(data: ArcData, shard: Shard, direction: Direction) -> tuple[Arcs]:
    """The products s z after the predictor's step."""

    def formula(fixed: tuple[ArcData, Sequence[Bound], Arcs, Sequence[Arcs]], _: Any) -> Visit:
        data, bounds, change, targets = fixed
        reached = [
            Bound(
                side.slack * jnp.maximum(1 + direction.primal_length * slack, 0),
                side.dual * jnp.maximum(1 + direction.dual_length * dual, 0),
            )
            for side, (slack, dual) in zip(bounds, _rates(bounds, change, targets), strict=True)
        ]
        return Visit(summed=(products_of(data, reached),))

    fixed = data, shard.bounds, shard.change, shard.targets
    return (over_arcs(formula, fixed, ends=data[:2], wanted=direction.solves == 1).summed[0],)


@stage(light=True)
def _centring(system: System, direction: Direction, products: Sequence[Arcs]) -> _Scalar:
    """σμ for the next solve, with σ = 0 for the predictor."""
    ratio = (mean_product(products, system.bounds) - system.final_barrier) / system.barrier
    barrier = system.barrier * jnp.clip(ratio, _LEAST_RATIO, 1) ** 3
    barrier = jnp.maximum(jnp.where(direction.solves > 0, barrier, 0), system.final_barrier)
    return jnp.where(direction.solves > 1, direction.barrier, barrier)


@stage(static=("rules",), donate=("shard",))
def _right_hand_side(
    data: ArcData, shard: Shard, direction: Direction, rules: Rules
) -> tuple[Shard, Arcs]:
    """τ, the change `-W g`, and `Bᵀ (flow - W g)`. Also `|flow|`."""

    def target(present: Array, side: Bound, predicted: _Rates, old: Arcs) -> Arcs:
        second = jnp.where(direction.solves > 0, predicted[0] * predicted[1], 0)
        central = direction.barrier / (side.slack * side.dual)
        new = central - jnp.clip(second, -_MOST_SECOND_ORDER, _MOST_SECOND_ORDER)
        if rules.correctors:
            new = jnp.where(direction.solves > 1, old + _correction(predicted, central), new)
        return jnp.where(present, new, 1)

    def formula(fixed: tuple[ArcData, Sequence[Bound], Arcs, Arcs], old: Any) -> Visit:
        data, bounds, weights, reduced = fixed
        low, high = map(target, data.has_bound, bounds, _rates(bounds, *old), old[1])
        new = -weights * (reduced - low * bounds[0].dual + high * bounds[1].dual), (low, high)
        if rules.refinements:
            new = jax.tree.map(lambda *pair: jnp.where(direction.solves > 1, *pair), old, new)
        flow = flow_of(data, bounds)
        return Visit(new, (jnp.abs(flow).astype(weights.dtype),), flow=flow + new[0])

    fixed, old = (data, shard.bounds, shard.weights, shard.reduced), (shard.change, shard.targets)
    visit = over_arcs(formula, fixed, old, ends=data[:2], outflow=shard.outflow)
    change, targets = visit.written
    return shard._replace(change=change, targets=targets, outflow=visit.flow), visit.largest[0]


def _correction(rates: _Rates, central: Arcs) -> Arcs:
    """What to add to τ, for a full step to multiply s z by about `central`.

    It is the δ with `(1 + Δs/s + δ/2) (1 + Δz/z + δ/2)` in range. Gondzio's corrector adds the
    missing product itself, which is far too much for an arc that overshoots its bound.
    """
    slack, dual = (1 + rate for rate in rates)
    low, high = (share * central for share in _CENTRAL)
    missing = jnp.sqrt((slack - dual) ** 2 + 4 * jnp.clip(slack * dual, low, high)) - (slack + dual)
    change = _OVERCORRECTION * jnp.maximum(missing, -high)
    return jnp.clip(change, -_MOST_CORRECTION, _MOST_CORRECTION)


@stage(donate=("spare",), light=True)
def _excess(system: System, outflows: Sequence[_Nodes], spare: _Nodes) -> _Nodes:
    return system.supply - sum(outflows)


@stage(donate=("shard",))
def _back_substitute(
    data: ArcData, shard: Shard, potential: _Nodes
) -> tuple[Shard, tuple[Arcs, ...]]:
    """Add `W B Δpotential` to Δflow. Also gives each arc's larger `-Δs/s`, and larger `-Δz/z`."""

    def formula(fixed: tuple[ArcData, Sequence[Bound], Arcs, Any], change: Arcs) -> Visit:
        data, bounds, weights, targets = fixed
        change += weights * data.drop(potential, change.dtype)
        slacks, duals = zip(*_rates(bounds, change, targets), strict=True)
        return Visit(change, tuple(-jnp.minimum(*pair) for pair in (slacks, duals)))

    fixed = data, shard.bounds, shard.weights, shard.targets
    visit = over_arcs(formula, fixed, shard.change, ends=data[:2], group=_GROUP)
    return shard._replace(change=visit.written), visit.largest


@stage(static=("rules",), donate=("potential",), light=True)
def _ratio_test(
    system: System,
    old: Direction,
    potential: _Nodes,
    sizes: Sequence[Arcs],
    ratios: Sequence[tuple[Arcs, ...]],
    heaviest: _Scalar | None,
    rules: Rules,
) -> Direction:
    """The step lengths after a solve, and whether to solve again."""
    size, *blocking = (
        jnp.concatenate([each.ravel() for each in shards])
        for shards in (sizes, *zip(*ratios, strict=True))
    )
    primal, dual = (_length(ratio, rules) for ratio in blocking)
    solves, finite = old.solves + 1, jnp.isfinite(primal + dual + potential.sum())
    if rules.refinements:
        assert heaviest is not None and system.tolerance is not None
        rounding = jnp.finfo(primal.dtype).eps * heaviest * jnp.abs(potential).max()
        again = (solves < 2 + rules.refinements) & (rounding > system.tolerance)
        potential += jnp.where(old.solves > 1, old.potential, 0)
    else:
        length, before = jnp.minimum(primal, dual), jnp.minimum(old.primal_length, old.dual_length)
        helped = (solves == 2) | (length > before)
        again = (solves < 2 + rules.correctors) & (length < _LONG_ENOUGH) & helped
    again |= solves < 2
    return Direction(potential, primal, dual, old.barrier, size.max(), solves, again, finite)


def _length(ratio: Float[Array, " _"], rules: Rules) -> _Scalar:
    """The step length, given the share of its value that each arc would lose in a full step.

    Among a million arcs a few always block, and waiting for them stalls the method. So the arcs
    are dealt into groups, and the mean of the groups' longest steps serves as a quantile.
    """
    groups = min((rules.arcs // _GROUP) | 1, ratio.size)
    if groups == 1:
        return _TO_BOUNDARY / jnp.maximum(ratio.max(), _TO_BOUNDARY)
    dealt = jnp.pad(ratio, (0, -ratio.size % groups)).reshape(-1, groups)
    lengths = _TO_BOUNDARY / jnp.maximum(dealt.max(0), _TO_BOUNDARY)
    safe, summed = together(least(lengths), total(lengths))
    bold = jnp.minimum(summed / groups, rules.beyond_safe * safe)
    return jnp.maximum(safe, jnp.minimum(bold, rules.clipped))


@stage(static=("rules",), donate=("shard",))
def _update(
    data: ArcData, shard: Shard, direction: Direction, rules: Rules
) -> tuple[Shard, *tuple[Arcs, ...]]:
    """The new slacks and duals, and their products. It may also count the undecided arcs."""

    def formula(fixed: tuple[ArcData, Arcs, Sequence[Arcs]], bounds: tuple[Bound, Bound]) -> Visit:
        data, change, targets = fixed
        rates = _rates(bounds, change, targets)
        blocking = jnp.minimum(rates[0][0], rates[1][0])
        primal = clipped_length(rules, direction.primal_length, blocking)
        moved, undecided = [], jnp.zeros(change.shape, bool)
        for side, (slack, dual) in zip(bounds, rates, strict=True):
            length = clipped_length(rules, direction.dual_length, dual)
            new = Bound(
                side.slack * jnp.where(direction.finite, 1 + primal * slack, 1),
                side.dual * jnp.where(direction.finite, 1 + length * dual, 1),
            )
            moved.append(new)
            undecided |= jnp.maximum(slack, dual) < -_FALLING
        summed = [products_of(data, moved)]
        if rules.counts_undecided:
            summed.append((data.live & undecided).astype(change.dtype))
        return Visit(tuple(moved), summed=tuple(summed))

    fixed = data, shard.change, shard.targets
    visit = over_arcs(formula, fixed, shard.bounds, ends=data[:2])
    return shard._replace(bounds=visit.written), *visit.summed
